"""After a close approach two tracks have two readings: the targets crossed, or each turned back."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label

from mrblat.inference.targets.refining import refined
from mrblat.inference.targets.scene import Scene, Target

_CLOSE = 0.7  # lobes, at every radar
_MOST_A_TARGET = 2  # approaches that the search tries
_OUTAGE, _FASTER = 4.0, 3.0  # usual steps; and times their speeds, at which they may have flown unseen
RULED_OUT = 25.0  # nat, by the rough evidence
_UNSURE = 0.6  # range cells beyond their least distance


class Approach(NamedTuple):
    pair: tuple[int, int]
    pulse: int
    """At which they are closest."""
    ends: tuple[int, int]
    """The first and last pulse at which they are close."""
    lines: np.ndarray
    """(end, axis): the lines that join them there, with directions that agree."""

    def has_crossed(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Of their states (..., pulse, component): whether each leaves on the side that the other came from."""
        offset = (one - other)[..., self.ends, : one.shape[-1] // 2]
        return np.sum(offset * self.lines, -1).prod(-1) < 0


def approaches(scene: Scene, targets: Sequence[Target], any_stretch: bool = False) -> list[Approach]:
    """With `any_stretch`, also the middle of a close stretch in which they only part, or only close in."""
    if len(targets) < 2:
        return []
    apart, found, axes = scene.farthest_separations(targets), list[Approach](), scene.sensor.dimensions
    recorded = np.flatnonzero(scene.signals.echoes.present.any(1))
    for pair in itertools.combinations(range(len(targets)), 2):
        distance = np.linalg.norm((targets[pair[0]].state - targets[pair[1]].state)[:, :axes], axis=1)
        for (stretch,) in find_objects(label(apart[recorded, *pair] < _CLOSE)[0]):
            first, last = recorded[max(stretch.start - 1, 0)], recorded[min(stretch.stop, len(recorded) - 1)]
            pulse = int(first + distance[first : last + 1].argmin())
            pulse = pulse if first < pulse < last or not any_stretch else (first + last) // 2
            found += [_approach(targets, pair, pulse, first, last)] * bool(first < pulse < last)
    for unseen in unseen_approaches(scene, targets):
        if not any(own.pair == unseen.pair and own.ends[0] <= unseen.pulse < own.ends[1] for own in found):
            found.append(unseen)
    return sorted(found, key=lambda approach: approach.pulse)


def unseen_approaches(scene: Scene, targets: Sequence[Target]) -> list[Approach]:
    """Where nothing was recorded for long enough that each of two targets could have reached the other's track."""
    recorded, axes = np.flatnonzero(scene.signals.echoes.present.any(1)), scene.sensor.dimensions
    gaps, found = np.diff(scene.time[recorded]), []
    for index in np.flatnonzero(gaps > _OUTAGE * np.median(gaps)):
        first, last = ends = recorded[index : index + 2]
        there = [number for number, own in enumerate(targets) if own.present[ends].all() and own.track is not None]
        for pair in itertools.combinations(there, 2):
            place, velocity = np.split(np.array([targets[number].state[ends] for number in pair]), [axes], -1)
            reach = scene.cell + _FASTER * np.linalg.norm(velocity, axis=-1).max() * gaps[index]
            if np.linalg.norm(place[:, 0] - place[::-1, 1], axis=-1).max() < reach:
                found.append(_approach(targets, pair, (first + last) // 2, first, last))
    return found


def _approach(targets: Sequence[Target], pair: tuple[int, int], pulse: int, first: int, last: int) -> Approach:
    before, after = np.split((targets[pair[0]].state - targets[pair[1]].state)[[first, last]], 2, 1)[0]
    return Approach(pair, int(pulse), (first, last), np.stack([before, np.copysign(1, before @ after) * after]))


def swapped(scene: Scene, targets: Sequence[Target], approach: Approach, may_leave: bool) -> list[Target]:
    """The other reading, in which the two have each other's track after the approach."""
    (one, other), found = approach.pair, list(targets)
    is_after = np.arange(len(scene.time)) > approach.pulse
    for own, taken in ((one, other), (other, one)):
        state = np.where(is_after[:, None], targets[taken].state, targets[own].state)
        present = np.where(is_after, targets[taken].present, targets[own].present)
        found[own] = targets[own]._replace(state=state, present=present)
    distance = np.linalg.norm((targets[one].state - targets[other].state)[:, : scene.sensor.dimensions], axis=1)
    unsure = (distance < distance[approach.pulse] + _UNSURE * scene.cell) & (
        np.arange(len(distance)) > approach.ends[0]
    )
    return refined(scene, found, approach.pair, may_leave, unsure & (np.arange(len(distance)) < approach.ends[1]))


def rough_log_evidence(scene: Scene, targets: Sequence[Target]) -> float:
    """By Laplace's method, and up to a constant that the readings share."""
    return scene.log_ratio(targets) + sum(target.occam for target in targets)


def with_best_readings(scene: Scene, targets: list[Target], may_leave: bool) -> list[Target]:
    """The last approach comes first, since a swap changes whose the later ones are."""
    for approach in approaches(scene, targets, True)[::-1][: _MOST_A_TARGET * len(targets)]:
        other = swapped(scene, targets, approach, may_leave)
        targets = other if rough_log_evidence(scene, other) > rough_log_evidence(scene, targets) else targets
    return targets
