"""Guides that are trained on the exact ELBO by stochastic gradients, and the Laplace approximation."""
