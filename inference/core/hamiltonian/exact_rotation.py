"""Leapfrog steps that are exact for a standard normal, so that only the posterior's departure from it limits them.

Kicks of ε/2 about a drift of ε/(1 + ε²/4) turn each (z, p) of a standard normal by the angle 2·atan(ε/2), with no
error in the energy. Plain leapfrog's error grows with the dimension. Any drift keeps the steps reversible and
their volume fixed, and the energy that weighs the points is the true one. So the sampler stays exact for any target.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_MARGIN = 0.05
# A tree has 2^k − 1 steps, and stops if it spans between half a turn and a whole one. In these bands of the angle,
# one tree falls short and the next overshoots, so NumPyro's test would see no U-turn. The last band has no end, since a
# larger angle would save no steps.
_STEPS = np.array([15, 7, 3])
_BLIND_FROM = np.r_[2 * np.pi / (2 * _STEPS + 1) * (1 - _MARGIN), 1.2]
_BLIND_UNTIL = np.r_[np.pi / _STEPS * (1 + _MARGIN), np.inf]
LONG_STEP, MEDIUM_STEP, SHORT_STEP = 2 * np.tan(np.r_[_BLIND_FROM[-1], 1.1 * np.pi / 7, 1.1 * np.pi / 15] / 2)
"""With these, 3, 7 and 15 steps just pass half a turn. A step between two of them costs as much as the shorter."""


def usable_step(step: Array) -> Array:
    """`step`, or the longest one below it at which NUTS sees its U-turns."""
    angle = 2 * jnp.arctan(step / 2)
    is_blind = (angle > _BLIND_FROM) & (angle <= _BLIND_UNTIL)
    return jnp.min(jnp.where(is_blind, 2 * np.tan(_BLIND_FROM / 2), step))


def kinetic_energy(step: Array) -> Callable[[Array, Array], Array]:
    """NumPyro's `kinetic_fn` for unit masses. Its value is the true one, and its gradient gives the shorter drift."""

    def energy(_inverse_mass: Array, momentum: Array) -> Array:
        value = momentum @ momentum / 2
        held = jax.lax.stop_gradient(value)
        return held + (value - held) / (1 + step**2 / 4)

    return energy
