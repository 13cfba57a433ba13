"""Curves on one pair of axes. They set no font and no title, and differ in grey as well as in colour."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter
from numpy.typing import ArrayLike

from mrblat.comparisons.reports.figures import literal
from mrblat.comparisons.reports.output import write_csv
from mrblat.models.support.files import atomic_path

_COLUMN, _PANEL_HEIGHT, _LEGEND_ROW = 3.4, 2.0, 0.2  # inches
_PANELS_A_COLUMN, _MOST_PANELS = 4, 16
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)))
_MARKERS = "os^Dv<>"
_LETTERS_A_COLUMN = 36  # of a legend's labels


class Curve(NamedTuple):
    label: str
    x: ArrayLike
    y: ArrayLike
    low: ArrayLike | None = None
    """With `high`, its Monte Carlo band."""
    high: ArrayLike | None = None


class Chart(NamedTuple):
    x_label: str
    y_label: str
    curves: list[Curve]
    ideal: Curve | None = None
    """What an exact method would give, in grey."""
    scales: tuple[str, str] = ("linear", "linear")
    """Each is `linear`, `from-zero`, `log` or `percent`."""
    has_markers: bool = False

    def draw(self, ax: Axes, shared_labels: Sequence[str] = ()) -> Axes:
        """Panels that share a legend style each curve by its place among `shared_labels`, and draw no legend."""
        if (ideal := self.ideal) is not None:
            ax.plot(ideal.x, ideal.y, color="0.55", linewidth=0.7, linestyle="-", marker="", zorder=1)
            _band(ax, ideal, "0.55")
        cycle = mpl.rcParams["axes.prop_cycle"]
        for place, curve in enumerate(self.curves):
            place = shared_labels.index(curve.label) if shared_labels else place
            style: dict[str, Any] = {} if "linestyle" in cycle.keys else {"linestyle": _DASHES[place % len(_DASHES)]}
            if self.has_markers and "marker" not in cycle.keys:
                style |= {
                    "marker": _MARKERS[place % len(_MARKERS)],
                    "markersize": 0.6 * mpl.rcParams["lines.markersize"],
                }
            style |= list(cycle)[place % len(cycle)] if shared_labels else {}
            label = literal(curve.label)  # Matplotlib leaves one that begins with _ out of the legend
            (line,) = ax.plot(curve.x, curve.y, label=f" {label}" if label.startswith("_") else label, **style)
            _band(ax, curve, line.get_color())
        ax.set(xlabel=literal(self.x_label), ylabel=literal(self.y_label))
        for name, scale in zip("xy", self.scales, strict=True):
            _set_scale(ax, name, scale)
        if not shared_labels:
            ax.legend(frameon=False)
        return ax

    def rows(self) -> Iterator[dict[str, Any]]:
        for curve in filter(None, (*self.curves, self.ideal)):
            columns = np.broadcast_arrays(*(np.nan if part is None else part for part in curve[1:]))  # type: ignore[arg-type]
            for point in zip(*(column.tolist() for column in columns), strict=True):
                labels = {"quantity": self.y_label, "against": self.x_label, "curve": curve.label}
                numbers = dict(zip(Curve._fields[1:], point, strict=True))
                yield labels | {name: None if value != value else value for name, value in numbers.items()}


def _band(ax: Axes, curve: Any, colour: Any) -> None:
    if curve.low is not None:
        ax.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=0.2, linewidth=0)


def _set_scale(ax: Axes, name: str, scale: str) -> None:
    axis = getattr(ax, f"{name}axis")
    if scale == "percent":
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    elif scale == "from-zero":
        ax.set(**{f"{name}lim": (0, 1.1 * max(axis.get_data_interval()[1], 0) or 1)})
    elif scale == "log" and 0 < axis.get_minpos() < np.inf:
        ax.set(**{f"{name}scale": "log"})
        low, high = axis.get_view_interval()
        if high < 4 * low:  # such a span may hold no round number
            ax.set(**{f"{name}scale": "linear"})
            return
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def chart_files(names: Iterable[str]) -> list[str]:
    return [name + suffix for name in names for suffix in (".pdf", ".csv")]


def write_charts(directory: Path, name: str, charts: Sequence[Chart]) -> None:
    """NAME.pdf, with a panel for each chart, and NAME.csv. Up to four panels are one column of a journal wide."""
    if not (charts := [chart for chart in charts if chart.curves]):
        return
    write_csv(directory / f"{name}.csv", [row for chart in charts for row in chart.rows()])
    shown = charts[:_MOST_PANELS]
    labels = list(dict.fromkeys(curve.label for chart in shown for curve in chart.curves))
    columns = -(-len(shown) // _PANELS_A_COLUMN)
    rows, entries = -(-len(shown) // columns), max(columns * _LETTERS_A_COLUMN // (6 + max(map(len, labels))), 1)
    height = _PANEL_HEIGHT * rows + 0.3 + _LEGEND_ROW * -(-len(labels) // entries)
    figure = Figure((_COLUMN * columns, height), layout="constrained")
    panels = [chart.draw(figure.add_subplot(rows, columns, 1 + index), labels) for index, chart in enumerate(shown)]
    lines = {line.get_label(): line for ax in panels for line in ax.get_legend_handles_labels()[0]}
    figure.legend(handles=list(lines.values()), loc="outside upper center", ncols=entries, frameon=False)
    with atomic_path(directory / f"{name}.pdf") as scratch:
        figure.savefig(scratch, format="pdf", metadata={"Creator": "mrblat", "CreationDate": None})
