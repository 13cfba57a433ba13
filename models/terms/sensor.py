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
    """The errors of a set of radars, for `RadarEcho`. Each is constant in time, and None where there is none."""

    boresight_error: Float[Array, " radar"] | None = None
    """(radar) in degrees: the true boresight minus the stated one."""
    range_bias: Float[Array, " radar"] | None = None
    """(radar) in m: the measured range minus the true one."""
    clock_offset: Float[Array, " radar"] | None = None
    """(radar) in s: the true time of a pulse minus its stated time."""
    channel_phase: Float[Array, "radar channel"] | None = None
    """(radar, channel) in degrees: what a channel adds to the phase of its samples."""
    height: Float[Array, ""] | None = None
    """The target's height above the plane of the radars, in m."""


class Sighting(NamedTuple):
    """The target as the radars see it. A `Sensor` returns one, and an `Echo` takes it."""

    distance: Any
    """(pulse, radar) in m: the true distance, which sets the echo's power."""
    measured_range: Any
    """(pulse, radar) in m: where the echo lies in the range profile."""
    sine: Any
    """(pulse, radar): the sine of the echo's angle from the boresight, positive to the right."""
    channel_phase: Any = None
    """(radar, channel) in degrees: what each channel adds to the phase of its samples."""
    height: Any = None
    """The target's height above the radars in m, which the checks of a fit then allow for."""


@runtime_checkable
class Sensor(Protocol):
    """The protocol for where each radar sees the target.

    Give an object with this method to `build_model` as `sensor`. Its class need not inherit from this one. The method
    is compiled, so use `jax.numpy` on its arguments.
    """

    def sighting(self, state: Float[Array, "pulse component"], echoes: Echoes) -> Sighting:
        """Return where each radar finds the echo. Sample any latents of the sensor here, with `numpyro.sample`.

        Args:
            state: (pulse, component), the whole track. Each pulse's sighting must depend on that pulse's state alone.
            echoes: the data. The radars are in `echoes.sensors.position` and `echoes.sensors.facing`, each (radar, 2)
                in the frame of `state`. The pulses' times are in `echoes.time`.
        """
        ...


@dataclass(frozen=True)
class LineArray:
    """The built-in `Sensor`: each radar is a line of antennas, placed as the recording states but for unknown errors.

    Each error of a radar is constant in time, with a normal prior about 0. An sd of zero leaves it out. The signs are
    those of `Installation`.
    """

    boresight_sd_deg: float = 0.0
    """The prior sd of the site `boresight_error` (radar), in degrees."""
    range_bias_sd_m: float = 0.0
    """The prior sd of the site `range_bias` (radar), in m."""
    clock_sd_s: float = 0.0
    """The prior sd of the site `clock_offset` (radar), in s."""
    channel_phase_sd_deg: float = 0.0
    """The prior sd of the site `channel_phase` (radar, channel), in degrees."""
    height_m: float = 0.0
    """The target's constant height above the radars in m, or the centre of its prior if it has an sd."""
    height_sd_m: float = 0.0
    """The prior sd of the height, in m. The data hold only its square, so the site `height` is its absolute value."""

    def sighting(self, state: Array, echoes: Echoes) -> Sighting:
        """Sample the errors, and return where each radar finds the echo.

        Args:
            state: (pulse, component), the whole track, which begins with x, y, vx and vy.
            echoes: the data, in the frame of `state`.
        """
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
