# The public names. Each is imported when it is first used; lazy_loader reads this file to find it.

from .benchmark_suite.building import build_references
from .benchmark_suite.posterior import Posterior, load_posterior, posterior_names
from .benchmark_suite.running import Suite, suite
from .benchmarks.parts import Benchmarks, bench
from .budget import Budget, error_budget
from .comparison import Comparison, compare, demo
from .reports.plots import plot_error, plot_sd, plot_state, plot_track
from .studies.calibration import Calibration, calibrate
from .studies.fault_study import FaultStudy, fault_study
from .studies.monte_carlo import Study, load_study, study
from .studies.reproduction import Reproduction, reproduce
from .variance_plots import plot_correlation, plot_coverage, plot_ranks, plot_sd_ratio, plot_sweep

__all__ = [
    "Benchmarks",
    "Budget",
    "Calibration",
    "Comparison",
    "FaultStudy",
    "Posterior",
    "Reproduction",
    "Study",
    "Suite",
    "bench",
    "build_references",
    "calibrate",
    "compare",
    "demo",
    "error_budget",
    "fault_study",
    "load_posterior",
    "load_study",
    "plot_correlation",
    "plot_coverage",
    "plot_error",
    "plot_ranks",
    "plot_sd",
    "plot_sd_ratio",
    "plot_state",
    "plot_sweep",
    "plot_track",
    "posterior_names",
    "reproduce",
    "study",
    "suite",
]
