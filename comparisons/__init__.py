"""Metrics, figures and reports. The names below are the public ones."""

from mrblat.comparisons.comparison import Comparison, compare, demo

__all__ = ["Comparison", "compare", "demo"]
