"""MRBLaT, its baselines and the NUTS reference. The names below are the public ones."""

from mrblat.inference.methods import fit, method_names
from mrblat.inference.result import Result
from mrblat.inference.result_files import load_result, save_result, to_datatree

__all__ = ["Result", "fit", "load_result", "method_names", "save_result", "to_datatree"]
