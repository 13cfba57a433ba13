"""Clear peaks that a path leaves out, and paths that take them in."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float

from mrblat.inference.search.detections import Peaks
from mrblat.inference.search.local_search import summits
from mrblat.models.signals.beams import lobes
from mrblat.models.signals.echoes import Echoes, Sensors, track_power
from mrblat.models.signals.geometry import range_and_sine, to_global, to_local
from mrblat.models.support.programs.program import program

_LENIENCY = np.log(1e4)  # on `Peaks.threshold`: noise then reaches it in one map of a thousand
_FUSING_STEPS = 6
_PROBES = (0.2, 0.05)  # of a lobe: the half-widths of the parabolas that locate a peak

power_along = program(track_power)


def missed_peaks(peaks: Peaks, power: Float[np.ndarray, "pulse radar"]) -> Bool[np.ndarray, "pulse radar"]:
    """Whether a likely echo is far stronger than the |c|² on a path."""
    return peaks.power > 2 * power + likely_power(peaks)


def likely_power(peaks: Peaks) -> Float[np.ndarray, "pulse radar"]:
    return (peaks.threshold - _LENIENCY) * np.maximum(peaks.floor, 1)


def onto_peaks(
    echoes: Echoes, peaks: Peaks, path: Float[np.ndarray, "pulse 2"], reach: float
) -> Float[np.ndarray, "pulse 2"]:
    """`path`, with each pulse moved to a stronger echo, where the radars' clear peaks show one.

    A fit only climbs the lobe that it starts on, and a rough path can lie on a strong echo's sidelobe. A pulse
    that has an echo of its own moves in range by `reach` cells at most, so that it does not leap to a far flash.
    """
    sensors, path = jax.device_get(echoes.sensors), np.nan_to_num(path)
    is_clear = missed_peaks(peaks, np.zeros_like(peaks.power))
    side = np.where(to_local(path[:, None], sensors.position, sensors.facing)[1] < 0, -1, 1)
    on_device = jax.device_put((echoes.profiles, sensors))

    def power_at(points: np.ndarray) -> np.ndarray:
        return np.asarray(power_along(*on_device, points))

    polar = _summits(peaks, sensors, power_at)
    places, weight = _cartesian(polar, side, sensors), np.sqrt(peaks.power) * is_clear
    options = np.stack([path, *places, *(_fused(start, polar, weight, sensors) for start in places)])
    power = np.array([power_at(option).sum(1) for option in options])
    distance = np.linalg.norm(options[:, :, None] - sensors.position, axis=-1)
    is_near = np.abs(distance - distance[0]).min(-1) <= reach * sensors.resolution.min()
    is_adrift = (peaks.power > peaks.threshold).any(1) & (power[0] < likely_power(peaks).min(1))
    is_allowed = is_clear.any(1) & (is_near | is_adrift)
    return options[np.argmax(np.where(is_allowed, power, -1), axis=0), np.arange(len(path))]


def _cartesian(polar: np.ndarray, side: np.ndarray | int, sensors: Sensors) -> Float[np.ndarray, "radar pulse 2"]:
    distance, sine = polar[..., 0], np.clip(polar[..., 1], -0.999, 0.999)
    ahead = side * distance * np.sqrt(1 - sine**2)
    return np.moveaxis(to_global(distance * sine, ahead, sensors.position, sensors.facing), 1, 0)


def _summits(peaks: Peaks, sensors: Sensors, power_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(pulse, radar, 2): each peak's range and sinθ, between the points of its grid."""

    def power(polar: np.ndarray) -> np.ndarray:
        return np.stack([power_at(points)[:, radar] for radar, points in enumerate(_cartesian(polar, 1, sensors))], 1)

    polar, lobe = np.stack([peaks.distance, peaks.sine], axis=-1), np.stack(lobes(sensors), axis=-1)
    return summits(lambda trials: np.array(list(map(power, trials))), polar, np.minimum(lobe, [np.inf, 1]), _PROBES)


def _fused(position: np.ndarray, polar: np.ndarray, weight: np.ndarray, sensors: Sensors) -> np.ndarray:
    """(pulse, 2): where the weighted peaks' ranges and bearings meet, by Gauss-Newton steps from `position`."""
    scale = weight[..., None] / np.stack(lobes(sensors), axis=-1)

    def misfit(point: np.ndarray) -> np.ndarray:
        seen = np.stack(range_and_sine(point[:, None], sensors.position, sensors.facing), axis=-1)
        return ((seen - polar) * scale).reshape(len(point), -1)

    nudge = 1e-3 * sensors.resolution.min()
    for _ in range(_FUSING_STEPS):
        here = misfit(position)
        jacobian = np.stack([(misfit(position + step) - here) / nudge for step in nudge * np.eye(2)], axis=-1)
        position = position - (np.linalg.pinv(jacobian, rcond=1e-4) @ here[..., None])[..., 0]
    return position
