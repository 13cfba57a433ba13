"""The pulses at which the radars' peaks leave no doubt of the position, so that no search is needed."""

from typing import Any

import numpy as np
from jaxtyping import Float

from mrblat.inference.search.detections import Peaks
from mrblat.inference.search.particle_filter import SPEEDS
from mrblat.models.signals.beams import lobes
from mrblat.models.signals.geometry import range_and_sine, to_global

_FUSING_STEPS = 3
_MOST_LOBES_APART = 0.4  # a peak on its grid is up to about 0.25 from the echo
_LARGEST_SINE = 0.9  # towards endfire, a peak says little of the position


def clear_positions(
    echoes: Any, peaks: Peaks, side: Float[np.ndarray, " radar"], start: np.ndarray | None
) -> Float[np.ndarray, "pulse 2"]:
    """Where every radar with data has a clear peak, all agree, and none has leapt since the pulse before. Else NaN.

    A `start` away from the first peaks may mean a weaker target, and then no pulse counts as clear.
    """
    sensors, present = echoes.sensors, echoes.present
    lobe = np.stack(lobes(sensors), axis=-1)
    polar = np.stack([peaks.distance, np.clip(peaks.sine, -_LARGEST_SINE, _LARGEST_SINE)], axis=-1)

    def lobes_off(position: np.ndarray) -> Float[np.ndarray, "pulse radar 2"]:
        seen = np.stack(range_and_sine(position[..., None, :], sensors.position, sensors.facing), axis=-1)
        return (seen - polar) / lobe * present[..., None]

    ahead = side * peaks.distance * np.sqrt(1 - polar[..., 1] ** 2)
    points = to_global(peaks.distance * polar[..., 1], ahead, sensors.position, sensors.facing)
    position, nudge = points[np.arange(len(points)), np.argmax(peaks.power, axis=1)], 1e-3 * sensors.resolution.min()
    for _ in range(_FUSING_STEPS):
        here = lobes_off(position)
        jacobian = np.stack([lobes_off(position + step) - here for step in nudge * np.eye(2)], -1).reshape(
            len(points), -1, 2
        )
        gram = jacobian.mT @ jacobian + 1e-16 * np.eye(2)
        position = position - nudge * np.linalg.solve(gram, jacobian.mT @ here.reshape(len(points), -1, 1))[..., 0]

    is_strong = (peaks.power > peaks.threshold * np.maximum(peaks.floor, 1)) & (abs(peaks.sine) < _LARGEST_SINE)
    is_clear = (is_strong | ~present).all(1) & (abs(lobes_off(position)) < _MOST_LOBES_APART).all((1, 2))
    recorded = np.flatnonzero(present.any(1))
    leaps = abs(np.diff(polar[recorded], axis=0)) / lobe > SPEEDS[1] + _MOST_LOBES_APART
    is_clear[recorded[1:]] &= ~(leaps.any(2) & present[recorded[1:]] & present[recorded[:-1]]).any(1)
    if start is not None and abs(lobes_off(start)[recorded[0]]).max() > 1:
        is_clear[:] = False
    return np.where((is_clear & present.any(1))[:, None], position, np.nan)
