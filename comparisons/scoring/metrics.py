"""Per-pulse metrics against the truth, and any metric pooled over pulses."""

from typing import Any

import numpy as np
from scipy.stats import chi2

from mrblat.comparisons.scoring.moments import Moments, jackknife_error
from mrblat.comparisons.scoring.truth import has_position
from mrblat.inference.core.diagnosis.distances import LEVEL, pool
from mrblat.models.terms.kinematics import TRACK

COVERAGE_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
REGIONS = {1: "interval", 2: "ellipse", 3: "ellipsoid"}
_BAND_CHUNK = 64
_LOST_CELLS, _LOST_PULSES = 2.0, 10

PerPulse = dict[str, np.ndarray]


def _inverse_and_determinant(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of symmetric matrices up to 3×3, by cofactors. A diverged fit gives NaN here, where LAPACK would raise."""
    size = matrix.shape[-1]
    whole = np.tile(np.eye(3), (*matrix.shape[:-2], 1, 1))
    whole[..., :size, :size] = matrix
    cofactors = np.cross(np.roll(whole, -1, -2), np.roll(whole, -2, -2))
    determinant = np.sum(whole[..., 0, :] * cofactors[..., 0, :], axis=-1)
    return cofactors[..., :size, :size] / determinant[..., None, None], determinant


def _squared_distance(offset: np.ndarray, precision: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...ij,...j->...", offset, precision, offset)


def needed_levels(mean: np.ndarray, covariance: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """For each meaning of coverage, the lowest level (pulse) at which the region holds the true position.

    `ellipse` is that pulse's joint region, `x`, `y` and `z` its intervals, and `band` the union of all ellipses.
    Here and below, `truth` is that of `true_states`, and so has as many dimensions as the fit.
    """
    size = truth.shape[1] // 2
    position, spread, truth = mean[:, :size], covariance[:, :size, :size], truth[:, :size]
    precision = _inverse_and_determinant(spread)[0]
    entries = {(i, j): (1 + (i != j)) * precision[:, i, j] for i in range(size) for j in range(i + 1)}
    nearest = []
    for part in np.array_split(truth, 1 + len(truth) // _BAND_CHUNK):
        offset = [part[:, axis, None] - position[:, axis] for axis in range(size)]
        nearest.append(np.fmin.reduce(sum(entry * offset[i] * offset[j] for (i, j), entry in entries.items()), axis=1))
    axes = chi2.cdf((truth - position) ** 2 / np.einsum("nii->ni", spread), 1)
    return {
        "ellipse": chi2.cdf(_squared_distance(truth - position, precision), size),
        **dict(zip("xyz", axes.T, strict=False)),
        "band": chi2.cdf(np.concatenate(nearest), size),
    }


def against_truth(mean: np.ndarray, covariance: np.ndarray, truth: np.ndarray) -> PerPulse:
    """Position metrics (..., pulse) of the Gaussian with these moments."""
    size = truth.shape[1] // 2
    error, velocity_error = np.split(mean[..., : 2 * size] - truth, 2, axis=-1)
    precision, determinant = _inverse_and_determinant(covariance[..., :size, :size])
    nees = _squared_distance(error, precision)
    return {
        "rmse": np.linalg.norm(error, axis=-1),
        "velocity_rmse": np.linalg.norm(velocity_error, axis=-1),
        "nees": nees,
        "log_score": -(nees + size * np.log(2 * np.pi) + np.log(determinant)) / 2,
    }


def coverage(mean: np.ndarray, covariance: np.ndarray, truth: np.ndarray) -> PerPulse:
    """1 where the 95% region holds the truth, 0 where it does not or the fit is not finite, NaN without truth."""
    known = has_position(truth)
    return {
        "coverage" if meaning == "ellipse" else f"coverage_{meaning}": np.where(known, level <= LEVEL, np.nan)
        for meaning, level in needed_levels(mean, covariance, truth).items()
    }


def lag_correlation(moments: Moments, scored: int = TRACK.scored) -> PerPulse:
    return {"lag_correlation": moments.lag_correlation[..., :scored].mean(-1)}


def pooled(per_pulse: PerPulse, pulses: np.ndarray) -> dict[str, Any]:
    """Each metric over the masked `pulses`, and as NAME_mcse its Monte Carlo error where it has replicates."""
    summary = {}
    for name, values in per_pulse.items():
        has_value = np.arange(len(pulses)) >= (name == "lag_correlation")
        estimate = pool(name, values[..., pulses & has_value])
        if values.ndim == 1:
            summary[name] = float(estimate)
        else:
            summary[name], summary[f"{name}_mcse"] = float(estimate[0]), float(jackknife_error(estimate))
    return summary


def is_lost(distance: np.ndarray, range_cell: float) -> np.ndarray:
    """(run): whether the error (run, pulse) is not finite, or exceeds two range cells for ten pulses on end."""
    stretches = np.lib.stride_tricks.sliding_window_view(distance, min(_LOST_PULSES, distance.shape[1]), axis=1)
    return np.any(stretches.min(2) > _LOST_CELLS * range_cell, axis=1) | ~np.isfinite(distance).all(1)
