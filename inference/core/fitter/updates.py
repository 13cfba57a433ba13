"""One natural-gradient step of each part of the surrogate.

By Stein's lemma, regressing a gradient on Gaussian draws gives the expected gradient and Hessian. The regressions are
exact for a quadratic, so few draws suffice.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from mrblat.inference.core.fitter.evaluation import Evaluation
from mrblat.inference.core.fitter.surrogate import Correction, Sites

_MOST_WIDENING = 25.0  # of a variance of θ in one step
_MOST_RESCALING = 2.0  # of a precision in one step, by the sites' scale or by the correction

Slopes = Float[np.ndarray, "step row column"]


def _regressed(regressors: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients along a last axis, and the residuals."""
    scale = regressors.std(0) + (regressors.std(0) == 0)
    slopes = np.tensordot(np.linalg.pinv(regressors / scale) / scale[:, None], values, 1)
    return np.moveaxis(slopes, 0, -1), values - np.tensordot(regressors, slopes, 1)


def beyond_a_line(gradients: np.ndarray, design: np.ndarray) -> np.ndarray:
    """What a regression on the standard normals `design` leaves."""
    return gradients - gradients.mean(0) - design @ (design.T @ gradients) / len(design)


def _whitener(offsets: Float[np.ndarray, "step row draw"]) -> tuple[Slopes, Slopes]:
    """Each step's root of the sums of squares, and its inverse."""
    squares = offsets @ offsets.mT
    root = np.linalg.cholesky(squares * (1 + 1e-13 * np.eye(len(squares[0]))) + 1e-300 * np.eye(len(squares[0])))
    return root, np.linalg.inv(root)


def clipped(matrices: Slopes, least: float, most: float) -> Slopes:
    values, axes = np.linalg.eigh((matrices + matrices.mT) / 2)
    return (axes * np.clip(values, least, most)[:, None]) @ axes.mT


def stepped_sites(sites: Any, draws: Evaluation, rate: float) -> Sites:
    """Each step's gradient is regressed on its own state and on θ. Negative curvature is left out."""
    by_state = draws.by_state / draws.scale[:, None, None]
    (mean, offsets), (gradient, residuals) = (_regressed(draws.regressors, part) for part in (draws.state, by_state))
    columns, pulls = offsets.transpose(1, 2, 0), residuals.transpose(1, 2, 0)
    root, whitener = _whitener(columns)
    information = whitener.mT @ clipped(-root.mT @ pulls @ columns.mT @ whitener.mT, 0, np.inf) @ whitener
    # What the slopes leave of each draw's pull, as a share of all the sites' pull, says how their scale follows θ.
    expected = information @ columns
    excess = -np.einsum("nik,nik->k", pulls + expected, columns) * len(offsets) / (np.sum(expected * columns) + 1)
    growth = np.r_[0, _regressed(draws.regressors, excess)[0][1:]]
    growth /= max(1, np.std(draws.regressors @ growth) / np.log(_MOST_RESCALING))
    target = Sites(information, gradient + information @ mean, sites.log_scale + growth)
    return Sites(*(old + rate * (new - old) for old, new in zip(sites, target, strict=True)))


def stepped_correction(
    correction: Any, draws: Evaluation, white: np.ndarray, rate: float, links: Any = None
) -> Correction:
    """What the guide leaves of the gradient in z_n is regressed on z_n and on the state before, along any `links`."""
    size, (offset, misfit) = white.shape[-1], _regressed(draws.regressors, draws.misfit)
    earlier = np.pad(draws.departure[:, :-1], ((0, 0), (1, 0), (0, 0)))
    columns = np.concatenate([white, earlier], -1).transpose(1, 2, 0)
    whitener = _whitener(columns)[1]
    slopes = misfit.transpose(1, 2, 0) @ (whitener @ columns).mT @ whitener
    slopes = slopes if links is None else slopes * np.tile(links, 2)
    variance = np.linalg.inv(clipped(np.eye(size) - rate * slopes[..., :size], 1 / _MOST_RESCALING, _MOST_RESCALING))
    upper = np.linalg.cholesky(variance[:, ::-1, ::-1])[:, ::-1, ::-1]
    # A step takes no more than its share of the misfit, also where that is so steep that the precision was clipped.
    damped = rate * np.linalg.inv(clipped(np.eye(size) - rate * slopes[..., :size], 1, np.inf))
    return Correction(
        correction.gain + correction.root @ damped @ slopes[..., size:],
        correction.root @ upper,
        np.linalg.solve(upper, correction.offset + damped @ offset),  # type: ignore[arg-type]
    )


def stepped_globals(
    surrogate: Any, draws: Evaluation, design: np.ndarray, rate: float, reach: Any, of_width: float = 1.0
) -> dict[str, Any]:
    """The gradient in θ, with the state following θ as the guide has it, gives a Gaussian q(θ).

    Its width takes the share `of_width` of the step.
    """
    whitened = draws.by_globals @ surrogate.root
    slope = design.T @ whitened / len(design)
    # Each pair of globals has two slopes. That of the straighter gradient has the less noise, so it counts for more.
    noise = beyond_a_line(whitened, design).var(0)[:, None] + 1e-12
    curvature, axes = np.linalg.eigh(-(slope * noise + slope.T * noise.T) / (noise + noise.T))
    curvature = np.maximum(curvature, 1 / _MOST_WIDENING)
    step = rate * surrogate.root @ (axes / np.maximum(curvature, curvature**rate) @ axes.T) @ whitened.mean(0)
    factor = surrogate.root @ (axes * curvature ** (-of_width * rate / 2))
    sd = np.linalg.norm(factor, axis=1)
    # The symmetric root of the correlation leaves a variable that is independent of the others on its own axis.
    directions, lengths, _ = np.linalg.svd(factor / sd[:, None])
    return {
        "centre": surrogate.centre + step / max(1, np.max(np.abs(step) / reach, initial=0)),
        "root": sd[:, None] * (directions * lengths @ directions.T),
        "log_root_determinant": np.log(sd).sum() + np.log(lengths).sum(),
    }
