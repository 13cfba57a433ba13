"""Metrics, studies, figures, reports and benchmarks. The names below are the public ones."""

from mrblat.comparisons.benchmarks import Benchmarks, bench
from mrblat.comparisons.budget import Budget, error_budget
from mrblat.comparisons.calibration import Calibration, calibrate
from mrblat.comparisons.comparison import Comparison, compare, demo
from mrblat.comparisons.reproduction import Reproduction, reproduce
from mrblat.comparisons.studies import Study, load_study, study

__all__ = [
    "Benchmarks",
    "Budget",
    "Calibration",
    "Comparison",
    "Reproduction",
    "Study",
    "bench",
    "calibrate",
    "compare",
    "demo",
    "error_budget",
    "load_study",
    "reproduce",
    "study",
]
