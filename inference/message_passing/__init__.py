"""MRBLaT. Begin with `algorithm`, which is the paper's Algorithm 1."""
