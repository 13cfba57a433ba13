"""Central values of a model's latents: of its prior, of draws, and of its angles, whose circles are turned to suit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from numpyro import handlers
from scipy.optimize import minimize
from scipy.special import logit

from mrblat.inference.core.density.angles import EDGE
from mrblat.inference.core.density.joint import JointDensity
from mrblat.models.support.programs.program import program

_PRIOR_DRAWS = 1001
_NUDGE = 0.01  # rad: opposite a mode, the gradient is zero too
_MOST_CLIMBS = 50
_FARTHEST_START = 4.0  # of an unconstrained angle, which is then 2% of a turn from its cut


@program
def prior_centre(density: JointDensity, known: dict[str, Array]) -> tuple[Array, Array]:
    """The unconstrained median and robust sd of each global's prior, or its `known` value."""
    centres, spreads = {}, {}

    def median(site: dict[str, Any]) -> Array | None:
        name = site["name"]
        if name not in density.spec.places:
            return None
        transform = density.bijection(site)
        free = jnp.zeros(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))
        if name in known:
            centres[name], spreads[name] = transform.inv(known[name]), free + 1
            return known[name]
        try:
            draws = site["fn"].sample(jax.random.key(0), (_PRIOR_DRAWS, *site["kwargs"]["sample_shape"]))
        except NotImplementedError:  # an improper prior
            centres[name], spreads[name] = free, free + 1
            return transform(free)
        circle = density.spec.circles.get(name)
        bijection = transform if circle is None else circle.bijection(circle.rough_centre(draws) - circle.middle)
        low, middle, high = jnp.quantile(bijection.inv(draws), jnp.array([0.16, 0.5, 0.84]), axis=0)
        middle = middle if circle is None else transform.inv(bijection(middle))
        # The draws of a vague prior, such as Gamma(0.001, 0.001), underflow.
        is_vague = ~((high > low) & jnp.isfinite(transform(low).sum() + transform(high).sum() + high - low))
        centres[name], spreads[name] = jnp.where(is_vague, 0, middle), jnp.where(is_vague, 1, (high - low) / 2)
        return transform(centres[name])

    with handlers.block():
        given_state = handlers.substitute(density.run, density.in_own_terms({"state": known["state"]}))
        handlers.substitute(given_state, substitute_fn=median)()
    return tuple(  # type: ignore[return-value]
        jnp.concatenate([jnp.zeros(0), *(part[site.name].ravel() for site in density.spec.globals)])
        for part in (centres, spreads)
    )


@program
def latents_at(density: JointDensity, vector: Array, state: Array) -> dict[str, Array]:
    return density.constrain(vector, {"state": state})[0]


def mean_of_draws(density: JointDensity, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of each latent among `draws`. That of an angle is taken around the circle."""
    means = {name: np.mean(site, (0, 1)) for name, site in density.spec.unwrapped(density.latents_in(draws)).items()}
    return means | {name: circle.wrapped(means[name]) for name, circle in density.spec.circles.items() if name in means}


def cut_opposite(density: JointDensity, values: Mapping[str, np.ndarray]) -> JointDensity:
    """`density` with each angle's zero at its place in `values`, unless the model is not periodic in it."""
    turns, angles = {}, {name: values[name] for name in density.spec.circles}
    for name, circle in density.spec.circles.items():
        turn = turns[name] = np.array(values[name] - circle.middle)
        for entry in np.ndindex(turn.shape):
            ends = []
            for share in (EDGE, 1 - EDGE):
                moved = np.array(values[name])
                moved[entry] = circle.low + share * circle.period
                ends.append(float(_height_and_slope(angles | {name: moved}, density, dict(values))[0]))
            if not abs(ends[0] - ends[1]) < circle.most_jump:
                turn[entry] = 0
    return dataclasses.replace(density, turns=turns) if turns else density


def with_angles_at_mode(density: JointDensity, vector: np.ndarray, state: Any) -> tuple[JointDensity, np.ndarray, int]:
    """Climb from `vector` in the angles alone, with no cut in the way, and then cut each circle opposite the top.

    Also returns the vector there, and the number of gradients that it took.
    """
    if not (circles := density.spec.circles):
        return density, vector, 0
    values = jax.device_get(latents_at(density, vector, state))
    first, unravel = ravel_pytree({name: values[name] * 2 * np.pi / circle.period for name, circle in circles.items()})

    def angles(radians: Any) -> dict[str, np.ndarray]:
        parts = jax.device_get(unravel(radians))
        return {
            name: np.asarray(circle.wrapped(parts[name] * circle.period / (2 * np.pi)))
            for name, circle in circles.items()
        }

    def depth(radians: np.ndarray) -> tuple[float, np.ndarray]:
        height, slopes = jax.device_get(_height_and_slope(angles(radians), density, values))
        slope = np.concatenate([np.ravel(slopes[name]) * circles[name].period for name in sorted(circles)]) / (
            2 * np.pi
        )
        return (-height, -slope) if np.isfinite(height + slope.sum()) else (1e300, 0 * radians)

    # L-BFGS stops at a small relative change, and a clear echo adds millions of nats.
    options = {"maxiter": _MOST_CLIMBS, "ftol": 0, "gtol": 1e-4}
    top = minimize(depth, np.asarray(first) + _NUDGE, jac=True, method="L-BFGS-B", options=options)
    values |= angles(top.x)
    density, vector = cut_opposite(density, values), np.array(vector)
    for name, circle in circles.items():
        share = np.ravel(circle.wrapped(values[name] - density.turns[name]) - circle.low) / circle.period
        vector[density.spec.places[name]] = np.clip(logit(share), -_FARTHEST_START, _FARTHEST_START)
    return density, vector, top.nfev + 2 * len(first)


@program
@jax.value_and_grad
def _height_and_slope(angles: dict[str, Array], density: JointDensity, values: dict[str, Array]) -> Array:
    return density.log_joint(values | angles)
