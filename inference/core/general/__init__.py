"""General-purpose methods that need only a flat log density, from their own libraries where they have one."""
