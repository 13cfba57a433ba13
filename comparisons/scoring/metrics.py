"""Per-pulse metrics against the truth, and any metric pooled over pulses."""

from typing import Any

import numpy as np
from scipy.stats import chi2

from mrblat.comparisons.scoring.moments import Moments, jackknife_error
from mrblat.inference.core.diagnosis.distances import LEVEL, pool
from mrblat.models.terms.kinematics import TRACK

COVERAGE_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_BAND_CHUNK = 64
_LOST_CELLS, _LOST_PULSES = 2.0, 10

PerPulse = dict[str, np.ndarray]


def _determinant(matrix: np.ndarray) -> np.ndarray:
    return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] ** 2


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of symmetric 2×2 matrices. A diverged fit gives NaN here, where LAPACK would raise."""
    return matrix[..., ::-1, ::-1] * [[1, -1], [-1, 1]] / _determinant(matrix)[..., None, None]


def _squared_distance(offset: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...ij,...j->...", offset, _inverse(covariance), offset)


def needed_levels(mean: np.ndarray, covariance: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """For each meaning of coverage, the lowest level (pulse) at which the region holds the true position.

    `ellipse` is that pulse's joint region, `x` and `y` its intervals, and `band` the union of all ellipses.
    """
    position, spread, truth = mean[:, :2], covariance[:, :2, :2], truth[:, :2]
    (xx, xy), (_, yy) = np.ascontiguousarray(_inverse(spread).transpose(1, 2, 0))
    nearest = []
    for part in np.array_split(truth, 1 + len(truth) // _BAND_CHUNK):
        x, y = part[:, :1] - position[:, 0], part[:, 1:] - position[:, 1]
        nearest.append(np.fmin.reduce((xx * x + 2 * xy * y) * x + yy * y**2, axis=1))
    axes = chi2.cdf((truth - position) ** 2 / np.einsum("nii->ni", spread), 1)
    return {
        "ellipse": chi2.cdf(_squared_distance(truth - position, spread), 2),
        "x": axes[:, 0],
        "y": axes[:, 1],
        "band": chi2.cdf(np.concatenate(nearest), 2),
    }


def against_truth(mean: np.ndarray, covariance: np.ndarray, truth: np.ndarray) -> PerPulse:
    """Position metrics (..., pulse) of the Gaussian with these moments."""
    error, spread = mean[..., :2] - truth[:, :2], covariance[..., :2, :2]
    nees = _squared_distance(error, spread)
    return {
        "rmse": np.linalg.norm(error, axis=-1),
        "velocity_rmse": np.linalg.norm(mean[..., 2:4] - truth[:, 2:], axis=-1),
        "nees": nees,
        "log_score": -nees / 2 - np.log(2 * np.pi) - np.log(_determinant(spread)) / 2,
    }


def coverage(mean: np.ndarray, covariance: np.ndarray, truth: np.ndarray) -> PerPulse:
    """1 where the 95% region holds the truth, 0 where it does not or the fit is not finite, NaN without truth."""
    known = np.isfinite(truth[:, :2]).all(1)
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
