"""Compiled programs: what XLA is told about them, and how they are kept between runs."""
