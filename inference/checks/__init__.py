"""Whether to trust a result. No check reads the truth."""
