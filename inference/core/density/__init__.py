"""A NumPyro model bound to its data: what it must look like, and its density as a function."""
