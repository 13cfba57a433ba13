"""A recording with chirps or heights, or one for range alone, as a problem: its search and its checks."""
