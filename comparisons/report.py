"""A comparison's figures as PNG files, and report.html, which needs no other file."""

import base64
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure

from mrblat.comparisons import figures
from mrblat.comparisons.conditions import Conditions
from mrblat.comparisons.output import write_figure
from mrblat.comparisons.tables import Table, metric_table, number
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.models.files import write_text

_COLUMNS = {
    "rmse": ("RMSE (m)", ".3g"),
    "max_error": ("worst (m)", ".3g"),
    "velocity_rmse": ("velocity RMSE (m/s)", ".3g"),
    "nees": ("NEES", ".3g"),
    "log_score": ("log score", ".3g"),
    "coverage": ("coverage", ".0%"),
    "coverage_x": ("x", ".0%"),
    "coverage_y": ("y", ".0%"),
    "coverage_band": ("band", ".0%"),
    "sd_ratio": ("sd ratio", ".3f"),
    "sd_ratio_x": ("sd ratio x", ".3f"),
    "sd_ratio_y": ("sd ratio y", ".3f"),
    "sd_ratio_vx": ("vx", ".3f"),
    "sd_ratio_vy": ("vy", ".3f"),
    "mean_error": ("mean error (sd)", ".3f"),
    "kl": ("KL (nat)", ".3g"),
    "wasserstein": ("W2 (m)", ".3g"),
    "lag_correlation": ("lag-1 correlation", ".3f"),
    "pulses": ("pulses", "d"),
    "seconds": ("seconds", ".1f"),
}
# Figures that a comparison may lack. A stale one from an earlier run would contradict the report.
_OPTIONAL_FIGURES = ("errors", "sd-ratio")


class Exhibit(NamedTuple):
    """A heading and its explanation, with a table, a figure or both."""

    heading: str
    caption: str
    table: Table | None = None
    figure: tuple[str, Figure] | None = None
    folded: bool = False


def _table(first: str, scores: Mapping[str, Any], keys: str, errors: bool = False) -> Table:
    return metric_table(first, scores, {key: _COLUMNS[key] for key in keys.split()}, errors)


def summary_table(metrics: Mapping[str, Any]) -> Table:
    scores = metrics["methods"]
    table = _table("method", scores, "rmse coverage sd_ratio_x sd_ratio_y mean_error seconds")
    for row, (name, entry) in zip(table.rows, scores.items(), strict=True):
        row.append("reference" if name == metrics["reference"] else "DOUBTFUL" if entry["doubtful"] else "passed")
    table.header.append("checks")
    return table


def write_report(
    directory: Path,
    metrics: Mapping[str, Any],
    results: Mapping[str, Result],
    truth: np.ndarray | None,
    conditions: Conditions,
    problem: Problem,
) -> None:
    exhibits, images = list(_exhibits(metrics, results, truth, conditions, problem)), {}
    for name, figure in (exhibit.figure for exhibit in exhibits if exhibit.figure):
        write_figure(directory / f"{name}.png", figure)
        images[name] = base64.b64encode((directory / f"{name}.png").read_bytes()).decode()
    for name in set(_OPTIONAL_FIGURES) - set(images):
        (directory / f"{name}.png").unlink(missing_ok=True)
    source = files("mrblat.comparisons").joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    page = template.render(metrics=metrics, results=results, exhibits=exhibits, images=images)
    write_text(directory / "report.html", page)


def _exhibits(
    metrics: Mapping[str, Any],
    results: Mapping[str, Result],
    truth: np.ndarray | None,
    conditions: Conditions,
    problem: Problem,
) -> Iterator[Exhibit]:
    scores, reference = metrics["methods"], results.get(metrics["reference"])
    yield Exhibit(
        "Summary",
        "Coverage is the share of pulses whose 95% ellipse holds the true position. The sd ratio is the method's "
        "posterior sd over NUTS's, as a geometric mean over pulses. Seconds include any compilation.",
        summary_table(metrics),
    )
    yield Exhibit(
        "Track",
        "The SNR is measured from the echoes along the track, and extended by the radar equation.",
        figure=("track", figures.track_figure(results, truth, conditions)),
    )
    if truth is not None or reference is not None:
        centre = (truth, "the truth") if truth is not None else (results[metrics["reference"]].mean, "NUTS's mean")
        yield Exhibit(
            "Errors",
            f"Against {centre[1]}. Each panel has its own scale.",
            figure=("errors", figures.error_figure(results, *centre)),
        )
    if reference is not None and len(results) > 1:
        yield Exhibit(
            "Against the exact posterior",
            "Mean error is the RMS of x and y in NUTS's sds. KL(method ‖ NUTS) and the Wasserstein distance are "
            "between each pulse's position Gaussians, averaged. ± is the Monte Carlo error of the draws.",
            _table(
                "method",
                scores,
                "sd_ratio_x sd_ratio_y sd_ratio_vx sd_ratio_vy mean_error kl wasserstein lag_correlation",
                True,
            ),
            ("sd-ratio", figures.sd_ratio_figure(scores, conditions)),
        )
    if truth is not None:
        yield Exhibit(
            "Against the truth",
            "A calibrated NEES is 2, and a higher log score is better. Coverage at 95% is given for the ellipse, "
            "each axis, and the band (the union of all ellipses). Errors are correlated along a track, so one run "
            "measures coverage only roughly, and on a fixed track even the exact posterior need not reach 95%.",
            _table(
                "method",
                scores,
                "rmse max_error velocity_rmse nees log_score coverage coverage_x coverage_y coverage_band",
                True,
            ),
        )
    by_group = {f"{name}: {group}": values for name in scores for group, values in scores[name]["groups"].items()}
    yield Exhibit(
        "By SNR and manoeuvre",
        "SNR is that of one channel of the weakest radar. A stop is under 90% of the median speed, and a turn "
        "is over 3° a second.",
        _table("method: pulses", by_group, "pulses rmse nees coverage sd_ratio_x sd_ratio_y mean_error kl"),
        folded=True,
    )
    yield Exhibit(
        "Process noise",
        "The median and 90% interval of each component's acceleration sd, 1/√Λ, in m/s².",
        _process_noise_table(scores),
    )
    if "nuts" in results:
        found = results["nuts"].diagnostics
        yield Exhibit(
            "NUTS's checks",
            "The worst value over every latent variable. The chains start dispersed around one track. They are "
            "checked for a stronger echo elsewhere, but not for a rival track of similar strength.",
            Table(
                ["check", "found", "needs"],
                [
                    ["chains", str(found["chains"]), "at least 4"],
                    ["R-hat", number(found["max_rhat"], ".4f"), "< 1.01"],
                    ["bulk ESS", number(found["min_bulk_ess"], ".0f"), "> 400"],
                    ["tail ESS", number(found["min_tail_ess"], ".0f"), "> 400"],
                    ["divergences", str(found["divergences"]), "0"],
                    ["BFMI", number(found["min_bfmi"], ".2f"), "> 0.3"],
                ],
            ),
        )


def _process_noise_table(scores: Mapping[str, Any]) -> Table:
    rows = [
        [name, *(f"{number(part['50%'])} ({number(part['5%'])} to {number(part['95%'])})" for part in noise.values())]
        for name, entry in scores.items()
        if (noise := entry["process_noise_sd"])
    ]
    return Table(["method", "x", "y", "vx", "vy"], rows)
