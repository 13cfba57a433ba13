"""Gaussian algebra on a track, in time linear in its length. It knows the kinematics, and no radar."""
