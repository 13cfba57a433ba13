"""A track may be found in pieces, where its echo faded or a stronger one hid it. Those that line up are joined."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening

from mrblat.inference.targets.refining import refined
from mrblat.inference.targets.scene import Scene, Target

_LONGEST_GAP, _SHARED_PULSES, _RUN_UP = 50, 3, 20  # pulses
_SLACK, _DRIFT = 0.5, 0.02  # lobes, and more for each pulse of the gap


class _Joint(NamedTuple):
    misfit: float
    """Below 1 they line up."""
    early: int
    late: int
    end: int
    begin: int


def with_pieces_joined(scene: Scene, targets: list[Target], most: int | None = None) -> list[Target]:
    """While there are over `most`, those that do not line up are joined too."""
    while joints := _joints(scene, targets):
        if (best := min(joints)).misfit > 1 and (most is None or len(targets) <= most):
            break
        one, other, pulses = targets[best.early], targets[best.late], np.arange(len(scene.time))
        is_between = (pulses > best.end) & (pulses < best.begin)
        state = np.where((pulses <= best.end)[:, None], one.state, other.state)
        state[is_between] = np.linspace(one.state[best.end], other.state[best.begin], is_between.sum())
        present = np.where(pulses <= best.end, one.present, other.present | is_between)
        rest = [target for index, target in enumerate(targets) if index not in best[1:3]]
        targets = refined(scene, [*rest, one._replace(state=state, present=present)], [len(rest)], True, is_between)
    return targets


def _joints(scene: Scene, targets: list[Target]) -> list[_Joint]:
    """An end that runs along another track may be that one's echo, so it does not count."""
    if len(targets) < 2:
        return []
    is_merged, found = scene.is_merged(targets), []
    own = [_long_stretches(target.present & ~is_merged[:, index]) for index, target in enumerate(targets)]
    for (one, early), (other, late) in itertools.permutations(enumerate(own), 2):
        if min(len(early), len(late)) < 2 or early[0] >= late[0] or early[-1] >= late[-1]:
            continue
        if late[0] - early[-1] >= -_SHARED_PULSES:
            gap = (scene.time[late[0]] - scene.time[early[-1]]) / np.median(np.diff(scene.time))
            ends = (targets[one], early[-_RUN_UP:]), (targets[other], late[:_RUN_UP])
            apart = np.mean([_apart_at(scene, ends, pulse) for pulse in (early[-1], late[0])])
            misfit = apart / (_SLACK + _DRIFT * max(gap, 0)) + (gap > _LONGEST_GAP)
            found.append(_Joint(misfit, one, other, min(early[-1], late[0] - 1), late[0]))
    return found


def _long_stretches(is_own: np.ndarray) -> np.ndarray:
    """Their pulses, or all if none is long."""
    return np.flatnonzero(long if (long := binary_opening(is_own, np.ones(_RUN_UP))).any() else is_own)


def _apart_at(scene: Scene, ends: tuple[tuple[Target, np.ndarray], ...], pulse: int) -> float:
    """In lobes, between the straight lines through two targets' places at some pulses."""
    time, axes = scene.time - scene.time[pulse], scene.sensor.dimensions
    lines = (np.polyfit(time[pulses], target.state[pulses, :axes], 1)[::-1].ravel() for target, pulses in ends)
    return float(scene.lobes_between(*(scene.sensor.view(scene.rig, state) for state in lines)).max())
