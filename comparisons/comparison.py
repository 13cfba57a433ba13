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
from mrblat.comparisons.charts.chart import chart_files, write_charts
from mrblat.comparisons.charts.of_fits import correlation_chart, labelled, sd_ratio_charts, sd_ratios
from mrblat.comparisons.reports.authorship import DEMO_TITLE, LATEX_MARK, authors, is_renamed_result
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.figures import MOST_COMPONENTS
from mrblat.comparisons.reports.output import write_json
from mrblat.comparisons.reports.report import write_report
from mrblat.comparisons.reports.sections import FIGURE_NAMES, of_the_model, sections, summary_table
from mrblat.comparisons.reports.verdict import findings, verdict
from mrblat.comparisons.scoring.moments import Moments
from mrblat.comparisons.scoring.scores import diagnosed_scores, latent_scores, score, true_kl
from mrblat.comparisons.scoring.subject import Subject
from mrblat.comparisons.scoring.targets import target_scores, with_labels_of
from mrblat.inference.core.checks.diagnostics import leave_one_out
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.diagnosis.diagnosing import Diagnostician, with_diagnosis
from mrblat.inference.core.running import check_method, warn_if_doubtful
from mrblat.inference.core.samplers.agreement import disputed
from mrblat.inference.fingerprint import check_reference, with_fingerprint
from mrblat.inference.methods import checked_name, portable, resolve_methods, run_method
from mrblat.inference.results.files import load_result, save_result, to_datatree
from mrblat.inference.results.result import Result
from mrblat.inference.sources import Source, problem_of
from mrblat.models.signals.reduction import warn_of
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.state_space import StateSpaceModel
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.display import as_html
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, write_text
from mrblat.models.support.plain_values import plain
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import has_plane_snapshots

FORMAT_VERSION = 1
_DEMO_METHODS = ("mrblat", "svi-meanfield", "structured", "kalman", "nuts")
_DEMO_PULSES = slice(100, 300)  # of track A: from 10 dB, through a full stop, to below 0 dB


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The fits of several methods to the same data, with their scores. It prints as a table and a verdict."""

    results: dict[str, Result]
    """Each method's result, by its name."""
    metrics: dict[str, Any]
    """The scores, as in `metrics.json`.

    | key | meaning |
    |---|---|
    | `methods` | each method's entry, by its name |
    | `reference`, `reference_notes` | the sampler that stands for the posterior, or None, and any notes on it |
    | `log_z`, `log_z_mcse` | the log evidence and its Monte Carlo error, if `smc` passed its checks |
    | `leave_one_out` | the reference's PSIS-LOO |
    | `verdict` | the findings in words |
    | `title`, `model`, `names`, `has_truth` | what was fitted. `names` lists the state's components |
    | `time`, `snr_db` | each pulse's time and signal-to-noise ratio (SNR) |
    | `format_version` | the version of this layout |

    A method's entry has the metrics below, over the whole track. For a `StateSpaceModel`, read "all components" for
    "position". These need the truth:

    | metric | meaning |
    |---|---|
    | `rmse`, `max_error`, `velocity_rmse` | the errors of the mean, in m and m/s |
    | `nees` | the mean squared Mahalanobis distance of the true position, which is 2 for a calibrated fit in a plane |
    | `log_score` | the mean log density of the position's Gaussian at the truth |
    | `coverage` | the share of pulses whose 95% ellipse holds the truth |
    | `coverage_x`, `coverage_y` | the same for each axis's interval |
    | `coverage_band` | the share inside the union of all ellipses, which is what a shaded track plot shows |
    | `coverage_curve` | those coverages at levels from 10% to 99% |

    These need a reference:

    | metric | meaning |
    |---|---|
    | `sd_ratio`, `sd_ratio_x`, … | the sd over the reference's as a geometric mean, of the position or one component |
    | `sd_ratio_quantiles` | the 5%, 50% and 95% quantiles of the position's ratios |
    | `sd_within_7_percent` | the share of pulses in which every sd ratio of the position is from 0.93 to 1.07 |
    | `mean_error`, `mean_error_x`, … | the RMS distance from the reference's mean, in its sds |
    | `kl`, `wasserstein` | the mean KL(fit ‖ reference) and Wasserstein-2 between the positions' Gaussians |
    | `true_kl` | log Z − ELBO of a guide. It needs `smc` |

    With no reference, `diagnosis` is the verdict of `diagnose`. Its pooled figures are `diagnosed_sd_ratio`,
    `diagnosed_mean_error` and `expected_coverage`. The entry also has these:

    | metric | meaning |
    |---|---|
    | `lag_correlation` | the correlation of the position with that of the pulse before |
    | `process_noise_sd` | quantiles of 1/√Λ_a, in m/s² |
    | `predictive_share` | the share of readings inside their 90% posterior predictive band |
    | `latents` | the mean, sd, 95% interval, `sd_ratio` and `mean_error` of each latent that the paper's model lacks |
    | `lost` | whether the track is over two range cells off for 10 pulses on end, or is not finite |
    | `findings` | `lost`; or `narrow` or `wide` (by over 7%), `uneven`, and `biased` (by 0.25 sd); or else `close` |
    | `groups` | the metrics by groups of pulses: by SNR, and by `turn`, `stop` or `steady` motion |
    | `per_pulse` | the metrics at each pulse |

    It repeats the result's `diagnostics`, warnings and cost. `NAME_mcse` is a metric's Monte Carlo error. For a metric
    of the moments, that is a jackknife over 20 batches of draws.
    """

    def __str__(self) -> str:
        return "\n\n".join([str(summary_table(self.metrics)), "\n".join(self.metrics["verdict"])])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        table = summary_table(self.metrics)
        return as_html(f"Comparison on {self.metrics['title']}", table.rows, self.metrics["verdict"], table.header)

    def to_latex(self) -> str:
        """Return the printed table as LaTeX, which needs the package booktabs."""
        return summary_table(self.metrics).latex()

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each method, with those of its metrics that are one number for the whole track."""
        rows = {
            name: {key: value for key, value in entry.items() if isinstance(value, int | float)}
            for name, entry in self.metrics["methods"].items()
        }
        return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="method"))


def compare(
    recording: Source,
    methods: Sequence[str] = defaults.COMPARED_METHODS,
    out: PathLike | None = None,
    *,
    seed: int = 0,
    start: ArrayLike | Mapping[str, Any] | None = None,
    amplitude: Amplitude = "constant",
    prior: Prior | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    title: str = "recording",
    progress: bool = False,
    model: Model | None = None,
    reference: Result | PathLike | None = None,
) -> Comparison:
    """Fit a recording or a `StateSpaceModel` with each method, and score the results.

    Scores against the exact posterior need a reference, which is a sampler that passes its checks. If two pass and
    disagree, neither counts. With `smc`, each guide gets its true KL. With no reference, each fit is diagnosed.

    A stored `reference` must have passed its checks, and must be of the same posterior:

    - The data are compared by a hash of every field of the recording but `truth`.
    - The prior and the amplitude model are compared by their values.
    - The model is compared by its log density at 50 of the draws. A new name is no change, and a term that is zero at
      all of those draws goes unseen.

    A result of `nuts` with no fingerprint is accepted for the paper's model, with the warning `no-fingerprint`. Its
    times, prior and amplitude model are checked, and so is each pulse's log-likelihood at 50 draws. The data away from
    its track cannot be checked.

    Args:
        recording: a `Recording`, in whose frame every position is given and returned, or a `StateSpaceModel`.
        methods: their names. The default has `structured` in place of `kalman`, unless the data are of one target in a
            plane with one chirp a pulse.
        out: a folder, which gets each result as it finishes, and then `metrics.json`, the figures and `report.html`. An
            earlier comparison there stays whole until the new one is, and no other file is replaced. None writes
            nothing.
        seed: the seed of every fit.
        start: as in `fit`.
        amplitude: as in `fit`.
        prior: as in `fit`.
        settings: each method's changes to its defaults, under its name.
        title: the report's title.
        progress: whether to show a progress bar.
        model: as in `fit`.
        reference: a stored sampler's result, or its path. Its method is not run again.

    Raises:
        InputError: if the stored `reference` failed its checks, or is of another posterior.
    """
    check_arguments(compare, locals())
    is_papers_kind = not isinstance(recording, StateSpaceModel) and has_plane_snapshots(recording, model)
    if isinstance(methods, list | tuple) and tuple(methods) == defaults.COMPARED_METHODS and not is_papers_kind:
        methods = defaults.COMPARED_ON_ANY_MODEL
    chosen = resolve_methods(methods, settings)
    stored = reference if reference is None or isinstance(reference, Result) else load_result(reference)
    if stored is not None and stored.method in (settings or {}):
        raise InputError(f"The reference stands for `{stored.method}`, which is not run. Leave its settings out.")
    names = [*chosen] if stored is None else [*dict.fromkeys([*chosen, checked_name(stored.method)])]
    destination, saved = (None, []) if out is None else _destination(Path(out), title, names, stored)
    problem = problem_of(
        recording, seed=seed, start=start, amplitude=amplitude, prior=prior, progress=progress, model=model
    )
    for name, method in chosen.items():
        check_method(problem, name, portable(name, method))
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
        if stored is not None and stored.names.targets:  # its labels may be in another order
            for name in (name for name, result in results.items() if not result.diagnostics.get("has_own_state")):
                results[name] = with_labels_of(results[name], stored.mean, stored.names.targets)
                if name != stored.method:
                    save(name)
        for name, result in disputed(results, problem.density.spec).items():
            was_stored, results[name] = results[name] is stored, result
            if not was_stored:
                save(name)
        references = sorted((fit for fit in results.values() if fit.is_reference), key=lambda fit: fit is not stored)
        subject = Subject.of(recording, problem, results, references[0] if references else None)
        if not references:
            diagnostician = Diagnostician(problem)
            results = {name: with_diagnosis(fit, diagnostician.attempt(fit)) for name, fit in results.items()}
        metrics = _metrics(title, problem.density.spec.name, results, references, notes, subject)
        if stage is not None:
            write_json(stage / "metrics.json", metrics)
            write_report(stage, metrics, results, sections(metrics, results, subject, stored is None))
            _write_for_print(stage, Comparison(results, metrics), subject)
    warn_of(notes)
    for result in results.values():
        warn_if_doubtful(result)
    return Comparison(results, metrics)


def demo(out: PathLike | None = "demo", *, progress: bool = False) -> Comparison:
    """Compare `mrblat`, `svi-meanfield`, `structured`, `kalman` and `nuts` on 200 pulses of the paper's track A.

    Args:
        out: a folder for the results and the report, as in `compare`. None writes nothing.
        progress: whether to show a progress bar.
    """
    recording = simulate(load_scenario("track-a").select(_DEMO_PULSES))
    settings = {"nuts": {"draws": 500}}
    return compare(recording, _DEMO_METHODS, out, settings=settings, title=DEMO_TITLE, progress=progress)


def _write_for_print(directory: Path, done: Comparison, subject: Subject) -> None:
    write_text(directory / "comparison.tex", LATEX_MARK + done.to_latex())
    results = of_the_model(done.results)
    if (reference := done.results.get(done.metrics["reference"])) is not None:
        ratios = sd_ratios(results, reference)
    else:
        ratios = {labelled(name, d): d.sd_ratio for name, result in done.results.items() if (d := result.diagnosis)}
    names = subject.names
    write_charts(directory, "sd-ratio", sd_ratio_charts(ratios, subject.time, names))
    shown = range(min(names.scored, MOST_COMPONENTS))
    write_charts(directory, "correlation", [correlation_chart(results, names, index) for index in shown])


def _destination(folder: Path, title: str, methods: list[str], stored: Result | None) -> tuple[Destination, list[str]]:
    """With the methods whose results are to be saved. A reference that lies in the folder stays as it is."""

    def former() -> list[str]:
        results = (path for suffix in suffixes for path in folder.glob(f"*{suffix}") if path.stem not in kept)
        return [path.name for path in results if authors(path) == {command} and not is_renamed_result(path)]

    command, suffixes = "demo" if title == DEMO_TITLE else "compare", (".nc", ".csv")
    kept = [stored.method] if stored is not None and _is_saved_at(stored, folder / f"{stored.method}.nc") else []
    saved = [name for name in methods if name not in kept]
    names = ["metrics.json", "report.html", *(f"{name}.png" for name in FIGURE_NAMES)]
    names += ["comparison.tex", *chart_files(["sd-ratio", "correlation"])]
    names += [name + suffix for name in saved for suffix in suffixes]
    return Destination(command, folder, names, former), saved


def _is_saved_at(result: Result, path: Path) -> bool:
    try:
        return path.is_file() and np.array_equal(load_result(path).state_draws, result.state_draws)
    except InputError:
        return False


def _metrics(
    title: str, model: str, results: dict[str, Result], references: list[Result], notes: Sequence[str], subject: Subject
) -> dict[str, Any]:
    exact, scores = references[0] if references else None, {}
    evidence = next((result.diagnostics for result in references if "log_z" in result.diagnostics), {})
    moments, groups = None if exact is None else Moments.of(exact), subject.groups
    for name, result in results.items():
        is_compared = result is not exact and not result.diagnostics.get("has_own_state")
        entry = scores[name] = score(result, subject.truth, moments if is_compared else None, groups)
        if evidence and "elbo" in result.diagnostics:
            entry |= true_kl(evidence["log_z"], evidence.get("log_z_mcse", np.nan), result)
        entry["latents"] = latent_scores(result, subject.listed, exact if is_compared else None)
        entry["lost"] = subject.has_lost(result)
        if subject.targets is not None and subject.range_cell is not None:
            entry |= target_scores(result, subject.targets, subject.range_cell)
        if (found := result.diagnosis) is not None:
            entry |= diagnosed_scores(found)
        entry["findings"] = findings(plain({key: value for key, value in entry.items() if key != "per_pulse"}))
    has_loo = exact is not None and exact.log_likelihood is not None
    metrics = plain(
        {
            "format_version": FORMAT_VERSION,
            "title": title,
            "model": model,
            "names": subject.names._asdict(),
            "reference": None if exact is None else exact.method,
            "reference_notes": notes,
            "log_z": evidence.get("log_z"),
            "log_z_mcse": evidence.get("log_z_mcse"),
            "has_truth": subject.truth is not None or subject.targets is not None,
            "time": subject.time,
            "snr_db": subject.snr,
            "leave_one_out": leave_one_out(to_datatree(references[0])) if has_loo else None,
            "methods": scores,
        }
    )
    return metrics | {"verdict": verdict(metrics)}
