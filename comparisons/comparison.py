"""Run several methods on one recording, and score them against the truth and against an exact sampler."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrblat.comparisons import defaults
from mrblat.comparisons.reports.authorship import DEMO_TITLE, authors, is_renamed_result
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.output import write_json
from mrblat.comparisons.reports.report import write_report
from mrblat.comparisons.reports.sections import FIGURE_NAMES, sections, summary_table
from mrblat.comparisons.reports.verdict import findings, verdict
from mrblat.comparisons.scoring.conditions import Conditions
from mrblat.comparisons.scoring.metrics import is_lost
from mrblat.comparisons.scoring.moments import Moments
from mrblat.comparisons.scoring.scores import latent_scores, score, true_kl
from mrblat.inference.checks.diagnostics import leave_one_out
from mrblat.inference.density.joint import Model
from mrblat.inference.fingerprint import check_reference, with_fingerprint
from mrblat.inference.methods import checked_name, resolve_methods, run_method
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.result_files import load_result, save_result, to_datatree
from mrblat.inference.running import check_draws, warn_if_doubtful
from mrblat.inference.samplers.agreement import disputed
from mrblat.models.likelihood import Amplitude
from mrblat.models.prior import Prior
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import warn_of
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.display import as_html
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike
from mrblat.models.support.plain_values import plain

FORMAT_VERSION = 1
_DEMO_METHODS = ("mrblat", "svi-meanfield", "structured", "kalman", "nuts")
_DEMO_PULSES = slice(100, 300)  # of track A: from 10 dB, through a full stop, to below 0 dB


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    results: dict[str, Result]
    metrics: dict[str, Any]
    """The content of metrics.json."""

    def __str__(self) -> str:
        return "\n\n".join([str(summary_table(self.metrics)), "\n".join(self.metrics["verdict"])])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        table = summary_table(self.metrics)
        return as_html(f"Comparison on {self.metrics['title']}", table.rows, self.metrics["verdict"], table.header)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each method, with its metrics over the whole track. Axes are those of the recording's frame."""
        rows = {
            name: {key: value for key, value in entry.items() if isinstance(value, int | float)}
            for name, entry in self.metrics["methods"].items()
        }
        return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="method"))


def compare(
    recording: Recording,
    methods: Sequence[str] = defaults.COMPARED_METHODS,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    start: ArrayLike | None = None,
    amplitude: Amplitude = "constant",
    prior: Prior | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    title: str = "recording",
    progress: bool = False,
    model: Model | None = None,
    reference: Result | PathLike | None = None,
) -> Comparison:
    """Fit `recording` with each method, in its frame. `settings` holds each method's changes under its name.

    A folder `out` gets each result as it finishes, and then metrics.json, the figures and report.html. An earlier
    comparison there stays whole until the new one is, and no other file is replaced.
    Metrics against the exact posterior need a sampler among the methods that passes its checks, or a stored
    `reference` of the same data, prior and `model`. That takes the place of its method, which is not run again.
    Two samplers that pass their checks and disagree are both refused. With `smc`, each guide gets its true KL.
    """
    check_arguments(compare, locals())
    chosen = resolve_methods(methods, settings)
    for method_settings in chosen.values():
        check_draws(method_settings, len(recording.time))
    stored = reference if reference is None or isinstance(reference, Result) else load_result(reference)
    if stored is not None and stored.method in (settings or {}):
        raise InputError(f"The reference stands for `{stored.method}`, which is not run. Leave its settings out.")
    names = [*chosen] if stored is None else [*dict.fromkeys([*chosen, checked_name(stored.method)])]
    destination, saved = (None, []) if out is None else _destination(Path(out), title, names, stored)
    problem = Problem.from_recording(
        recording, seed=seed, start=start, amplitude=amplitude, prior=prior, progress=progress, model=model
    )
    notes = () if stored is None else check_reference(stored, recording, problem)
    with nullcontext() if destination is None else destination.staged() as stage:

        def save(name: str) -> None:
            if destination and stage and name in saved:
                save_result(results[name], stage / f"{name}.nc")
                destination.save_progress(stage)

        results: dict[str, Result] = {}
        for name in names:
            if stored is not None and name == stored.method:
                results[name] = stored
            else:
                result = run_method(problem, name, chosen[name], evidence=True)
                results[name] = with_fingerprint(result, recording, problem)
            save(name)
        for name, result in disputed(results, problem.density.spec).items():
            was_stored, results[name] = results[name] is stored, result
            if not was_stored:
                save(name)
        metrics, conditions = _metrics(title, results, stored, notes, recording, problem)
        if stage is not None:
            write_json(stage / "metrics.json", metrics)
            shown = sections(metrics, results, recording.known_truth, conditions, stored is None)
            write_report(stage, metrics, results, shown)
    warn_of(notes)
    for result in results.values():
        warn_if_doubtful(result)
    return Comparison(results, metrics)


def demo(out: PathLike | None = "demo", *, progress: bool = False) -> Comparison:
    """Compare MRBLaT, a standard SVI guide, `structured`, the Kalman baseline and NUTS on a stretch of track A."""
    recording = simulate(load_scenario("track-a").select(_DEMO_PULSES))
    settings = {"nuts": {"draws": 500}}
    return compare(recording, _DEMO_METHODS, out, settings=settings, title=DEMO_TITLE, progress=progress)


def _destination(folder: Path, title: str, methods: list[str], stored: Result | None) -> tuple[Destination, list[str]]:
    """With the methods whose results are to be saved. A reference that lies in the folder stays as it is."""

    def former() -> list[str]:
        results = (path for suffix in suffixes for path in folder.glob(f"*{suffix}") if path.stem not in kept)
        return [path.name for path in results if authors(path) == {command} and not is_renamed_result(path)]

    command, suffixes = "demo" if title == DEMO_TITLE else "compare", (".nc", ".csv")
    kept = [stored.method] if stored is not None and _is_saved_at(stored, folder / f"{stored.method}.nc") else []
    saved = [name for name in methods if name not in kept]
    names = ["metrics.json", "report.html", *(f"{name}.png" for name in FIGURE_NAMES)]
    names += [name + suffix for name in saved for suffix in suffixes]
    return Destination(command, folder, names, former), saved


def _is_saved_at(result: Result, path: Path) -> bool:
    try:
        return path.is_file() and np.array_equal(load_result(path).draws["state"], result.draws["state"])
    except InputError:
        return False


def _metrics(
    title: str,
    results: dict[str, Result],
    stored: Result | None,
    notes: Sequence[str],
    recording: Recording,
    problem: Problem,
) -> tuple[dict[str, Any], Conditions]:
    truth, ranked = recording.known_truth, sorted(results.values(), key=lambda result: result is not stored)
    exact = next((result for result in ranked if result.is_reference), None)
    evidence = next((own.diagnostics for own in ranked if own.is_reference and "log_z" in own.diagnostics), {})
    conditions = Conditions.along(_best_track(truth, exact, results, problem), problem)
    metrics = plain(
        {
            "format_version": FORMAT_VERSION,
            "title": title,
            "model": problem.density.spec.name,
            "reference": None if exact is None else exact.method,
            "reference_notes": notes,
            "log_z": evidence.get("log_z"),
            "log_z_mcse": evidence.get("log_z_mcse"),
            "has_truth": truth is not None,
            "time": recording.time,
            "snr_db": conditions.snr(conditions.track[:, :2]),
            "leave_one_out": None
            if exact is None or exact.log_likelihood is None
            else leave_one_out(to_datatree(exact)),
            "methods": _scores(results, truth, exact, evidence, conditions, problem),
        }
    )
    return metrics | {"verdict": verdict(metrics)}, conditions


def _scores(
    results: dict[str, Result],
    truth: np.ndarray | None,
    exact: Result | None,
    evidence: Mapping[str, Any],
    conditions: Conditions,
    problem: Problem,
) -> dict[str, dict[str, Any]]:
    moments, groups, spec = None if exact is None else Moments.of(exact), conditions.groups(), problem.density.spec
    others = [site for site in spec.globals if site.name not in spec.shared_with_paper(len(conditions.facing))]
    cell, scores = float(problem.echoes.sensors.resolution.min()), {}
    for name, result in results.items():
        entry = scores[name] = score(result, truth, None if result is exact else moments, groups)
        if evidence and "elbo" in result.diagnostics:
            entry |= true_kl(evidence["log_z"], evidence.get("log_z_mcse", np.nan), result)
        entry["latents"] = latent_scores(result, others, None if result is exact else exact)
        # The conditions' track is the truth where that is known, and else the reference's.
        distance = np.linalg.norm((result.mean - conditions.track)[None, :, :2], axis=-1)
        entry["lost"] = None if truth is None and exact is None else bool(is_lost(distance, cell)[0])
        entry["findings"] = findings(plain({key: value for key, value in entry.items() if key != "per_pulse"}))
    return scores


def _best_track(
    truth: np.ndarray | None, reference: Result | None, results: dict[str, Result], problem: Problem
) -> np.ndarray:
    """The truth where it is known, or else the most trusted finite estimate."""
    ranked = sorted(results.values(), key=lambda r: (r is not reference, r.doubtful, r.method == "kalman"))
    track = next((result.mean for result in ranked if np.isfinite(result.mean).all()), None)
    if track is None:
        track = np.tile(np.r_[problem.start + problem.origin, 0, 0], (len(problem.echoes.time), 1))
    return track if truth is None else np.where(np.isfinite(truth), truth, track)
