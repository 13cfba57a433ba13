"""Logs as tables: their header, what its titles mean, and the numbers in their cells."""
