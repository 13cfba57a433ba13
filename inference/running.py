"""Running one estimator on a problem: its time, the checks on its track, and the way back to the recording's frame."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np

from mrblat.inference.checks.predictive import with_model_checks
from mrblat.inference.checks.track_check import track_doubts
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import Settings
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError, code_of
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_bytes


def check_draws(settings: Settings, pulses: int) -> None:
    draws = getattr(settings, "draws", 0) * getattr(settings, "chains", 1) * (1 + getattr(settings, "extensions", 0))
    check_bytes(
        f"{draws:,} draws of {pulses:,} pulses", 32 * draws * pulses, MOST_ARRAY_BYTES, "Lower the setting `draws`."
    )


@in_float64
def run_estimator(
    problem: Problem, method: str, estimator: Callable[[Problem, Any], Result], settings: Settings, evidence: bool
) -> Result:
    """Run one method, check its track, and label the result in the recording's frame."""
    began = time.perf_counter()
    result = estimator(problem, settings)
    seconds = time.perf_counter() - began
    pulses = len(problem.echoes.time)
    if not isinstance(result, Result) or (result.mean.shape, result.covariance.shape) != ((pulses, 4), (pulses, 4, 4)):
        raise InputError(
            f"`{method}` must return a Result with a 4-vector and a 4×4 matrix for each of {pulses} pulses."
        )
    if evidence:
        result = with_model_checks(problem, result)
    doubts = (*problem.doubts, *result.warnings, *track_doubts(problem, result.mean, result.covariance))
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
        warnings=(*doubts, *problem.misfit),
        diagnostics=result.diagnostics | ({"misfit": list(problem.misfit)} if problem.misfit else {}),
        versions=dict(_versions()),
        seconds=seconds,
    )


def warn_if_doubtful(result: Result) -> None:
    for doubt in result.warnings:
        warnings.warn(Doubt(code_of(doubt), f"{result.method}: {doubt}"), DoubtfulResultWarning, stacklevel=3)


@functools.cache
def _versions() -> tuple[tuple[str, str], ...]:
    return tuple((name, version(name)) for name in ("mrblat", "numpyro", "jax", "numpy", "scipy", "arviz"))
