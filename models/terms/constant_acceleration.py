"""A target whose acceleration persists. The paper's random accelerations come on top of it."""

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
    def __init__(self, dimensions: int = 2) -> None:
        self.further = tuple(Component(f"a{axis}", "m/s²", 10.0) for axis in "xyz"[:dimensions])

    def latents(self, prior: Prior) -> Any:
        return super().latents(prior), numpyro.sample("jerk_sd", dist.LogNormal(*_JERK_SD))

    def step(self, state: Array, interval: Array, latents: Any) -> tuple[Array, Array]:
        (precision, jerk_sd), axes = latents, len(self.further)
        coasted, variance = super().step(state[:-axes], interval, precision)
        mean = coasted + noise_gain(interval, axes) * jnp.tile(acceleration := state[-axes:], 2)
        return jnp.append(mean, acceleration), jnp.append(variance, jnp.full(axes, (jerk_sd * interval) ** 2))
