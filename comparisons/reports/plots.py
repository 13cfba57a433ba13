"""Public plots, each on one Matplotlib axes that the caller may supply."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import norm

from mrblat.comparisons.reports.figures import MOST_ELLIPSES, colours, draw_ellipses, literal, time_axis
from mrblat.comparisons.scoring.truth import true_states
from mrblat.inference.core.diagnosis.distances import LEVEL
from mrblat.inference.results.result import Result
from mrblat.models.signals.recording import Recording
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.terms.kinematics import TRACK

Results = Result | Mapping[str, Result]


def plot_track(results: Results, recording: Recording | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the mean tracks with their 95% ellipses, in the recording's frame.

    A track in three dimensions is seen from above.

    Args:
        results: one result, or a dict of them by label.
        recording: the data, to add its radars and any truth.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_track, locals())
    series = _series(results)
    if any(result.names.step != TRACK.step or result.names.scored < 2 for _, result, _ in series):
        raise InputError("These results are not of a track in the plane. Use plot_state.")
    ax = given_or_new(ax)
    for label, result, colour in series:
        ax.plot(*result.mean[:, :2].T, color=colour, linewidth=1, label=label)
        shown = slice(None, None, 1 + len(result.mean) // MOST_ELLIPSES)
        draw_ellipses(ax, result, shown, colour)
        corners = np.concatenate([result.mean[shown, :2] + side * 2.5 * result.sd[shown, :2] for side in (-1, 1)])
        ax.update_datalim(corners[np.isfinite(corners).all(1)])
    if recording is not None:
        if (truth := recording.known_truth) is not None:
            ax.plot(*truth[:, :2].T, "k--", linewidth=0.8, label="truth")
        ax.plot(*recording.radar_position[:, :2].T, "o", color="gold", markeredgecolor="k", label="radars")
    shared = any(len(group.get_siblings(ax)) > 1 for group in (ax.get_shared_x_axes(), ax.get_shared_y_axes()))
    ax.set_aspect("equal", "box" if shared else "datalim")  # Matplotlib cannot widen limits that are shared
    ax.autoscale_view()
    return _labelled(ax, "x (m)", "y (m)")


def plot_error(results: Results, recording: Recording, component: str = "x", *, ax: Axes | None = None) -> Axes:
    """Plot the mean's error against time, with each method's own 95% band about zero.

    Args:
        results: one result, or a dict of them by label.
        recording: the data that were fitted, with a `truth`.
        component: the name of a position or a velocity, such as `x` or `vx`.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_error, locals())
    series = _series(results)
    indices, what, clock = _component(component, series)
    truths = [_true_values(recording, result, index) for (_, result, _), index in zip(series, indices, strict=True)]
    if any(np.isnan(truth).all() for truth in truths):
        raise InputError(f"The recording has no `truth` for {component}, so there is no error to plot. Use plot_sd.")
    if not all(np.array_equal(result.time, recording.time) for _, result, _ in series):
        raise InputError("A result's times differ from the recording's. Give the recording that was fitted.")
    ax = given_or_new(ax)
    for (label, result, colour), index, truth in zip(series, indices, truths, strict=True):
        half_width = norm.ppf((1 + LEVEL) / 2) * result.sd[:, index]
        ax.fill_between(result.time, -half_width, half_width, color=colour, alpha=0.2, linewidth=0)
        ax.plot(result.time, result.mean[:, index] - truth, color=colour, linewidth=1, label=label)
    return _labelled(ax, clock, what.replace(component, f"{component} error", 1))


def plot_state(results: Results, component: str = "x", *, ax: Axes | None = None) -> Axes:
    """Plot one component's mean and 95% band against time.

    Args:
        results: one result, or a dict of them by label.
        component: its name. For a state that has no `x`, that stands for the first component.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_state, locals())
    series = _series(results)
    (indices, what, clock), ax = _component(component, series), given_or_new(ax)
    for (label, result, colour), index in zip(series, indices, strict=True):
        mean, half_width = result.mean[:, index], norm.ppf((1 + LEVEL) / 2) * result.sd[:, index]
        ax.fill_between(result.time, mean - half_width, mean + half_width, color=colour, alpha=0.2, linewidth=0)
        ax.plot(result.time, mean, color=colour, linewidth=1, label=label)
    return _labelled(ax, clock, what)


def plot_sd(results: Results, component: str = "x", *, ax: Axes | None = None) -> Axes:
    """Plot one component's posterior sd against time.

    Args:
        results: one result, or a dict of them by label.
        component: its name. For a state that has no `x`, that stands for the first component.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_sd, locals())
    series = _series(results)
    (indices, what, clock), ax = _component(component, series), given_or_new(ax)
    for (label, result, colour), index in zip(series, indices, strict=True):
        ax.plot(result.time, result.sd[:, index], color=colour, linewidth=1.2, label=label)
        ax.update_datalim([(result.time[0], 0)])
    ax.autoscale_view()
    return _labelled(ax, clock, f"sd of {what}")


def _series(results: Results) -> list[tuple[str, Result, Any]]:
    """The label, result and colour of each line."""
    named = {results.method: results} if isinstance(results, Result) else results
    if not isinstance(named, Mapping) or not named or not all(isinstance(value, Result) for value in named.values()):
        raise InputError("Give a Result, or a dict of them by name, such as a comparison's `results`.")

    def label(name: str, result: Result) -> str:
        # Matplotlib leaves a label that begins with _ out of the legend.
        text = literal(str(name)) + (" (doubtful)" if result.doubtful else "")
        return f" {text}" if text.startswith("_") else text or "result"

    palette = colours(named)
    return [(label(name, result), result, palette[name]) for name, result in named.items()]


def _true_values(recording: Recording, result: Result, index: int) -> np.ndarray:
    """Of one of the result's components. NaN where they are unknown."""
    dimensions = (result.names if result.names.step == TRACK.step else TRACK).scored
    if recording.truth is None or recording.truth.ndim > 2 or result.names.targets or index >= 2 * dimensions:
        return np.full(len(recording.time), np.nan)
    return true_states(recording.truth, recording.radar_position, dimensions)[:, index]


def _component(name: str, series: list[tuple[str, Result, Any]]) -> tuple[list[int], str, str]:
    """Its index in each result, its label, and that of the time. Every result must have it."""
    shortest = min((result for _, result, _ in series), key=lambda result: len(result.names.components))
    names = shortest.names
    if name not in ("x", *names.components):
        raise InputError(f"`component` is {name!r}. Give one of {', '.join(names.components)}.")
    index = names.components.index(name) if name in names.components else 0
    clock = "time (s)" if names.step == TRACK.step else time_axis(shortest.time, names)[1]
    name, every = names.components[index], [result.names.components for _, result, _ in series]
    return [each.index(name) if name in each else index for each in every], literal(names.label(index)), clock


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # a notebook shows only pyplot's figures, and importing it chooses a backend

    return pyplot.subplots(layout="constrained")[1]


def _labelled(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.legend(frameon=False)
    return ax
