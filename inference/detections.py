"""Peaks of each radar's range-bearing map, on a grid."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from mrblat.models.echoes import SPLINE_TAPS, Echoes, spline_weights

_FALSE_ALARM_RATE = 1e-7  # of one map, by the union bound over its grid
_BEAMS_PER_BEAMWIDTH = 4
_CHUNK_CELLS = 2**20


class Peaks(NamedTuple):
    """The strongest cell of each map."""

    distance: Float[Array, "pulse radar"]
    sine: Float[Array, "pulse radar"]
    power: Float[Array, "pulse radar"]
    threshold: Float[Array, "pulse radar"]
    """A power that noise alone practically never reaches."""

    def outshine(self, power: Any) -> Any:
        """Whether the echo is beyond doubt at the peak, and not at a place that has this |c|².

        The factor keeps an alias of about equal strength from winning by chance.
        """
        return self.power > 2 * power + self.threshold


def range_profiles(echoes: Echoes, pulses: Any, radar: int, oversampling: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Ranges within the gate, and the complex profiles (pulse, range, channel) at those ranges."""
    spacing = float(echoes.sensors.spacing[radar])
    cells = int(np.ceil(echoes.sensors.max_range[radar] / spacing))
    table = np.asarray(echoes.profiles)[pulses, radar]
    windows = np.lib.stride_tricks.sliding_window_view(table, SPLINE_TAPS, axis=1)[:, :cells]
    weights = spline_weights(np.arange(oversampling) / oversampling)
    values = np.einsum("pgcmt,ot->pgocm", windows, weights, optimize=True)
    values = values.reshape(len(table), cells * oversampling, 2, -1)
    distance = np.arange(cells * oversampling) * spacing / oversampling
    return distance[1:], values[:, 1:, 0] + 1j * values[:, 1:, 1]  # range 0 has no bearing


def steering_grid(elements: Any, per_beamwidth: int = _BEAMS_PER_BEAMWIDTH) -> tuple[np.ndarray, np.ndarray]:
    """Values of sinθ across the half-plane, and their steering vectors (channel, beam)."""
    beams = 2 * int(np.ceil(per_beamwidth * (np.ptp(elements) + 0.5))) + 1
    sine = (2 * np.arange(beams) + 1) / beams - 1
    return sine, np.exp(2j * np.pi * np.outer(elements, sine))


def power_maps(echoes: Echoes, pulses: Any, radar: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ranges, values of sinθ, and |c|² (pulse, range, beam)."""
    distance, profiles = range_profiles(echoes, pulses, radar)
    sine, steering = steering_grid(echoes.sensors.elements[radar])
    beams = profiles.reshape(-1, len(steering)) @ steering.conj()
    return distance, sine, (beams.real**2 + beams.imag**2).reshape(len(profiles), len(distance), len(sine))


def find_peaks(echoes: Echoes) -> Peaks:
    pulses, radars, knots = echoes.profiles.shape[:3]
    peaks = np.zeros((4, pulses, radars))
    for radar in range(radars):
        step = max(1, _CHUNK_CELLS // (knots * len(steering_grid(echoes.sensors.elements[radar])[0])))
        for first in range(0, pulses, step):
            chunk = slice(first, first + step)
            distance, sine, power = power_maps(echoes, chunk, radar)
            flat = power.reshape(len(power), -1)
            row, column = np.divmod(flat.argmax(1), len(sine))
            peaks[:3, chunk, radar] = distance[row], sine[column], flat.max(1)
            peaks[3, chunk, radar] = np.log(flat.shape[1] / _FALSE_ALARM_RATE)
    return Peaks(*peaks)
