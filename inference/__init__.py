"""MRBLaT, guides, baselines and the NUTS reference. The names below are the public ones."""

from mrblat.inference.importance import log_importance_weights
from mrblat.inference.methods import fit, method_names, register_guide, register_method
from mrblat.inference.network.dask_network import run_network
from mrblat.inference.network.live_track import LiveTrack
from mrblat.inference.network.node import RadarNode
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.result_files import load_result, save_result, to_datatree
from mrblat.inference.structured.whitening import Whitening, first_guess
from mrblat.inference.svi.optimiser import MeanFieldGuide, MessagePassing
from mrblat.inference.views.prediction import Prediction

__all__ = [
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
