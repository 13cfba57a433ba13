"""One part of the posterior when the rest is Gaussian or known: Λ_a, κ, and each position's information."""
