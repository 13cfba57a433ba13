"""`structured`: the Gauss-Markov guide, which keeps the correlation over time and the uncertainty of Λ_a."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from mrblat.models.support.programs.program import program
from mrblat.inference.importance import draw_from, in_chunks
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import DrawSettings
from mrblat.inference.structured.bordered import BorderedSurrogate
from mrblat.inference.structured.bordered_fit import BorderedFit, fit_bordered, guide_quality
from mrblat.inference.structured.bordered_start import start_from
from mrblat.inference.structured.extended_start import is_extended, rough_fit, search_diagnostics
from mrblat.inference.structured.modes import ModeSearch, best_mode
from mrblat.inference.structured.natural_gradient import SurrogateFit
from mrblat.inference.structured.surrogate import Surrogate
from mrblat.models.signals.installation import Installation
from mrblat.models.signals.padding import with_zeros
from mrblat.models.support.errors import Doubt

AnySurrogate = Surrogate | BorderedSurrogate


class StructuredSettings(DrawSettings):
    rivals: ModeSearch = "if-doubtful"
    """When to search for competing modes. Doubtful means a faint stretch, or clear peaks off the track."""


class Approximation(NamedTuple):
    surrogate: AnySurrogate
    search: dict[str, Any]
    competing: tuple[str, ...]
    """The search's warning of another mode, which concerns a sampler too."""
    diagnostics: dict[str, Any]
    warnings: tuple[str, ...]


def approximate(problem: Problem, mode_search: ModeSearch, checked: bool = False) -> Approximation:
    """Find the mode under the paper's model, and from there fit the problem's own model if that is another.

    An extended target is too far from the paper's point for that, and has a search of its own.
    """
    density = problem.density  # a model that cannot work says so before the search
    first: Any
    competing: tuple[str, ...]
    if is_extended(problem):
        first, search, competing = rough_fit(problem), search_diagnostics(problem), ()
    else:
        first, search, competing = best_mode(problem, mode_search)
    fitted: SurrogateFit | BorderedFit = first
    quality: tuple[dict[str, float], tuple[str, ...]] = ({}, ())
    if not density.spec.is_papers:
        start = start_from(problem, first)
        fitted = fit_bordered(problem, start)
        quality = guide_quality(problem, start, fitted.surrogate) if checked else quality
    moves = f"still moves by {fitted.remaining_change:.2g} sd" if np.isfinite(fitted.remaining_change) else "ran away"
    doubt = Doubt("not-converged", f"The fit did not converge: after {fitted.steps} steps it {moves}.")
    found = {"converged": fitted.converged, "steps": fitted.steps} | quality[0]
    return Approximation(
        fitted.surrogate, search, competing, found, quality[1] if fitted.converged else (doubt, *quality[1])
    )


def fit_structured(problem: Problem, settings: StructuredSettings) -> Result:
    found = approximate(problem, settings.rivals, checked=True)
    return dataclasses.replace(
        surrogate_result(problem, found.surrogate, settings.draws),
        diagnostics=found.diagnostics | found.search,
        warnings=(*found.warnings, *_several_errors(problem), *found.competing),
    )


def _several_errors(problem: Problem) -> tuple[str, ...]:
    """`guide_quality` draws from the guide, and so misses the mass that these errors together put beyond it."""
    if len(set(Installation._fields) & set(problem.density.spec.latents)) < 2:
        return ()
    text = "With several kinds of installation error unknown, the sds can be a fifth too small. Compare with `nuts`."
    return (Doubt("several-errors", text),)


def surrogate_result(problem: Problem, surrogate: AnySurrogate, count: int) -> Result:
    guide = Partial(type(surrogate).guide, surrogate)
    if not isinstance(surrogate, Surrogate):
        mean, covariance = jax.device_get(_mixture_moments(surrogate, surrogate.nodes))
        draws = draw_from(guide, problem.key, count, problem.density)
        return Result(mean=mean, covariance=covariance, draws=draws, guide=guide)
    time, pulses, random = problem.padded_echoes.time, len(surrogate.time), problem.random
    sites = jax.tree.map(lambda part: with_zeros(part, len(time)), surrogate.sites)
    padded = jax.device_put(surrogate._replace(time=time, sites=sites))

    def transported(white: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        state = np.pad(white["state"], ((0, 0), (0, len(time) - pulses), (0, 0)))
        values = jax.device_get(_transported(padded, white | {"state": state}))
        return values | {"state": values["state"][:, :pulses]}

    white = {site: random.standard_normal((count, *shape)) for site, shape in surrogate.shapes.items()}
    draws = {site: values[None] for site, values in in_chunks(transported, white).items()}
    mean, covariance = (np.asarray(part)[:pulses] for part in _mixture_moments(padded, surrogate.nodes))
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
