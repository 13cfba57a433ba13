"""Track before detect: a rough path through the whole recording, for the methods that refine one.

A particle filter takes some pulses to lock on, so a second pass runs backwards over all that came before its last
lock. Stretches in which the peaks are clear need neither.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mrblat.inference.search.clear_stretches import clear_positions
from mrblat.inference.search.detections import Peaks, steering_grid
from mrblat.inference.search.particle_filter import Scene, follow
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.geometry import to_local

_PULSES_TO_LOCK_ON = 30
_JUMP_COST = 16.0  # of a birth to a path: its rate, and one cell out of about a thousand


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
    own: Any = jax.device_get(echoes)
    recorded, sensors = np.flatnonzero(own.present.any(1)), own.sensors
    sines = steering_grid(max(sensors.elements, key=np.ptp))[0]
    ahead = np.ones(len(sensors.position)) if start is None else to_local(start, sensors.position, sensors.facing)[1]
    path = np.full((len(own.time), 2), np.nan)
    scene = Scene(
        own,
        np.exp(2j * np.pi * sensors.elements[..., None] * sines),
        path.copy() if hidden is None else np.asarray(hidden),
        float(pace * sensors.resolution.min()),
        float(np.median(np.diff(own.time[recorded]))),
        np.where(ahead < 0, -1.0, 1.0),
    )
    if peaks is not None:
        path = clear_positions(own, peaks, scene.side, start)
    nearby = np.convolve(np.isnan(path[recorded, 0]), np.ones(2 * _PULSES_TO_LOCK_ON + 1))
    is_searched = nearby[_PULSES_TO_LOCK_ON:-_PULSES_TO_LOCK_ON] > 0
    random = np.random.default_rng(seed)
    for first, end in np.flatnonzero(np.diff(np.r_[False, is_searched, False])).reshape(-1, 2):
        pulses = recorded[first:end]
        path[pulses] = _both_ways(scene, pulses, path[pulses[0]] if first else start, random)
    return path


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
