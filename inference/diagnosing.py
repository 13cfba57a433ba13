"""`diagnose`, which says how much variance a fit has lost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.diagnosis.diagnosing import Diagnostician
from mrblat.inference.core.running import check_shape
from mrblat.inference.radar.density import PAPER_MODEL
from mrblat.inference.results.diagnosis import Diagnosis
from mrblat.inference.results.result import Result
from mrblat.inference.sources import Source, problem_of
from mrblat.models.signals.recording import Recording
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior


def diagnose(
    result: Result,
    recording: Source,
    *,
    seed: int = 0,
    start: ArrayLike | Mapping[str, Any] | None = None,
    amplitude: Amplitude | None = None,
    prior: Prior | None = None,
    progress: bool = False,
    model: Model | None = None,
) -> Diagnosis:
    """Estimate how far a fit is from the posterior, with no reference and no truth.

    Args:
        result: the fit of any method, or `Result.from_draws` of another library's draws.
        recording: the `Recording` or the `StateSpaceModel` that was fitted.
        seed: the seed of the diagnosis's own random numbers.
        start: as in `fit`. For a recording, None is the result's own.
        amplitude: as in `fit`. None is the result's own, or else `constant`.
        prior: as in `fit`. None is the result's own, or else the paper's.
        progress: whether to show a progress bar.
        model: as in `fit`. A result does not hold its model, so give it again.

    Raises:
        InputError: if the result's times or shape are not those of the data, or if its model is not given.
    """
    check_arguments(diagnose, locals())
    options = {"start": start, "amplitude": amplitude, "prior": prior, "model": model}
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(recording, Recording):
        options = _fitted_with(result, model) | options
    problem = problem_of(recording, seed=seed, progress=progress, **options)
    if len(result.time) and not np.array_equal(result.time, problem.time):
        raise InputError("The result's times differ from those of the data. Give the data that were fitted.")
    try:
        check_shape(problem, result.method, result)
    except InputError:
        shapes = f"has the shape {result.mean.shape}, and the model's {problem.density.state_shape}"
        raise InputError(f"The result's state {shapes}. Give the data and the model that were fitted.") from None
    return Diagnostician(problem)(result)


def _fitted_with(result: Result, model: Model | None) -> dict[str, Any]:
    if model is None and result.model != PAPER_MODEL:
        raise InputError(f"The result is of the model `{result.model}`. Give that model too.")
    found = {name: result.settings[name] for name in ("start", "amplitude") if name in result.settings}
    return found | ({"prior": Prior(**result.settings["prior"])} if "prior" in result.settings else {})
