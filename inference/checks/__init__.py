"""Whether to trust a track, and the radars that saw it. No check reads the truth."""
