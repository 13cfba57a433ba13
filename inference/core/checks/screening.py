"""ArviZ's R-hat and ESS for thousands of entries at once, to find the few that are worth asking ArviZ about.

ArviZ loops over the entries, and ranks each three times. The formulas are those of Vehtari et al. (2021).
"""

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from mrblat.models.support.threads import in_threads

TAILS = (0.05, 0.95)
_CHUNK_VALUES = 2**16  # a chunk stays in the processor's cache
_LEAST_DRAWS = 8
_STUCK_RHAT = 1e3  # beyond it, the variance within chains may be rounding alone

Rows = Float[np.ndarray, "entry value"]
Chains = Float[np.ndarray, "entry chain draw"]


def screen(draws: Float[np.ndarray, "chain draw entry"]) -> Float[np.ndarray, "3 entry"]:
    """Rank R-hat, bulk ESS and tail ESS. NaN wherever rounding or a special case could make ArviZ's value another."""
    chains, count, entries = draws.shape
    if count < _LEAST_DRAWS or draws.dtype != np.float64:
        return np.full((3, entries), np.nan)
    size, width = 2 * chains * (count // 2), max(_CHUNK_VALUES // (chains * count), 1)
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))  # of ranks 1, 1.5, 2, ...

    def chunk(index: int) -> np.ndarray:
        columns = np.ascontiguousarray(np.moveaxis(draws[..., index * width : (index + 1) * width], -1, 0))
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(columns).all((1, 2)), _statistics(columns, scores), np.nan)

    return np.concatenate(in_threads(chunk, -(-entries // width)), axis=1)


def _statistics(draws: Chains, scores: np.ndarray) -> Float[np.ndarray, "3 entry"]:
    entries, chains, count = draws.shape
    halves = np.concatenate([draws[..., : count // 2], draws[..., -(count // 2) :]], axis=1)
    flat = halves.reshape(entries, -1)
    normal, ordered = _normal_scores(flat, scores)
    median = ordered[:, flat.shape[1] // 2 - 1 :][:, :2].mean(1, keepdims=True)
    folded, _ = _normal_scores(np.abs(flat - median), scores)
    rhat = np.maximum(*(_rhat(part.reshape(halves.shape)) for part in (normal, folded)))
    if count % 2:  # the quantiles count the middle draws, which the halves lack
        ordered = np.sort(draws.reshape(entries, -1))
    tail = np.minimum(*(_quantile_ess(halves, ordered, share) for share in TAILS))
    return np.stack(
        [np.where((rhat < _STUCK_RHAT) & (chains > 1), rhat, np.nan), _ess(normal.reshape(halves.shape)), tail]
    )


def _normal_scores(values: Rows, scores: np.ndarray) -> tuple[Rows, Rows]:
    """The score of each value's rank in its row, and the sorted rows. Equal values share their mean rank."""
    size = values.shape[1]
    order = (np.argsort(values) + size * np.arange(len(values))[:, None]).ravel()
    ordered = values.ravel()[order]
    is_first = np.r_[True, ordered[1:] != ordered[:-1]]
    is_first[::size] = True
    first = np.flatnonzero(is_first)
    lengths = np.diff(first, append=values.size)
    normal = np.empty(values.size)
    normal[order] = np.repeat(scores[2 * (first % size) + lengths - 1], lengths)
    return normal.reshape(values.shape), ordered.reshape(values.shape)


def _rhat(values: Chains) -> np.ndarray:
    return np.sqrt(values.mean(2).var(1, ddof=1) / values.var(2, ddof=1).mean(1) + 1 - 1 / values.shape[2])


def _quantile_ess(halves: Chains, ordered: Rows, share: float) -> np.ndarray:
    below, fraction = divmod(share * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(below)], ordered[:, int(below) + 1]
    # With a draw on the quantile, the side that it falls on depends on how each version of ArviZ rounds.
    is_clear = min(fraction, 1 - fraction) * (high - low) > 1e-14 * np.maximum(abs(low), abs(high))
    is_clear &= 1e-6 < fraction < 1 - 1e-6
    return np.where(is_clear, _ess((halves <= low[:, None, None]).astype(float)), np.nan)


def _ess(values: Chains) -> np.ndarray:
    """By Geyer's initial monotone sequence: pairs of autocorrelations count until the first that is not positive."""
    entries, chains, count = values.shape
    means, length = values.mean(2, keepdims=True), fft.next_fast_len(2 * count, real=True)
    spectra = fft.rfft(values - means, length)
    covariance = fft.irfft((spectra.real**2 + spectra.imag**2).mean(1), length)[:, :count] / count
    variance = covariance[:, :1]
    correlation = 1 - (variance * count / (count - 1) - covariance) / (variance + means.var(1, ddof=1))
    correlation[:, 0] = 1
    pairs = correlation[:, : 2 * ((count - 1) // 2)].reshape(entries, -1, 2).sum(2)
    is_counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    rows, last = np.arange(entries), is_counted.sum(1)
    even = correlation[rows, 2 * last]
    time = 2 * np.sum(np.minimum.accumulate(pairs[:, :-1], axis=1), axis=1, where=is_counted) - 1
    time += np.where((even > 0) | (pairs[rows, last] >= 0), even, 0)
    return np.where(variance[:, 0] > 0, chains * count / np.maximum(time, 1 / np.log10(chains * count)), np.nan)
