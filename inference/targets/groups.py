"""Targets whose echoes overlap are fitted as one chain. The other targets' echoes are taken out of its data."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from mrblat.inference.core.density.centres import prior_centre
from mrblat.inference.core.fitter.evaluation import evaluate, globals_at
from mrblat.inference.core.fitter.fitting import Fit, fit_surrogate
from mrblat.inference.core.fitter.start import Guess, start_at
from mrblat.inference.targets.crossings import (
    RULED_OUT,
    Approach,
    approaches,
    rough_log_evidence,
    swapped,
    unseen_approaches,
)
from mrblat.inference.targets.density import bind
from mrblat.inference.targets.scene import Scene, Target
from mrblat.models.targets_model import by_target, side_by_side

MOST_JOINED = 3  # a larger chain takes minutes to compile
_OVERLAP, _SHARE_OF_RADARS = 1.5, 0.3  # lobes
_MOVE = 0.01  # range cells
_DRAWS = 1024


class Reading(NamedTuple):
    targets: list[Target]
    fit: Fit


class Crossing(NamedTuple):
    approach: Approach
    crossed: float
    """The probability."""
    is_shown_crossed: bool
    rival: Reading | None
    """The other reading, where it was fitted."""


class Group(NamedTuple):
    members: tuple[int, ...]
    best: Reading
    crossings: list[Crossing]


def grouped(scene: Scene, targets: Sequence[Target]) -> tuple[list[tuple[int, ...]], bool]:
    """The groups, and whether their size has parted two targets that overlap."""
    radars = np.maximum(scene.signals.echoes.present.sum(1), 1)[:, None, None]
    is_found = np.array([target.track is not None for target in targets])
    near = np.maximum(1 - scene.separations(targets) / _OVERLAP, 0) * np.outer(is_found, is_found)[..., None]
    links = np.triu(np.sum(near.sum(-1) * (np.sum(near > 0, -1) / radars > _SHARE_OF_RADARS), 0))
    for approach in unseen_approaches(scene, targets):
        other = swapped(scene, targets, approach, False)
        links[approach.pair] += rough_log_evidence(scene, targets) - rough_log_evidence(scene, other) < RULED_OUT
    groups, is_parted = [{index} for index in range(len(targets))], False
    for one, other in zip(
        *np.unravel_index(np.argsort(-links, None)[: np.count_nonzero(links)], links.shape), strict=True
    ):
        if len(joined := groups[one] | groups[other]) > MOST_JOINED:
            is_parted = True
            continue
        for member in joined:
            groups[member] = joined
    return sorted({tuple(sorted(group)) for group in groups}), is_parted


def fit_group(
    problem: Any, scene: Scene, targets: Sequence[Target], members: tuple[int, ...], may_leave: bool
) -> Group:
    """Each approach is weighed with the others at their best readings."""
    others = [index for index in range(len(targets)) if index not in members]
    scene = dataclasses.replace(scene, signals=scene.without(targets, others))
    best, crossings = _fitted(problem, scene, [targets[index] for index in members]), list[Crossing]()
    while len(crossings) < len(found := approaches(scene, best.targets)):  # a swap changes whose the later ones are
        best, crossing = _weighed(problem, scene, best, found[len(crossings)], may_leave)
        crossings.append(crossing)
    return Group(members, best, crossings)


def _fitted(problem: Any, scene: Scene, targets: list[Target]) -> Reading:
    density, (pulses, size) = bind(scene, targets, problem.name), targets[0].state.shape
    state, total = side_by_side(np.stack([target.state for target in targets], 1)), size * len(targets)
    information, slope = np.zeros((pulses, total, total)), np.zeros((pulses, total))
    precision = np.array(density.prior.zeta / density.prior.chi)
    for index, track in enumerate(target.track for target in targets):
        if track is not None:
            own = np.array(density.spec.names.of_target(index))
            information[:, own[:, None], own], slope[:, own], precision[own] = (
                track.information,
                track.slope,
                track.precision,
            )
    known = {"state": state, "precision": precision, "strength": np.array([target.strength for target in targets])}
    vector, reach = map(np.array, prior_centre(density, known))
    guess = Guess(
        vector, reach, state, _MOVE * scene.cell, information, information @ state[..., None] + slope[..., None]
    )
    fit = fit_surrogate(_Fitting(problem.seed, problem.progress, density), start_at(density, guess, problem.random))  # type: ignore[arg-type]
    return Reading(targets, fit)


class _Fitting(NamedTuple):
    """What the fitter asks of a problem."""

    seed: int
    progress: bool
    density: Any

    @property
    def random(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 3])


def _weighed(
    problem: Any, scene: Scene, first: Reading, approach: Approach, may_leave: bool
) -> tuple[Reading, Crossing]:
    """The more probable reading, and how probable crossing is."""
    other = swapped(scene, first.targets, approach, may_leave)
    is_crossed, is_other_crossed = (
        bool(approach.has_crossed(*(each[index].state for index in approach.pair))) for each in (first.targets, other)
    )
    lead = rough_log_evidence(scene, first.targets) - rough_log_evidence(scene, other)
    if lead > RULED_OUT and is_crossed != is_other_crossed:
        return first, Crossing(approach, float(expit(lead if is_crossed else -lead)), is_crossed, None)
    readings = [first] if is_crossed == is_other_crossed else [first, _fitted(problem, scene, other)]
    weights, crossed = zip(*(_weighted_draws(problem, reading.fit, approach) for reading in readings), strict=True)
    # Each reading's evidence comes from the guide that has most of its draws there.
    chosen = np.argmin(np.mean(crossed, 1)), np.argmax(np.mean(crossed, 1))
    back, across = (
        logsumexp(np.where(crossed[index] == side, weights[index], -np.inf)) for side, index in enumerate(chosen)
    )
    best, rival = chosen[::-1] if across > back else chosen
    crossing = Crossing(
        approach, float(expit(across - back)), bool(across > back), None if best == rival else readings[rival]
    )
    return readings[best], crossing


def _weighted_draws(problem: Any, fit: Fit, approach: Approach) -> tuple[np.ndarray, np.ndarray]:
    """The log importance weights of fresh draws, and whether each has crossed."""
    surrogate, random = fit.surrogate, np.random.default_rng([problem.seed, 9])
    standard, white = (random.standard_normal((_DRAWS, *shape)) for shape in surrogate.shapes.values())
    vectors, log_slopes = globals_at(surrogate, standard)
    draws = evaluate(surrogate, fit.start.local, vectors, white)
    weights = draws.log_density + log_slopes + (np.sum(standard**2, 1) + np.sum(white**2, (1, 2))) / 2
    names = surrogate.density.spec.names
    states = by_target(draws.state, names.scored // names.targets)
    return np.nan_to_num(weights, nan=-np.inf), approach.has_crossed(*(states[:, :, index] for index in approach.pair))
