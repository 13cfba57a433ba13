"""Running one estimator on a problem: its time, the checks on its track, and the way back to the recording's frame."""

import dataclasses
import platform
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from mrblat.inference.checks.model_fit import check_result
from mrblat.inference.checks.predictive import with_elbo, with_model_checks
from mrblat.inference.cost import measured
from mrblat.inference.density.centres import latents_at, mean_of_draws, prior_centre
from mrblat.inference.density.joint import PAPER_MODEL, JointDensity
from mrblat.inference.density.slips import check_slips
from mrblat.inference.fingerprint import prior_settings
from mrblat.inference.importance import derived_draws, has_finite_latents
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import Settings
from mrblat.inference.views.arviz_versions import statistics_packages
from mrblat.models.support.code_digest import packages_reached
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError, code_of
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_bytes
from mrblat.models.support.packages import version_of
from mrblat.models.support.programs.xla_hints import falls_back
from mrblat.models.support.threads import one_blas_thread

ASSUMED_PAPER_MODEL = "assumed-paper-model"
_LIBRARIES = ("mrblat", "numpyro", "jax", "jaxlib", "numpy", "scipy")


def _most_draws(settings: Settings) -> int:
    return getattr(settings, "draws", 0) * getattr(settings, "chains", 1) * (1 + getattr(settings, "extensions", 0))


def check_draws(settings: Settings, pulses: int) -> None:
    draws = _most_draws(settings)
    check_bytes(
        f"{draws:,} draws of {pulses:,} pulses", 32 * draws * pulses, MOST_ARRAY_BYTES, "Lower the setting `draws`."
    )


class Method(NamedTuple):
    run: Callable[[Problem, Any], Result]
    settings: Settings
    reads_model: bool = True
    """False for one that is derived for the paper's model, whatever the problem's is."""
    is_near_exact: bool = False
    """Whether its draws keep enough of the posterior to test the kinematics by."""
    counts_gradients: bool = True
    """False for a user's estimator, which can take gradients unseen."""
    libraries: tuple[str, ...] = ()
    """Those that it uses beyond what every method does."""


@in_float64
@one_blas_thread()  # or the last digits would depend on whether another thread is fitting
def run_estimator(problem: Problem, name: str, method: Method, evidence: bool | Literal["elbo"] = False) -> Result:
    """Run one method, check its track, and label the result in the recording's frame."""
    spec = problem.density.spec
    size = spec.derived_bytes * _most_draws(method.settings)
    check_bytes(f"The deterministic sites of `{spec.name}`", size, MOST_ARRAY_BYTES, "Record less, or lower `draws`.")
    with measured() as cost:
        result = falls_back(method.run)(problem, method.settings)
    check_shape(problem, name, result)
    _check_slips_at(problem.density, result)
    if evidence:
        result = with_elbo(problem, result) if evidence == "elbo" else with_model_checks(problem, result)
    checked = check_result(
        problem, result, problem.density if method.reads_model else problem.paper_density, method.is_near_exact
    )
    doubts = (*problem.doubts, *result.warnings, *checked.of_track)
    if not (method.reads_model or spec.is_papers):
        text = f"It assumed the paper's model, and not `{spec.name}`. Against that model it is one more approximation."
        doubts = (*doubts, Doubt(ASSUMED_PAPER_MODEL, text))
    return dataclasses.replace(
        _with_derived_sites(problem.density, result).moved(problem.origin),
        method=name,
        model=spec.name if method.reads_model else PAPER_MODEL,
        time=np.asarray(problem.echoes.time),
        seed=problem.seed,
        settings={
            **method.settings.model_dump(),
            "amplitude": problem.amplitude,
            "start": None if problem.given_start is None else (problem.given_start + problem.origin).tolist(),
            "prior": prior_settings(problem),
        },
        warnings=(*doubts, *checked.of_model),
        diagnostics=result.diagnostics | checked.diagnostics | {"interfered_pulses": list(problem.interfered_pulses)},
        fingerprint={},
        versions=result.versions | _versions(problem, method),
        seconds=cost.seconds,
        compile_seconds=cost.compile_seconds,
        gradients=cost.gradients if method.counts_gradients else _declared_gradients(result, cost.gradients),
    )


def _check_slips_at(density: JointDensity, result: Result) -> None:
    """For every method, since the model's ELBO and deterministic sites also rest on it. The prior fills any gap."""
    if density.spec.is_built_in or not (np.isfinite(result.mean).all() and has_finite_latents(density, result.draws)):
        return

    def check(values: dict[str, Any]) -> None:
        if len(values) < len(density.spec.latents):
            values = latents_at(density, prior_centre(density, values)[0], values["state"])
        check_slips(density, values)

    try:
        check(mean_of_draws(density, result.draws) | {"state": result.mean})
    except InputError:  # the mean of valid values need not be valid, so a draw has the last word
        check({"state": result.mean} | {name: own[0, 0] for name, own in density.latents_in(result.draws).items()})


def _with_derived_sites(density: JointDensity, result: Result) -> Result:
    derived = {name: own for name, own in derived_draws(density, result.draws).items() if name not in result.draws}
    return dataclasses.replace(result, draws=result.draws | derived)


def _declared_gradients(result: Result, counted: int) -> int | None:
    """A user's own count, plus ours. A result that came from `fit` holds our count, and says nothing of theirs."""
    return None if result.gradients is None or result.method else int(result.gradients) + counted


def check_shape(problem: Problem, name: str, result: Result) -> None:
    pulses = len(problem.echoes.time)
    if not isinstance(result, Result) or (result.mean.shape, result.covariance.shape) != ((pulses, 4), (pulses, 4, 4)):
        raise InputError(f"`{name}` must return a Result with a 4-vector and a 4×4 matrix for each of {pulses} pulses.")


def warn_if_doubtful(result: Result) -> None:
    for doubt in result.warnings:
        warnings.warn(Doubt(code_of(doubt), f"{result.method}: {doubt}"), DoubtfulResultWarning, stacklevel=3)


def _versions(problem: Problem, method: Method) -> dict[str, str]:
    of_user = sorted(packages_reached((method.run, problem.given_model)))
    names = (*_LIBRARIES, *statistics_packages(), *method.libraries, *of_user)
    return {name: version_of(name) for name in names if version_of(name)} | {"python": platform.python_version()}
