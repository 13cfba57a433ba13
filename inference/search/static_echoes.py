"""Whether something that stands still echoes beside the target.

A moving target's phase turns from pulse to pulse, so it leaves the mean over pulses. A static echo stays in it.

One static echo with nothing else may be a hovering target, and gives no warning.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from mrblat.models.signals.echoes import knot_ranges
from mrblat.models.support.errors import Doubt

_PARTS = 4
_LEAST_COHERENCE = 16.0  # pulses × |mean|² over the mean power, which is about Exp(1) for random phases
_APART_CELLS = 3
_SECOND_ECHO = 0.1  # of the first one's power; its sidelobes stay below that
_FALSE_MOVER_RATE = 1e-6


def static_echo_doubts(echoes: Any) -> tuple[str, ...]:
    """One static echo with nothing else may be a hovering target, and gives no warning."""
    found = {radar: ranges for radar in range(echoes.present.shape[1]) if len(ranges := _static_ranges(echoes, radar))}
    if not found:
        return ()
    radar = next(iter(found))
    text = (
        f"Radar {', '.join(map(str, found))} sees echoes that stand still, the strongest {found[radar][0]:.3g} m from "
        f"radar {radar}. They pull the track, or take it over. Run `mrblat clean --remove-background`, or `--gate`."
    )
    return (Doubt("static-echoes", text),)


def _static_ranges(echoes: Any, radar: int) -> np.ndarray:
    """Strongest first."""
    present, sensors, profiles = echoes.present[:, radar], echoes.sensors, np.asarray(echoes.profiles)[:, radar]
    if (count := present.sum()) <= _LEAST_COHERENCE:
        return np.empty(0)
    edges = np.flatnonzero(present)[np.linspace(0, count, _PARTS, endpoint=False).astype(int)]
    sums = np.array([part.sum(0) for part in np.split(profiles, edges[1:])]).reshape(_PARTS, profiles.shape[1], -1)
    mean, power = sums.sum(0) / count, np.einsum("nkcm,nkcm->k", profiles, profiles) / count
    static = np.sum(mean**2, 1)
    # A target's phase can stand still for a moment, but not in every part of the recording.
    is_steady = np.min(np.sum(sums * mean, -1), 0) > static * count / (2 * _PARTS)
    is_static = is_steady & (count * static > _LEAST_COHERENCE * power)
    if not is_static.any():
        return np.empty(0)

    ranges, order = knot_ranges(sensors.spacing[radar], len(static)), np.argsort(-static * is_static)
    is_apart = np.abs(ranges - ranges[order[0]]) > _APART_CELLS * sensors.resolution[radar]
    moving, samples = power - static, np.sum(echoes.channel_share[:, radar] > 0)
    floor = np.median(moving[power > 0]) * (1 - 1.2 * ndtri(_FALSE_MOVER_RATE / len(power)) / np.sqrt(samples))
    has_mover = np.any(is_apart & (moving > max(floor, _SECOND_ECHO * moving[~is_apart].max())))
    has_second = np.any(is_apart & is_static & (static > _SECOND_ECHO * static[order[0]]))
    return ranges[order[: is_static.sum()]] if has_mover or has_second else np.empty(0)
