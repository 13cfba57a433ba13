"""Track before detect: a rough path through the whole recording, for the methods that refine one.

A particle filter takes some pulses to lock on, so a second pass runs backwards over all that came before its last
lock. Stretches in which the peaks are clear need neither.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mrblat.inference.search.clear_peaks import likely_power, power_along
from mrblat.inference.search.clear_stretches import clear_positions
from mrblat.inference.search.detections import Peaks
from mrblat.inference.search.particle_filter import Scene, follow
from mrblat.models.signals.beams import steering_grid
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.geometry import range_and_sine, to_local
from mrblat.models.signals.padding import with_last_repeated

_PULSES_TO_LOCK_ON = 30
_JUMP_COST = 16.0  # of a birth to a path: its rate, and one cell out of about a thousand
# Each with a mean |c|² that a path through noise stays below, although the filter picks its best cells.
_NAMED_PACES = ((1.0, 3.5), (6.0, 7.0), (32.0, 10.0))
_LEAST_OUTSHONE = 0.02  # of the pulses; noise alone gives a likely peak in fewer


def search_track(
    echoes: Echoes,
    start: np.ndarray | None,
    seed: int | list[int],
    hidden: np.ndarray | None = None,
    pace: float = 1.0,
    peaks: Peaks | None = None,
) -> Float[np.ndarray, "pulse 2"]:
    """Positions at the recorded pulses, and NaN at the others. `start` is a hint for the first of them.

    The echo along the path `hidden` is blanked, so that the next best track shows. `pace` multiplies the
    speeds and agilities that are tried. With the `peaks`, it searches only near the pulses that they leave in doubt.
    """
    scene = _scene(echoes, start, hidden, pace)
    recorded, path = np.flatnonzero(scene.echoes.present.any(1)), np.full((len(echoes.time), 2), np.nan)
    if peaks is not None:
        path = clear_positions(scene.echoes, peaks, scene.side, start)
    nearby = np.convolve(np.isnan(path[recorded, 0]), np.ones(2 * _PULSES_TO_LOCK_ON + 1))
    is_searched = nearby[_PULSES_TO_LOCK_ON:-_PULSES_TO_LOCK_ON] > 0
    random = np.random.default_rng(seed)
    for first, end in np.flatnonzero(np.diff(np.r_[False, is_searched, False])).reshape(-1, 2):
        pulses = recorded[first:end]
        path[pulses] = _both_ways(scene, pulses, path[pulses[0]] if first else start, random)
    return path


class NamedPath(NamedTuple):
    positions: Float[np.ndarray, "pulse 2"]
    """NaN where nothing was recorded."""
    pace: float
    peaks: Peaks
    """With the echo on this path in the place of each other target's."""


def named_path(echoes: Echoes, padded: Echoes, peaks: Peaks, start: np.ndarray, seed: int) -> NamedPath | None:
    """The path of the target at `start`, if it has an echo of its own while the strongest lies elsewhere.

    None where any search would follow it, and where there is only noise or a sidelobe to follow.
    """
    sensors, recorded = jax.device_get(echoes.sensors), np.flatnonzero(echoes.present.any(1))
    for pace, least_power in _NAMED_PACES:
        scene, path = (
            _scene(echoes, start, None, pace)._replace(keeps_start=True),
            np.full((len(echoes.time), 2), np.nan),
        )
        path[recorded] = follow(scene, recorded, start, np.random.default_rng([seed, 5])).positions
        known = np.nan_to_num(path)
        power = np.asarray(power_along(padded.profiles, sensors, with_last_repeated(known, len(padded.time))))
        power, polar = power[: len(path)], range_and_sine(known[:, None], sensors.position, sensors.facing)
        apart = peaks.lobes_from(sensors, *polar)
        is_outshone = (peaks.power > np.maximum(likely_power(peaks), power)) & (apart > 1)
        if is_outshone.any(1).sum() < np.clip(_LEAST_OUTSHONE * len(recorded), min(3, len(recorded) / 2), None):
            return None
        beside = peaks.power_beside(sensors, *polar, power) / np.maximum(peaks.floor, 1)
        if np.minimum(beside[is_outshone], 3 * least_power).mean() > least_power * (1 + 2 / np.sqrt(is_outshone.sum())):
            on_path = peaks._replace(distance=polar[0], sine=polar[1], power=power)  # type: ignore[arg-type]
            return NamedPath(path, pace, jax.tree.map(functools.partial(np.where, apart > 0.5), on_path, peaks))
    return None


def _scene(echoes: Echoes, start: np.ndarray | None, hidden: np.ndarray | None, pace: float) -> Scene:
    on_host: Any = jax.device_get(echoes)
    sensors = on_host.sensors
    sines = steering_grid(max(sensors.elements, key=np.ptp))[0]
    ahead = np.ones(len(sensors.position)) if start is None else to_local(start, sensors.position, sensors.facing)[1]
    return Scene(
        on_host,
        np.exp(2j * np.pi * sensors.elements[..., None] * sines),
        np.full((len(on_host.time), 2), np.nan) if hidden is None else np.asarray(hidden),
        float(pace * sensors.resolution.min()),
        float(np.median(np.diff(on_host.time[on_host.present.any(1)]))),
        np.where(ahead < 0, -1.0, 1.0),
    )


def _both_ways(scene: Scene, pulses: np.ndarray, start: np.ndarray | None, random: np.random.Generator) -> np.ndarray:
    path, scores, last_birth = follow(scene, pulses, start, random)
    if last_birth > 0:
        turn = min(last_birth + _PULSES_TO_LOCK_ON, len(pulses) - 1)
        back_path, back_scores, _ = follow(scene, pulses[turn::-1], path[turn], random)
        positions = np.stack([path[: turn + 1], back_path[::-1]])
        path[: turn + 1] = _splice(positions, np.stack([scores[: turn + 1], back_scores[::-1]]), scene.cell)
    return path


def _splice(positions: np.ndarray, scores: np.ndarray, cell: float) -> np.ndarray:
    """The best way through the paths (path, pulse, 2), by dynamic programming. Leaps cost up to a birth."""
    leaps = np.linalg.norm(positions[:, None, 1:] - positions[None, :, :-1], axis=-1) / cell
    costs = np.minimum(_JUMP_COST, 2 * leaps**2) + 1 - np.eye(len(positions))[..., None]
    total, came_from = scores[:, 0], []
    for pulse in range(1, scores.shape[1]):
        options = total - costs[..., pulse - 1]
        came_from.append(options.argmax(1))
        total = options.max(1) + scores[:, pulse]
    chosen = [total.argmax()]
    for step in reversed(came_from):
        chosen.append(step[chosen[-1]])
    return positions[chosen[::-1], np.arange(len(chosen))]
