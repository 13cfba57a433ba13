"""Peaks of each radar's range-bearing map, on a grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.models.signals.echoes import SPLINE_TAPS, Echoes, Sensors, beam_power, spline_weights
from mrblat.models.support.programs.program import program
from mrblat.models.support.threads import in_threads

_FALSE_ALARM_RATE = 1e-7  # of one map, by the union bound over its grid
_BEAMS_PER_BEAMWIDTH = 4


class Peaks(NamedTuple):
    """The strongest cell of each map."""

    distance: Float[Array, "pulse radar"]
    sine: Float[Array, "pulse radar"]
    power: Float[Array, "pulse radar"]
    threshold: Float[Array, "pulse radar"]
    """A power that noise alone practically never reaches."""
    floor: Float[Array, "pulse radar"]
    """The map's noise level, from its geometric mean. It is near 1 if the stated level is right."""

    def is_far_above(self, power: Any) -> Any:
        """Whether the echo is beyond doubt at the peak, and not at a place that has this |c|².

        The factor keeps an alias of about equal strength from winning by chance.
        """
        return self.power > 2 * power + self.threshold


def steering_grid(elements: Any, per_beamwidth: int = _BEAMS_PER_BEAMWIDTH) -> tuple[np.ndarray, np.ndarray]:
    """Values of sinθ across the half-plane, and their steering vectors (channel, beam)."""
    beams = 2 * int(np.ceil(per_beamwidth * (np.ptp(elements) + 0.5) - 1e-6)) + 1
    sine = (2 * np.arange(beams) + 1) / beams - 1
    return sine, np.exp(2j * np.pi * np.outer(elements, sine))


def power_map(echoes: Echoes, pulse: int, radar: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ranges within the gate, values of sinθ, and |c|² (range, beam)."""
    spacing, (sines, steering) = float(echoes.sensors.spacing[radar]), steering_grid(echoes.sensors.elements[radar])
    rows = np.arange(1, max(2, int(np.ceil(echoes.sensors.max_range[radar] / spacing))))  # range 0 has no bearing
    return rows * spacing, sines, beam_map(np.asarray(echoes.profiles)[pulse, radar], steering)[rows]


def beam_map(profile: Any, steering: Any) -> Any:
    """|c|² (..., range, beam) of NumPy or JAX profiles (..., knot, 2, channel), with row g at g knot spacings.

    Single precision is enough for a search.
    """
    xp, rows = profile.__array_namespace__(), profile.shape[-3] - SPLINE_TAPS + 1
    knots = profile.reshape(*profile.shape[:-2], -1).astype(xp.float32)
    weights = spline_weights(np.zeros(1))[0, :-1].astype(np.float32)
    values = sum(weight * knots[..., tap : tap + rows, :] for tap, weight in enumerate(weights))
    real, imaginary = (
        values @ xp.concatenate(parts, axis=-2).astype(xp.float32)
        for parts in ((steering.real, steering.imag), (-steering.imag, steering.real))
    )
    real *= real
    imaginary *= imaginary
    real += imaginary
    return real


def strongest_cell(profile: Array, sensor: Sensors, sines: Array, steering: Array) -> Peaks:
    """Of one pulse of one radar, on its `steering_grid`."""
    power, cells = beam_map(profile, steering), jnp.ceil(sensor.max_range / sensor.spacing)
    rows = jnp.arange(len(power))
    in_gate = (rows > 0) & (rows < cells) & (power.max(1) > 0)  # range 0 has no bearing
    row = jnp.maximum(jnp.argmax(jnp.where(in_gate, power.max(1), -1)), 1)
    logs = jnp.sum(jnp.log(power + 1e-30).mean(1) * in_gate) / jnp.maximum(in_gate.sum(), 1)
    distance, sine = row * sensor.spacing, sines[jnp.argmax(power[row])]
    threshold = jnp.log(jnp.maximum(cells - 1, 1) * len(sines) / _FALSE_ALARM_RATE)
    return Peaks(distance, sine, beam_power(profile, sensor, distance, sine), threshold, jnp.exp(logs + np.euler_gamma))


@program
def _radar_peaks(echoes: Echoes, pulses: int, radar: int, sines: Array, steering: Array) -> Array:
    sensor = jax.tree.map(lambda field: field[radar], echoes.sensors)

    def add(pulse: Array, rows: Array) -> Array:
        return rows.at[pulse].set(jnp.stack(strongest_cell(echoes.profiles[pulse, radar], sensor, sines, steering)))

    return jax.lax.fori_loop(0, pulses, add, jnp.zeros((len(echoes.time), len(Peaks._fields))))


def find_peaks(echoes: Echoes, pulses: int) -> Peaks:
    """Of the first `pulses`."""
    grids = list(map(steering_grid, np.asarray(echoes.sensors.elements)))
    columns = in_threads(lambda radar: np.asarray(_radar_peaks(echoes, pulses, radar, *grids[radar])), len(grids))
    return Peaks(*np.stack([own[:pulses].T for own in columns], axis=-1))
