"""Each radar's range-bearing maps, and the places in them from which a track is worth following."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from mrblat.models.signals.beams import beam_map, steering_grid
from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.joint_filter import Signals
from mrblat.models.terms.frame_sensors import FrameSensor

BLOCK = 6  # pulses, whose maps are added
LOBE = 3.3  # a peak's power is about exp(−LOBE · lobes²)
_PEAKS, _MOST_ARC_POINTS = 4, 201
_RAISED = 1.5  # times the noise: a map whose floor is above this is scaled down
_CLEAR_POWER = 15.0  # more counts by its logarithm, so that one flash cannot outweigh a stretch


class Seed(NamedTuple):
    first: int
    """The first pulse of its block."""
    radar: int
    view: tuple[float, float]
    """The range and sinθ from that radar."""
    power: np.ndarray
    """(radar): the mean over the block."""


class Maps:
    def __init__(self, signals: Signals, rig: Rig, sensor: FrameSensor) -> None:
        echoes: Any = signals.echoes
        self.rig, self.sensor, self.sensors, self.present = rig, sensor, echoes.sensors, echoes.present
        self._signals = signals
        self.sines, self.power = zip(
            *(self._of_radar(echoes, radar) for radar in range(len(rig.position))), strict=True
        )

    def _of_radar(self, echoes: Any, radar: int) -> tuple[np.ndarray, np.ndarray]:
        """Noise has the mean 1, and so has whatever is missing or outside the gate."""
        sensors, profiles, share = echoes.sensors, echoes.profiles[:, radar], echoes.channel_share[:, radar]
        if self.sensor.has_bearing:
            sines, steering = steering_grid(sensors.elements[radar])
            power = beam_map(profiles, steering)
        else:
            live = np.maximum(np.sum(share > 0, -1), 1).astype(np.float32)[:, None, None]
            sines, power = np.zeros(1), beam_map(profiles, np.eye(share.shape[1])).sum(-1, keepdims=True)
            power = np.maximum(1 + (power - 1) * np.sqrt(live), 0)
        distance, margin = sensors.spacing[radar] * np.arange(power.shape[1]), sensors.resolution[radar] / 2
        in_gate = (distance > self._signals.min_range[radar] + margin) & (distance < sensors.max_range[radar] - margin)
        if in_gate.any():
            ordered = np.sort(power[:, in_gate, ::4].reshape(len(power), -1))  # many times faster than np.median
            floor = (ordered[:, (ordered.shape[1] - 1) // 2] + ordered[:, ordered.shape[1] // 2]) / np.log(4)
            power[floor > _RAISED] /= floor[floor > _RAISED, None, None] / _RAISED
        if (haze := self._signals.haze) is not None:
            nearness = np.exp(-LOBE * ((distance - haze.view.distance[..., radar, None]) / (2 * margin)) ** 2)
            power /= 1 + (haze.sd[:, radar] ** 2 @ nearness).swapaxes(1, 2)
        power[:, ~in_gate] = power[~self.present[:, radar]] = 1
        return sines, power

    def at(self, pulse: int, view: View) -> np.ndarray:
        """(place, radar)."""
        return self._lookup([power[pulse] for power in self.power], view)

    def _lookup(self, maps: list[np.ndarray], view: View) -> np.ndarray:
        found = np.empty(view.distance.shape)
        for radar, (power, sines) in enumerate(zip(maps, self.sines, strict=True)):
            column = np.clip((view.right[:, radar] + 1) * len(sines) / 2 - 0.5, 0, len(sines) - 1)
            place = [view.distance[:, radar] / self.sensors.spacing[radar], column]
            found[:, radar] = map_coordinates(power, place, order=1, cval=1.0)
        return found

    def seeds(self, is_promising: Callable[[int, np.ndarray], bool] = lambda *_: True) -> list[Seed]:
        """The best first: each block's strongest peaks at each radar, moved along their arcs to suit the others.

        `is_promising` chooses the blocks, from a block's first pulse and the highest power (radar) in its maps.
        """
        found = []
        for first in range(0, len(self.present), BLOCK):
            blocks = (power[first : first + BLOCK] for power in self.power)
            maps = [1 + (block.sum(0) - len(block)) / BLOCK for block in blocks]
            if not is_promising(first, np.array([max(own.max(), 1) for own in maps])):
                continue
            for radar in np.flatnonzero(self.present[first : first + BLOCK].any(0)).tolist():
                distance, sine = self._arcs(maps[radar], radar)
                state = self.sensor.state_at(
                    self.rig, radar, View(distance.ravel(), 0 * sine.ravel(), sine.ravel(), 0 * sine.ravel())
                )
                power = self._lookup(maps, self.sensor.view(self.rig, state)).reshape(*sine.shape, -1)
                for peak, point in enumerate(compressed(power).sum(-1).argmax(1)):
                    found.append(Seed(first, radar, (distance[peak, point], sine[peak, point]), power[peak, point]))
        return sorted(found, key=lambda seed: -compressed(seed.power).sum())

    def arc_step(self, radar: int) -> float:
        """In sinθ. It moves the range from no other radar by over a third of a cell."""
        baseline = np.linalg.norm(self.rig.position - self.rig.position[radar], axis=1).max()
        return float(min(1 / len(self.sines[radar]), self.sensors.resolution.min() / (3 * baseline + 1e-9)))

    def _arcs(self, power: np.ndarray, radar: int) -> tuple[np.ndarray, np.ndarray]:
        """Ranges and sines (peak, point)."""
        best, sines = power.max(1), self.sines[radar]
        rows = np.argsort(-best * ((best >= np.roll(best, 1)) & (best >= np.roll(best, -1))))[:_PEAKS]
        reach = self.sensor.has_bearing * (4 / len(sines) if np.ptp(self.sensors.elements[radar]) else 2.0)
        points = min(2 * int(reach / self.arc_step(radar)) + 1, _MOST_ARC_POINTS)
        sine = np.clip(sines[power[rows].argmax(1), None] + np.linspace(-reach, reach, points), -0.99, 0.99)
        return np.broadcast_to(rows[:, None] * self.sensors.spacing[radar], sine.shape), sine


def compressed(power: np.ndarray) -> np.ndarray:
    return np.minimum(power, _CLEAR_POWER) + _CLEAR_POWER * np.log(np.maximum(power / _CLEAR_POWER, 1))
