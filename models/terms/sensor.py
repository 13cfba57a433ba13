"""Where a target appears to each radar: the `Sensor` protocol, and the line array with its installation's errors."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from mrblat.models.signals.echoes import Echoes, Sensors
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
    """The target as the radars see it. The first three are each (pulse, radar)."""

    distance: Any
    """In m: the true one, which sets the echo's power."""
    measured_range: Any
    """In m: where the echo lies in the range profile."""
    sine: Any
    """Of the echo's angle from the boresight, positive to the right."""
    channel_phase: Any = None
    """(radar, channel) in degrees: what each channel adds to the phase of its samples."""
    height: Any = None
    """In m: the target's above the radars, which the checks then allow for."""


@runtime_checkable
class Sensor(Protocol):
    def sighting(self, state: Float[Array, "pulse component"], echoes: Echoes) -> Sighting:
        """Where each radar finds the echo. Any latents of the sensor are sampled here, with `numpyro.sample`.

        Args:
            state: the whole track. Each pulse's sighting must depend on that pulse's state alone.
            echoes: the data. `echoes.time`, `echoes.sensors.position` and `echoes.sensors.facing` are in the frame of
                `state`.
        """
        ...


@dataclass(frozen=True)
class LineArray:
    """The radars as the recording states them, but for errors with these priors. Zero leaves an error out."""

    boresight_sd_deg: float = 0.0
    range_bias_sd_m: float = 0.0
    clock_sd_s: float = 0.0
    channel_phase_sd_deg: float = 0.0
    height_m: float = 0.0
    height_sd_m: float = 0.0

    def sighting(self, state: Array, echoes: Echoes) -> Sighting:
        radars, channels = echoes.channel_share.shape[1:]

        def error(site: str, sd: float, *shape: int) -> Array | None:
            return numpyro.sample(site, dist.Normal(jnp.zeros(shape), sd).to_event()) if sd else None

        height: Any = self.height_m or None
        if self.height_sd_m:
            # The data hold its square alone, so the sign is folded away, and with it a second mode.
            folded = dist.FoldedDistribution(dist.Normal(self.height_m, self.height_sd_m))
            height = numpyro.sample("height", folded, infer={"moves_track_as": jnp.square})
        errors = Installation(
            error("boresight_error", self.boresight_sd_deg, radars),
            error("range_bias", self.range_bias_sd_m, radars),
            error("clock_offset", self.clock_sd_s, radars),
            error("channel_phase", self.channel_phase_sd_deg, radars, channels),
            height,
        )
        return sighting(state[..., :2], state[..., 2:4], echoes.sensors, errors)


def checked_sighting(sensor: Sensor, state: Array, echoes: Echoes) -> Sighting:
    found, (pulses, radars, channels) = sensor.sighting(state, echoes), echoes.channel_share.shape
    if not isinstance(found, Sighting):
        raise InputError(
            f"`{type(sensor).__name__}.sighting` must return a Sighting, and not a {type(found).__name__}."
        )
    for name, shape in zip(found._fields, (*[(pulses, radars)] * 3, (radars, channels), ()), strict=True):
        if (part := getattr(found, name)) is not None and jnp.shape(part)[len(jnp.shape(part)) - len(shape) :] != shape:
            raise InputError(
                f"The `{name}` of `{type(sensor).__name__}` has shape {jnp.shape(part)}. It needs {shape}."
            )
    return found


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
    measured_range = distance if errors.range_bias is None else distance + errors.range_bias
    return Sighting(distance, measured_range, sine, errors.channel_phase, errors.height)
