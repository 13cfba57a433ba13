"""The nearest maximum of a function of two variables."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_LARGEST_STEP = 0.5
_TOLERANCE = 1e-7
_MOST_STEPS = 60


def summits(
    power: Callable[[np.ndarray], np.ndarray],
    near: Float[np.ndarray, "... 2"],
    lobe: np.ndarray,
    probes: Sequence[float],
) -> Float[np.ndarray, "... 2"]:
    """Many peaks at once, in NumPy, by parabolas along each axis. `probes` are their half-widths, in a peak's `lobe`.

    `power` gets three trials for each peak, along a new first axis.
    """
    for probe, axis in itertools.product(probes, np.eye(2)):
        step = probe * axis * lobe
        before, here, after = np.log(power(np.stack([near - step, near, near + step])) + 1e-30)
        move = (after - before) / np.maximum(2 * (2 * here - before - after), 1e-9)
        near = near + np.clip(move, -1.5, 1.5)[..., None] * step
    return near


def local_maximum(objective: Callable[[Array], Array], start: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """Go uphill from `start` by a trust-region Newton method. Scale the variables so that a peak is about 1 wide."""

    def gradient_twice(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(objective)(point)
        return gradient, (value, gradient)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, best, best_value, direction, trial, radius = carry
        hessian, (value, gradient) = jax.jacfwd(gradient_twice, has_aux=True)(trial)
        better = value >= best_value - 1e-12 * jnp.abs(value)
        direction = jnp.where(better, _ascent_direction(gradient, hessian), direction)
        radius = jnp.where(better, jnp.minimum(2 * radius, _LARGEST_STEP), jnp.linalg.norm(trial - best) / 4)
        best, best_value = jnp.where(better, trial, best), jnp.where(better, value, best_value)
        length = jnp.linalg.norm(direction)
        trial = best + direction * jnp.minimum(1, radius / jnp.maximum(length, 1e-300))
        return count + 1, best, best_value, direction, trial, radius

    def is_moving(carry: tuple[Array, ...]) -> Array:
        count, best, _, _, trial, _ = carry
        return (count == 0) | ((count < _MOST_STEPS) & (jnp.linalg.norm(trial - best) > _TOLERANCE))

    first: tuple[Array, ...] = (jnp.array(0), start, jnp.array(-jnp.inf), jnp.zeros(2), start, jnp.array(_LARGEST_STEP))
    return jax.lax.while_loop(is_moving, step, first)[4]


def _ascent_direction(gradient: Array, hessian: Array) -> Array:
    """Newton's step, with the curvature raised where that step would be long or would lead downhill."""
    a, b, d = -hessian[0, 0], -hessian[0, 1], -hessian[1, 1]
    smallest = (a + d) / 2 - jnp.hypot((a - d) / 2, b)
    lift = jnp.maximum(jnp.linalg.norm(gradient) / _LARGEST_STEP + 1e-9 - smallest, 0)
    a, d = a + lift, d + lift
    return jnp.array([d * gradient[0] - b * gradient[1], a * gradient[1] - b * gradient[0]]) / (a * d - b * b)
