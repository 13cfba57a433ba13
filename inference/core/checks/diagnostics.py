"""The checks and plots that ArviZ makes, in the forms that work on both 0.23 and 1.x."""

import threading
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mrblat.inference.core.checks.screening import TAILS, screen
from mrblat.inference.results.arviz_versions import MOST_PARETO_K, arviz, is_legacy, native, pareto_smoothed
from mrblat.inference.results.loo import psis_loo
from mrblat.models.support.errors import warnings_of_thread

if TYPE_CHECKING:  # a fit draws nothing, and should not wait for Matplotlib
    from matplotlib.figure import Figure

MOST_RHAT, LEAST_ESS, LEAST_BFMI, LEAST_CHAINS = 1.01, 400, 0.3, 4
_PYPLOT = threading.Lock()  # its settings and its current figure belong to the process
_WORST: dict[str, Any] = {"max_rhat": np.max, "min_bulk_ess": np.min, "min_tail_ess": np.min}


def _apply(statistic: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    flat = xr.Dataset({"value": (("chain", "draw", "entry"), draws.reshape(*draws.shape[:2], -1))})
    with np.errstate(all="ignore"):  # a stuck chain gives NaN, which fails its check
        return getattr(arviz(), statistic)(flat, **options)["value"].values.reshape(draws.shape[2:])


def rhat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat of (chain, draw, ...)."""
    return _apply("rhat", draws, method="rank")


def ess(draws: np.ndarray, method: str) -> np.ndarray:
    """The `bulk`, `tail` or `mean` effective sample size of (chain, draw, ...)."""
    return _apply("ess", draws, method=method, **({"prob": TAILS} if method == "tail" else {}))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the importance weights' upper tail. Above 0.7, reweighting cannot repair the guide."""
    if not np.isfinite(log_weights).all():
        return float("nan")
    return pareto_smoothed(log_weights)[1]


def leave_one_out(tree: xr.DataTree) -> dict[str, float]:
    """PSIS-LOO of an exact sampler's draws: the expected log predictive density, and how far to trust it."""
    (pointwise,) = tree.children["log_likelihood"].dataset.data_vars.values()
    found, _ = psis_loo(pointwise.values, None)  # its doubt becomes a count
    elpd, effective = (found.elpd_loo, found.p_loo) if is_legacy() else (found.elpd, found.p)
    unreliable = int(np.sum(np.asarray(found.pareto_k) > MOST_PARETO_K))
    return {"elpd": float(elpd), "se": float(found.se), "parameters": float(effective), "unreliable_pulses": unreliable}


def sampler_view(view: str, tree: xr.DataTree) -> "Figure":
    """ArviZ's `trace`, `rank`, `energy` or `ess` plot of a few scalar variables, detached from pyplot."""
    from matplotlib import pyplot

    az, data = arviz(), native(tree)
    size = (6.0, 3.4) if view == "energy" else (11.0, 5.5)
    layout: Any = {"figure.constrained_layout.use": True}
    with _PYPLOT, warnings_of_thread("ignore"), pyplot.ioff(), pyplot.rc_context(layout):
        if is_legacy():
            options: dict[str, Any] = {"figsize": (11.0, 9.0) if view == "trace" else size}
            options |= {"ess": {"kind": "evolution", "textsize": 9}}.get(view, {})
            figure = np.ravel(getattr(az, f"plot_{view}")(data, **options))[0].figure
        else:
            plot = getattr(az, "plot_ess_evolution" if view == "ess" else f"plot_{view}")
            options = {} if view == "energy" else {"col_wrap": 3}
            figure = plot(data, backend="matplotlib", figure_kwargs={"figsize": size}, **options).viz["figure"].item()
        pyplot.close(figure)
    return figure


def _worst(draws: np.ndarray) -> dict[str, float]:
    """ArviZ's values, of the entries that the screen finds worst or cannot judge."""
    statistics = (
        rhat if len(draws) > 1 else lambda _: np.nan,
        lambda values: ess(values, "bulk"),
        lambda values: ess(values, "tail"),
    )
    found = {}
    for (name, worst), statistic, screened in zip(_WORST.items(), statistics, screen(draws), strict=True):
        is_asked = np.isnan(screened)
        if not is_asked.all():
            is_asked |= screened == worst(screened[~is_asked])
        found[name] = float(worst(statistic(draws[..., is_asked])))
    return found


def sampler_diagnostics(draws: dict[str, np.ndarray], stats: dict[str, np.ndarray]) -> dict[str, Any]:
    """The worst value of each check, over every entry of every site. A sampler need not have Hamiltonian `stats`."""
    chains, count = draws["state"].shape[:2]
    by_site = {name: _worst(values.reshape(chains, count, -1)) for name, values in draws.items() if values.size}
    return {
        "chains": chains,
        "draws_per_chain": count,
        **{name: float(worst([site[name] for site in by_site.values()])) for name, worst in _WORST.items()},
        "by_site": by_site,
        "divergences": int(np.sum(stats["diverging"])) if "diverging" in stats else None,
        "min_bfmi": float(np.min(arviz().bfmi(np.asarray(stats["energy"])))) if "energy" in stats else None,
    }


def failed_checks(found: dict[str, Any]) -> dict[str, str]:
    """What is wrong, by the name of the diagnostic. NaN fails."""
    checks = {
        "chains": (found["chains"] >= LEAST_CHAINS, f"{{}} chains (needs {LEAST_CHAINS})"),
        "max_rhat": (found["max_rhat"] < MOST_RHAT, f"R-hat {{:.3f}} (needs < {MOST_RHAT})"),
        "min_bulk_ess": (found["min_bulk_ess"] > LEAST_ESS, f"bulk ESS {{:.0f}} (needs > {LEAST_ESS})"),
        "min_tail_ess": (found["min_tail_ess"] > LEAST_ESS, f"tail ESS {{:.0f}} (needs > {LEAST_ESS})"),
        "divergences": (not found["divergences"], "{} divergences (needs 0)"),
        "min_bfmi": (
            found["min_bfmi"] is None or found["min_bfmi"] > LEAST_BFMI,
            f"BFMI {{:.2f}} (needs > {LEAST_BFMI})",
        ),
    }
    return {name: text.format(found[name]) for name, (passed, text) in checks.items() if not passed}
