"""`pathfinder`: BlackJAX's Pathfinder from several starts, with Pareto-smoothed importance resampling."""

import collections
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jaxtyping import Array
from scipy.special import softmax

from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.general.common import FlatSettings, labelled, library, result_at, target_for
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.core.targets import FlatTarget
from mrblat.inference.results.arviz_versions import MOST_PARETO_K, pareto_smoothed
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.programs.xla_hints import compiler_options
from mrblat.models.support.progress import progress_bar

_START_RADIUS = 2.0  # starts are uniform within this, as in Stan
_ELBO_DRAWS = 25

_tickets = itertools.count()
_gradients: collections.Counter[int] = collections.Counter()


class PathfinderSettings(FlatSettings, DrawSettings):
    paths: int = pydantic.Field(default=4, ge=1, le=256)
    max_steps: int = pydantic.Field(default=60, ge=1, le=1000)
    """Of L-BFGS, on each path."""
    resample: bool | None = None
    """Whether to resample by importance. None does so if Pareto k allows it; otherwise a few draws would take all."""


def fit_pathfinder(problem: MarkovProblem, settings: PathfinderSettings) -> Result:
    library("blackjax", "pathfinder")
    (target, competing), ticket, found = target_for(problem, settings), next(_tickets), []
    with progress_bar("pathfinder", settings.paths, "path", problem.progress) as bar:
        for key in jax.random.split(jax.random.fold_in(problem.key, 3), settings.paths):
            found.append(jax.device_get(_compiled_path()(target, key, ticket, settings.max_steps, settings.draws)))
            bar.update()
    jax.effects_barrier()
    count_gradients(_gradients.pop(ticket, 0))
    vectors, log_weights = (np.concatenate(parts) for parts in zip(*found, strict=True))
    if (usable := np.isfinite(log_weights)).sum() < settings.draws:
        raise InputError(
            "`pathfinder` found too few draws at which the model's density is finite. Use `structured` or `nuts`."
        )
    (smoothed, k), vectors = pareto_smoothed(log_weights[usable]), vectors[usable]
    resamples = k <= MOST_PARETO_K if settings.resample is None else settings.resample
    chances = softmax(smoothed) if resamples else None
    chosen = problem.random.choice(len(vectors), settings.draws, replace=resamples, p=chances)
    text = f"Importance resampling cannot repair Pathfinder's normals: Pareto k is {k:.2f} (needs ≤ {MOST_PARETO_K})."
    doubts = (
        () if k <= MOST_PARETO_K else (Doubt("poor-guide", f"{text} Its sds may be wrong. Compare it with `nuts`."),)
    )
    # The draws' own path gives each weight, so this is the paths' mean ELBO, and a lower bound on their mixture's.
    diagnostics = {"pareto_k": float(k), "resampled": bool(resamples), "paths_elbo": float(log_weights[usable].mean())}
    return labelled(result_at(target, vectors[None, chosen]), diagnostics, (*doubts, *competing))


def _tally(ticket: Array) -> None:
    _gradients[int(ticket)] += 1


@jax.custom_vjp
def _counted(vector: Array, ticket: Array) -> Array:
    """The identity, which counts the gradients that pass through it. BlackJAX does not report its line searches."""
    return vector


def _backward(ticket: Array, cotangent: Array) -> tuple[Array, None]:
    jax.debug.callback(_tally, ticket)
    return cotangent, None


_counted.defvjp(lambda vector, ticket: (vector, ticket), _backward)


@functools.cache
def _compiled_path() -> Any:
    """Not a `program`, since its callback cannot be kept between runs."""
    return jax.jit(_one_path, static_argnames=("steps", "draws"), compiler_options=compiler_options())


def _one_path(target: FlatTarget, key: Array, ticket: int, steps: int, draws: int) -> tuple[Array, Array]:
    pathfinder: Any = library("blackjax.vi.pathfinder", "pathfinder")
    start_key, path_key, mirror_key, draw_key = jax.random.split(key, 4)
    start = jax.random.uniform(start_key, (target.size,), minval=-_START_RADIUS, maxval=_START_RADIUS)
    log_density = jax.jit(target.log_density)  # traced once
    # L-BFGS stops at a small relative change, and a clear echo adds millions of nats.
    level = log_density(0 * start)
    _, (path,) = pathfinder.approximate(
        path_key, lambda vector: log_density(_counted(vector, ticket)) - level, start, _ELBO_DRAWS, maxiter=steps
    )

    def elbo(state: Any) -> Array:
        vectors, log_q = pathfinder.sample(mirror_key, state, _ELBO_DRAWS)
        return jnp.mean(jax.lax.map(log_density, vectors) - level - log_q)

    # BlackJAX 1.7 centres each normal a Newton step away from the mode. The ELBO chooses between both directions.
    mirrored = path._replace(grad_position=-path.grad_position)
    elbos = jax.lax.map(lambda point: jax.lax.cond(jnp.isfinite(point.elbo), elbo, lambda _: -jnp.inf, point), mirrored)
    both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), path, mirrored._replace(elbo=elbos))
    best = jnp.argmax(jnp.nan_to_num(both.elbo, nan=-jnp.inf))
    vectors, log_q = pathfinder.sample(draw_key, jax.tree.map(lambda leaf: leaf[best], both), draws)
    return vectors, jax.lax.map(log_density, vectors) - log_q
