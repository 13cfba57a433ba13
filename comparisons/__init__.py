"""Metrics, studies, figures, reports and benchmarks. The names below are the public ones."""

from mrblat.comparisons.benchmarks.parts import Benchmarks, bench
from mrblat.comparisons.budget import Budget, error_budget
from mrblat.comparisons.comparison import Comparison, compare, demo
from mrblat.comparisons.reports.plots import plot_error, plot_sd, plot_track
from mrblat.comparisons.studies.calibration import Calibration, calibrate
from mrblat.comparisons.studies.fault_study import FaultStudy, fault_study
from mrblat.comparisons.studies.monte_carlo import Study, load_study, study
from mrblat.comparisons.studies.reproduction import Reproduction, reproduce

__all__ = [
    "Benchmarks",
    "Budget",
    "Calibration",
    "Comparison",
    "FaultStudy",
    "Reproduction",
    "Study",
    "bench",
    "calibrate",
    "compare",
    "demo",
    "error_budget",
    "fault_study",
    "load_study",
    "plot_error",
    "plot_sd",
    "plot_track",
    "reproduce",
    "study",
]
