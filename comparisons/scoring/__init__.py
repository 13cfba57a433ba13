"""Metrics of a result, against the truth and against a reference posterior."""
