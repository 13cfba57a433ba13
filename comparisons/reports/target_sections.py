"""What a comparison's report shows of several targets."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrblat.comparisons.reports.figures import literal, panel_grid
from mrblat.comparisons.reports.tables import metric_table, number
from mrblat.comparisons.scoring.subject import Subject
from mrblat.comparisons.scoring.targets import CUTOFF_CELLS
from mrblat.inference.results.result import Result
from mrblat.models.support.display import Table

_COLUMNS = {
    "gospa": ("GOSPA (m)", ".3g"),
    "right_count": ("number right", ".1%"),
    "worst_delay": ("worst entry or exit (pulses off)", "d"),
    "false_targets": ("false targets", "d"),
    "rmse": ("RMSE (m)", ".3g"),
    "coverage": ("coverage", ".0%"),
}


def target_sections(metrics: Mapping[str, Any], results: Mapping[str, Result], subject: Subject) -> Iterator[tuple]:
    """Each is the fields of a `Section`."""
    caption = "Each target's mean where it more probably exists, and below that the expected number of targets."
    table, scores = None, metrics["methods"]
    if subject.targets is not None:
        table = metric_table("method", scores, _COLUMNS, False)
        caption += (
            f" The truth is dashed. GOSPA has the order 2 and a cutoff of {CUTOFF_CELLS:g} range cells, and is "
            "averaged over pulses. A range cell is the radar's resolution in range. For the RMSE and the coverage, the "
            "labels are matched once for the whole recording."
        )
    yield "Targets", caption, table, ("track", _figure(results, subject))
    crossings = next(
        (entry["diagnostics"]["crossings"] for entry in scores.values() if "crossings" in entry["diagnostics"]), ()
    )
    if rows := [
        [
            "{} and {}".format(*own["targets"]),
            str(own["pulse"]),
            number(own["crossed"], ".3f"),
            own["shown"].replace("_", " "),
        ]
        for own in crossings
    ]:
        text = (
            "After a close approach, two targets have crossed or turned back. The fits show the more probable reading."
        )
        yield "Close approaches", text, Table(["targets", "pulse", "probability of crossed", "shown"], rows)


def _figure(results: Mapping[str, Result], subject: Subject) -> Figure:
    figure, panels = panel_grid(2 * len(results), len(results), 4.4, 3.6)
    time, truth, is_range = (
        subject.time - subject.time[0],
        subject.targets,
        subject.names.scored == subject.names.targets,
    )
    for (name, result), tracks, count in zip(results.items(), panels, panels[len(results) :], strict=False):
        assert result.exists is not None
        for index, exists in enumerate(result.exists.T):
            mean = np.where(exists[:, None] > 0.5, result.target(index).mean, np.nan)
            tracks.plot(*((time, mean[:, 0]) if is_range else mean.T[:2]), linewidth=1.6)
            if exists.max() > 0.5:
                first = int(np.argmax(exists > 0.5))
                tracks.annotate(str(index), (time[first], mean[first, 0]) if is_range else tuple(mean[first, :2]))
        count.plot(time, result.exists.sum(1))
        if truth is not None:
            tracks.plot(*((time, truth[..., 0]) if is_range else (truth[..., 0], truth[..., 1])), "k--", linewidth=0.7)
            count.plot(time, np.isfinite(truth[..., 0]).sum(1), "k--", linewidth=0.7)
        labels = ("time since the first pulse (s)", "range (m)") if is_range else ("x (m)", "y (m)")
        tracks.set(title=literal(name) + " (doubtful)" * result.doubtful, xlabel=labels[0], ylabel=labels[1])
        tracks.set_aspect("auto" if is_range else "equal", "datalim")
        count.set(xlabel="time since the first pulse (s)", ylabel="targets", ylim=(-0.2, None))
        count.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
