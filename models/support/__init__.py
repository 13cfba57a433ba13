"""Errors, atomic files, limits and other help that knows nothing of radar."""
