"""How real radars differ from what a recording states, and where the target then appears to each of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.models.signals.echoes import Sensors
from mrblat.models.signals.geometry import range_and_sine, to_global
from mrblat.models.support.errors import InputError


class Installation(NamedTuple):
    """Each error is constant in time, and None where there is none."""

    boresight_error: Float[Array, " radar"] | None = None
    """In degrees: the true boresight minus the stated one."""
    range_bias: Float[Array, " radar"] | None = None
    """In m: the measured range minus the true one."""
    clock_offset: Float[Array, " radar"] | None = None
    """In s: the true time of a pulse minus its stated time."""
    channel_phase: Float[Array, "radar channel"] | None = None
    """In degrees: what a channel adds to the phase of its samples."""
    height: Float[Array, ""] | None = None
    """In m: the target's, above the plane of the radars."""


class Sighting(NamedTuple):
    """The target as the radars see it, each (..., pulse, radar)."""

    distance: Array
    """The true one, which sets the echo's power."""
    measured_range: Array
    sine: Array


def sighting(position: Array, velocity: Array | None, sensors: Sensors, errors: Installation) -> Sighting:
    """For positions (..., pulse, 2) in the frame of `sensors`. Only a clock's offset needs the velocities."""
    place, facing = position[..., None, :], sensors.facing
    if errors.clock_offset is not None:
        if velocity is None:
            raise InputError("A `clock_offset` moves the target along its track, so give `velocity` too.")
        place = place + velocity[..., None, :] * errors.clock_offset[:, None]
    if errors.boresight_error is not None:
        turn = jnp.deg2rad(errors.boresight_error)
        facing = to_global(jnp.sin(turn), jnp.cos(turn), 0.0, facing)
    distance, sine = range_and_sine(place, sensors.position, facing)
    if errors.height is not None:
        slant = jnp.sqrt(distance**2 + errors.height**2)
        distance, sine = slant, sine * distance / slant  # a line array measures the angle from its own axis
    return Sighting(distance, distance if errors.range_bias is None else distance + errors.range_bias, sine)
