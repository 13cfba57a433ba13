"""Peaks of each radar's range-bearing map, on a grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.models.signals.beams import beam_map, lobes, sidelobe_level, steering_grid
from mrblat.models.signals.echoes import Echoes, Sensors, beam_power
from mrblat.models.support.programs.program import program
from mrblat.models.support.threads import in_threads

_FALSE_ALARM_RATE = 1e-7  # of one map, by the union bound over its grid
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
    return Peaks(*np.stack([column[:pulses].T for column in columns], axis=-1))
