"""Inference for any model with a few global latents θ and a Markov `state`. It knows no radar."""
