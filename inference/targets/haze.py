"""For echoes that are no points. What they have beyond one counts as noise, or it would pass for further targets.

Such a radar seldom follows the radar equation either, and its errors would decide who is who after a crossing. So an
echo's mean power then follows that of the data around it. The wobble of an echo's centre would decide it too, so all
targets share one process noise, that of their motion over many pulses.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from mrblat.inference.search.maps import Maps
from mrblat.inference.targets.scene import Scene, Target
from mrblat.models.signals.frames.rig import View
from mrblat.models.signals.reduction.interference import weigh_down
from mrblat.models.terms.prior import unchecked_prior

_BESIDE_SHARE, _SPREAD_SHARE = 0.03, 0.003  # of a peak's power: at each place beside it, and all over its map
_PEAKS, _BESIDE = 2, np.array([-1.4, -0.5, 0.5, 1.4])  # range cells
_WRAPPED = 3.0  # range cells at the far edge of the gate, where the radar's own leak wraps round to
_STRIDE, _FIRMLY = 16, 1e4  # pulses; and the ζ that holds Λ_a
_LEAST_AGILITY = 1e-3  # range cells a pulse²
_PULSES, _LEAST_POWER = 9, 3.0  # of an echo's mean power


def hazy(scene: Scene) -> Scene:
    """With noise beside each map's strongest peaks, and at the near edge of the gate, where a radar leaks."""
    scene, has_bearing = _weighed_down(scene), scene.sensor.has_bearing
    maps, signals = Maps(scene.signals, scene.rig, scene.sensor), scene.signals
    places = np.stack([_places(maps, radar, edge) for radar, edge in enumerate(signals.min_range)], -1)
    peaks = View(places[0], 0 * places[0], places[1], 0 * places[0])
    power: Any = np.mean(abs(signals.outputs(peaks, has_bearing)) ** 2, 2, keepdims=True)
    source, offsets = np.r_[0, 1 + np.arange(_PEAKS).repeat(len(_BESIDE))], np.r_[0, np.tile(_BESIDE, _PEAKS)]
    view = View(*(part[:, source] for part in peaks))
    view = view._replace(distance=np.maximum(view.distance + offsets[:, None] * scene.lobes[0], signals.min_range))
    sd = np.sqrt(np.maximum(power[..., source] - 1, 0) * np.where(source, _BESIDE_SHARE, 1))
    return dataclasses.replace(scene, signals=signals.with_haze(view, sd, _level(scene, maps), has_bearing))


def _weighed_down(scene: Scene) -> Scene:
    echoes: Any = scene.signals.echoes
    rises = 1 + _SPREAD_SHARE * np.stack(
        [power.max((1, 2)) for power in Maps(scene.signals, scene.rig, scene.sensor).power], 1
    )
    nearer = np.maximum(echoes.sensors.max_range - _WRAPPED * scene.lobes[0], 0.8 * echoes.sensors.max_range)
    copies = {name: getattr(echoes, name).copy() for name in ("profiles", "channel_share")}
    weigh_down(echoes := echoes._replace(sensors=echoes.sensors._replace(max_range=nearer), **copies), rises)
    return dataclasses.replace(scene, signals=scene.signals._replace(echoes=echoes))


def with_one_agility(scene: Scene, targets: Sequence[Target]) -> Scene:
    """That of the `targets` where they are alone."""
    interval, stride = np.median(np.diff(scene.time)), int(np.clip(len(scene.time) // 8, 1, _STRIDE))
    is_alone, sizes = ~scene.is_merged(targets), []
    for index, target in enumerate(targets):
        means = uniform_filter1d(target.state[:, : scene.sensor.dimensions], stride, 0)
        means[~minimum_filter1d(target.present & is_alone[:, index], stride, mode="constant")] = np.nan
        bends = means[2 * stride :] - 2 * means[stride:-stride] + means[: -2 * stride]
        sizes += np.abs(bends[np.isfinite(bends)]).tolist()
    if not sizes:
        return scene
    # For random accelerations with the sd a, such a second difference has the sd a Δt² √(0.55 stride³).
    kick = max(np.median(sizes) / 0.674 / np.sqrt(0.55 * stride**3), _LEAST_AGILITY * scene.cell)
    zeta = np.full_like(scene.prior.zeta, _FIRMLY, float)
    prior = unchecked_prior(**vars(scene.prior) | {"zeta": zeta, "chi": zeta * (kick / interval**2) ** 2})
    return dataclasses.replace(scene, prior=prior)


def _places(maps: Maps, radar: int, edge: float) -> np.ndarray:
    """The ranges and sines (2, pulse, place) of the edge, and then of the peaks."""
    power, spacing = maps.power[radar], maps.sensors.spacing[radar]
    best = power.max(2)
    rows = np.argsort(-best * ((best >= np.roll(best, 1, 1)) & (best >= np.roll(best, -1, 1))), 1)[:, :_PEAKS]
    sines = maps.sines[radar][np.take_along_axis(power.argmax(2), rows, 1)]
    return np.stack([np.insert(rows * spacing, 0, edge, 1), np.insert(sines, 0, 0, 1)])


def _level(scene: Scene, maps: Maps) -> np.ndarray:
    """Such that the default prior's median κ gives the power of the data."""
    power = np.stack([uniform_filter1d(each, _PULSES, 0).max(2) for each in maps.power], 1)
    share = np.maximum(scene.signals.echoes.channel_share.sum(-1, keepdims=True), 1e-9)
    size = np.sqrt(np.maximum(power, _LEAST_POWER) / share) / scene.sensors.max_range[:, None] ** 2
    knots = np.pad(size, ((0, 0), (0, 0), (2, 3)), "edge")
    return np.stack([knots, 0 * knots], -1)[..., None]
