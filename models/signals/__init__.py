"""From a radar's samples to the matched-filter output that the likelihood reads."""
