"""A study's figures: the RMSE along the track, and the outcome against each swept value."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter
from scipy.signal import find_peaks

from mrblat.comparisons.charts.of_runs import AXES, label_of
from mrblat.comparisons.reports.figures import colours, panel_grid
from mrblat.comparisons.studies.study_summary import SWEPT, varied
from mrblat.inference.core.diagnosis.distances import LEVEL

Rows = Sequence[Mapping[str, Any]]

_AT_REST_BELOW = 0.1  # of the median speed


def study_figures(plan: Mapping[str, Any], rows: Rows, pulse_rmse: np.ndarray) -> Iterator[tuple[str, Figure]]:
    figure, (axes,) = panel_grid(1, 1, 9.5, 3.8)
    first_case = rows[: len(plan["variants"])]
    draw_pulse_rmse(axes, first_case, pulse_rmse, plan)
    swept = [name for name in varied(rows, plan) if name not in varied(first_case, plan)]
    axes.set_title(", ".join([f"{plan['runs']} runs", *(f"{name} {rows[0][name]}" for name in swept)]), fontsize=11)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    yield "rmse", figure
    for name in (name for name in varied(rows, plan) if name in SWEPT):
        yield sweep_file(name), _sweep_figure(rows, name, varied(rows, plan))


def sweep_file(swept: str) -> str:
    return f"by-{swept.replace('_', '-')}"


def stops(states: np.ndarray) -> np.ndarray:
    """The pulses at which the target comes to rest."""
    speed = np.linalg.norm(np.hsplit(states, 2)[1], axis=1)
    return find_peaks(-speed, height=-_AT_REST_BELOW * np.median(speed), prominence=np.median(speed) / 2)[0]


def _plain_log_axis(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low > 4 else range(1, 10)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def draw_pulse_rmse(axes: Axes, rows: Rows, pulse_rmse: np.ndarray, plan: Mapping[str, Any]) -> None:
    names, states = [label_of(row, varied(rows, plan)) for row in rows], np.array(plan["scenario"]["states"])
    for name, curve in zip(names, pulse_rmse, strict=False):
        axes.plot(curve, color=colours(names)[name], linewidth=1.2, label=name)
    for index, pulse in enumerate(stops(states)):
        axes.axvline(pulse, color="0.3", linestyle=":", linewidth=1, label=None if index else "stop")
    if np.isfinite(pulse_rmse[: len(rows)]).any():
        _plain_log_axis(axes)
    axes.set(xlabel="pulse", ylabel="position RMSE (m)")


def _sweep_figure(rows: Rows, swept: str, every: Sequence[str]) -> Figure:
    """With every other swept value at its first."""
    for other in every:
        first = {row["method"]: row[other] for row in reversed(rows)}
        rows = [row for row in rows if other == swept or row[other] == first[row["method"]]]
    figure, panels = panel_grid(3, 3, 3.7, 3.3)
    palette = colours(dict.fromkeys(row["method"] for row in rows))
    for method, colour in palette.items():
        shown = [row for row in rows if row["method"] == method and row[swept] is not None]
        shown = shown if swept == "prior" else sorted(shown, key=lambda row: row[swept])
        place = [row[swept] for row in shown]
        for axes, key in zip(panels, ("lost_share", "rmse", "coverage"), strict=True):
            values = [row["lost"] / row["runs"] if key == "lost_share" else row[key] for row in shown]
            axes.plot(
                place, values, "o-", color=colour, markersize=3, label=method if shown and key == "rmse" else None
            )
            low, high = ([row[f"{key}_{end}"] for row in shown] for end in ("low", "high"))
            axes.fill_between(place, low, high, color=colour, alpha=0.15, linewidth=0)
            axes.set_xlabel(AXES[swept])
            axes.tick_params("x", labelrotation=20 * (swept == "prior"))
    for axes, title in ((panels[0], "runs lost"), (panels[2], "truth inside the 95% region")):
        axes.set(ylim=(-0.03, 1.03), ylabel=title)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    if any(np.isfinite(row["rmse"]) for row in rows):
        _plain_log_axis(panels[1])
    panels[1].set_ylabel("RMSE (m), with lost runs")
    panels[2].axhline(LEVEL, color="k", linestyle=":", linewidth=0.8)
    figure.suptitle(f"{rows[0]['runs']} runs at each point, with 95% intervals", fontsize=11)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure
