"""A conventional detector: the peaks of each radar's map that stand above its own floor, and are no sidelobes."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import gammainccinv

from mrblat.inference.search.maps import Maps
from mrblat.inference.targets.scene import Scene
from mrblat.models.signals.beams import sidelobe_level
from mrblat.models.signals.frames.rig import View

_SIDELOBE_MARGIN = 1.2  # in amplitude


class Detection(NamedTuple):
    position: np.ndarray
    covariance: np.ndarray
    """The Cramér-Rao bound at its own SNR."""


def detections(scene: Scene, false_alarm_rate: float) -> list[list[list[Detection]]]:
    """By pulse and radar. It is an ordered-statistic CFAR, whose floor is each map's median."""
    maps, rate = Maps(scene.signals, scene.rig, scene.sensor), false_alarm_rate
    return [
        [_of_map(scene, maps, pulse, radar, rate) if is_there else [] for radar, is_there in enumerate(present)]
        for pulse, present in enumerate(maps.present)
    ]


def _of_map(scene: Scene, maps: Maps, pulse: int, radar: int, rate: float) -> list[Detection]:
    sensor: Any = jax.tree.map(lambda part: part[radar], scene.sensors)
    power, sines = maps.power[radar][pulse], maps.sines[radar]
    # With no bearing, the map is a sum over the channels.
    terms = 1 if scene.sensor.has_bearing else np.count_nonzero(scene.signals.echoes.channel_share[pulse, radar])
    total = terms + (power - 1) * np.sqrt(terms)
    power = np.maximum(total * gammainccinv(terms, 0.5) / np.median(total[power != 1]) - terms + 1, 0)
    threshold = gammainccinv(terms, rate) - terms + 1
    rows, columns = np.nonzero((power > threshold) & (power == maximum_filter(power, 3)))
    logs = np.pad(np.log(power + 1e-9), 1, "edge")
    distance = (rows + _top(*(logs[rows + step, columns + 1] for step in range(3)))) * sensor.spacing
    sine = sines[columns] + _top(*(logs[rows + 1, columns + step] for step in range(3))) * 2 / len(sines)
    size, kept = np.sqrt(power[rows, columns]), list[int]()
    for peak in np.argsort(-size):
        spilt = sidelobe_level(sensor, distance[peak] - distance[kept], sine[peak] - sine[kept]) ** 0.5 @ size[kept]
        kept += [peak] * bool(size[peak] - _SIDELOBE_MARGIN * spilt > threshold**0.5)
    states = scene.sensor.state_at(scene.rig, radar, View(distance[kept], 0 * sine[kept], sine[kept], 0 * sine[kept]))
    axes = scene.sensor.dimensions
    slopes = scene.sensor.view_slopes(scene.rig, states)[:, radar, ::2, :axes]
    information = slopes.swapaxes(1, 2) @ scene.signals.echoes.slope_covariance[pulse, radar] @ slopes
    information = 2 * (size[kept, None, None] ** 2 - 1) * information + np.eye(axes) / sensor.max_range**2
    return list(map(Detection, states[:, :axes], np.linalg.inv(information)))


def _top(before: np.ndarray, at: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The offset of a parabola's."""
    return (before - after) / (2 * np.minimum(before - 2 * at + after, -1e-9))
