"""One part of the posterior when the rest is Gaussian or known: the track, Λ_a, κ, and each position's information."""
