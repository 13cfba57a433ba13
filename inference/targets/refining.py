"""Rough tracks climb the joint likelihood: each in turn takes a Newton step, and is smoothed with its kinematics."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import binary_closing, label

from mrblat.inference.frames.readings import Readings
from mrblat.inference.frames.rough_track import Smoother
from mrblat.inference.targets.scene import GROSS_JITTER, Alone, Scene, Target, log_odds_of_presence
from mrblat.models.signals.frames.rig import View

NEIGHBOURS = 3.0  # lobes
_MOST_ROUNDS, _ROUNDS_WITH_NEW_PRECISION = 24, (0, 2, 8, 16)
_SETTLED = 0.003  # the mean squared move at a pulse, in the readings' sds
_NUDGE, _LONGEST_STEP = 0.01, 0.3  # lobes
_LONGEST_FADE = 15  # pulses
_LEAST_SNR = 0.1
_GAUSSIAN = 1e6  # degrees of freedom
_IN_VIEW = np.array([0, 2])  # the range and sinθ


def refined(
    scene: Scene, targets: Sequence[Target], free: Sequence[int], may_leave: bool, unsure: np.ndarray | None = None
) -> list[Target]:
    """Only the `free` ones move. The first step takes no reading at the pulses that are `unsure`."""
    is_near = scene.separations(targets)[:, free].min((0, 1, 3)) < NEIGHBOURS
    near = sorted({*free, *np.flatnonzero(is_near).tolist()})
    # The others' echoes are taken out once, so that the cost does not grow with their number.
    signals = scene.without(targets, [index for index in range(len(targets)) if index not in near])
    local, own = [targets[index] for index in near], [near.index(index) for index in free]
    moved, found = _climbed(dataclasses.replace(scene, signals=signals), local, own, may_leave, unsure), list(targets)
    for index, place in zip(free, own, strict=True):
        found[index] = moved[place]._replace(profile=scene.unit_profile(moved[place].state))
    return found


def _climbed(
    scene: Scene, targets: list[Target], free: list[int], may_leave: bool, unsure: np.ndarray | None
) -> list[Target]:
    for round_ in range(_MOST_ROUNDS if scene.signals.haze is None else _MOST_ROUNDS // 2):
        alone = scene.alone(targets)
        for index in free:
            targets[index] = targets[index]._replace(strength=_strength(alone, targets[index], index))
        if may_leave and round_:
            odds = log_odds_of_presence(scene.alone(targets).log_ratio[:, free])
            for index, own in zip(free, odds.T, strict=True):
                targets[index] = targets[index]._replace(present=_still_present(targets[index].present, own > 0))
        moves = []
        for index in free:
            readings = _readings(scene, targets, index)
            if unsure is not None and not round_:
                readings.information[unsure] = 0
                targets[index] = targets[index]._replace(track=None)
            targets[index], move = _smoothed(scene, targets[index], readings, round_ in _ROUNDS_WITH_NEW_PRECISION)
            moves.append(move)
        if round_ == _ROUNDS_WITH_NEW_PRECISION[2] and scene.jitter([targets[index] for index in free]) > GROSS_JITTER:
            break
        if max(moves) < _SETTLED and round_ >= _ROUNDS_WITH_NEW_PRECISION[1]:
            break
    return targets


def _still_present(before: np.ndarray, now: np.ndarray) -> np.ndarray:
    """A track that goes on unseen may pass over an echo that is not yet found, and must not take it."""
    stretches = label(now)[0]
    kept = now & np.isin(stretches, stretches[before])
    return (
        binary_closing(np.pad(kept, _LONGEST_FADE), np.ones(_LONGEST_FADE))[_LONGEST_FADE:-_LONGEST_FADE]
        if kept.sum() > 1
        else before
    )


def _strength(alone: Alone, target: Target, index: int) -> np.ndarray:
    """κ near the top of its likelihood, by weighted least squares on the powers."""
    power, energy, snr = (part[target.present, ..., index] for part in (alone.power, alone.energy, alone.snr))
    reach = energy * snr / target.strength[:, None] ** 2
    weight, least = energy * (reach > 0), _LEAST_SNR / np.maximum(reach.mean((0, 2)), 1e-30)
    for _ in range(3):
        measured = np.sum(weight * (power - 1) / (reach + 1e-300), (0, 2)) / (weight.sum((0, 2)) + 1e-300)
        seen = (square := np.maximum(measured, least))[:, None] * reach
        weight = (seen / (1 + seen)) ** 2
    return np.sqrt(square)


def _readings(scene: Scene, targets: Sequence[Target], index: int) -> Readings:
    """Where each radar would have one target, with the others' echoes taken out."""
    signals, has_bearing, every, target = scene.signals, scene.sensor.has_bearing, scene.view(targets), targets[index]
    own, lobes = View(*(part[:, index, None] for part in every)), np.minimum(np.stack(scene.lobes, -1), [np.inf, 1])
    nudges = _NUDGE * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[:, None] * lobes
    beside = own._replace(distance=own.distance + nudges[..., 0], right=own.right + nudges[..., 1])
    (amplitudes, covariance), gram = scene.amplitude_moments(targets), signals.gram(beside, every, has_bearing)
    size, left = (
        amplitudes[..., index, None],
        signals.outputs(beside, has_bearing) - (gram @ amplitudes[..., None])[..., 0],
    )
    # The second term is the log determinant's. Without it, close targets would push each other apart.
    height = np.sum(size.conj() * left - (gram @ covariance[..., index, None])[..., 0], 2).real
    slope = (height[..., ::2] - height[..., 1::2]) / (_NUDGE * lobes)
    snr = (signals.echo_sd(own, target.strength[None], has_bearing) * target.present[:, None, None, None]) ** 2
    weight = np.maximum(np.abs(size) ** 2 * (1 + 1 / (snr + 1e-300)), np.minimum(snr**2 / (1 + snr) / 2, 1)).sum(2)
    sharpness = 2 * weight * np.einsum("...ii->...i", signals.echoes.slope_covariance) * [1, has_bearing]
    view, information = np.stack(own, -1)[:, 0], np.zeros((*slope.shape[:2], 4, 4))
    view[..., _IN_VIEW] += np.clip(slope / (sharpness + 1e-300), -_LONGEST_STEP * lobes, _LONGEST_STEP * lobes)
    information[..., _IN_VIEW, _IN_VIEW] = sharpness
    return Readings(view, information)


def _smoothed(scene: Scene, target: Target, readings: Readings, learns_precision: bool) -> tuple[Target, float]:
    """With how far it moved."""
    smoother = Smoother(scene.sensor, scene.rig, scene.time, scene.prior, readings, _GAUSSIAN)
    # An agility in range cells and pulses suits any radar.
    first = np.full(target.state.shape[1], (0.02 * scene.cell / np.median(np.diff(scene.time)) ** 2) ** -2)
    track = smoother.fitted(target.state, first if target.track is None else target.track.precision)
    track = smoother.with_best_precision(track) if learns_precision else track
    move = track.state - target.state
    squares = np.einsum("ni,nij,nj->", move, track.information, move) / max(target.present.sum(), 1)
    return target._replace(state=track.state, track=track, occam=smoother.occam(track)), float(squares)
