"""From a study's saved runs to the rows of summary.csv. Lost and diverged runs stay in every figure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import binomtest

from mrblat.comparisons.reports.tables import number
from mrblat.comparisons.scoring.metrics import is_lost
from mrblat.comparisons.studies.cases import DIAGNOSED, meanings
from mrblat.comparisons.studies.execution.records import Record
from mrblat.inference.core.diagnosis.distances import LEVEL
from mrblat.inference.message_passing.repair import REPAIRED
from mrblat.inference.radar.density import PAPER_MODEL
from mrblat.models.support.display import Table

SWEPT = ("snr_offset", "radars", "sweeps", "prior")
_BOOTSTRAPS = 1000
_OF_TARGETS: dict[str, Any] = {"gospa": np.mean, "right_count": np.mean, "worst_delay": np.max, "false_targets": np.sum}
_COLUMNS = {
    "runs": "d",
    "gospa": ".3g",
    "right_count": ".1%",
    "worst_delay": "d",
    "false_targets": "d",
    "rmse": ".3g",
    "rmse_bound": ".3g",
    "max_rmse": ".3g",
    "coverage": ".1%",
    "expected_coverage": ".1%",
    "sd_ratio": ".3f",
    "diagnosed_sd_ratio": ".3f",
    "untrusted": "d",
    "warm_seconds": ".2f",
    "lost": "d",
    "diverged": "d",
    "flagged": "d",
    "repaired": "d",
}


def summarise(runs: Record, case: Mapping[str, Any], plan: Mapping[str, Any]) -> Iterator[tuple[dict, np.ndarray]]:
    """Each variant's row, and its RMSE at each pulse."""
    count = len(runs["error"])
    # Every variant is resampled alike. Runs are independent, and pulses are not.
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _BOOTSTRAPS) / count
    reference = _reference(names := [variant["method"] for variant in plan["variants"]], runs["is_reference"])
    for index, variant in enumerate(plan["variants"]):
        record = {name: values[:, index] for name, values in runs.items()}
        with np.errstate(all="ignore"):
            figures, curve = _against_truth(record, weights, plan["range_cell"], plan.get("dimensions", 2))
            figures |= {"rmse_bound": float(np.sqrt(np.mean(record["bound"] ** 2)))} if "bound" in record else {}
            figures |= {name: pooled(record[name]).item() for name, pooled in _OF_TARGETS.items() if name in record}
            if reference is not None and reference != index:
                figures |= _against_reference(record, {name: values[:, reference] for name, values in runs.items()})
                figures |= {} if names[reference] == "nuts" else {"reference": names[reference]}
            figures |= _diagnosed(record["diagnosis"]) if "diagnosis" in record else {}
        if repaired := sum(REPAIRED in text for text in record["warnings"]):
            figures["repaired"] = repaired
        figures |= {name: float(np.median(record[name])) for name in ("warm_seconds", "gradients") if name in record}
        reads_model = variant["method"] not in plan.get("assume_paper_model", ())
        model = {"model": plan["model"] if reads_model else PAPER_MODEL} if "model" in plan else {}
        conditions: dict[str, Any] = {}
        if "prior" in case:
            swept = {"sweeps": variant["settings"].get("sweeps"), "prior": _prior_label(case["prior"], plan["cases"])}
            conditions = {name: swept.get(name, case.get(name)) for name in SWEPT}
        for name in plan.get("varied", ()):  # None stands for a method that lacks it
            value = variant["settings"].get(name)
            conditions[name] = "none" if value is None and name in variant["settings"] else value
        yield {"method": variant["method"], "runs": count} | figures | conditions | model, curve


def _reference(methods: list[str], is_reference: np.ndarray) -> int | None:
    """`nuts`, or else the first variant that is an exact sampler and passed its checks in some run."""
    if "nuts" in methods:
        return methods.index("nuts")
    return next((index for index, passed in enumerate(is_reference.T) if passed.any()), None)


def _prior_label(prior: Mapping[str, Any], cases: Sequence[Mapping[str, Any]]) -> str:
    """ζ and χ, and whatever else tells the study's priors apart."""
    shown = [key for key in prior if key in ("zeta", "chi") or any(c["prior"][key] != prior[key] for c in cases)]

    def text(values: Any) -> str:
        values = [] if values is None else np.ravel(values)
        return "/".join(f"{value:g}" for value in (values[:1] if len(set(values)) == 1 else values)) or "none"

    return " ".join(f"{key}={text(prior[key])}" for key in shown)


def _against_truth(
    record: Record, weights: np.ndarray, range_cell: float | None, dimensions: int
) -> tuple[dict[str, Any], np.ndarray]:
    squares = np.sum(record["error"][..., : record["covariance"].shape[-1]] ** 2, axis=-1)
    is_finite = np.isfinite(squares).all(1) & np.isfinite(record["covariance"]).all((1, 2, 3))
    lost, flagged = is_lost(np.sqrt(squares), range_cell or np.inf) | ~is_finite, record["warnings"] != "[]"
    squares[np.isnan(squares)] = np.inf
    covered = dict(zip(meanings(dimensions), np.mean(record["needed_level"] <= LEVEL, axis=-1).T, strict=False))
    resampled = weights @ squares
    with_intervals = {
        "rmse": (np.sqrt(squares.mean()), np.sqrt(resampled.mean(1))),
        **{
            "coverage" if meaning == "ellipse" else f"coverage_{meaning}": (share.mean(), weights @ share)
            for meaning, share in covered.items()
        },
    }
    curve = np.sqrt(squares.mean(0))
    figures: dict[str, Any] = {
        "rmse": float(with_intervals["rmse"][0]),
        "max_rmse": float(curve.max()),
        "coverage": float(with_intervals["coverage"][0]),
        "lost": int(lost.sum()),
        "diverged": int(np.sum(~is_finite)),
        "flagged": int(flagged.sum()),
        "lost_unflagged": int(np.sum(lost & ~flagged)),
        "rmse_held": float(np.sqrt(squares[~lost].sum() / squares[~lost].size)),
        "max_rmse_held": float(np.sqrt(squares[~lost].sum(0) / np.sum(~lost)).max()),
        "coverage_held": float(covered["ellipse"][~lost].sum() / np.sum(~lost)),
    }
    for name, (value, replicates) in with_intervals.items():
        low, high = np.quantile(replicates, [0.025, 0.975]) if len(lost) > 1 else (np.nan, np.nan)
        figures |= {name: float(value), f"{name}_low": float(low), f"{name}_high": float(high)}
    figures["max_rmse_low"], figures["max_rmse_high"] = interval_of_maximum(curve, np.sqrt(resampled))
    interval = binomtest(figures["lost"], len(lost)).proportion_ci()
    figures |= {"lost_share_low": float(interval.low), "lost_share_high": float(interval.high)}
    return figures, curve


def interval_of_maximum(curve: np.ndarray, replicates: np.ndarray) -> tuple[float, float]:
    """At 95%. The replicates' own maxima are biased upwards, so the lower end is that of a simultaneous band."""
    error = replicates.std(0)
    if not (error > 1e-12 * curve).all():
        return np.nan, np.nan
    reach = np.quantile(np.max((curve - replicates) / error, axis=1), 0.975)
    return max(float(np.max(curve - reach * error)), 0.0), float(np.max(curve + 1.96 * error))


def _against_reference(record: Record, exact: Record) -> dict[str, Any]:
    """Over the runs in which the reference passed its checks."""
    passed = exact["is_reference"]
    variance, exact_variance = (np.einsum("rnii->rni", part["covariance"][passed]) for part in (record, exact))
    squares = (record["error"] - exact["error"])[passed, :, : variance.shape[-1]] ** 2 / exact_variance
    return {
        "references": int(passed.sum()),
        "sd_ratio": float(np.exp(np.log(variance / exact_variance).sum() / (2 * variance.size))),
        "mean_error": float(np.sqrt(squares.sum() / squares.size)),
    }


def _diagnosed(found: np.ndarray) -> dict[str, Any]:
    """Over the runs in which the diagnosis is trusted."""
    columns = dict(zip(DIAGNOSED, found[found[:, DIAGNOSED.index("trusted")] > 0].T, strict=True))
    count = np.float64(len(columns["trusted"]))
    return {
        "expected_coverage": float(columns["coverage"].sum() / count),
        "diagnosed_sd_ratio": float(np.exp(np.log(columns["sd_ratio"]).sum() / count)),
        "diagnosed_mean_error": float(np.sqrt(np.sum(columns["mean_error"] ** 2) / count)),
        "correlation_time": float(np.median(columns["correlation_time"])) if count else np.nan,
        "untrusted": len(found) - int(count),
    }


def varied(rows: Sequence[Mapping[str, Any]], plan: Mapping[str, Any]) -> list[str]:
    names = dict.fromkeys([*plan.get("varied", ()), *SWEPT])
    return [name for name in names if len({row.get(name) for row in rows} - {None}) > 1]


def summary_table(rows: Sequence[Mapping[str, Any]], plan: Mapping[str, Any]) -> Table:
    swept, columns = varied(rows, plan), [name for name in _COLUMNS if any(name in row for row in rows)]
    return Table(
        ["method", *swept, *columns],
        [
            [
                row["method"],
                *("-" if row[name] is None else str(row[name]) for name in swept),
                *(number(row.get(name), _COLUMNS[name]) for name in columns),
            ]
            for row in rows
        ],
    )


def repair_note(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    text = (
        "In the `repaired` runs the mean field collapsed, and an exact smoother's means and sds replaced it. Those "
        "rows overstate the mean field's coverage. To measure the mean field itself, set `repair=false`."
    )
    return [text] if any("repaired" in row for row in rows) else []
