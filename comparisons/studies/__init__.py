"""Monte Carlo over many runs, which Dask spreads and a folder lets resume."""
