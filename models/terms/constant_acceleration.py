"""A target whose acceleration persists. The paper's random accelerations come on top of it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from mrblat.models.terms.dynamics import Component, ConstantVelocity
from mrblat.models.terms.kinematics import noise_gain
from mrblat.models.terms.prior import Prior

_JERK_SD = (np.log(2.0), 1.5)  # m/s³, log-normal: from a steady cruise to a drone that changes its tilt in a second


class ConstantAcceleration(ConstantVelocity):
    further: Sequence[Component] = (Component("ax", "m/s²", 10.0), Component("ay", "m/s²", 10.0))

    def latents(self, prior: Prior) -> Any:
        return super().latents(prior), numpyro.sample("jerk_sd", dist.LogNormal(*_JERK_SD))

    def step(self, state: Array, interval: Array, latents: Any) -> tuple[Array, Array]:
        (precision, jerk_sd), acceleration = latents, state[4:]
        coasted, variance = super().step(state[:4], interval, precision)
        mean = coasted + noise_gain(interval) * jnp.tile(acceleration, 2)
        return jnp.append(mean, acceleration), jnp.append(variance, jnp.full(2, (jerk_sd * interval) ** 2))
