"""Conventional trackers, which reduce each pulse to positions before they filter."""
