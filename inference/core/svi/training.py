"""Stochastic variational inference on the exact ELBO, with a step schedule that checks its own convergence.

Adam runs in rounds at a constant step size, and each round's iterates are averaged. When a round no longer
raises the ELBO nor moves the sds on, the step size drops. The fit has converged when a drop brings no gain either.
Every check uses the same random numbers, so that small changes show.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jax.tree_util import Partial
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.optim import Adam

from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.density.slips import check_slips
from mrblat.inference.core.guides import with_parameters
from mrblat.inference.core.importance import check_guide, draw_from, log_weight, log_weights_and_states
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.results.guide import Guide, as_new_pytree
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import side_by_side

_ROUND = 250
_CHECK_DRAWS = 400
_STEP_DROP = 3.0
_LEAST_DROPS = 2
_MOST_DRIFT = 0.01  # of a component's log sd in one round, as a mean over steps
_WATCHED_STEPS = 500

Coordinates = dict[str, Any]


class SviSettings(DrawSettings):
    max_steps: int = pydantic.Field(default=10_000, ge=_ROUND, multiple_of=_ROUND)
    step_size: float = pydantic.Field(default=0.05, gt=0)
    """Adam's first step size, in coordinates where 1 is about a posterior sd."""
    particles: int = pydantic.Field(default=4, ge=1, le=1024)
    tolerance: float = pydantic.Field(default=5e-4, gt=0)
    """The gain of the ELBO that counts as none, in nats per latent variable. It is never under 0.1 nat in all."""


class Training(NamedTuple):
    coordinates: Coordinates
    elbo_trace: list[float]
    """At the start, and after each round."""
    converged: bool

    def label(self, result: Result) -> Result:
        """`result`, with the diagnostics and any warning of this training."""
        steps = _ROUND * (len(self.elbo_trace) - 1)
        doubt = Doubt(
            "not-converged",
            f"SVI did not converge in {steps} steps, so this is not the best that the guide's family can do. "
            "Raise `max_steps`, or change `step_size`.",
        )
        found = {"converged": self.converged, "steps": steps, "elbo_trace": self.elbo_trace}
        return dataclasses.replace(
            result, diagnostics=result.diagnostics | found, warnings=() if self.converged else (doubt,)
        )


def train(problem: MarkovProblem, build: Partial, start: Coordinates, settings: SviSettings, name: str) -> Training:
    """Maximise the ELBO of the guide `build(coordinates)`. How `build` scales them leaves the family as it is."""
    check_key, key = jax.random.split(jax.random.fold_in(problem.key, 2))
    tolerance = max(0.1, settings.tolerance * math.prod(problem.density.state_shape))

    watched, log_sds = slice(None, None, 1 + problem.density.state_shape[0] // _WATCHED_STEPS), []

    def elbo(coordinates: Coordinates) -> float:
        guide = Partial(_run_built, build, coordinates)
        weights, states = log_weights_and_states(guide, check_key, _CHECK_DRAWS, problem.density, watched)
        with np.errstate(all="ignore"):
            log_sds.append(np.log(states.std(0)).mean(0))
            return float(np.nan_to_num(weights.mean(), nan=-np.inf, posinf=-np.inf, neginf=-np.inf))

    state = Adam(1.0).init(start)
    first_elbo, _ = side_by_side(
        lambda: elbo(start),
        lambda: _round.prepared(build, state, key, settings.step_size, settings.particles, problem.density),
    )
    best, trace = start, [first_elbo]
    if not np.isfinite(trace[0]):
        first = draw_from(Partial(_run_built, build, start), check_key, 1, problem.density)
        check_slips(problem.density, {name: values[0, 0] for name, values in first.items()})
    drops, at_last_drop, converged = 0, trace[0], False
    with progress_bar(name, settings.max_steps, "step", problem.progress) as bar:
        for round_key in jax.random.split(key, settings.max_steps // _ROUND):
            step_size = settings.step_size / _STEP_DROP**drops
            state, average = _round(build, state, round_key, step_size, settings.particles, problem.density)
            count_gradients(_ROUND * settings.particles)
            trace.append(elbo(average))
            bar.update(_ROUND)
            is_moving_on = trace[-1] > max(trace) - tolerance and _is_drifting(log_sds)
            if trace[-1] >= max(trace[:-1]) or is_moving_on:
                best = average
            if trace[-1] > trace[-2] + tolerance or is_moving_on:
                continue
            # A plateau below the best so far is Adam's own noise, or a divergence, and not an optimum.
            is_level = np.isfinite(trace[-1]) and max(trace) - tolerance <= trace[-1] <= at_last_drop + tolerance
            if converged := bool(is_level and drops >= _LEAST_DROPS):
                break
            state, drops, at_last_drop = Adam(1.0).init(best), drops + 1, max(trace)
        bar.total = bar.n
    return Training(best, trace, converged)


def _is_drifting(log_sds: list[np.ndarray]) -> bool:
    """A mean field's ELBO has a valley so flat that the sds can grow by a tenth for a gain of 0.1 nat."""
    with np.errstate(all="ignore"):
        changes = np.diff(log_sds[-3:], axis=0)
    return bool(((changes > _MOST_DRIFT).all(0) | (changes < -_MOST_DRIFT).all(0)).any())


def _run_built(build: Partial, coordinates: Coordinates, *arguments: Any) -> None:
    build(coordinates)(*arguments)


@functools.partial(program, static_argnames="particles")
def _round(
    build: Partial,
    state: Any,
    key: Array,
    step_size: float,
    particles: int,
    density: JointDensity,
) -> tuple[Any, Coordinates]:
    optimiser = Adam(step_size)

    def step(carry: tuple[Any, Coordinates], key: Array) -> tuple[tuple[Any, Coordinates], None]:
        def loss(coordinates: Coordinates) -> tuple[Array, None]:
            # NumPyro's Trace_ELBO with its random numbers, but for any layout of the model's plates.
            keys = jax.vmap(jax.random.split)(jax.random.split(key, particles) if particles > 1 else key[None])[:, 1]
            return -jax.vmap(lambda draw_key: log_weight(build(coordinates), draw_key, density))(keys).mean(), None

        state = optimiser.eval_and_stable_update(loss, carry[0])[1]
        return (
            state,
            jax.tree.map(lambda total, now: total + now / _ROUND, carry[1], optimiser.get_params(state)),
        ), None

    nothing = jax.tree.map(jnp.zeros_like, optimiser.get_params(state))
    return jax.lax.scan(step, (state, nothing), jax.random.split(key, _ROUND))[0]


def _constrained(guide: Guide, transforms: dict[str, Callable], coordinates: Coordinates) -> Guide:
    return with_parameters(guide, {name: transforms[name](value) for name, value in coordinates.items()})


def fit_guide(problem: MarkovProblem, guide: Guide, settings: SviSettings) -> Result:
    """Train a plain NumPyro guide in its own unconstrained parameters, which may be nested, as a network's are."""
    trace = handlers.trace(handlers.seed(guide, problem.key)).get_trace(*problem.density.arguments)
    check_guide(as_new_pytree(guide), problem.density)
    sites = {name: site for name, site in trace.items() if site["type"] == "param"}
    transforms = {name: biject_to(site["kwargs"].get("constraint", constraints.real)) for name, site in sites.items()}
    start = {name: transforms[name].inv(site["value"]) for name, site in sites.items()}
    build = Partial(_constrained, as_new_pytree(guide), transforms)
    training = train(problem, build, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start), settings, "svi")
    fitted = build(training.coordinates)
    draws = draw_from(fitted, problem.key, settings.draws, problem.density)
    return training.label(Result.from_draws(draws, guide=fitted))
