"""Samplers of the exact posterior, which serve as the reference."""
