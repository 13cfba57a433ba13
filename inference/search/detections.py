"""Peaks of each radar's range-bearing map, on a grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.models.signals.echoes import SPLINE_TAPS, Echoes, Sensors, beam_power, spline_weights
from mrblat.models.support.programs.program import program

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
    return rows * spacing, sines, np.asarray(program(beam_map)(echoes.profiles[pulse, radar], steering))[rows]


def beam_map(profile: Float[Array, "knot 2 channel"], steering: Array) -> Float[Array, "range beam"]:
    """|c|² of one pulse of one radar, with row g at g knot spacings. Single precision is enough for a search."""
    rows = len(profile) - SPLINE_TAPS + 1
    values = sum(weight * profile[tap : tap + rows] for tap, weight in enumerate(spline_weights(np.zeros(1))[0]))
    real_steering = jnp.block([[steering.real, -steering.imag], [steering.imag, steering.real]])
    beams = jnp.reshape(values, (rows, -1)).astype(jnp.float32) @ real_steering.astype(jnp.float32)
    return beams[:, : steering.shape[1]] ** 2 + beams[:, steering.shape[1] :] ** 2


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
def _radar_peaks(echoes: Echoes, radar: int, sines: Array, steering: Array) -> Peaks:
    sensor = jax.tree.map(lambda field: field[radar], echoes.sensors)
    return jax.lax.map(lambda pulse: strongest_cell(pulse[radar], sensor, sines, steering), echoes.profiles)


def find_peaks(echoes: Echoes) -> Peaks:
    grids = map(steering_grid, np.asarray(echoes.sensors.elements))
    columns = [_radar_peaks(echoes, radar, *grid) for radar, grid in enumerate(grids)]
    return jax.tree.map(lambda *parts: np.stack(parts, axis=1), *columns)
