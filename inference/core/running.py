"""Running one estimator on a problem: its time, its checks, and the way back to the model's own frame."""

import dataclasses
import platform
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from mrblat.inference.core.checks.evidence import with_elbo, with_model_checks
from mrblat.inference.core.cost import measured
from mrblat.inference.core.density.centres import latents_at, mean_of_draws, prior_centre
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.density.slips import check_slips
from mrblat.inference.core.importance import derived_draws, has_finite_latents
from mrblat.inference.core.problem import Checked, MarkovProblem, Unsuited
from mrblat.inference.core.settings import Settings
from mrblat.inference.results.arviz_versions import statistics_packages
from mrblat.inference.results.result import Result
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


def check_draws(settings: Settings, steps: int, components: int, word: str) -> None:
    draws = _most_draws(settings)
    size = 8 * draws * steps * components
    check_bytes(f"{draws:,} draws of {steps:,} {word}s", size, MOST_ARRAY_BYTES, "Lower the setting `draws`.")


class Method(NamedTuple):
    run: Callable[[Any, Any], Result]
    """Of a problem and the settings."""
    settings: Settings
    reads_model: bool = True
    """False for one that is derived for the paper's model, whatever the problem's is."""
    is_near_exact: bool = False
    """Whether its draws keep enough of the posterior to test the model's steps by."""
    counts_gradients: bool = True
    """False for a user's estimator, which can take gradients unseen."""
    libraries: tuple[str, ...] = ()
    """Those that it uses beyond what every method does."""
    on_any_model: Callable[[MarkovProblem, Any], Result] | None = None
    """What runs in its place on another model than the one that it is derived for. It may raise `Unsuited`."""
    has_own_state: bool = False
    """True for a baseline that finds its own targets. Its result is finished, and no approximation of the posterior."""

    @property
    def assumes_a_model(self) -> bool:
        return not self.reads_model and self.on_any_model is None


def check_method(problem: MarkovProblem, name: str, method: Method) -> None:
    """What can be told before the method runs."""
    spec = problem.density.spec
    check_draws(method.settings, *problem.density.state_shape, spec.names.step)
    size = spec.derived_bytes * _most_draws(method.settings)
    check_bytes(f"The deterministic sites of `{spec.name}`", size, MOST_ARRAY_BYTES, "Record less, or lower `draws`.")
    if method.assumes_a_model and problem.assumed_density is None:
        raise _refusal(problem, name, "it is derived for the paper's model")


def _refusal(problem: MarkovProblem, name: str, reason: str) -> InputError:
    model = problem.density.spec.name
    return InputError(f"`{name}` cannot fit the model `{model}`, because {reason}. Use `structured` or `nuts`.")


@in_float64
@one_blas_thread()  # or the last digits would depend on whether another thread is fitting
def run_estimator(
    problem: MarkovProblem, name: str, method: Method, evidence: bool | Literal["elbo"] = False
) -> Result:
    """Run one method, check its result, and label that in the model's own frame."""
    check_method(problem, name, method)
    with measured() as cost:
        result, assumed, of_assumption = falls_back(_run)(problem, name, method)
    if method.has_own_state:
        checked = Checked({"has_own_state": True}, result.warnings, ())
    else:
        check_shape(problem, name, result)
        is_whole = result.mean.shape == problem.density.state_shape
        if is_whole:
            _check_slips_at(problem.density, result)
        if evidence and is_whole:
            result = with_elbo(problem, result) if evidence == "elbo" else with_model_checks(problem, result)
        checked = problem.check(result, assumed, method.is_near_exact)
        result = problem.outward(_with_derived_sites(problem.density, result))
    return dataclasses.replace(
        result,
        method=name,
        model=assumed.spec.name,
        time=problem.time,
        seed=problem.seed,
        settings=method.settings.model_dump() | problem.options,
        warnings=(*checked.of_state, *of_assumption, *checked.of_model),
        diagnostics=result.diagnostics | checked.diagnostics,
        fingerprint={},
        versions=result.versions | _versions(problem, method),
        seconds=cost.seconds,
        compile_seconds=cost.compile_seconds,
        gradients=cost.gradients if method.counts_gradients else _declared_gradients(result, cost.gradients),
    )


def _run(problem: MarkovProblem, name: str, method: Method) -> tuple[Result, JointDensity, tuple[str, ...]]:
    """The result, the model that it is of, and a warning if that is not the problem's."""
    density, reason = problem.density, ""
    assumed = density if method.reads_model else problem.assumed_density
    if assumed is not None and assumed.spec.function is density.spec.function:
        return method.run(problem, method.settings), density, ()
    if method.on_any_model is not None:
        try:
            return method.on_any_model(problem, method.settings), density, ()
        except Unsuited as error:
            reason = str(error)
    if assumed is None:
        raise _refusal(problem, name, reason)
    text = (
        f"It assumed the paper's model, and not `{density.spec.name}`{reason and f', because {reason}'}. Against that "
        "model it is one more approximation."
    )
    return method.run(problem, method.settings), assumed, (Doubt(ASSUMED_PAPER_MODEL, text),)


def _check_slips_at(density: JointDensity, result: Result) -> None:
    """For every method, since the model's ELBO and deterministic sites also rest on it. The prior fills any gap."""
    if not (density.may_slip and np.isfinite(result.mean).all() and has_finite_latents(density, result.draws)):
        return

    def check(values: dict[str, Any]) -> None:
        if len(values) < len(density.spec.latents):
            values = latents_at(density, prior_centre(density, values)[0], values["state"])
        check_slips(density, values)

    try:
        check(mean_of_draws(density, result.draws) | {"state": result.mean})
    except InputError:  # the mean of valid values need not be valid, so a draw has the last word
        check({"state": result.mean} | {name: site[0, 0] for name, site in density.latents_in(result.draws).items()})


def _with_derived_sites(density: JointDensity, result: Result) -> Result:
    derived = {name: site for name, site in derived_draws(density, result.draws).items() if name not in result.draws}
    return dataclasses.replace(result, draws=result.draws | derived)


def _declared_gradients(result: Result, counted: int) -> int | None:
    """A user's own count, plus ours. A result that came from `fit` holds our count, and says nothing of theirs."""
    return None if result.gradients is None or result.method else int(result.gradients) + counted


def check_shape(problem: MarkovProblem, name: str, result: Result) -> None:
    """A result may leave out auxiliary components, and those that the model has beyond the assumed one."""
    names, (steps, size) = problem.density.spec.names, problem.density.state_shape
    sizes = {size, len(names.reported.components), (problem.assumed_density or problem.density).state_shape[1]}
    shapes = (result.mean.shape, result.covariance.shape) if isinstance(result, Result) else None
    if shapes not in [((steps, width), (steps, width, width)) for width in sizes]:
        size -= names.auxiliary
        raise InputError(
            f"`{name}` must return a Result with a {size}-vector and a {size}×{size} matrix for each of {steps} "
            f"{names.step}s."
        )


def warn_if_doubtful(result: Result) -> None:
    for doubt in result.warnings:
        warnings.warn(Doubt(code_of(doubt), f"{result.method}: {doubt}"), DoubtfulResultWarning, stacklevel=3)


def _versions(problem: MarkovProblem, method: Method) -> dict[str, str]:
    of_user = sorted(packages_reached((method.run, problem.density.spec.function)))
    names = (*_LIBRARIES, *statistics_packages(), *method.libraries, *of_user)
    return {name: version_of(name) for name in names if version_of(name)} | {"python": platform.python_version()}
