# The public names. Each is imported when it is first used; lazy_loader reads this file to find it.

from .benchmarks.parts import Benchmarks, bench
from .budget import Budget, error_budget
from .comparison import Comparison, compare, demo
from .reports.plots import plot_error, plot_sd, plot_track
from .studies.calibration import Calibration, calibrate
from .studies.fault_study import FaultStudy, fault_study
from .studies.monte_carlo import Study, load_study, study
from .studies.reproduction import Reproduction, reproduce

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
