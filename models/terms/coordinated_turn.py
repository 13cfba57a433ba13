"""A target that flies a circle at a turn rate that persists. The paper's random accelerations come on top of it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from mrblat.models.terms.dynamics import Component, ConstantVelocity
from mrblat.models.terms.prior import Prior

_TURN_SD = (np.log(0.1), 1.5)  # rad/s², log-normal: from a steady circle to a drone that banks in a second


class CoordinatedTurn(ConstantVelocity):
    """The turn rate is positive to the left. The turn is level, and any climb goes on beside it."""

    further: Sequence[Component] = (Component("turn_rate", "rad/s", 0.5),)

    def latents(self, prior: Prior) -> Any:
        return super().latents(prior), numpyro.sample("turn_sd", dist.LogNormal(*_TURN_SD))

    def step(self, state: Array, interval: Array, latents: Any) -> tuple[Array, Array]:
        (precision, turn_sd), axes, half = latents, len(state) // 2, state[-1] * interval / 2
        (coasted, variance), velocity = super().step(state[:-1], interval, precision), state[axes : axes + 2]
        chord = _turned(velocity, half) * interval * jnp.sinc(half / jnp.pi)  # finite in straight flight too
        mean = [state[:2] + chord, coasted[2:axes], _turned(velocity, 2 * half), state[axes + 2 :]]
        return jnp.concatenate(mean), jnp.append(variance, (turn_sd * interval) ** 2)


def _turned(vector: Array, angle: Array) -> Array:
    return jnp.cos(angle) * vector + jnp.sin(angle) * jnp.stack([-vector[1], vector[0]])
