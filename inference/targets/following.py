"""From a seed to a path: a particle filter runs until the echo is lost, and then back until it is lost again.

Its summed log ratio is the evidence for a target. Speeds are in range cells a pulse, so it suits any radar.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrblat.inference.search.maps import BLOCK, LOBE, Maps, Seed, compressed
from mrblat.inference.targets.scene import Scene, Target
from mrblat.models.signals.frames.rig import View

_PARTICLES = 400
_SPEEDS = (0.05, 0.15, 0.15, 0.5, 1.5)  # sds, of which each particle has one
_KICKS = np.repeat([0.008, 0.03, 0.12], [88, 10, 2])  # sds, of which each particle draws one at each pulse
_JITTER = 0.02
_LONGEST_STEP = 15.0  # usual ones. A track across a longer pause is found in pieces
_BEHIND = 5.0  # nat a pulse
_GIVE_UP, _NEVER_FOUND = 25.0, 6.0  # nat below the best so far; and that where the best is no more than this
_SNRS = (1.0, 20.0)  # the least and the most that an echo is expected to have


class Path(NamedTuple):
    target: Target
    evidence: float


class _Pass(NamedTuple):
    """Up to the pulse at which the evidence was highest."""

    pulses: np.ndarray
    positions: np.ndarray
    particles: np.ndarray
    snr: np.ndarray
    evidence: float


def follow(scene: Scene, maps: Maps, seed: Seed, known: Sequence[Target], random: np.random.Generator) -> Path:
    """The echoes of the `known` targets are not in the `maps`, and hide what comes close to them."""
    pulses, axes, cell = np.arange(len(scene.time)), scene.sensor.dimensions, scene.cell
    spread = np.array([[0.4 * cell], [2 * maps.arc_step(seed.radar)]]) * random.standard_normal((2, _PARTICLES))
    distance, sine = np.array(seed.view)[:, None] + spread
    particles = scene.sensor.state_at(scene.rig, seed.radar, View(distance, 0 * sine, sine.clip(-0.99, 0.99), 0 * sine))
    particles[:, axes:] = cell * random.choice(_SPEEDS, (_PARTICLES, 1)) * random.standard_normal((_PARTICLES, axes))
    hiding = (scene.view(known), np.stack([target.present for target in known], 1)) if known else None
    middle = min(seed.first + BLOCK // 2, len(pulses) - 1)
    out = _run(scene, maps, pulses[middle:], particles, np.clip(seed.power - 1, *_SNRS), hiding, random)
    turned = out.particles * np.repeat([1, -1], axes)
    back = _run(scene, maps, pulses[out.pulses[-1] :: -1], turned, out.snr, hiding, random)
    position = np.stack([np.interp(pulses, back.pulses[::-1], part[::-1]) for part in back.positions.T], 1)
    target = Target(np.c_[position, 0 * position], np.isin(pulses, back.pulses), np.ones(len(seed.power)))
    return Path(target, back.evidence)


def _run(
    scene: Scene,
    maps: Maps,
    pulses: np.ndarray,
    particles: np.ndarray,
    snr: np.ndarray,
    hiding: tuple[View, np.ndarray] | None,
    random: np.random.Generator,
) -> _Pass:
    axes, cell, time = scene.sensor.dimensions, scene.cell, scene.time[pulses]
    steps = abs(np.diff(time, prepend=time[0])) / np.median(np.diff(scene.time))
    history, total, best = [], 0.0, (-np.inf, 0, snr)
    arrays = np.ptp(scene.sensors.elements, axis=1) * scene.sensor.has_bearing > 0
    for order, (pulse, step) in enumerate(zip(pulses, steps, strict=True)):
        if step > _LONGEST_STEP:
            break
        kick, jitter = cell * random.standard_normal((2, _PARTICLES, axes)) * np.sqrt(step)
        velocity = particles[:, axes:] + random.choice(_KICKS, (_PARTICLES, 1)) * kick
        particles = np.c_[particles[:, :axes] + step * velocity + _JITTER * jitter, velocity]
        view = scene.sensor.view(scene.rig, particles)
        power, clear = maps.at(pulse, view), maps.present[pulse] * _unhidden(scene, view, hiding, pulse)
        expected = snr * clear**2
        log_ratio = np.sum(compressed(power) * expected / (1 + expected) - np.log1p(expected), 1)
        if arrays.any():  # a line array sees a mirror image behind it
            ahead = np.sum((particles[:, None, :2] - scene.rig.position[:, :2]) * scene.sensors.facing, -1)
            log_ratio -= _BEHIND * (ahead[:, arrays] < 0).all(1)
        edges = np.cumsum(weights := np.exp(log_ratio - log_ratio.max()))
        total += (gain := log_ratio.max() + np.log(weights.mean()))
        parents = np.searchsorted(edges, edges[-1] * (np.arange(_PARTICLES) + random.random()) / _PARTICLES)
        particles = particles[parents := np.minimum(parents, _PARTICLES - 1)]
        history.append((particles, parents))
        snr = np.clip(snr + (0.1 if gain > 0 else 0.04) * clear * (power[parents].mean(0) - 1 - snr), *_SNRS)
        if total > best[0]:
            best = (total, order, snr)
        elif total < best[0] - np.clip(best[0], _NEVER_FOUND, _GIVE_UP):
            break
    kept, index, positions = history[: best[1] + 1], np.arange(_PARTICLES), []
    for cloud, parents in kept[::-1]:
        positions.append(cloud[index, :axes].mean(0))
        index = parents[index]
    return _Pass(pulses[: len(kept)], np.array(positions[::-1]), kept[-1][0], best[2], best[0])


def _unhidden(scene: Scene, view: View, hiding: tuple[View, np.ndarray] | None, pulse: int) -> np.ndarray | float:
    """(radar): roughly the share of an echo at the particles' centre that the known targets cannot mimic."""
    if hiding is None:
        return 1.0
    centre = View(view.distance.mean(0), None, view.right.mean(0), None)
    apart = scene.lobes_between(View(*(part[pulse] for part in hiding[0])), centre)
    return np.prod(1 - hiding[1][pulse, :, None] * np.exp(-LOBE * apart**2), 0)
