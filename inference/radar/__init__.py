"""A recording as a problem for the core: its density, its search for modes, and its starts."""
