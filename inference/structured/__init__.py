"""`structured`: a Gauss-Markov guide that keeps the correlation over time. It also whitens the samplers' target."""
