"""From a Gaussian q(θ) to one with the posterior's shape, with the state following θ as the guide has it.

Each direction in which the gradient is not linear gets the quantiles of the density along it. A few globals can also
form a funnel or a bent ridge, which no draw of the guide reaches. Wide draws find those, and a mixture is fitted to
their importance weights.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from mrblat.inference.core.fitter.evaluation import Evaluation, evaluate, globals_at
from mrblat.inference.core.fitter.surrogate import Surrogate
from mrblat.inference.core.fitter.updates import beyond_a_line
from mrblat.inference.core.gaussian.mixture_map import MixtureMap, fit_mixture
from mrblat.inference.core.gaussian.quantile_map import fit_quantile_map

_BENT_ABOVE = 0.1  # the RMS of what a straight line leaves of a whitened gradient
_MOST_SKEWED, _SLICE_DRAWS = 16, 4
_MOST_MIXED = 6  # globals: importance weights need too many draws for more
_MOST_MISFIT = 8.0  # squared, over the whole state: beyond it the state's own noise would swamp the weights of θ
_ROUNDS = (256, 512, 1024)  # draws of θ
_WIDE_SHARE, _WIDE_SD, _WIDENING = 0.3, 3.0, 1.2
_LEAST_MISSED = 0.03  # nat of KL(posterior ‖ q)
_MOST_PARTS, _POINTS_A_PARAMETER = 6, 6
_TRIES = 4  # of EM, which can end with a part that reaches far beyond the posterior
_LEAST_EFFECTIVE = 150


def shaped(
    surrogate: Any, local: tuple[str, ...], draws: Any, design: np.ndarray, random: np.random.Generator
) -> tuple[Surrogate, bool]:
    """`draws` are at the standard normals `design`. Also returns whether weights that were needed could be trusted."""
    left = beyond_a_line(draws.by_globals @ surrogate.root, design)
    surrogate = _with_skew(surrogate, local, left, design, random)
    if 0 < design.shape[1] <= _MOST_MIXED and left.std(0).max() > _BENT_ABOVE and _has_quiet_state(draws):
        return _with_mixture(surrogate, local, random)
    return surrogate, True


def _has_quiet_state(draws: Evaluation) -> bool:
    return bool(np.median(np.sum(draws.misfit**2, (1, 2))) < _MOST_MISFIT)


def _with_skew(
    surrogate: Any, local: tuple[str, ...], left: np.ndarray, design: np.ndarray, random: np.random.Generator
) -> Surrogate:
    # Skew is the gradient's part that is even in a variable, and long tails are the rest of its bend.
    bends = np.stack([design**2 - 1, design**3 - 3 * design]) / np.sqrt([2, 6])[:, None, None]
    misfit = np.linalg.norm(np.mean(bends * left, axis=1), axis=0)
    least = np.maximum(_BENT_ABOVE, 2 * left.std(0) / np.sqrt(len(design) / 2))  # or it may be the state's noise
    skewed = [index for index in np.argsort(-misfit)[:_MOST_SKEWED] if misfit[index] > least[index]]
    if not skewed:
        return surrogate
    others = random.standard_normal((_SLICE_DRAWS // 2, len(misfit)))
    others[:, skewed] = 0
    white = random.standard_normal((_SLICE_DRAWS // 2, *surrogate.shapes["state"]))

    def log_density(points: np.ndarray) -> np.ndarray:
        standard = points[:, None] @ np.eye(len(misfit))[skewed] + np.r_[others, -others]
        vectors = surrogate.centre + standard.reshape(-1, len(misfit)) @ surrogate.root.T
        found = evaluate(surrogate, local, vectors, np.tile(np.r_[white, -white], (len(points), 1, 1)))
        return found.log_density.reshape(len(points), -1).mean(1)

    fitted = fit_quantile_map(log_density, np.zeros(len(skewed)), np.eye(len(skewed)))
    values, slopes = np.array(surrogate.skew.values), np.array(surrogate.skew.slopes)
    values[skewed], slopes[skewed] = fitted.values, fitted.slopes
    return surrogate._replace(skew=surrogate.skew._replace(values=values, slopes=slopes))


def _with_mixture(surrogate: Surrogate, local: tuple[str, ...], random: np.random.Generator) -> tuple[Surrogate, bool]:
    """Each round draws around the last one's mixture, and all draws so far count (adaptive multiple importance)."""
    size = len(surrogate.centre)
    mixture: Any = MixtureMap(np.zeros(1), np.zeros((1, size)), np.eye(size)[None])  # type: ignore[arg-type]
    plain, proposals, points, heights = mixture, [], np.empty((0, size)), np.empty((0, 2))
    for count in _ROUNDS:
        proposals.append(_widened(mixture))
        points = np.r_[points, proposals[-1].draw(random, count)]
        heights = np.r_[heights, _log_marginals(surrogate, local, points[-count:], random)]
        shares = np.divide(_ROUNDS[: len(proposals)], len(points))[:, None]
        log_proposal = logsumexp([proposal.log_density(points) for proposal in proposals], 0, shares)
        log_target = logsumexp(heights, 1)
        if not np.isfinite(log_target).any():
            return surrogate, False
        weights = softmax(log_target - log_proposal)
        # A mixture that is not needed would only add ripples, which shorten a sampler's steps.
        if _missed(heights, plain.log_density(points), log_proposal) < _LEAST_MISSED:
            return surrogate, True
        effective = 1 / np.sum(weights**2)
        parts = np.clip(effective / (_POINTS_A_PARAMETER * (size + 1) * (size + 2) / 2), 1, _MOST_PARTS)
        tried = [fit_mixture(points, weights, int(parts), random) for _ in range(_TRIES)]
        mixture = tried[np.argmin([_apart(log_target, trial.log_density(points), log_proposal) for trial in tried])]
    if effective < _LEAST_EFFECTIVE:
        return surrogate, False
    return surrogate._replace(mixture=_padded(mixture)), True


def _widened(mixture: Any) -> Any:
    weight = np.r_[(1 - _WIDE_SHARE) * np.exp(mixture.log_weight), _WIDE_SHARE]
    wide = _WIDE_SD * np.eye(mixture.mean.shape[1])[None]
    return MixtureMap(np.log(weight), np.pad(mixture.mean, ((0, 1), (0, 0))), np.r_[_WIDENING * mixture.root, wide])  # type: ignore[arg-type]


def _padded(mixture: Any) -> MixtureMap:
    """The same density with the most parts, so that all mixtures share their compilations."""
    copied = np.arange(_MOST_PARTS) % len(mixture.mean)
    log_weight = mixture.log_weight - np.log(np.bincount(copied))
    return MixtureMap(log_weight[copied], mixture.mean[copied], mixture.root[copied])


def _log_marginals(
    surrogate: Surrogate, local: tuple[str, ...], standard: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """(point, 2): two independent estimates of each point's density, with the state integrated out."""
    vectors, log_slopes = globals_at(surrogate, standard)

    def estimate(rows: slice) -> np.ndarray:
        white = random.standard_normal((len(vectors[rows]), *surrogate.shapes["state"]))
        return evaluate(surrogate, local, vectors[rows], white).log_density + np.sum(white**2, (1, 2)) / 2

    blocks = [slice(first, first + _ROUNDS[0]) for first in range(0, len(vectors), _ROUNDS[0])]
    found = np.stack([np.concatenate([estimate(rows) for rows in blocks]) for _ in range(2)], 1) + log_slopes[:, None]
    return np.where(np.isfinite(found), found, -np.inf)


def _apart(log_target: np.ndarray, log_q: np.ndarray, log_proposal: np.ndarray) -> float:
    """The sum of both KL divergences."""
    excess = softmax(log_target - log_proposal) - softmax(log_q - log_proposal)
    return float(excess @ (np.maximum(log_target - log_target.max(), -1e6) - log_q))


def _missed(heights: np.ndarray, log_q: np.ndarray, log_proposal: np.ndarray) -> float:
    """KL(posterior ‖ q), plus two standard errors. The weights and the ratios have independent noise."""
    weights, ratios = softmax(heights[:, 0] - log_proposal), np.maximum(heights[:, 1] - log_q, -1e300)
    mean_ratio = logsumexp(heights[:, 0] - log_proposal) - logsumexp(log_q - log_proposal)
    return float(weights @ ratios - mean_ratio + 2 * np.linalg.norm(weights * (ratios - weights @ ratios)))
