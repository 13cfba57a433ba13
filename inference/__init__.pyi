# The public names. Each is imported when it is first used; lazy_loader reads this file to find it.

from .importance import log_importance_weights
from .methods import fit, method_names, register_guide, register_method
from .network.dask_network import run_network
from .network.live_track import LiveTrack
from .network.node import RadarNode
from .problem import Problem
from .result import Result
from .result_files import load_result, save_result, to_datatree
from .structured.flat_density import FlatDensity
from .structured.whitening import Whitening, first_guess
from .svi.optimiser import MeanFieldGuide, MessagePassing
from .views.prediction import Prediction

__all__ = [
    "FlatDensity",
    "LiveTrack",
    "MeanFieldGuide",
    "MessagePassing",
    "Prediction",
    "Problem",
    "RadarNode",
    "Result",
    "Whitening",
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
