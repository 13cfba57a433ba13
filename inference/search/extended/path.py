"""A rough path from each radar's own sightings, which need not agree.

Each array's sighting and each pair of ranges gives two places. A Viterbi pass picks one for each pulse.
"""

import itertools

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter

from mrblat.inference.search.extended.ranges import best_path, step_score
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.geometry import range_and_sine, to_global, to_local

_SCORE_FOR_BEING_IN_FRONT = 0.1  # of each radar: it settles only what the data cannot
_SHARE_OF_BEAMWIDTH = 0.25
_MEDIAN_PULSES = 5


def bearing_scale(echoes: Echoes, distance: np.ndarray, extent: float) -> Float[np.ndarray, "pulse radar"]:
    """The error of a rough sinθ. It is vast for a single channel."""
    aperture = np.sqrt(12 * np.maximum(echoes.slope_covariance[..., 1, 1], 1e-18)) / (2 * np.pi)
    return np.hypot(_SHARE_OF_BEAMWIDTH / aperture, extent / np.maximum(distance, extent))


def rough_path(
    echoes: Echoes, distance: np.ndarray, sine: np.ndarray, extent: float, hint: np.ndarray | None
) -> Float[np.ndarray, "pulse 2"]:
    """For horizontal distances and sines (pulse, radar). `hint` is the place at the first recorded pulse."""
    sensors, present = echoes.sensors, np.asarray(echoes.present)
    places = _places(echoes, distance, sine)
    place_distance, place_sine = range_and_sine(places[:, :, None], sensors.position, sensors.facing)
    misfit = np.log1p(((place_distance - distance[:, None]) / extent) ** 2)
    misfit += np.log1p(((place_sine - sine[:, None]) / bearing_scale(echoes, distance, extent)[:, None]) ** 2)
    ahead = to_local(places[:, :, None], sensors.position, sensors.facing)[1] > 0
    scores = np.sum((_SCORE_FOR_BEING_IN_FRONT * ahead * (hint is None) - misfit) * present[:, None], -1)

    recorded = np.flatnonzero(present.any(1))
    places, scores = places[recorded], scores[recorded]
    if hint is not None:
        scores[0] -= np.sum((places[0] - hint) ** 2, 1) / (2 * extent**2)
    chosen = best_path(
        scores, lambda n: step_score(np.linalg.norm(places[n, :, None] - places[n - 1], axis=-1) / extent)
    )
    path = median_filter(places[np.arange(len(recorded)), chosen], (_MEDIAN_PULSES, 1), mode="nearest")
    return np.stack([np.interp(echoes.time, echoes.time[recorded], column) for column in path.T], 1)


def _places(echoes: Echoes, distance: np.ndarray, sine: np.ndarray) -> Float[np.ndarray, "pulse place 2"]:
    sensors, used, places = echoes.sensors, np.flatnonzero(echoes.present.any(0)), []
    for radar, side in itertools.product(used, (1, -1)):
        if echoes.slope_covariance[:, radar, 1, 1].max() > 1e-9:
            right, ahead = distance[:, radar] * np.stack([sine[:, radar], np.sqrt(1 - sine[:, radar] ** 2)])
            places.append(to_global(right, side * ahead, sensors.position[radar], sensors.facing[radar]))
    for (one, other), side in itertools.product(itertools.combinations(used, 2), (1, -1)):
        baseline = sensors.position[other] - sensors.position[one]
        if length := np.linalg.norm(baseline):
            along = (distance[:, one] ** 2 - distance[:, other] ** 2 + length**2) / (2 * length)
            along = np.clip(along, -distance[:, one], distance[:, one])  # circles that miss each other
            across = side * np.sqrt(distance[:, one] ** 2 - along**2)
            places.append(to_global(across, along, sensors.position[one], baseline / length))
    return np.stack(places, 1)
