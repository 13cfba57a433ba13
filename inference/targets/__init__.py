"""Several targets as a problem: a search for their tracks, and fits of the groups whose echoes overlap."""
