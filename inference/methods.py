"""The methods by name, and `fit`, which runs any of them."""

import dataclasses
import difflib
import functools
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrblat.inference.kalman import KalmanSettings, fit_kalman
from mrblat.inference.message_passing import LITERAL, MrblatSettings, fit_mrblat
from mrblat.inference.nuts import NutsSettings, fit_nuts
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import Settings
from mrblat.inference.track_check import track_doubts
from mrblat.models.errors import DoubtfulResultWarning, InputError
from mrblat.models.float64 import in_float64
from mrblat.models.likelihood import Amplitude
from mrblat.models.prior import Prior
from mrblat.models.recording import Recording


class _Method(NamedTuple):
    run: Callable[[Problem, Any], Result]
    defaults: Settings


_METHODS = {
    "mrblat": _Method(fit_mrblat, MrblatSettings()),
    "mrblat-literal": _Method(fit_mrblat, LITERAL),
    "kalman": _Method(fit_kalman, KalmanSettings()),
    "nuts": _Method(fit_nuts, NutsSettings()),
}


def method_names() -> tuple[str, ...]:
    return tuple(_METHODS)


def fit(
    recording: Recording,
    method: str = "mrblat",
    *,
    seed: int = 0,
    start: ArrayLike | None = None,
    amplitude: Amplitude = "constant",
    prior: Prior | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Result:
    """Estimate the track in `recording`.

    `start` is the position (x, y) in m at the first recorded pulse, and is found from the data if None.
    `settings` changes the method's defaults. A doubtful result is returned, with a `DoubtfulResultWarning`.
    """
    chosen = resolve_settings(method, settings)
    problem = Problem.from_recording(
        recording, seed=seed, start=start, amplitude=amplitude, prior=prior, progress=progress
    )
    result = run_method(problem, method, chosen)
    warn_if_doubtful(result)
    return result


def resolve_settings(method: str, changes: Mapping[str, Any] | None = None) -> Settings:
    if method not in _METHODS:
        meant = difflib.get_close_matches(method, _METHODS, n=1)
        hint = f" Did you mean {meant[0]}?" if meant else ""
        raise InputError(f"There is no method {method!r}.{hint} The methods are {', '.join(_METHODS)}.")
    return _METHODS[method].defaults.changed(changes or {}, method)


def resolve_methods(
    methods: Sequence[str], changes: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, Settings]:
    """Each method's settings, so that a mistake in the last one shows before the first one runs."""
    names, changes = [methods] if isinstance(methods, str) else list(methods), changes or {}
    if not names:
        raise InputError(f"No method is given. Choose from {', '.join(_METHODS)}.")
    if unused := [name for name in changes if name not in names]:
        raise InputError(f"There are settings for {unused[0]!r}, which is not among the methods {names}.")
    return {name: resolve_settings(name, changes.get(name)) for name in names}


@in_float64
def run_method(problem: Problem, method: str, settings: Settings) -> Result:
    """Run one method, check its track, and label the result in the recording's frame."""
    began = time.perf_counter()
    result = _METHODS[method].run(problem, settings)
    seconds = time.perf_counter() - began
    prior = dataclasses.asdict(problem.prior.moved(problem.origin))
    return dataclasses.replace(
        result.moved(problem.origin),
        method=method,
        time=np.asarray(problem.echoes.time),
        seed=problem.seed,
        settings={
            **settings.model_dump(),
            "amplitude": problem.amplitude,
            "start": None if problem.given_start is None else (problem.given_start + problem.origin).tolist(),
            "prior": {name: None if value is None else value.tolist() for name, value in prior.items()},
        },
        warnings=(*problem.doubts, *result.warnings, *track_doubts(problem, result.mean, result.covariance)),
        versions=dict(_versions()),
        seconds=seconds,
    )


def warn_if_doubtful(result: Result) -> None:
    for doubt in result.warnings:
        warnings.warn(f"{result.method}: {doubt}", DoubtfulResultWarning, stacklevel=3)


@functools.cache
def _versions() -> tuple[tuple[str, str], ...]:
    return tuple((name, version(name)) for name in ("mrblat", "numpyro", "jax", "numpy", "scipy", "arviz"))
