"""Leave-one-out over pulses, by Pareto-smoothed importance sampling (PSIS).

Leaving pulse n out reweights a draw θ by r = w / p(Z_n | θ). For an exact sampler w = 1. For a guide q,
w = p(Z, θ) / q(θ), which is the correction of Magnusson et al. (2019). Either way

    elpd_n = log Σ r p(Z_n | θ) − log Σ r

estimates the same number, which belongs to the model and not to the method.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp
from xarray.core import indexing

from mrblat.inference.results.arviz_versions import MOST_PARETO_K, arviz, elpd_data, pareto_smoothed
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning

PLAIN_LOO = (
    "These draws are not from the exact posterior, so ArviZ's own LOO and WAIC of them, and any ranking by those, are "
    "invalid: they can favour an overconfident guide. Use Result.loo() instead."
)


def sampler_efficiency(draws: Mapping[str, np.ndarray]) -> float:
    """The mean ESS per draw, which sets the length of the smoothed tail, as in `arviz.loo`."""
    chains, count = draws["state"].shape[:2]
    if chains == 1:
        return 1.0
    every = np.concatenate([np.real(values).reshape(chains, count, -1) for values in draws.values()], axis=-1)
    with np.errstate(all="ignore"):
        sizes = arviz().ess(xr.Dataset({"all": (("chain", "draw", "entry"), every)}), method="mean")["all"].values
    sizes = sizes[np.isfinite(sizes)]
    return float(sizes.mean() / (chains * count)) if sizes.size else 1.0


def recorded_pulses(log_likelihood: np.ndarray) -> np.ndarray:
    """A pulse that every radar missed has a log-likelihood of 0. It is no observation, and ArviZ 1.x fails on it."""
    return np.flatnonzero(~(np.abs(log_likelihood) < 1e-12).all((0, 1)))  # 0 but for rounding


def psis_loo(
    log_likelihood: np.ndarray, log_weights: np.ndarray | None, efficiency: float = 1.0, converged: bool = True
) -> tuple[Any, Doubt | None]:
    """ArviZ's ELPDData for (chain, draw, pulse) and a guide's (chain, draw), and any reason to distrust it."""
    recorded = recorded_pulses(log_likelihood)
    pointwise = log_likelihood.reshape(-1, log_likelihood.shape[-1]).T[recorded].astype(float)
    pulses, draws = pointwise.shape
    log_w = np.zeros(draws) if log_weights is None else log_weights.ravel().astype(float)
    log_r, k = map(np.array, zip(*(pareto_smoothed(log_w - row, efficiency) for row in pointwise), strict=True))
    to_posterior, guide_k = pareto_smoothed(log_w)
    elpd, in_sample = (logsumexp(weights + pointwise, axis=1) for weights in (log_r, to_posterior))

    good_k, doubt = min(1 - 1 / np.log10(max(draws, 2)), MOST_PARETO_K), None
    if guide_k > good_k:
        k = np.maximum(k, guide_k)  # every pulse's numerator is Σ w, and ArviZ 1.x flags a row by these alone
        doubt = Doubt(
            "invalid-loo",
            f"This LOO is invalid, and so is any ranking by it: the guide's weights have Pareto k {guide_k:.2f} "
            f"(needs ≤ {good_k:.2f}), and are worth {np.exp(-logsumexp(2 * to_posterior)):.1f} of {draws} draws. "
            "It tends to come out too high. Use the LOO of `nuts`.",
        )
    elif not converged:
        doubt = Doubt("invalid-loo", "This LOO is invalid, and so is any ranking by it: the sampler failed its checks.")
    elif high := int(np.sum(k > good_k)):
        doubt = Doubt(
            "unreliable-loo",
            f"LOO is unreliable in {high} of {pulses} pulses, whose Pareto k is over {good_k:.2f}. It tends to come "
            "out too high there, so do not rank by a small difference.",
        )
    found = elpd_data(
        elpd,
        k,
        recorded,
        parameters=float(np.sum(in_sample - elpd)),
        draws=draws,
        good_k=good_k,
        warning=doubt is not None,
        corrected=log_weights is not None,
    )
    return found, doubt


class _WarnsWhenRead(xr.backends.BackendArray):
    def __init__(self, values: np.ndarray, doubt: Doubt) -> None:
        self.values, self.doubt, self.shape, self.dtype = values, doubt, values.shape, values.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        warnings.warn(self.doubt, DoubtfulResultWarning, stacklevel=1)
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self.values.__getitem__
        )


def guarded(log_likelihood: np.ndarray, method: str) -> Any:
    """The same numbers as a lazy xarray array, which warns when it is read.

    `arviz.loo` takes no weights and finds nothing wrong with a narrow guide. Changing the numbers to steer it would
    falsify its other outputs, and a warning on conversion would also reach those who only want a summary.
    """
    return indexing.LazilyIndexedArray(_WarnsWhenRead(log_likelihood, Doubt("plain-loo", f"{method}: {PLAIN_LOO}")))
