"""Every numerical call into ArviZ, in the forms that work on both 0.23 and 1.x."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

MOST_RHAT, LEAST_ESS, LEAST_BFMI, LEAST_CHAINS = 1.01, 400, 0.3, 4


def arviz() -> ModuleType:
    """ArviZ, imported late because that takes a second, and without 0.23's daily notice about 1.0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def _apply(statistic: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    flat = xr.Dataset({"value": (("chain", "draw", "entry"), draws.reshape(*draws.shape[:2], -1))})
    with np.errstate(all="ignore"):  # a stuck chain gives NaN, which fails its check
        return getattr(arviz(), statistic)(flat, **options)["value"].values.reshape(draws.shape[2:])


def rhat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat of (chain, draw, ...)."""
    return _apply("rhat", draws, method="rank")


def ess(draws: np.ndarray, method: str) -> np.ndarray:
    """The `bulk`, `tail` or `mean` effective sample size of (chain, draw, ...)."""
    return _apply("ess", draws, method=method, **({"prob": (0.05, 0.95)} if method == "tail" else {}))


def sampler_diagnostics(draws: dict[str, np.ndarray], stats: dict[str, np.ndarray]) -> dict[str, Any]:
    """The worst value of each check, over every entry of every site."""
    chains, count = stats["energy"].shape
    every = np.concatenate([values.reshape(chains, count, -1) for values in draws.values()], axis=-1)
    return {
        "chains": chains,
        "draws_per_chain": count,
        "max_rhat": float(rhat(every).max()) if chains > 1 else float("nan"),
        "min_bulk_ess": float(ess(every, "bulk").min()),
        "min_tail_ess": float(ess(every, "tail").min()),
        "divergences": int(stats["diverging"].sum()),
        "min_bfmi": float(np.min(arviz().bfmi(stats["energy"]))),
    }


def failed_checks(found: dict[str, Any]) -> dict[str, str]:
    """What is wrong, by the name of the diagnostic. NaN fails."""
    checks = {
        "chains": (found["chains"] >= LEAST_CHAINS, f"{{}} chains (needs {LEAST_CHAINS})"),
        "max_rhat": (found["max_rhat"] < MOST_RHAT, f"R-hat {{:.3f}} (needs < {MOST_RHAT})"),
        "min_bulk_ess": (found["min_bulk_ess"] > LEAST_ESS, f"bulk ESS {{:.0f}} (needs > {LEAST_ESS})"),
        "min_tail_ess": (found["min_tail_ess"] > LEAST_ESS, f"tail ESS {{:.0f}} (needs > {LEAST_ESS})"),
        "divergences": (found["divergences"] == 0, "{} divergences (needs 0)"),
        "min_bfmi": (found["min_bfmi"] > LEAST_BFMI, f"BFMI {{:.2f}} (needs > {LEAST_BFMI})"),
    }
    return {name: text.format(found[name]) for name, (passed, text) in checks.items() if not passed}
