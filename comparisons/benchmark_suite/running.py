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
    rows: list[Row]
    """Those of scores.csv."""

    def __str__(self) -> str:
        return "\n".join([str(score_table(self.rows)), *notes(self.rows), *findings(self.rows)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        table = score_table(self.rows)
        return as_html("Scores", table.rows, [*notes(self.rows), *findings(self.rows)], table.header)

    def to_latex(self) -> str:
        """The printed table, for the package booktabs."""
        return score_table(self.rows).latex()

    def to_dataframe(self) -> pd.DataFrame:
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
    """Score `methods` against each posterior's reference, and write scores.csv and report.html in `out`.

    `posteriors` are names, TOML files or `Posterior`s, and None is all the shipped ones. One with no reference gets one
    in `out`. The same call resumes. A method that fails gets a row that says so. `seed`, `settings`, `workers`,
    `scheduler` and `progress` are as in `study`.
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
