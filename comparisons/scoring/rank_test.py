"""Whether ranks are uniform, by a band that holds their whole ECDF at once (Säilynoja et al., 2022)."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

DRAWS = 99
"""A rank counts the draws below the truth, so it lies between 0 and this."""
POINTS = np.arange(1, DRAWS + 1) / (DRAWS + 1)
_SIMULATIONS = 100_000


class RankTest(NamedTuple):
    ecdf: np.ndarray
    """At `POINTS`."""
    p_value: float


def _extremeness(counts: np.ndarray, runs: int) -> np.ndarray:
    """The smallest binomial tail probability along each ECDF, from its `counts` (..., point)."""
    every = np.arange(runs + 1)[:, None]
    tails = np.minimum(binom.cdf(every, runs, POINTS), binom.sf(every - 1, runs, POINTS))
    return tails[counts, np.arange(DRAWS)].min(-1)


@functools.lru_cache(maxsize=4)
def _under_uniformity(runs: int) -> np.ndarray:
    counts = np.random.default_rng(0).multinomial(runs, np.full(DRAWS + 1, 1 / (DRAWS + 1)), _SIMULATIONS)
    return np.sort(_extremeness(counts.cumsum(1)[:, :-1], runs))


def rank_test(ranks: np.ndarray) -> RankTest:
    counts = np.bincount(ranks, minlength=DRAWS + 1).cumsum()[:-1]
    as_extreme = np.searchsorted(_under_uniformity(len(ranks)), _extremeness(counts, len(ranks)), "right")
    return RankTest(counts / len(ranks), float((as_extreme + 1) / (_SIMULATIONS + 1)))


def ecdf_band(runs: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The ECDF of uniform ranks leaves it somewhere with probability `level`."""
    tail = _under_uniformity(runs)[int(level * _SIMULATIONS)]
    return binom.ppf(tail, runs, POINTS) / runs, binom.isf(tail, runs, POINTS) / runs
