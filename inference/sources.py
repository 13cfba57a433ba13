"""From what a user gives, a recording or a model, to a problem."""

from typing import Any

import numpy as np

from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.state_space import StateSpaceProblem
from mrblat.inference.frames.problem import FrameProblem
from mrblat.inference.radar.problem import Problem
from mrblat.inference.targets.problem import TargetsProblem
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import warn_of
from mrblat.models.state_space import StateSpaceModel
from mrblat.models.support.errors import InputError
from mrblat.models.track_model import has_plane_snapshots, keys_of

Source = Recording | StateSpaceModel
_RADAR_DEFAULTS = {"amplitude": "constant", "prior": None, "model": None}


def problem_of(source: Source, **options: Any) -> MarkovProblem:
    """`options` are `fit`'s `seed`, `start`, `amplitude`, `prior`, `model` and `progress`."""
    if isinstance(source, Recording):
        kind = Problem if has_plane_snapshots(source, options.get("model")) else FrameProblem
        if keys_of(options.get("model")).has_targets:
            return TargetsProblem.from_recording(source, **options)
        return kind.from_recording(source, **options)
    for name, default in _RADAR_DEFAULTS.items():
        if options.pop(name, default) != default:
            raise InputError(f"`{name}` is for a recording. A StateSpaceModel has all of its model in its function.")
    return StateSpaceProblem(source, **options)


def as_problem(source: Source | MarkovProblem, options: dict[str, Any]) -> tuple[Any, np.ndarray]:
    """The problem, and where its `state` has its zero in the frame of `source`. `options` are `fit`'s."""
    if isinstance(source, MarkovProblem):
        if options:
            raise InputError(f"A Problem has its own `{next(iter(options))}`. Leave it out, or give the recording.")
        return source, np.zeros(source.density.state_shape[1])
    if not isinstance(source, Source):
        raise InputError(f"Give a Recording or a Problem, or a StateSpaceModel, not {type(source).__name__}.")
    if unknown := [name for name in options if name not in ("seed", "start", *_RADAR_DEFAULTS)]:
        raise InputError(f"There is no argument `{unknown[0]}`. Give seed, start, amplitude, prior or model.")
    problem = problem_of(source, **options)
    warn_of(problem.doubts)
    return problem, problem.state_origin
