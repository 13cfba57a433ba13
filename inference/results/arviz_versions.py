"""What differs between ArviZ 0.23 and 1.x, behind one set of names."""

import functools
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from mrblat.models.support.errors import warnings_of_thread
from mrblat.models.support.packages import version_of

MOST_PARETO_K = 0.7


@functools.cache
def arviz() -> ModuleType:
    """ArviZ, imported late because that takes a second, and without 0.23's daily notice about 1.0."""
    with warnings_of_thread("ignore", FutureWarning):
        import arviz

    return arviz


def is_legacy() -> bool:
    return arviz().__version__.startswith("0.")


def statistics_packages() -> tuple[str, ...]:
    """1.x keeps its statistics in a package with a version of its own. Imports nothing."""
    return ("arviz",) if version_of("arviz").startswith("0.") else ("arviz", "arviz_stats")


def native(tree: xr.DataTree) -> Any:
    """0.23's functions refuse a DataTree."""
    return arviz().InferenceData.from_datatree(tree) if is_legacy() else tree


def pareto_smoothed(log_weights: np.ndarray, efficiency: float = 1.0) -> tuple[np.ndarray, float]:
    """Normalised log weights with their upper tail smoothed, and its shape k. k is infinite if it has no estimate."""
    unsmoothed = log_weights - np.logaddexp.reduce(log_weights)
    if np.ptp(log_weights) < 1e-6:
        return unsmoothed, -np.inf  # equal weights have no tail to fit
    with np.errstate(all="ignore"):
        if is_legacy():
            smoothed, k = arviz().psislw(log_weights.copy(), efficiency)
        else:
            from arviz_stats.base import array_stats

            try:
                smoothed, k = array_stats.psislw(-log_weights, r_eff=efficiency)  # 1.x negates its input
            except ValueError:  # too few distinct values in the tail, for which 0.23 gives an infinite k
                return unsmoothed, np.inf
    return (smoothed, float(k)) if np.isfinite(k) and not np.isnan(smoothed).any() else (unsmoothed, np.inf)


def elpd_data(
    elpd: np.ndarray,
    k: np.ndarray,
    pulses: np.ndarray,
    *,
    parameters: float,
    draws: int,
    good_k: float,
    warning: bool,
    corrected: bool,
) -> Any:
    """ArviZ's record of a LOO, from the `elpd` and Pareto `k` of each of `pulses`."""
    pointwise = xr.DataArray(elpd, {"pulse": pulses}, name="loo_i")
    shapes = xr.DataArray(k, {"pulse": pulses}, name="pareto_shape")
    ddof = 0 if is_legacy() or len(elpd) == 1 else 1  # as each version's own `loo` has it
    total, se = float(elpd.sum()), float(np.sqrt(len(elpd) * elpd.var(ddof=ddof)))
    counts = {"n_samples": draws, "n_data_points": len(elpd), "warning": warning}
    rest = {"pareto_k": shapes, "scale": "log", "good_k": good_k}
    if is_legacy():  # which reads these by position
        entries = {"elpd_loo": total, "se": se, "p_loo": parameters, **counts, "loo_i": pointwise, **rest}
        return arviz().ELPDData(data=list(entries.values()), index=list(entries))
    from arviz_stats import utils

    kind = getattr(utils, "ELPDDataLOO", None) or functools.partial(utils.ELPDData, kind="loo")  # early 1.x has one
    return kind(elpd=total, se=se, p=parameters, elpd_i=pointwise, approx_posterior=corrected, **counts, **rest)
