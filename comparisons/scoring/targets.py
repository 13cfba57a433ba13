"""Scores of several targets against the truth: GOSPA, and those of one track once the labels are matched."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

from mrblat.comparisons.scoring.metrics import is_lost, needed_levels
from mrblat.comparisons.scoring.truth import has_position, true_states
from mrblat.inference.core.diagnosis.distances import LEVEL
from mrblat.inference.results.result import Result
from mrblat.models.signals.recording import Recording
from mrblat.models.targets_model import by_target

CUTOFF_CELLS = 2.0  # beyond which an estimate is no longer one of that target

Tracks = Float[np.ndarray, "pulse target component"]


def true_targets(recording: Recording, dimensions: int) -> Tracks | None:
    if (truth := recording.truth) is None:
        return None
    return true_states(truth.reshape(len(truth), -1, truth.shape[-1]), recording.radar_position, dimensions)


def gospa(estimates: np.ndarray, truths: np.ndarray, cutoff: float) -> float:
    """Between two sets of positions, of order 2 and with α = 2. A missed or false target costs cutoff/√2."""
    squares = np.minimum(np.sum((estimates[:, None] - truths) ** 2, -1), cutoff**2)
    return float(
        np.sqrt(squares[linear_sum_assignment(squares)].sum() + abs(len(estimates) - len(truths)) * cutoff**2 / 2)
    )


def _positions(result: Result) -> np.ndarray:
    """(pulse, target, axis), with NaN where a target more probably does not exist."""
    axes = result.names.scored // result.names.targets
    exists = np.ones(1, bool) if result.exists is None else result.exists > 0.5
    return np.where(exists[..., None], by_target(result.mean, axes)[..., :axes], np.nan)


def _labels(estimates: np.ndarray, truths: np.ndarray, cutoff: float) -> dict[int, int]:
    """The estimate of each true target that has one, for the whole recording."""
    gain = np.nansum(np.maximum(cutoff**2 - np.sum((truths[:, :, None] - estimates[:, None]) ** 2, -1), 0), 0)
    return {true: own for true, own in zip(*linear_sum_assignment(-gain), strict=True) if gain[true, own] > 0}


class Matched(NamedTuple):
    """Target after target, at the pulses where each is truly there."""

    mean: np.ndarray
    """Where a target has no estimate, its position is just beyond the cutoff."""
    covariance: np.ndarray
    truth: np.ndarray
    levels: dict[str, np.ndarray]
    """As `needed_levels` gives them."""
    scores: dict[str, Any]


def matched(result: Result, truth: Tracks, range_cell: float) -> Matched:
    axes, cutoff, is_there = truth.shape[-1] // 2, CUTOFF_CELLS * range_cell, has_position(truth)
    estimates, truths = _positions(result), truth[..., :axes]
    labels, exists = _labels(estimates, truths, cutoff), np.isfinite(estimates[..., 0])
    mean, covariance = truth + 1.001 * cutoff * np.eye(2 * axes)[0], np.tile(np.eye(2 * axes), (*truth.shape[:2], 1, 1))
    delays = [0]
    for true, index in labels.items():
        own = result.target(int(index))
        is_known = exists[:, index] & np.isfinite(own.covariance).all((1, 2))
        mean[is_known, true], covariance[is_known, true] = own.mean[is_known], own.covariance[is_known]
        delays += abs(np.flatnonzero(exists[:, index])[[0, -1]] - np.flatnonzero(is_there[:, true])[[0, -1]]).tolist()
    parts = [part.swapaxes(0, 1)[is_there.T] for part in (mean, covariance, truth)]
    distance = np.linalg.norm((parts[0] - parts[2])[:, :axes], axis=1)
    levels = needed_levels(*parts) if len(distance) else {}
    levels = {name: np.where(distance > cutoff, 1.0, level) for name, level in levels.items()}
    each = zip(estimates, exists, truths, is_there, strict=True)
    scores = {
        "gospa": np.mean([gospa(own[kept], true[there], cutoff) for own, kept, true, there in each]),
        "right_count": np.mean(exists.sum(1) == is_there.sum(1)),
        "worst_delay": max(delays),
        "false_targets": int(exists.any(0).sum()) - len(labels),
    }
    return Matched(*parts, levels, scores)  # type: ignore[call-arg]


def target_scores(result: Result, truth: Tracks, range_cell: float) -> dict[str, Any]:
    found = matched(result, truth, range_cell)
    if not len(distance := np.linalg.norm(np.split(found.mean - found.truth, 2, 1)[0], axis=1)):
        return found.scores
    of_tracks = {"rmse": np.sqrt(np.mean(distance**2)), "coverage": np.mean(found.levels["ellipse"] <= LEVEL)}
    return found.scores | of_tracks | {"lost": bool(is_lost(distance[None], range_cell)[0])}


def with_labels_of(result: Result, mean: np.ndarray, targets: int) -> Result:
    """`result` with its targets in the order of the nearest of the `targets` in another `mean` of the same shape."""
    ours, theirs = (by_target(own, own.shape[1] // (2 * targets)) for own in (result.mean, mean))
    cost = np.median(np.linalg.norm(theirs[:, :, None] - ours[:, None], axis=-1), 0)
    order = linear_sum_assignment(np.nan_to_num(cost))[1]
    columns = np.arange(mean.shape[1]).reshape(2, targets, -1)[:, order].ravel()
    draws = {
        name: values[..., columns] if name in ("state", "precision") else values
        for name, values in result.draws.items()
    }
    draws |= {"strength": result.draws["strength"][:, :, order]} if "strength" in draws else {}
    moved = {"mean": result.mean[:, columns], "covariance": result.covariance[:, columns][..., columns], "draws": draws}
    is_same = (order == np.arange(targets)).all()
    exists = None if result.exists is None else result.exists[:, order]
    return result if is_same else replace(result, guide=None, exists=exists, **moved)  # type: ignore[arg-type]
