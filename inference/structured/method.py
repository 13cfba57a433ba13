"""`structured`: the Gauss-Markov guide, which keeps the correlation over time and the uncertainty of Λ_a."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jax.tree_util import Partial
from jaxtyping import Array

from mrblat.inference.importance import draw_from
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import DrawSettings
from mrblat.inference.structured.bordered_fit import BorderedFit, fit_bordered, guide_quality
from mrblat.inference.structured.bordered_start import start_from
from mrblat.inference.structured.extended_start import is_extended, rough_fit, search_diagnostics
from mrblat.inference.structured.modes import Mode, ModeSearch, best_mode
from mrblat.inference.structured.natural_gradient import SurrogateFit
from mrblat.inference.structured.refinement import narrowness_doubts, refined
from mrblat.inference.structured.surrogate import Surrogate
from mrblat.inference.structured.white_target import AnySurrogate, WhiteTarget
from mrblat.models.signals.installation import Installation
from mrblat.models.signals.padding import with_zeros
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.support.threads import side_by_side

_MOVES_FOR_SEVERAL_ERRORS = 20
_CHUNK = 50  # draws in one compiled call


class StructuredSettings(DrawSettings):
    rivals: ModeSearch = "if-doubtful"
    """When to search for competing modes. Doubtful means a faint stretch, or clear peaks off the track."""
    refine: int | None = pydantic.Field(default=None, ge=0, le=1000)
    """Hamiltonian moves that carry the guide's draws towards the posterior. None is 0, or 20 where a model has
    several kinds of installation error."""


class Approximation(NamedTuple):
    surrogate: AnySurrogate
    search: dict[str, Any]
    competing: tuple[str, ...]
    """The search's warning of another mode, which concerns a sampler too."""
    diagnostics: dict[str, Any]
    warnings: tuple[str, ...]
    other_modes: tuple[SurrogateFit, ...]
    """Under the paper's model."""
    beyond_modes: tuple[str, ...]
    """The warning that remains for a method that samples all these modes."""


def approximate(problem: Problem, mode_search: ModeSearch, checked: bool = False) -> Approximation:
    """Find the mode under the paper's model, and from there fit the problem's own model if that is another.

    An extended target is too far from the paper's point for that, and has a search of its own.
    """
    density = problem.density  # a model that cannot work says so before the search
    if is_extended(problem):
        rough: Any = rough_fit(problem)
        mode = Mode(rough, search_diagnostics(problem), ())
    else:
        mode = best_mode(problem, mode_search)
    fitted: SurrogateFit | BorderedFit = mode.fit
    quality: tuple[dict[str, float], tuple[str, ...]] = ({}, ())
    if not density.spec.is_papers:
        start = start_from(problem, mode.fit)
        fitted = fit_bordered(problem, start)
        quality = guide_quality(problem, start, fitted.surrogate) if checked else quality
    moves = f"still moves by {fitted.remaining_change:.2g} sd" if np.isfinite(fitted.remaining_change) else "ran away"
    doubt = Doubt("not-converged", f"The fit did not converge: after {fitted.steps} steps it {moves}.")
    found = {"converged": fitted.converged, "steps": fitted.steps} | quality[0]
    doubts = quality[1] if fitted.converged else (doubt, *quality[1])
    return Approximation(fitted.surrogate, mode.diagnostics, mode.warnings, found, doubts, mode.others, mode.beyond)


def every_mode(problem: Problem, found: Approximation) -> list[AnySurrogate]:
    """A surrogate of the problem's own model for each mode, the best first."""
    if problem.density.spec.is_papers:
        return [found.surrogate, *(fit.surrogate for fit in found.other_modes)]
    return [found.surrogate, *(fit_bordered(problem, start_from(problem, fit)).surrogate for fit in found.other_modes)]


def fit_structured(problem: Problem, settings: StructuredSettings) -> Result:
    found = approximate(problem, settings.rivals, checked=True)
    moves = _default_moves(problem) if settings.refine is None else settings.refine
    if moves:
        result = refined(problem, WhiteTarget.of(problem.density, found.surrogate), moves, settings.draws)
    else:
        result = surrogate_result(problem, found.surrogate, settings.draws)
        if problem.density.spec.is_papers:
            result = dataclasses.replace(result, warnings=narrowness_doubts(problem, result))
    return dataclasses.replace(
        result,
        diagnostics=found.diagnostics | found.search | result.diagnostics,
        warnings=(*found.warnings, *result.warnings, *found.competing),
    )


def _default_moves(problem: Problem) -> int:
    """Several kinds of installation error bend the posterior, which the guide cannot follow, nor its own check see."""
    return _MOVES_FOR_SEVERAL_ERRORS if len(set(Installation._fields) & set(problem.density.spec.latents)) > 1 else 0


def surrogate_result(problem: Problem, surrogate: AnySurrogate, count: int) -> Result:
    guide = Partial(type(surrogate).guide, surrogate)
    if not isinstance(surrogate, Surrogate):
        mean, covariance = jax.device_get(_mixture_moments(surrogate, surrogate.nodes))
        draws = draw_from(guide, problem.key, count, problem.density)
        return Result(mean=mean, covariance=covariance, draws=draws, guide=guide)
    time, pulses, randoms = problem.padded_echoes.time, len(surrogate.time), problem.random.spawn(-(-count // _CHUNK))
    sites = jax.tree.map(lambda part: with_zeros(part, len(time)), surrogate.sites)
    padded = jax.device_put(surrogate._replace(time=time, sites=sites))

    def drawn(random: np.random.Generator) -> dict[str, np.ndarray]:
        white = {site: random.standard_normal((_CHUNK, *shape)) for site, shape in surrogate.shapes.items()}
        state = np.pad(white["state"], ((0, 0), (0, len(time) - pulses), (0, 0)))
        values = jax.device_get(_transported(padded, white | {"state": state}))
        return values | {"state": values["state"][:, :pulses]}

    def moments() -> list[np.ndarray]:
        return [np.asarray(part)[:pulses] for part in _mixture_moments(padded, surrogate.nodes)]

    (mean, covariance), *chunks = side_by_side(moments, *(functools.partial(drawn, random) for random in randoms))
    draws = {site: np.concatenate([own[site] for own in chunks])[None, :count] for site in chunks[0]}
    return Result(mean=mean, covariance=covariance, draws=draws, guide=guide)


@program
def _transported(surrogate: Surrogate, white: dict[str, Array]) -> dict[str, Array]:
    return jax.lax.map(lambda own: surrogate.transport(own)[0], white)


@program
def _mixture_moments(surrogate: AnySurrogate, nodes: Array) -> tuple[Array, Array]:
    def given(node: Array) -> tuple[Array, Array]:
        track = surrogate.track_at(node)
        return track.mean(), track.covariance()

    means, covariances = jax.lax.map(given, nodes)
    offsets = means - means.mean(0)
    return means.mean(0), covariances.mean(0) + jnp.einsum("qni,qnj->nij", offsets, offsets) / len(nodes)
