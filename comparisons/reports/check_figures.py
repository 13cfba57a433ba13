"""Figures that check a posterior: its coverage, correlation, process noise, predictions and sampler."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mrblat.comparisons.reports.figures import colours, literal, panel_grid, time_axis
from mrblat.comparisons.scoring.scores import checked_readings, process_precisions
from mrblat.inference.core.checks.diagnostics import sampler_view
from mrblat.inference.results.result import Result
from mrblat.models.terms.kinematics import TRACK

Scores = Mapping[str, Mapping[str, Any]]

_TITLES = {"ellipse": "joint region", "band": "union over all pulses"}
_MOST_RADARS, _MOST_OTHER_LATENTS = 8, 3


def coverage_figure(curves: Scores) -> Figure:
    """`curves` holds, for each method, the `level`s and the coverage in each meaning."""
    meanings = [key for key in next(iter(curves.values())) if key != "level"]
    figure, panels = panel_grid(len(meanings), len(meanings), 2.7, 3.2)
    for axes, meaning in zip(panels, meanings, strict=True):
        axes.plot([0, 1], [0, 1], "k:", linewidth=0.8)
        for name, curve in curves.items():
            label = name if axes is panels[0] else None
            axes.plot(curve["level"], curve[meaning], ".-", color=colours(curves)[name], linewidth=1, label=label)
        axes.set(xlim=(0, 1.02), ylim=(0, 1.02), aspect="equal", xlabel="stated level")
        axes.set_title(_TITLES.get(meaning, f"{meaning} interval"), fontsize=10)
    panels[0].set_ylabel("share that holds the truth")
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def lag_figure(scores: Scores, time: np.ndarray, label: str) -> Figure:
    figure, (axes,) = panel_grid(1, 1, 9.5, 3.0)
    for name, entry in scores.items():
        correlation = np.array(entry["per_pulse"]["lag_correlation"], float)
        axes.plot(time, correlation, color=colours(scores)[name], linewidth=1, label=name)
    axes.set(xlabel=label, ylabel="lag-1 correlation")
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure


def process_noise_figure(scores: Scores) -> Figure:
    noises = {name: entry["process_noise_sd"] for name, entry in scores.items() if entry["process_noise_sd"]}
    figure = Figure((10, 1.1 + 0.3 * len(noises)), layout="constrained")
    components = next(iter(noises.values()))
    for axes, component in zip(figure.subplots(1, len(components), sharex=True, sharey=True), components, strict=True):
        for row, (name, noise) in enumerate(noises.items()):
            low, median, high = np.array([noise[component][key] for key in ("5%", "50%", "95%")], float)
            axes.plot([low, median, high], [row] * 3, "o-", markevery=[1], markersize=4, color=colours(scores)[name])
        axes.set(xscale="log", ylim=(len(noises) - 0.5, -0.5), title=component)
        axes.set_yticks(range(len(noises)), list(noises))
    figure.supxlabel("acceleration sd (m/s²): median and 90% interval", fontsize=10)
    return figure


def predictive_figure(result: Result) -> Figure:
    series, is_track = list(checked_readings(result).items())[:_MOST_RADARS], result.names.step == TRACK.step
    figure, panels = panel_grid(len(series), 1, 9.5, 1.7 if len(series) > 1 else 2.8)
    time, unit = time_axis(result.time, result.names)
    for axes, (label, (readings, replicates)) in zip(panels, series, strict=True):
        by_step = len(readings) == len(time)
        place = time if by_step else np.arange(len(readings))
        low, high = np.quantile(replicates.astype(float), [0.05, 0.95], axis=0)
        axes.fill_between(place, low, high, color="#0072b2", alpha=0.3, linewidth=0)
        alone = np.convolve(np.isfinite(low), [1, 1, 1])[1:-1] == 1  # a band between two gaps has no width
        axes.vlines(place[alone], low[alone], high[alone], color="#0072b2", alpha=0.3, linewidth=3)
        axes.plot(place, readings, "k.", markersize=2)
        axes.set(ylabel=literal(label), xlabel="reading" if not by_step else unit if axes is panels[-1] else "")
        if is_track and high[np.isfinite(high)].max(initial=0) > 30:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.tick_params(which="minor", labelleft=False)
    what = "|c| in noise sds" if is_track else "Readings"
    panels[0].set_title(f"{what}: observed (dots), and the 90% band of replicates", fontsize=11)
    return figure


def left_out_figure(found: Mapping[str, Any], first_time: float) -> Figure:
    """Of the radars that disagree the most, where there are many."""
    figure, panels = panel_grid(2, 2, 5.0, 2.8)
    elapsed, shown = np.array(found["time"]) - first_time, np.sort(np.argsort(found["p_value"])[:_MOST_RADARS])
    for axes, (name, unit) in zip(panels, (("range", "m"), ("bearing", "deg")), strict=True):
        offset, sd = (np.array(found[key], float) for key in (f"{name}_{unit}", f"{name}_sd_{unit}"))
        for radar, nudge in zip(shown, np.linspace(-0.2, 0.2, len(shown)) * elapsed[0], strict=True):
            label = f"radar {radar}" if name == "range" else None
            axes.errorbar(
                elapsed + nudge, offset[:, radar], 1.96 * sd[:, radar], fmt="o", markersize=3, linewidth=1, label=label
            )
        axes.axhline(0, color="k", linewidth=0.6)
        axes.set(xlabel="time since the first pulse (s)", ylabel=f"{name} minus the others' ({unit})")
    figure.legend(loc="outside lower center", ncols=_MOST_RADARS, frameon=False)
    return figure


def sampler_figure(view: str, result: Result, pulse: int) -> Figure | None:
    """One of ArviZ's views, of Λ_a, other latents and the state at `pulse`. None for chains that never moved."""
    checked = result.diagnostics.get("by_site", result.draws)  # no deterministic site, and no constant one
    names, is_track = result.names, result.names.step == TRACK.step
    precisions = process_precisions(result) if "precision" in checked else {}
    scalars = {f"log Λ {name}": np.log(values) for name, values in precisions.items()}
    left_out = ("state", *("precision", "strength") * is_track)
    others = [name for name in checked if name not in left_out and result.draws[name].size]
    for name in others[:_MOST_OTHER_LATENTS]:
        values = result.draws[name].reshape(*result.draws[name].shape[:2], -1)
        entry = int(np.argmax(np.ptp(values, axis=(0, 1)) > 1e-12))  # the first that is no constant
        scalars[re.sub(r"\W", "_", name) + (f"[{entry}]" if values.shape[-1] > 1 else " ")] = values[..., entry]
    scalars |= {
        re.sub(r"\W", "_", name) + f" at {names.step} {pulse}": result.state_draws[:, :, pulse, index]
        for index, name in enumerate(names.components[: min(names.scored, 2)])
    }
    if not all(np.ptp(values, axis=1).min() > 0 for values in scalars.values()):
        return None
    chains, draws = result.state_draws.shape[:2]
    indices = {"chain": np.arange(chains), "draw": np.arange(draws)}
    groups = {"posterior": scalars, "sample_stats": {key: result.sample_stats[key] for key in ("energy", "diverging")}}
    datasets = {
        group: xr.Dataset({name: (tuple(indices), values) for name, values in variables.items()}, indices)
        for group, variables in groups.items()
    }
    return sampler_view(view, xr.DataTree.from_dict(datasets))
