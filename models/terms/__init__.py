"""The terms of the density of a track: its priors, dynamics, sensor and echo."""
