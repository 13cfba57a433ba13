# The public names. Each is imported when it is first used; lazy_loader reads this file to find it.

from .diagnosing import diagnose
from .flat_density import FlatDensity
from .methods import fit, method_names, register_guide, register_method
from .network.dask_network import run_network
from .network.live_track import LiveTrack
from .network.node import RadarNode
from .paper_guide.optimiser import MeanFieldGuide, MessagePassing
from .radar.importance_weights import log_importance_weights
from .radar.problem import Problem
from .results.diagnosis import Diagnosis
from .results.files import load_result, save_result, to_datatree
from .results.prediction import Prediction
from .results.result import Result
from .whitening import Whitening, first_guess

__all__ = [
    "Diagnosis",
    "FlatDensity",
    "LiveTrack",
    "MeanFieldGuide",
    "MessagePassing",
    "Prediction",
    "Problem",
    "RadarNode",
    "Result",
    "Whitening",
    "diagnose",
    "first_guess",
    "fit",
    "load_result",
    "log_importance_weights",
    "method_names",
    "register_guide",
    "register_method",
    "run_network",
    "save_result",
    "to_datatree",
]
