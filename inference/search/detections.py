"""Peaks of each radar's range-bearing map, on a grid."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from mrblat.models.signals.beams import AT_A_KNOT, beam_map, lobes, sidelobe_level, steering_grid
from mrblat.models.signals.echoes import Echoes, Sensors
from mrblat.models.signals.sample_file import chunks

_FALSE_ALARM_RATE = 1e-7  # of one map, by the union bound over its grid
_NO_POWER = 1e-30
_BEAMS_APART = 3  # nearer beams repeat each other's noise
_SIDELOBE_MARGIN = 1.5  # for channels that are not quite calibrated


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

    def lobes_from(self, sensors: Sensors, distance: Any, sine: Any) -> Any:
        """How far the peak is from a place: the greater of that in range cells and in beamwidths."""
        cell, beam = lobes(sensors)
        return sine.__array_namespace__().maximum(abs(self.distance - distance) / cell, abs(self.sine - sine) / beam)

    def power_beside(self, sensors: Sensors, distance: Any, sine: Any, power: Any) -> Any:
        """The part of a place's |c|² that the peak's sidelobes cannot explain."""
        spilt = _SIDELOBE_MARGIN * self.power * sidelobe_level(sensors, distance - self.distance, sine - self.sine)
        return sine.__array_namespace__().maximum(power**0.5 - spilt**0.5, 0) ** 2


def power_map(echoes: Echoes, pulse: int, radar: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ranges within the gate, values of sinθ, and |c|² (range, beam)."""
    spacing, (sines, steering) = float(echoes.sensors.spacing[radar]), steering_grid(echoes.sensors.elements[radar])
    rows = np.arange(1, max(2, int(np.ceil(echoes.sensors.max_range[radar] / spacing))))  # range 0 has no bearing
    return rows * spacing, sines, beam_map(np.asarray(echoes.profiles)[pulse, radar], steering)[rows]


def strongest_cells(profiles: Any, sensor: Sensors, sines: Any, steering: Any) -> Peaks:
    """Of one radar's `profiles` (pulse, knot, 2, channel), on its `steering_grid`. In NumPy or JAX."""
    xp, power = profiles.__array_namespace__(), beam_map(profiles, steering)
    rows, cells = xp.arange(power.shape[1]), xp.ceil(sensor.max_range / sensor.spacing)
    power *= ((rows > 0) & (rows < cells))[:, None].astype(power.dtype)  # range 0 has no bearing
    row, beam = xp.divmod(power.reshape(len(power), -1).argmax(1), len(sines))
    row, logs = xp.maximum(row, 1), xp.log(power[..., ::_BEAMS_APART] + _NO_POWER)
    logs = logs @ xp.full(logs.shape[-1], 1 / logs.shape[-1], logs.dtype)
    in_gate = logs > np.log(2 * _NO_POWER)
    mean_log = xp.sum(logs * in_gate, axis=1) / xp.maximum(in_gate.sum(1), 1)
    taps = profiles[xp.arange(len(row))[:, None], row[:, None] + np.arange(len(AT_A_KNOT))]
    values = xp.sum(AT_A_KNOT[:, None] * (taps[:, :, 0] + 1j * taps[:, :, 1]), axis=1)
    output = xp.sum(values * steering.T[beam].conj(), axis=-1)
    threshold = xp.log(xp.maximum(cells - 1, 1) * len(sines) / _FALSE_ALARM_RATE) + 0 * row
    return Peaks(row * sensor.spacing, sines[beam], abs(output) ** 2, threshold, xp.exp(mean_log + np.euler_gamma))


def find_peaks(echoes: Echoes) -> Peaks:
    profiles, sensors = jax.device_get((echoes.profiles, echoes.sensors))

    def of_radar(radar: int) -> np.ndarray:
        sensor = jax.tree.map(lambda field: field[radar], sensors)
        grid = steering_grid(sensor.elements)
        stretches = chunks(len(profiles), profiles.shape[2] * len(grid[0]) // 4)
        return np.hstack([strongest_cells(profiles[pulses, radar], sensor, *grid) for pulses in stretches])

    return Peaks(*np.stack(list(map(of_radar, range(profiles.shape[1]))), axis=-1))
