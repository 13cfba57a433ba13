"""Charts of many runs: coverage, ranks, and an outcome against a swept value. Bands come from the runs' spread."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mrblat.comparisons.charts.chart import Chart, Curve
from mrblat.comparisons.scoring.metrics import COVERAGE_LEVELS
from mrblat.comparisons.scoring.rank_test import POINTS, ecdf_band, rank_test
from mrblat.inference.core.diagnosis.distances import LEVEL

Rows = Sequence[Mapping[str, Any]]

AXES = {
    "snr_offset": "SNR offset (dB)",
    "radars": "radars",
    "sweeps": "sweeps for each pulse",
    "prior": "prior",
    "block": "steps in a block",
}
# By column: its label and scale, and the value of an exact method.
OUTCOMES: dict[str, tuple[str, str, float | None]] = {
    "coverage": ("95% regions cover", "percent", LEVEL),
    "expected_coverage": ("expected coverage", "percent", LEVEL),
    "sd_ratio": ("sd ratio", "linear", 1),
    "diagnosed_sd_ratio": ("sd ratio, diagnosed", "linear", 1),
    "rmse": ("RMSE", "log", None),
    "warm_seconds": ("seconds a fit", "from-zero", None),
    "gradients": ("gradients a fit", "from-zero", None),
}


def label_of(row: Mapping[str, Any], swept: Sequence[str]) -> str:
    return ", ".join([row["method"], *(f"{name}={row[name]}" for name in swept if row.get(name) is not None)])


def coverage_chart(needed: Mapping[str, np.ndarray]) -> Chart:
    """From the lowest level (run, step) at which each method's region holds the truth."""
    curves = []
    for label, levels in needed.items():
        shares = np.mean(levels[..., None] <= COVERAGE_LEVELS, axis=1)
        weights = np.random.default_rng(0).multinomial(len(shares), np.full(len(shares), 1 / len(shares)), 1000)
        band = np.quantile(weights @ shares / len(shares), [0.025, 0.975], axis=0) if len(shares) > 1 else ()
        curves.append(Curve(label, COVERAGE_LEVELS, shares.mean(0), *band))
    return Chart("nominal coverage", "actual coverage", curves, Curve("exact", [0, 1], [0, 1]), ("percent", "percent"))


def ranks_chart(ranks: Mapping[str, np.ndarray], quantity: str, false_rejection_rate: float) -> Chart:
    """From the truth's rank in each run. A method that has no draws of the quantity has negative ones."""
    low, high = ecdf_band(len(next(iter(ranks.values()))), false_rejection_rate)
    curves = [Curve(label, POINTS, rank_test(rank).ecdf - POINTS) for label, rank in ranks.items() if rank.min() >= 0]
    uniform = Curve("uniform", POINTS, 0 * POINTS, low - POINTS, high - POINTS)
    return Chart(f"rank of the true {quantity}", "ECDF − uniform", curves, uniform, ("percent", "linear"))


def sweep_chart(rows: Rows, swept: str, others: Sequence[str], outcome: str) -> Chart:
    """A curve for each method and each combination of the `others` that are swept. One without `swept` is level."""
    places = list(dict.fromkeys(row[swept] for row in rows if row.get(swept) is not None))
    is_numeric = all(isinstance(place, int | float) and not isinstance(place, bool) for place in places)
    places = sorted(places) if is_numeric else places
    groups: dict[str, dict[Any, Mapping[str, Any]]] = {}
    for row in (row for row in rows if outcome in row):
        covered = places if row.get(swept) is None else [row[swept]]
        groups.setdefault(label_of(row, others), {}).update(dict.fromkeys(covered, row))

    def curve(label: str, by_place: Mapping[Any, Mapping[str, Any]]) -> Curve:
        ordered = [by_place[place] for place in places if place in by_place]
        keys = [key for key in (outcome, f"{outcome}_low", f"{outcome}_high") if key in ordered[0]]
        x = [place if is_numeric else str(place) for place in places if place in by_place]
        return Curve(label, x, *(np.array([row[key] for row in ordered], float) for key in keys))

    (y_label, scale, exact), curves = OUTCOMES[outcome], [curve(*group) for group in groups.items()]
    ticks = places if is_numeric else list(map(str, places))
    x_scale = "log" if is_numeric and 0 < 8 * places[0] <= places[-1] else "linear"
    ideal = None if exact is None else Curve("exact", ticks, [exact] * len(ticks))
    return Chart(AXES.get(swept, swept), y_label, curves, ideal, (x_scale, scale), True)
