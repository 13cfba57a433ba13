"""Gaussian algebra on a chain, in time linear in its length, and maps from standard normal variables."""
