"""`mrblat suite`: every method on every posterior, on Dask, with each score saved so that a killed run resumes."""

import dataclasses
import functools
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mrblat.comparisons import defaults
from mrblat.comparisons.benchmark_suite.building import build_references
from mrblat.comparisons.benchmark_suite.posterior import Posterior, as_posteriors, reference_path
from mrblat.comparisons.benchmark_suite.reference import load_reference
from mrblat.comparisons.benchmark_suite.report import COLUMNS, findings, notes, score_table, write_report
from mrblat.comparisons.reports.authorship import LATEX_MARK
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.output import write_csv, write_json
from mrblat.comparisons.studies.execution.fingerprints import ENVIRONMENT
from mrblat.comparisons.studies.execution.records import Record
from mrblat.comparisons.studies.execution.workers import Workers
from mrblat.inference.cluster import check_cluster, usable_cores
from mrblat.inference.core.diagnosis.diagnosing import Diagnostician
from mrblat.inference.core.running import ASSUMED_PAPER_MODEL, Method, check_draws, run_estimator
from mrblat.inference.fingerprint import data_digest
from mrblat.inference.methods import portable, resolve_methods
from mrblat.inference.results.result import Result
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.code_digest import code_digest
from mrblat.models.support.display import as_html
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, check_format_version, clear_leftovers, prepare_directory, write_text
from mrblat.models.support.plain_values import plain
from mrblat.models.support.progress import progress_bar

FORMAT_VERSION = 1
Row = dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Suite:
    """The scores of methods against the references of some posteriors. `suite` returns it, and it prints as a table.

    | column | meaning |
    |---|---|
    | `posterior`, `method` | what was fitted, and how |
    | `sd_ratio` | the position's sd over the reference's, as a geometric mean over pulses and axes |
    | `sd_ratio_x` to `sd_ratio_vz` | the same for each component |
    | `mean_error` | the RMS error of the mean position, in the reference's sds |
    | `kl` | KL(fit ‖ reference) between the Gaussians of each pulse's position, in nat, averaged over pulses |
    | `correlation_error` | the mean absolute error of the positions' correlations over 1, 4 and 16 pulses |
    | `mode_error` | the total variation between the modes' shares |
    | `true_kl`, `true_kl_mcse` | log Z − ELBO of a guide in nat, and its Monte Carlo error |
    | `latent_sd_ratio`, `latent_mean_error` | the same two scores of the other latents, positive ones as logarithms |
    | `gradients`, `seconds`, `compile_seconds` | the cost. Here `seconds` leaves compilation out |
    | `draws` | the number of draws |
    | `diagnosis` | the verdict of `diagnose`, which sees no reference |
    | `median_sd_ratio`, `diagnosed_median_sd_ratio` | of the position, by the reference and by the diagnosis |
    | `status` | `passed`, `doubtful` if the fit gave a warning, or `failed` |
    | `warnings`, `error` | the warnings' codes, and the exception of a fit that failed |
    | `faults` | what is wrong, in the words below |

    A warning that the reference gets too does not make a fit doubtful, and neither does `assumed-paper-model`.

    | fault | limit |
    |---|---|
    | `narrow`, `wide` | the sd ratio of an axis of the position is under 0.9, or over 1.1 |
    | `shifted` | `mean_error` is over 0.15 |
    | `uneven` | `kl` is over 0.05 for each axis of the position, with none of the faults above |
    | `correlation` | `correlation_error` is over 0.1 |
    | `modes` | `mode_error` is over 0.1 |
    | `velocity`, `further` | such a component's sd is over 25% off, or its mean over 0.5 sd |
    | `latents` | the other latents pass those limits together, or any one sd is off by over a factor of 3 |
    | `not-finite` | the fit is degenerate or not finite |
    """

    rows: list[Row]
    """The rows of `scores.csv`, one for each posterior and method."""

    def __str__(self) -> str:
        return "\n".join([str(score_table(self.rows)), *notes(self.rows), *findings(self.rows)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        table = score_table(self.rows)
        return as_html("Scores", table.rows, [*notes(self.rows), *findings(self.rows)], table.header)

    def to_latex(self) -> str:
        """Return the printed table as LaTeX, which needs the package booktabs."""
        return score_table(self.rows).latex()

    def to_dataframe(self) -> pd.DataFrame:
        """Return `rows` as a table."""
        return pd.DataFrame(self.rows)


@dataclass(frozen=True)
class _Scoring:
    """One posterior's job. A run's number picks the method."""

    posterior: Posterior
    methods: Sequence[tuple[str, Method]]
    seed: int

    @functools.cached_property
    def _diagnostician(self) -> Diagnostician:
        return Diagnostician(self.posterior.problem(self.seed))

    def _diagnosed(self, result: Result) -> Row:
        """With the median sd ratio of the position, as the reference has it and as the diagnosis does."""
        assert self.posterior.reference is not None
        if (found := self._diagnostician.attempt(result)) is None:
            return {"diagnosis": "untrusted"}
        position = np.s_[:, : self.posterior.dimensions]
        return {
            "diagnosis": found.verdict,
            "median_sd_ratio": np.median(result.sd[position] / self.posterior.reference.sd[position]),
            "diagnosed_median_sd_ratio": np.median(found.sd_ratio[position]),
        }

    def __call__(self, run: int) -> Record:
        (name, method), problem = self.methods[run], self.posterior.checked_problem(self.seed)
        row: Row = {"posterior": self.posterior.name, "method": name}
        try:
            with np.errstate(all="ignore"):
                result = run_estimator(problem, name, method, evidence="elbo")
                row |= self.posterior.score_on(problem, result) | self._diagnosed(result)
        except Exception as error:  # a user's method may raise anything, and the others must still be scored
            row |= {"status": "failed", "error": f"{type(error).__name__}: {error}"[:1000]}
        else:
            codes = dict.fromkeys(result.warning_codes)
            # A warning that the exact posterior gets too says nothing of this fit's accuracy.
            assert self.posterior.reference is not None
            is_doubtful = set(codes) - {ASSUMED_PAPER_MODEL, *self.posterior.reference.diagnostics["smc"]["codes"]}
            row |= {
                "status": "failed" if row["faults"] == ["not-finite"] else "doubtful" if is_doubtful else "passed",
                "faults": " ".join(row["faults"]),
                "warnings": " ".join(codes),
                "gradients": result.gradients,
                "seconds": result.seconds - (result.compile_seconds or 0),
                "compile_seconds": result.compile_seconds,
                "draws": result.draws["state"][..., 0, 0].size,
            }
        return {"row": np.array([json.dumps(plain({column: row.get(column) for column in COLUMNS}))])}

    def path(self, directory: Path, run: int) -> Path:
        """Named by all that the row depends on, so that a change makes a new file and overwrites none."""
        posterior, (name, method) = self.posterior, self.methods[run]
        assert posterior.reference is not None
        problem = (data_digest(posterior.recording), posterior.options)
        key = code_digest((method, self.seed, problem, posterior.reference.fingerprint, ENVIRONMENT))
        return directory / "runs" / f"{posterior.name}.{name}.{key[:12]}.json"


def suite(
    methods: Sequence[str] = defaults.SUITE_METHODS,
    posteriors: Sequence[Posterior | PathLike] | Posterior | PathLike | None = None,
    out: PathLike = "suite",
    *,
    seed: int = 0,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Suite:
    """Score methods against the reference of each posterior.

    A method that fails gets a row that says so. Each row is saved under a digest of the method's code, its settings,
    the seed, the posterior and the libraries' versions, so the same call resumes. The digest does not see files that
    your method reads. After changing one, use another folder.

    Args:
        methods: their names.
        posteriors: one or more names, TOML files or `Posterior` objects. None is all the shipped ones. For one with no
            reference, that is sampled into `out`.
        out: the folder that gets `scores.csv`, `scores.tex`, `report.html` and the figures.
        seed: the seed of every fit.
        settings: each method's changes to its defaults, under its name.
        workers: the number of processes, as in `study`.
        scheduler: the address of a Dask scheduler to use in their place.
        progress: whether to show a progress bar.
    """
    check_arguments(suite, locals())
    check_cluster(workers, scheduler)
    portables = [(name, portable(name, method)) for name, method in resolve_methods(methods, settings).items()]
    chosen = as_posteriors(posteriors)
    for (_, method), posterior in itertools.product(portables, chosen):
        check_draws(method.settings, len(posterior.recording.time), 2 * posterior.dimensions, "pulse")
    reports = Destination("suite", out, ["scores.csv", "scores.tex", "report.html", "seconds.png", "gradients.png"])
    directory = reports.folder
    clear_leftovers(prepare_directory(directory / "runs"))
    chosen = [
        entry if entry.reference else _with_reference(entry, directory / "references", progress) for entry in chosen
    ]

    jobs = [_Scoring(posterior, portables, seed) for posterior in chosen]
    paths = {(case, run): job.path(directory, run) for case, job in enumerate(jobs) for run in range(len(portables))}
    rows = {place: row for place, path in paths.items() if (row := _saved_row(path)) is not None}
    missing = [place for place in paths if place not in rows]
    count = 0 if workers == 0 else min(workers or usable_cores(), max(len(missing), 1))
    with Workers(jobs, count, scheduler) as pool, progress_bar("suite", len(paths), "fit", progress, len(rows)) as bar:
        for done in pool.do(missing, 1):
            rows[done.place] = json.loads(done.record["row"][0])
            saved = {"format_version": FORMAT_VERSION, "row": rows[done.place], "environment": done.environment}
            write_json(
                paths[done.place], saved | {"seed": seed, "settings": portables[done.place[1]][1].settings.model_dump()}
            )
            bar.update()

    ordered = [rows[place] for place in paths]
    with reports.staged() as stage:
        write_csv(stage / "scores.csv", ordered)
        write_text(stage / "scores.tex", LATEX_MARK + Suite(ordered).to_latex())
        used = {name: sent.settings.model_dump() | {"seed": seed} for name, sent in portables}
        write_report(stage, ordered, chosen, used)
    return Suite(ordered)


def _with_reference(posterior: Posterior, directory: Path, progress: bool) -> Posterior:
    """That of an earlier call, or else a new one."""
    if (path := reference_path(directory, posterior.name)).exists():
        posterior = dataclasses.replace(posterior, reference=load_reference(path))
        try:
            posterior.checked_problem()
        except InputError as error:
            raise InputError(f"{error} Or delete {path}, or choose another folder.") from error
        return posterior
    return build_references([posterior], directory, progress=progress)[0]


def _saved_row(path: Path) -> Row | None:
    """None for a damaged file, and for an error, whose cause may be gone by now."""
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        check_format_version(saved["format_version"], FORMAT_VERSION)
        row = {column: saved["row"][column] for column in COLUMNS}
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return None if row["error"] else row
