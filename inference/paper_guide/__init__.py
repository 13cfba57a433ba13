"""The paper's mean-field family as a NumPyro guide, trained by SVI or by message passing."""
