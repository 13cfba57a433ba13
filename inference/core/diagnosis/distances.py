"""Each step's distance from one Gaussian to another, and how the steps are pooled."""

from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from mrblat.models.chain import StateNames

LEVEL = 0.95
_POINTS, _STEPS_AT_ONCE = 1024, 256


def sds(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...ii->...i", covariance))


def against_reference(moments: Any, reference: Any, names: StateNames) -> dict[str, np.ndarray]:
    """Metrics (..., step) of the components in `names`. Those that pool components take the scored ones.

    Both have a `mean` and a `covariance`. KL(method ‖ reference) and Wasserstein-2 are between each step's Gaussians.
    """
    size, scored = len(names.components), names.scored
    offset, sd = moments.mean[..., :size] - reference.mean[..., :size], sds(reference.covariance)[..., :size]
    ratio, error, offset = sds(moments.covariance)[..., :size] / sd, offset / sd, offset[..., :scored]
    fitted, exact = moments.covariance[..., :scored, :scored], reference.covariance[..., :scored, :scored]
    spread, axes = np.linalg.eigh(exact)
    root, whitener = (axes * spread[..., None, :] ** power for power in (0.5, -0.5))
    relative, overlap = (_eigenvalues(factor.mT @ fitted @ factor) for factor in (whitener, root))
    shape_distance = np.einsum("...ii->...", fitted + exact) - 2 * np.sqrt(np.maximum(overlap, 0)).sum(-1)
    return {
        "sd_ratio": np.exp(np.log(ratio[..., :scored]).mean(-1)),
        **{f"sd_ratio_{name}": ratio[..., index] for index, name in enumerate(names.components)},
        "mean_error": np.sqrt(np.mean(error[..., :scored] ** 2, axis=-1)),
        **{f"mean_error_{name}": error[..., index] for index, name in enumerate(names.components)},
        "kl": np.sum(relative - 1 - np.log(relative) + (offset[..., None, :] @ whitener)[..., 0, :] ** 2, -1) / 2,
        "wasserstein": np.sqrt(np.sum(offset**2, axis=-1) + np.maximum(shape_distance, 0)),
    }


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """A diverged fit gives NaN here, where LAPACK would raise."""
    is_finite = np.isfinite(matrices).all((-1, -2))[..., None]
    return np.where(is_finite, np.linalg.eigvalsh(np.where(is_finite[..., None], matrices, 0)), np.nan)


def pool(name: str, values: np.ndarray) -> np.ndarray:
    """Over the last axis: the geometric mean of ratios, the RMS of errors, and the plain mean of the rest."""
    if not values.shape[-1]:
        return np.full(values.shape[:-1], np.nan)
    if name.startswith("sd_ratio"):
        return np.exp(np.log(values).mean(-1))
    if name.endswith("rmse") or name.startswith("mean_error"):
        return np.sqrt(np.mean(values**2, axis=-1))
    return values.mean(-1)


def covered_mass(moments: Any, reference: Any, scored: int) -> np.ndarray:
    """(step): the share of the reference's Gaussian that lies in the 95% region of the first `scored` components."""
    from scipy.stats import qmc  # half a second, which a plain fit need not wait for

    points = ndtri(qmc.Sobol(scored, scramble=False).random(_POINTS) + 0.5 / _POINTS).T
    fitted, exact = (np.nan_to_num(part.covariance[:, :scored, :scored]) for part in (moments, reference))
    (spread, axes), (exact_spread, exact_axes) = np.linalg.eigh(fitted), np.linalg.eigh(exact)
    with np.errstate(all="ignore"):  # a region with no volume holds nothing
        whitener = (axes / np.sqrt(spread)[:, None]).mT
        root = whitener @ (exact_axes * np.sqrt(exact_spread)[:, None])
        offset = whitener @ (reference.mean[:, :scored] - moments.mean[:, :scored])[..., None]
        parts = (slice(first, first + _STEPS_AT_ONCE) for first in range(0, len(root), _STEPS_AT_ONCE))
        squares = (np.sum((root[part] @ points + offset[part]) ** 2, axis=1) for part in parts)
        return np.concatenate([np.mean(square <= chdtri(scored, 1 - LEVEL), axis=1) for square in squares])
