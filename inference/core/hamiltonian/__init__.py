"""Hamiltonian moves on a whitened posterior."""
