"""Run several methods on one recording, and score them against the truth and against NUTS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrblat.comparisons.reports.output import write_json
from mrblat.comparisons.reports.report import write_report
from mrblat.comparisons.reports.sections import sections, summary_table
from mrblat.comparisons.reports.verdict import verdict
from mrblat.comparisons.scoring.conditions import Conditions
from mrblat.comparisons.scoring.moments import Moments
from mrblat.comparisons.scoring.scores import score
from mrblat.inference.checks.diagnostics import leave_one_out
from mrblat.inference.methods import resolve_methods, run_method
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.result_files import prepare_result_files, save_result, to_datatree
from mrblat.inference.running import check_draws, warn_if_doubtful
from mrblat.models.likelihood import Amplitude
from mrblat.models.prior import Prior
from mrblat.models.signals.recording import Recording
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.support.files import PathLike
from mrblat.models.support.plain_values import plain

FORMAT_VERSION = 1
DEFAULT_METHODS = ("mrblat", "kalman", "nuts")
_DEMO_PULSES = slice(100, 300)  # of track A: from 10 dB, through a full stop, to below 0 dB


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    results: dict[str, Result]
    metrics: dict[str, Any]
    """The content of metrics.json."""

    def __str__(self) -> str:
        return "\n\n".join([str(summary_table(self.metrics)), "\n".join(self.metrics["verdict"])])


def compare(
    recording: Recording,
    methods: Sequence[str] = DEFAULT_METHODS,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    start: ArrayLike | None = None,
    amplitude: Amplitude = "constant",
    prior: Prior | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    title: str = "recording",
    progress: bool = False,
) -> Comparison:
    """Fit `recording` with each method. `settings` holds each method's changes under its name.

    With a folder `out`, each result is saved as it finishes, and then metrics.json, the figures and
    report.html. Metrics against NUTS need `nuts` among the methods, and are left out if it fails a check.
    """
    chosen = resolve_methods(methods, settings)
    for method_settings in chosen.values():
        check_draws(method_settings, len(recording.time))
    problem = Problem.from_recording(
        recording, seed=seed, start=start, amplitude=amplitude, prior=prior, progress=progress
    )
    paths = {} if out is None else {name: prepare_result_files(Path(out) / f"{name}.nc")[0] for name in chosen}
    results = {}
    for name, method_settings in chosen.items():
        results[name] = run_method(problem, name, method_settings, evidence=True)
        if name in paths:
            save_result(results[name], paths[name])

    truth = recording.known_truth
    reference = next((result for result in results.values() if result.is_reference), None)
    conditions = Conditions.along(_best_track(truth, reference, results, problem), problem)
    reference_moments, groups = None if reference is None else Moments.of(reference), conditions.groups()
    scores = {
        name: score(result, truth, None if result is reference else reference_moments, groups)
        for name, result in results.items()
    }
    metrics = plain(
        {
            "format_version": FORMAT_VERSION,
            "title": title,
            "reference": None if reference is None else reference.method,
            "has_truth": truth is not None,
            "time": recording.time,
            "snr_db": conditions.snr(conditions.track[:, :2]),
            "leave_one_out": None if reference is None else leave_one_out(to_datatree(reference)),
            "methods": scores,
        }
    )
    metrics["verdict"] = verdict(metrics)
    if out is not None:
        write_json(Path(out) / "metrics.json", metrics)
        write_report(Path(out), metrics, results, sections(metrics, results, truth, conditions))
    for result in results.values():
        warn_if_doubtful(result)
    return Comparison(results, metrics)


def demo(out: PathLike | None = "demo", *, progress: bool = False) -> Comparison:
    """Compare MRBLaT, the Kalman baseline and NUTS on a stretch of track A that goes below 0 dB."""
    recording = simulate(load_scenario("track-a").select(_DEMO_PULSES))
    title = f"track A, pulses {_DEMO_PULSES.start} to {_DEMO_PULSES.stop - 1}"
    return compare(recording, DEFAULT_METHODS, out, title=title, progress=progress)


def _best_track(
    truth: np.ndarray | None, reference: Result | None, results: dict[str, Result], problem: Problem
) -> np.ndarray:
    """The truth where it is known, or else the most trusted finite estimate."""
    ranked = sorted(results.values(), key=lambda r: (r is not reference, r.doubtful, r.method == "kalman"))
    track = next((result.mean for result in ranked if np.isfinite(result.mean).all()), None)
    if track is None:
        track = np.tile(np.r_[problem.start + problem.origin, 0, 0], (len(problem.echoes.time), 1))
    return track if truth is None else np.where(np.isfinite(truth), truth, track)
