"""The Bayesian network of the paper's (5) for several targets, whose tracks are one chain."""

from dataclasses import dataclass
from typing import Any

import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool

from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.joint_filter import Signals
from mrblat.models.terms.dynamics import ConstantVelocity, flight
from mrblat.models.terms.frame_sensors import FrameSensor
from mrblat.models.terms.joint_echo import JointEcho
from mrblat.models.terms.kinematics import targets_names
from mrblat.models.terms.prior import Prior


def by_target(values: Any, dimensions: int) -> Any:
    """From the components of `targets_names` along a last axis, to the axes (target, component)."""
    halves = values.reshape(*values.shape[:-1], 2, -1, dimensions).swapaxes(-2, -3)
    return halves.reshape(*halves.shape[:-2], 2 * dimensions)


def side_by_side(values: Any) -> Any:
    """The inverse of `by_target`."""
    halves = values.reshape(*values.shape[:-1], 2, -1).swapaxes(-2, -3)
    return halves.reshape(*values.shape[:-2], -1)


@dataclass(frozen=True)
class TargetsModel:
    """Each target has its own Λ_a and κ. `prior` has an entry for each component of all targets."""

    sensor: FrameSensor

    def __call__(self, signals: Signals, rig: Rig, prior: Prior, present: Bool[Array, "pulse target"] | None) -> Array:
        axes, echoes, dynamics = self.sensor.dimensions, signals.echoes, ConstantVelocity()
        shape = (len(prior.zeta) // (2 * axes), len(rig.position))
        precision = dynamics.latents(prior)
        of_strength = dist.LogNormal(prior.log_strength_median(echoes.sensors), prior.strength_log_sd)
        strength = numpyro.sample("strength", of_strength.expand(shape).to_event(2))
        names = targets_names(axes, shape[0])
        state = numpyro.sample("state", flight(dynamics, precision, echoes.time, prior), infer={"names": names})
        view = self.sensor.view(rig, by_target(state, axes))
        with numpyro.plate("pulse", len(state)):
            echo = JointEcho(view, strength, signals, present, self.sensor.has_bearing)
            numpyro.sample("echo", echo, obs=echoes.profiles)
        return state
