"""The figures of one comparison. They use no global Matplotlib state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from scipy.stats import chi2, norm

from mrblat.comparisons.scoring.conditions import Conditions
from mrblat.comparisons.scoring.scores import SD_TOLERANCE
from mrblat.comparisons.scoring.subject import Subject
from mrblat.comparisons.scoring.truth import in_space
from mrblat.inference.core.diagnosis.distances import LEVEL
from mrblat.inference.results.result import Result
from mrblat.models.chain import StateNames
from mrblat.models.terms.kinematics import TRACK

MOST_ELLIPSES, MOST_COMPONENTS = 60, 6
_FIXED_COLOURS = {"nuts": "#0072b2", "mrblat": "#d55e00", "structured": "#009e73", "kalman": "#8c8c8c"}
_OTHER_COLOURS = [
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#6a3d9a",
    "#8b4513",
    "#b2b200",
    "#e31a1c",
    *colormaps["tab20b"](range(0, 20, 2)),
]


def colours(names: Iterable[str]) -> dict[str, Any]:
    names = list(names)
    others = [name for name in names if name not in _FIXED_COLOURS]
    return {
        name: _FIXED_COLOURS.get(name) or _OTHER_COLOURS[others.index(name) % len(_OTHER_COLOURS)] for name in names
    }


def panel_grid(count: int, most_columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = -(-count // columns)
    figure = Figure((width * columns, height * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def literal(text: str) -> str:
    """Matplotlib reads dollar signs as maths."""
    return text.replace("$", r"\$")


def time_axis(time: np.ndarray, names: StateNames) -> tuple[np.ndarray, str]:
    """The values and the label."""
    if names.step == TRACK.step:
        return time - time[0], "time since the first pulse (s)"
    return time, "step" if np.array_equal(time, np.arange(len(time))) else "time"


def _title(result: Result) -> str:
    return f"{result.method} (doubtful)" if result.doubtful else result.method


def _limits(points: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a square around `points`."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    half = (0.5 + margin) * max((high - low).max(), 1e-9)
    return (low + high) / 2 - half, (low + high) / 2 + half


def draw_ellipses(axes: Axes, result: Result, pulses: Any, colour: Any) -> None:
    finite = np.isfinite(result.covariance[pulses]).all((1, 2))
    variances, directions = np.linalg.eigh(result.covariance[pulses][finite, :2, :2])
    widths = 2 * np.sqrt(chi2.ppf(LEVEL, 2) * np.maximum(variances, 0))
    angles = np.rad2deg(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    ellipses = EllipseCollection(
        widths[:, 0],
        widths[:, 1],
        angles,
        units="xy",
        offsets=result.mean[pulses][finite, :2],
        offset_transform=axes.transData,
    )
    ellipses.set(facecolor=(colour, 0.08), edgecolor=colour, linewidth=0.7)
    axes.add_collection(ellipses, autolim=False)


def _frame(axes: Axes, low: np.ndarray, high: np.ndarray, title: str) -> None:
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x (m)", ylabel="y (m)")
    axes.set_title(title, fontsize=10)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.xaxis.set_major_locator(MaxNLocator(4))


def track_figure(results: Mapping[str, Result], truth: np.ndarray | None, conditions: Conditions) -> Figure:
    """From above: the whole scene, then a close-up of each method where the echo is weakest."""
    figure, (scene, *close_ups) = panel_grid(len(results) + 1, 2 if len(results) == 3 else 3, 4.8, 4.6)
    track, palette = conditions.track[:, :2], colours(results)
    radars, along = conditions.radar_position[:, :2], conditions.snr(conditions.position)
    low, high = _limits(np.r_[track, radars], 0.1)
    if np.isfinite(along).all():
        x, y = np.meshgrid(*np.linspace(low, high, 200).T)
        snr = conditions.snr(np.stack([x, y, np.full_like(x, np.median(in_space(conditions.position)[:, 2]))], -1))
        levels = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(along.min() - 3, along.max() + 6)
        contours = scene.contour(x, y, snr, levels, colors="0.6", linewidths=0.6, linestyles="dotted")
        scene.clabel(contours, fmt="%g dB", fontsize=8, colors="0.3")
    scene.plot(*radars.T, "o", color="gold", markeredgecolor="k", label="radars")
    scene.quiver(*radars.T, *conditions.facing.T, scale=16, width=0.004)
    _frame(scene, low, high, "95% ellipses; SNR of one channel of the weakest radar")

    weakest = int(np.argmin(along))
    nearby = slice(max(weakest - 10, 0), weakest + 11)

    def reach(shown: Iterable[Result]) -> tuple[np.ndarray, np.ndarray]:
        corners = [r.mean[nearby, :2] + side * 2.5 * r.sd[nearby, :2] for r in shown for side in (-1, 1)]
        points = np.concatenate([track[nearby], *corners])
        return _limits(points[np.isfinite(points).all(1)], 0.04)

    trusted = [result for result in results.values() if not result.doubtful]
    for axes, (name, result) in zip(close_ups, results.items(), strict=True):
        scene.plot(*result.mean[:, :2].T, color=palette[name], linewidth=1, label=name)
        draw_ellipses(scene, result, slice(None, None, 1 + len(track) // MOST_ELLIPSES), palette[name])
        axes.plot(*result.mean[nearby, :2].T, ".-", color=palette[name], linewidth=1, markersize=3)
        draw_ellipses(axes, result, nearby, palette[name])
        if truth is not None:
            axes.plot(*truth[nearby, :2].T, "k+", markersize=5)
        limits = reach([result] if result.doubtful else trusted)
        _frame(axes, *limits, f"{_title(result)}, around pulse {weakest} ({along[weakest]:.1f} dB)")
    if truth is not None:
        scene.plot(*truth[:, :2].T, "k--", linewidth=0.8, label="truth (+)")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def state_figure(results: Mapping[str, Result], subject: Subject, shown: Sequence[int]) -> Figure:
    """The mean and 95% band of the components `shown`, for each method that has them, with any truth."""
    figure, panels = panel_grid(len(shown), 1, 9.5, 2.6)
    time, label = time_axis(subject.time, subject.names)
    for index, axes in zip(shown, panels, strict=True):
        for name, result in results.items():
            if index < result.mean.shape[1]:
                mean, half_width = result.mean[:, index], norm.ppf((1 + LEVEL) / 2) * result.sd[:, index]
                style = {"color": colours(results)[name], "label": _title(result) if axes is panels[0] else None}
                axes.plot(time, mean, linewidth=1.2, **style)
                axes.plot(time, np.c_[mean - half_width, mean + half_width], ":", color=style["color"], linewidth=1)
        if subject.truth is not None and index < subject.truth.shape[1]:
            axes.plot(time, subject.truth[:, index], "k--", linewidth=0.8, label="truth" if axes is panels[0] else None)
        axes.set_ylabel(literal(subject.names.label(index)))
    panels[-1].set_xlabel(label)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def error_figure(results: Mapping[str, Result], subject: Subject, centre: np.ndarray, centre_name: str) -> Figure:
    """Each method's error, inside its own 95% band about zero."""
    names, (time, label) = subject.names, time_axis(subject.time, subject.names)
    columns = min(names.scored, MOST_COMPONENTS // 2)
    figure, panels = panel_grid(columns * len(results), columns, 10.4 / columns, 1.9)
    for row, (name, result) in enumerate(results.items()):
        for index, axes in enumerate(panels[columns * row : columns * (row + 1)]):
            half_width = norm.ppf((1 + LEVEL) / 2) * result.sd[:, index]
            axes.fill_between(time, -half_width, half_width, color=colours(results)[name], alpha=0.3, linewidth=0)
            axes.plot(time, result.mean[:, index] - centre[:, index], color="k", linewidth=0.8)
            axes.set_ylabel(literal(f"error of {names.label(index)}"))
            axes.set_title(_title(result), fontsize=10, loc="left")
    figure.suptitle(f"Mean minus {centre_name} (line), and the method's own 95% band", fontsize=11)
    figure.supxlabel(label, fontsize=10)
    return figure


def ratio_axis(axes: Axes) -> None:
    """A logarithmic y axis with plain labels, and the band that counts as agreement."""
    axes.axhspan(1 - SD_TOLERANCE, 1 + SD_TOLERANCE, color="0.88", linewidth=0, zorder=0)
    axes.set_yscale("log", base=2)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.5), max(high, 2))
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def sd_ratio_figure(scores: Mapping[str, Mapping[str, Any]], subject: Subject) -> Figure:
    shown, snr = subject.names.components[: min(subject.names.scored, MOST_COMPONENTS)], subject.snr
    heights = [3.0] * len(shown) + [1.3] * (snr is not None)
    figure = Figure((9.5, 0.75 * sum(heights) + 1), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    time, label = time_axis(subject.time, subject.names)
    for component, axes in zip(shown, panels, strict=False):
        for name, entry in scores.items():
            if (ratio := entry["per_pulse"].get(f"sd_ratio_{component}")) is not None:
                style = {"color": colours(scores)[name], "label": name if axes is panels[0] else None}
                axes.plot(time, np.array(ratio, float), linewidth=1.2, **style)
        ratio_axis(axes)
        axes.set_ylabel(literal(f"sd of {component} ÷ the posterior's"))
    if snr is not None:
        panels[-1].plot(time, snr, color="k", linewidth=1)
        panels[-1].set_ylabel("SNR (dB)")
    if (stop := subject.groups.get("stop")) is not None:
        shade: dict[str, Any] = {"color": "gold", "alpha": 0.3, "linewidth": 0, "label": "stop"}
        panels[-1].fill_between(time, 0, 1, where=stop, transform=panels[-1].get_xaxis_transform(), **shade)
    panels[-1].set_xlabel(label)
    panels[0].set_title(f"Below 1 is overconfident. The grey band is ±{SD_TOLERANCE:.0%}", fontsize=11)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure
