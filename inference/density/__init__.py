"""Any NumPyro model of the track, bound to its data: what it must look like, and its density as a function."""
