"""`reproduce`: the paper's study of tracks A and B, with its figures beside ours."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mrblat.comparisons import defaults
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.figures import panel_grid, track_figure
from mrblat.comparisons.reports.output import write_csv, write_figure
from mrblat.comparisons.reports.tables import number
from mrblat.comparisons.scoring.conditions import Conditions
from mrblat.comparisons.scoring.cramer_rao import cramer_rao_rmse
from mrblat.comparisons.studies.execution.records import run_path
from mrblat.comparisons.studies.execution.shared_cluster import SharedCluster
from mrblat.comparisons.studies.execution.workers import as_on_any_worker
from mrblat.comparisons.studies.monte_carlo import Study, claim_study, study
from mrblat.comparisons.studies.runs import MOST_RUNS, attempt, read_plan, run_seed
from mrblat.comparisons.studies.study_figures import draw_pulse_rmse
from mrblat.inference.core.running import Method
from mrblat.inference.methods import portable, resolve_settings
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.scenario_files import PAPER_TRACKS, load_scenario
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.display import Table
from mrblat.models.support.files import PathLike, write_text

METHODS = ("mrblat", "kalman", "structured")
# For tracks A and B. The paper does not say which meaning of coverage it uses, so its figure stands by each.
_IN_THE_PAPER = {("mrblat", "max_rmse"): (1.0, 0.9), ("kalman", "max_rmse"): (69.0, 59.0)}
_IN_THE_PAPER |= {("mrblat", f"coverage{kind}"): (0.84, 0.93) for kind in ("", "_x", "_y", "_band")}
_FIGURES = {
    "max_rmse": ("worst-pulse RMSE (m)", ".3g"),
    "rmse": ("RMSE (m)", ".3g"),
    "max_rmse_held": ("worst-pulse RMSE, runs not lost (m)", ".3g"),
    "rmse_held": ("RMSE, runs not lost (m)", ".3g"),
    "coverage": ("coverage, ellipse", ".1%"),
    "coverage_x": ("coverage, x", ".1%"),
    "coverage_y": ("coverage, y", ".1%"),
    "coverage_band": ("coverage, band", ".1%"),
    "lost": ("runs lost", "d"),
    "flagged": ("runs flagged", "d"),
}
_BOUND = "Cramér-Rao bound"


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """The paper's study, done again. `reproduce` returns it, and it prints the paper's figures beside ours."""

    studies: dict[str, Study]
    """The study of `track-a` and that of `track-b`, by those names."""
    rows: list[dict[str, Any]]
    """The rows of `table.csv`, one for each `track`, `method` and `figure`.

    `paper` is the paper's value, if it gives one. `ours` is this study's, with any 95% interval as `low` and `high`.
    """

    def __str__(self) -> str:
        return str(_table(self.rows))

    __repr__ = __str__

    def to_latex(self) -> str:
        """Return the printed table as LaTeX, which needs the package booktabs."""
        return _table(self.rows).latex()


def reproduce(
    out: PathLike,
    runs: int = defaults.PAPER_RUNS,
    *,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Reproduction:
    """Repeat the paper's study of tracks A and B, with `mrblat`, `kalman` and `structured`.

    Args:
        out: the folder for the figures and the table, with a folder for each track's study. The same call resumes.
        runs: the number of noise draws for each track.
        seed: with a run's number, it gives all of that run's random numbers.
        workers: the number of processes, as in `study`.
        scheduler: the address of a Dask scheduler to use in their place.
        progress: whether to show a progress bar.
    """
    check_arguments(reproduce, locals())
    directory, studies = Path(out), {}
    reports = Destination(
        "reproduce", out, ["rmse.png", "table.csv", "table.md", *(f"{name}.png" for name in PAPER_TRACKS)]
    )
    for name in PAPER_TRACKS:
        claim_study(directory / name)
    if _adds_runs(directory, runs, seed):
        reports.set_aside()
    options: dict[str, Any] = {"seed": seed, "workers": workers, "scheduler": scheduler, "progress": progress}
    methods = {name: portable(name, resolve_settings(name), True) for name in METHODS}
    # Two workers that begin with a track each also compile one each, and then load the other's.
    chores = [functools.partial(_first_look, load_scenario(name), methods, seed) for name in PAPER_TRACKS]
    with SharedCluster(chores) as cluster:
        for name in PAPER_TRACKS:
            studies[name] = study(name, METHODS, runs, directory / name, **options)
        looks = {name: cluster.result(index) for index, name in enumerate(PAPER_TRACKS)}
    bounds = {name: look.bound for name, look in looks.items()}
    rows = [row for index, name in enumerate(PAPER_TRACKS) for row in _rows(name, index, studies[name], bounds[name])]
    with reports.staged() as stage:
        for name, look in looks.items():
            write_figure(stage / f"{name}.png", track_figure(look.results, look.states, look.conditions))
        write_figure(stage / "rmse.png", _rmse_figure(studies, bounds))
        write_csv(stage / "table.csv", rows)
        write_text(stage / "table.md", _table(rows).markdown())
    return Reproduction(studies, rows)


def _adds_runs(directory: Path, runs: int, seed: int) -> bool:
    """False too where a study will refuse its folder, which then stays as it is."""
    plans = [read_plan(path) for name in PAPER_TRACKS if (path := directory / name / "study.json").exists()]
    paths = (run_path(directory / name, 0, run) for name in PAPER_TRACKS for run in range(min(runs, MOST_RUNS)))
    return all((plan["runs"], plan["seed"]) == (runs, seed) for plan in plans) and not all(map(Path.exists, paths))


def _rows(track: str, index: int, done: Study, bound: np.ndarray) -> list[dict[str, Any]]:
    bounded = {"method": _BOUND, "max_rmse": float(bound.max()), "rmse": float(np.sqrt(np.mean(bound**2)))}
    return [
        {
            "track": track,
            "method": row["method"],
            "figure": key,
            "paper": _IN_THE_PAPER.get((row["method"], key), (None, None))[index],
            "ours": row[key],
            "low": row.get(f"{key}_low"),
            "high": row.get(f"{key}_high"),
        }
        for row in (*done.rows, bounded)
        for key in _FIGURES
        if key in row
    ]


def _table(rows: list[dict[str, Any]]) -> Table:
    lines: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        title, style = _FIGURES[row["figure"]]
        interval = "" if number(row["low"]) == "-" else f" ({row['low']:{style}} to {row['high']:{style}})"
        paper = number(row["paper"], ".0%" if "%" in style else ".2g")
        lines.setdefault((row["method"], title), []).extend([paper, number(row["ours"], style) + interval])
    header = ["method", "figure", "A, paper", "A, ours (95% interval)", "B, paper", "B, ours (95% interval)"]
    return Table(header, [[*key, *cells] for key, cells in lines.items()])


class _FirstLook(NamedTuple):
    """A track's bound, and the fits of its first run."""

    bound: np.ndarray
    results: dict[str, Result]
    states: np.ndarray
    conditions: Conditions


@as_on_any_worker()
def _first_look(scenario: Scenario, methods: Mapping[str, Method], seed: int) -> _FirstLook:
    simulator, seed = EchoSimulator.of(scenario), run_seed(seed, 0)
    problem = Problem.from_echoes(simulator.draw(seed), seed=seed)
    results = {name: replace(attempt(problem, name, method), guide=None) for name, method in methods.items()}
    conditions = Conditions.along(simulator.states, problem)
    return _FirstLook(cramer_rao_rmse(simulator), results, simulator.states, conditions)


def _rmse_figure(studies: Mapping[str, Study], bounds: Mapping[str, np.ndarray]) -> Figure:
    figure, panels = panel_grid(len(studies), 1, 9.5, 3.4)
    for axes, (name, done) in zip(panels, studies.items(), strict=True):
        axes.plot(bounds[name], "k--", linewidth=0.9, label=_BOUND)
        draw_pulse_rmse(axes, done.rows, done.pulse_rmse, done.plan)
        axes.set_title(f"Track {name[-1].upper()}, {done.plan['runs']} runs", fontsize=11)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
