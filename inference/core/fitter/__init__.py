"""The fitter of q(θ) q(state | θ), on which the other methods stand."""
