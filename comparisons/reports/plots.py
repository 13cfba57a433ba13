"""Public plots, each on one Matplotlib axes that the caller may supply."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import norm

from mrblat.comparisons.reports.figures import MOST_ELLIPSES, colours, draw_ellipses
from mrblat.comparisons.scoring.metrics import LEVEL
from mrblat.inference.result import Result
from mrblat.models.kinematics import COMPONENTS
from mrblat.models.signals.recording import Recording
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError

Results = Result | Mapping[str, Result]


def plot_track(results: Results, recording: Recording | None = None, *, ax: Axes | None = None) -> Axes:
    """Mean tracks with 95% ellipses, in the recording's frame. `recording` adds its radars and any truth."""
    check_arguments(plot_track, locals())
    series, ax = _series(results), _axes(ax)
    for label, result, colour in series:
        ax.plot(*result.mean[:, :2].T, color=colour, linewidth=1, label=label)
        shown = slice(None, None, 1 + len(result.mean) // MOST_ELLIPSES)
        draw_ellipses(ax, result, shown, colour)
        corners = np.concatenate([result.mean[shown, :2] + side * 2.5 * result.sd[shown, :2] for side in (-1, 1)])
        ax.update_datalim(corners[np.isfinite(corners).all(1)])
    if recording is not None:
        if (truth := recording.known_truth) is not None:
            ax.plot(*truth[:, :2].T, "k--", linewidth=0.8, label="truth")
        ax.plot(*recording.radar_position.T, "o", color="gold", markeredgecolor="k", label="radars")
    shared = any(len(group.get_siblings(ax)) > 1 for group in (ax.get_shared_x_axes(), ax.get_shared_y_axes()))
    ax.set_aspect("equal", "box" if shared else "datalim")  # Matplotlib cannot widen limits that are shared
    ax.autoscale_view()
    return _labelled(ax, "x (m)", "y (m)")


def plot_error(results: Results, recording: Recording, component: str = "x", *, ax: Axes | None = None) -> Axes:
    """Mean minus truth (line), and each method's own 95% band about zero, in the recording's frame and clock."""
    check_arguments(plot_error, locals())
    series, (index, unit) = _series(results), _component(component)
    if recording.truth is None or np.isnan(recording.truth[:, index]).all():
        raise InputError(f"The recording has no `truth` for {component}, so there is no error to plot. Use plot_sd.")
    if not all(np.array_equal(result.time, recording.time) for _, result, _ in series):
        raise InputError("A result's times differ from the recording's. Give the recording that was fitted.")
    ax = _axes(ax)
    for label, result, colour in series:
        half_width = norm.ppf((1 + LEVEL) / 2) * result.sd[:, index]
        ax.fill_between(result.time, -half_width, half_width, color=colour, alpha=0.2, linewidth=0)
        ax.plot(result.time, result.mean[:, index] - recording.truth[:, index], color=colour, linewidth=1, label=label)
    return _labelled(ax, "time (s)", f"{component} error ({unit})")


def plot_sd(results: Results, component: str = "x", *, ax: Axes | None = None) -> Axes:
    """Each method's posterior sd of `x`, `y`, `vx` or `vy`, in the recording's frame and clock."""
    check_arguments(plot_sd, locals())
    series, (index, unit), ax = _series(results), _component(component), _axes(ax)
    for label, result, colour in series:
        ax.plot(result.time, result.sd[:, index], color=colour, linewidth=1.2, label=label)
        ax.update_datalim([(result.time[0], 0)])
    ax.autoscale_view()
    return _labelled(ax, "time (s)", f"sd of {component} ({unit})")


def _series(results: Results) -> list[tuple[str, Result, Any]]:
    """The label, result and colour of each line."""
    named = {results.method: results} if isinstance(results, Result) else results
    if not isinstance(named, Mapping) or not named or not all(isinstance(own, Result) for own in named.values()):
        raise InputError("Give a Result, or a dict of them by name, such as a comparison's `results`.")

    def label(name: str, result: Result) -> str:
        # Matplotlib reads dollar signs as maths, and leaves a label that begins with _ out of the legend.
        text = str(name).replace("$", r"\$") + (" (doubtful)" if result.doubtful else "")
        return f" {text}" if text.startswith("_") else text or "result"

    palette = colours(named)
    return [(label(name, result), result, palette[name]) for name, result in named.items()]


def _component(name: str) -> tuple[int, str]:
    if name not in COMPONENTS:
        raise InputError(f"`component` is {name!r}. Give one of {', '.join(COMPONENTS)}.")
    return COMPONENTS.index(name), "m/s" if name.startswith("v") else "m"


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # a notebook shows only pyplot's figures, and importing it chooses a backend

    return pyplot.subplots(layout="constrained")[1]


def _labelled(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.legend(frameon=False)
    return ax
