"""MRBLaT live: a node for each radar, the bytes between them, and a network of them on Dask."""
