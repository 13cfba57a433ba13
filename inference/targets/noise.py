"""The noise that is left once the targets are taken out. The reduction's own estimate counts some of them as noise."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from mrblat.inference.results.layout import spread
from mrblat.inference.targets.scene import Scene
from mrblat.inference.targets.search import Found
from mrblat.models.signals.frames.rig import View
from mrblat.models.support.errors import Doubt

_PULSES, _RANGES, _SINES = 64, 24, np.linspace(-0.8, 0.8, 5)
_MISMATCH = 1.0  # dB


def noise_left(found: Found) -> Float[np.ndarray, " radar"]:
    """Over the level that the profiles assume. It is 1 where the data show no difference."""
    scene, has_bearing = found.scene, found.scene.sensor.has_bearing
    left: Any = scene.without(found.targets, range(len(found.targets)))
    left = left._replace(echoes=left.echoes.select(spread(len(scene.time), _PULSES)))
    ranges = np.linspace(left.min_range, scene.sensors.max_range, _RANGES + 2)[1:-1]
    distance, sine = np.broadcast_arrays(ranges, _SINES[:, None, None], np.zeros((len(left.echoes.time), 1, 1, 1)))[:2]
    view = View(*(part.reshape(len(part), -1, part.shape[-1]) for part in (distance, sine, sine, sine)))
    power, levels = abs(left.outputs(view, has_bearing)) ** 2, []
    for own, cells in zip(power.swapaxes(0, 1), (ranges[-1] - ranges[0]) / scene.lobes[0], strict=True):
        level = np.median(own[own > 0]) / np.log(2) if own.any() else 1.0
        independent = max(own.any((1, 2)).sum() * min(cells, _RANGES), 1)
        levels.append(level if abs(10 * np.log10(level)) > max(_MISMATCH, 25 / np.sqrt(independent)) else 1.0)
    return np.array(levels)


def with_noise(scene: Scene, levels: np.ndarray) -> Scene:
    echoes = scene.signals.echoes
    echoes = echoes._replace(profiles=echoes.profiles / np.sqrt(levels)[:, None, None, None])
    return dataclasses.replace(scene, signals=scene.signals._replace(echoes=echoes))


def noise_doubts(levels: np.ndarray) -> tuple[str, ...]:
    return tuple(
        Doubt(
            "noise-level",
            f"Beside the targets, the noise in radar {radar}'s `iq` is {10 * np.log10(level):+.1f} dB from its "
            "`noise_variance`, so the uncertainties will be wrong. Correct the field, or leave it out.",
        )
        for radar, level in enumerate(levels)
        if level != 1
    )
