"""The files that set a TI radar up. Each module reads one kind into a `ChipState`."""
