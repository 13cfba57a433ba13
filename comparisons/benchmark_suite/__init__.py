"""The benchmark: named posteriors with stored references, and the scores of any method on them."""
