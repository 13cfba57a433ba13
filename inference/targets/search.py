"""Rough tracks of all targets. The strongest is followed and its echo taken out, until only noise is left."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from mrblat.inference.search.maps import Maps
from mrblat.inference.targets.crossings import with_best_readings
from mrblat.inference.targets.following import Path, follow
from mrblat.inference.targets.pieces import with_pieces_joined
from mrblat.inference.targets.refining import NEIGHBOURS, refined
from mrblat.inference.targets.scene import GROSS_JITTER, Scene, Target
from mrblat.models.support.progress import progress_bar

FALSE_TRACK_RATE = 1e-3  # that noise gives a recording one more target
_TRIED_SEEDS, _SPARE_ROUNDS = 16, 8
_MARGIN_IN_HAZE = 4.0  # since that noise is only roughly known
_SHADOW, _MOSTLY = 0.1, 0.7  # of a neighbour's power, and of a track's pulses


class Found(NamedTuple):
    scene: Scene
    targets: list[Target]
    """In the order in which they enter, and then of their first places."""
    has_more: bool
    """Than were asked for."""
    has_shadows: bool
    """Whether a far weaker echo stays beside a target, as the tail of an extended one does."""
    unfound: int
    """How many of the targets stand in for ones that were asked for, and not found."""


def search(scene: Scene, most: int, is_known: bool, random: np.random.Generator, progress: bool) -> Found:
    """If the number `is_known`, there are `most` targets, and all are there throughout."""
    targets, best = _all_clear(scene, most, random, progress)
    is_shadow = _shadows(scene, targets)
    # One weak companion that there is room for may be a target, as long as points fit.
    is_shadow &= len(targets) > most or (not is_known and (is_shadow.sum() > 1 or scene.signals.haze is not None))
    targets = list(itertools.compress(targets, ~is_shadow))
    if _are_no_points(scene, targets):
        return Found(scene, targets, False, True, 0)
    targets = with_pieces_joined(scene, targets)
    targets = targets if scene.signals.haze is None else _without_doubles(scene, targets)
    targets = with_pieces_joined(scene, targets, most) if is_known else targets
    if has_more := len(targets) > most:
        targets = [targets[index] for index in np.argsort(-_evidence(scene, targets))[:most]]
    unfound = max((most if is_known else 1) - len(targets), 0)
    targets = [target._replace(present=target.present | is_known) for target in targets]
    for index in range(len(targets)):  # now without the sidelobes of those that were found after it
        targets = refined(scene, targets, [index], not is_known)
    targets = with_best_readings(scene, targets, not is_known)
    targets.sort(key=lambda target: (first := target.present.argmax(), *target.state[first]))
    return Found(
        scene, targets + [_stand_in(scene, best, is_known)] * unfound, has_more, bool(is_shadow.any()), unfound
    )


def _all_clear(scene: Scene, most: int, random: np.random.Generator, progress: bool) -> tuple[list[Target], Path]:
    """With the best path that fell short."""
    targets: list[Target] = []
    echoes, cell = scene.signals.echoes, scene.lobes[0]
    places = np.sum(echoes.present.sum(0) * scene.sensors.max_range / cell * (1 + 2 / scene.lobes[1]))
    least = np.log(places / FALSE_TRACK_RATE) * (1 if scene.signals.haze is None else _MARGIN_IN_HAZE)
    with progress_bar("search", most + 1, "target", progress) as bar:
        for _ in range(2 * most + _SPARE_ROUNDS):
            maps = Maps(scene.without(targets, range(len(targets))), scene.rig, scene.sensor)
            tried: list[Path] = []
            for seed in maps.seeds()[:_TRIED_SEEDS]:
                tried.append(follow(scene, maps, seed, targets, random))
                if tried[-1].evidence > least and tried[-1].target.present.sum() > 1:
                    break
            else:
                break
            targets = _with_neighbours_refined(
                scene, refined(scene, [*targets, tried[-1].target], [len(targets)], True)
            )
            while (evidence := _evidence(scene, targets)).min() < least and len(targets) > 1:
                del targets[evidence.argmin()]
            bar.update()
            if _are_no_points(scene, targets):
                break  # they are no points, and the search must begin again
            if np.max(~_shadows(scene, targets) @ np.array([own.present for own in targets], int)) > most + 1:
                break
        bar.total = bar.n
    return targets, max(tried, key=lambda path: path.evidence)


def _are_no_points(scene: Scene, targets: list[Target]) -> bool:
    return len(targets) > 1 and scene.signals.haze is None and scene.jitter(targets) > GROSS_JITTER


def _with_neighbours_refined(scene: Scene, targets: list[Target]) -> list[Target]:
    """Those that were found before the last one have taken some of its echo."""
    near = np.flatnonzero(scene.separations(targets)[:, -1].min((0, 2)) < NEIGHBOURS).tolist()
    if not near:
        return targets
    # The wrong reading of a crossing leaves enough to pass for a further target.
    return with_best_readings(scene, refined(scene, targets, [*near, len(targets) - 1], True), True)


def _evidence(scene: Scene, targets: list[Target]) -> np.ndarray:
    """What each adds to the others."""
    return np.sum(scene.alone(targets).log_ratio * np.stack([target.present for target in targets], 1), 0)


def _shadows(scene: Scene, targets: list[Target]) -> np.ndarray:
    """Whether each stays beside a far stronger one."""
    if len(targets) < 2:
        return np.zeros(len(targets), bool)
    is_beside = scene.farthest_separations(targets) < NEIGHBOURS
    power = uniform_filter1d(np.sum(abs(scene.amplitudes(targets)) ** 2, (1, 2)), 9, 0)
    is_outshone = (is_beside & (power[:, :, None] < _SHADOW * power[:, None])).any(-1)
    return is_outshone.sum(0) > _MOSTLY * np.array([target.present.sum() for target in targets])


def _without_doubles(scene: Scene, targets: list[Target]) -> list[Target]:
    """Where echoes are no points, two tracks that mostly run together are one target."""
    while len(targets) > 1:
        together = np.sum(scene.is_merged(targets), 0) / [own.present.sum() for own in targets]
        if together.max() < 0.5:
            break
        targets = [target for index, target in enumerate(targets) if index != together.argmax()]
        targets = refined(scene, targets, range(len(targets)), True)
    return targets


def _stand_in(scene: Scene, best: Path, is_there: bool) -> Target:
    """It stands still at the best place that the search saw, and has no echo unless it must be there."""
    state = np.tile(best.target.state[best.target.present.argmax()], (len(scene.time), 1))
    distance = scene.sensor.view(scene.rig, state[0]).distance
    return Target(state, np.full(len(state), is_there), 0.3 * distance**2, profile=scene.unit_profile(state))
