"""The error budget: a ladder from the exact posterior to `mrblat-literal`, one approximation a rung."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mrblat.comparisons.ablations import ABLATIONS
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.figures import ratio_axis
from mrblat.comparisons.reports.output import write_figure, write_json
from mrblat.comparisons.reports.tables import metric_table
from mrblat.comparisons.scoring.conditions import Conditions
from mrblat.comparisons.scoring.moments import Moments
from mrblat.comparisons.scoring.scores import score
from mrblat.comparisons.scoring.truth import known_states
from mrblat.inference.core.running import Method, run_estimator, warn_if_doubtful
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.methods import resolve_settings, run_method
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.signals.recording import Recording
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike
from mrblat.models.support.plain_values import plain
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior

FORMAT_VERSION = 1
EXACT = "exact (NUTS)"
_COLUMNS = {
    "sd_ratio_x": ("sd ratio x", ".3f"),
    "sd_ratio_y": ("sd ratio y", ".3f"),
    "variance_factor": ("variance ÷ rung above", ".2f"),
    "mean_error": ("mean error (sd)", ".2f"),
    "mean_step": ("moved (sd)", ".2f"),
    "position_noise": ("position noise (m/s²)", ".3g"),
    "rmse": ("RMSE (m)", ".2f"),
    "coverage": ("coverage", ".0%"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Budget:
    """What each of MRBLaT's approximations costs. `error_budget` returns it, and it prints as tables."""

    metrics: dict[str, dict[str, dict[str, Any]]]
    """A method's metrics as in `Comparison`, by the recording's title and then by rung.

    `variance_factor` is the position's variance over that of the rung above, as a geometric mean. `mean_step` is the
    RMS change of the mean position from that rung, in NUTS's sds. Both need NUTS to pass its checks.
    """

    def __str__(self) -> str:
        tables = []
        for title, rungs in self.metrics.items():
            rows = {f"{name} (DOUBTFUL)" if entry["doubtful"] else name: entry for name, entry in rungs.items()}
            note = "\nNUTS failed a check, so nothing is scored against it." if not rungs[EXACT]["is_reference"] else ""
            tables.append(f"{title}\n{metric_table('rung', rows, _COLUMNS)}{note}")
        return "\n\n".join(tables)

    __repr__ = __str__


def error_budget(
    recordings: Mapping[str, Recording],
    out: PathLike | None = None,
    *,
    seed: int = 0,
    amplitude: Amplitude = "constant",
    prior: Prior | None = None,
    nuts_settings: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Budget:
    """Measure what each of MRBLaT's approximations costs, on a ladder from NUTS to `mrblat-literal`.

    Each rung adds to the approximations of the rung above it.

    Args:
        recordings: the recordings by title, each with one chirp a pulse and the radars in a plane.
        out: a folder, which gets `budget.json` and two figures. None writes nothing.
        seed: the seed of every fit.
        amplitude: as in `fit`.
        prior: as in `fit`.
        nuts_settings: changes to the defaults of `nuts`, which is the reference.
        progress: whether to show a progress bar.
    """
    check_arguments(error_budget, locals())
    if not recordings:
        raise InputError("Give the recordings by title, as in {'track A': recording}.")
    settings, metrics = resolve_settings("nuts", nuts_settings), {}
    drawings = {"budget.png": _ladder_figure, "budget-snr.png": _snr_figure}
    destination = None if out is None else Destination("budget", out, ["budget.json", *drawings])
    with nullcontext() if destination is None else destination.staged() as stage:
        for title, recording in recordings.items():
            problem = Problem.from_recording(recording, seed=seed, amplitude=amplitude, prior=prior, progress=progress)
            results = {EXACT: run_method(problem, "nuts", settings)}
            results |= {
                name: run_estimator(problem, name, Method(rung, DrawSettings())) for name, rung in ABLATIONS.items()
            }
            for result in results.values():
                warn_if_doubtful(result)
            metrics[title] = plain(_scores(results, known_states(recording, 2), problem))
            if destination and stage:
                write_json(stage / "budget.json", {"format_version": FORMAT_VERSION, "recordings": metrics})
                destination.save_progress(stage)
        scored = {title: rungs for title, rungs in metrics.items() if rungs[EXACT]["is_reference"]}
        if stage and scored:
            for name, draw in drawings.items():
                write_figure(stage / name, draw(scored))
    return Budget(metrics)


def _scores(results: dict[str, Result], truth: np.ndarray | None, problem: Problem) -> dict[str, dict[str, Any]]:
    exact = above = results[EXACT]
    conditions = Conditions.along(
        exact.mean if truth is None else np.where(np.isnan(truth), exact.mean, truth), problem
    )
    reference, scores = Moments.of(exact) if exact.is_reference else None, {}
    for name, result in results.items():
        entry = scores[name] = score(result, truth, None if result is exact else reference, conditions.groups())
        entry["position_noise"] = np.sqrt(np.prod([entry["process_noise_sd"][axis]["50%"] for axis in "xy"]))
        entry["per_pulse"]["snr_db"] = conditions.snr(conditions.position)
        if reference is not None and result is not exact:
            with np.errstate(all="ignore"):
                entry["variance_factor"] = np.exp(2 * np.log(result.sd / above.sd)[:, :2].mean())
                entry["mean_step"] = np.sqrt(np.mean(((result.mean - above.mean) / exact.sd)[:, :2] ** 2))
        above = result
    return scores


def _escaped(title: str) -> str:
    """Matplotlib would read $…$ as maths, and leave a label with a leading _ out of the legend."""
    return " " + title.replace("$", r"\$")


def _ladder_figure(metrics: Mapping[str, Any]) -> Figure:
    figure = Figure((9.5, 7.2), layout="constrained")
    *ratios, bias = figure.subplots(3, sharex=True)
    for axes, key, exact in ((ratios[0], "sd_ratio_x", 1), (ratios[1], "sd_ratio_y", 1), (bias, "mean_error", 0)):
        for title, rungs in metrics.items():
            values = np.array([exact, *(rungs[name][key] for name in ABLATIONS)], float)
            axes.plot(values, "o-", markersize=4, linewidth=1.2, label=_escaped(title) if axes is bias else None)
    for axes, axis in zip(ratios, "xy", strict=True):
        ratio_axis(axes)
        axes.set_ylabel(f"sd of {axis} ÷ NUTS's")
    bias.set_yscale("symlog", linthresh=1)
    bias.set(ylabel="mean error (NUTS's sds)", ylim=(0, None))
    bias.set_yticks([tick for tick in (0, 0.5, 1, 3, 10, 30, 100, 1000) if tick <= bias.get_ylim()[1]])
    bias.yaxis.set_major_formatter("{x:g}")
    bias.set_xticks(range(1 + len(ABLATIONS)), [EXACT, *ABLATIONS], rotation=20, horizontalalignment="right")
    ratios[0].set_title("Each rung adds to the approximations on its left", fontsize=11)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _snr_figure(metrics: Mapping[str, Any]) -> Figure:
    figure = Figure((9.5, 3.9), layout="constrained")
    for axes, axis in zip(figure.subplots(1, 2, sharey=True), "xy", strict=True):
        for title, rungs in metrics.items():
            pulses = rungs["finite sweeps (mrblat)"]["per_pulse"]
            ratio = np.array(pulses[f"sd_ratio_{axis}"], float)
            axes.plot(pulses["snr_db"], ratio, ".", markersize=3, label=_escaped(title) if axis == "x" else None)
        axes.set(xlabel="SNR of one channel of the weakest radar (dB)", title=f"mrblat's sd of {axis} ÷ NUTS's")
    for axes in figure.axes:
        ratio_axis(axes)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, markerscale=3)
    return figure
