"""`study`: Monte Carlo over a scenario, with sweeps over SNR, radars, priors and MRBLaT's sweeps."""

import dataclasses
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrblat.comparisons import defaults
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.output import write_csv, write_figure
from mrblat.comparisons.scoring.metrics import needed_levels
from mrblat.comparisons.studies import runs as saved
from mrblat.comparisons.studies.study_figures import study_figures
from mrblat.comparisons.studies.study_summary import MEANINGS, summarise, summary_table
from mrblat.inference.cluster import check_cluster
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.running import Method, check_draws
from mrblat.inference.core.settings import Settings
from mrblat.inference.methods import portable, resolve_methods
from mrblat.inference.radar.density import check_model
from mrblat.inference.radar.problem import Problem
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike
from mrblat.models.terms.likelihood import Amplitude, check_amplitude
from mrblat.models.terms.prior import Prior

_PLAN = "study.json"
_REPORTS = ("summary.csv", "rmse.png", "by-snr-offset.png", "by-radars.png", "by-sweeps.png", "by-prior.png")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    directory: Path
    plan: dict[str, Any]
    """The content of study.json. A case is one of its `cases`, and a variant one of its `variants`."""
    rows: list[dict[str, Any]]
    """The rows of summary.csv: for each case, one for each variant."""
    pulse_rmse: np.ndarray
    """(row, pulse) in m."""

    def __str__(self) -> str:
        return "\n\n".join([str(summary_table(self.rows)), *saved.model_note(self.plan)])

    def runs(self, case: int = 0) -> dict[str, np.ndarray]:
        """What each run saved, with the axes (run, variant, ...)."""
        check_arguments(Study.runs, locals())
        return saved.read_runs(self.directory, case, self.plan["runs"])


@dataclass(frozen=True)
class Case:
    """One scenario with its methods: from a run's number to what it found."""

    simulator: EchoSimulator
    prior: Prior
    amplitude: Amplitude
    variants: list[tuple[str, Method]]
    seed: int
    model: Model | None

    def problem(self, run: int) -> Problem:
        seed = saved.run_seed(self.seed, run)
        echoes = self.simulator.draw(seed, self.amplitude)
        return Problem.from_echoes(echoes, seed=seed, amplitude=self.amplitude, prior=self.prior, model=self.model)

    def __call__(self, run: int) -> saved.Record:
        problem, truth = self.problem(run), self.simulator.states
        results, methods = [saved.attempt(problem, *own) for own in self.variants], [own for _, own in self.variants]
        with np.errstate(all="ignore"):
            levels = [needed_levels(result.mean, result.covariance, truth) for result in results]
        return {
            "error": np.array([result.mean[:, :4] - truth for result in results]),
            "covariance": np.array([result.covariance[:, :2, :2] for result in results]),
            "needed_level": np.array([[own[meaning] for meaning in MEANINGS] for own in levels]),
            "warnings": np.array([json.dumps(saved.own_warnings(*own)) for own in zip(results, methods, strict=True)]),
            "is_reference": np.array([result.is_reference for result in results]),
            "seconds": np.array([result.seconds for result in results]),
        }


def study(
    scenario: Scenario | PathLike,
    methods: Sequence[str],
    runs: int,
    out: PathLike,
    *,
    seed: int = 0,
    snr_offsets: Sequence[float] = (0.0,),
    radar_counts: Sequence[int] | None = None,
    sweeps: Sequence[int] | None = None,
    priors: Sequence[Prior] | None = None,
    amplitude: Amplitude = "constant",
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    batch: int = defaults.BATCH,
    progress: bool = False,
    model: Model | None = None,
) -> Study:
    """Fit `runs` noise draws with every method, for every combination of the swept values.

    The result depends on none of `workers`, `scheduler` and `batch`.

    Args:
        scenario: where the data come from: a `Scenario`, or what `load_scenario` takes.
        methods: their names.
        runs: how many draws of the noise each combination gets.
        out: the folder in which each run is saved as it finishes. The same call resumes.
        seed: with a run's number, it gives all of that run's random numbers.
        snr_offsets: swept, in dB.
        radar_counts: swept, as in `Scenario.with_radar_count`. None keeps the scenario's radars.
        sweeps: swept, as that setting of the methods that have it.
        priors: swept. None is the scenario's own.
        amplitude: of both the draws and the fits.
        settings: each method's changes, under its name.
        workers: processes. None is one for each core, and 0 uses this one. A script that starts workers needs an
            `if __name__ == "__main__":` guard.
        scheduler: the address of a Dask scheduler to use in their place.
        batch: runs in one task.
        progress: whether to show a progress bar.
        model: what the methods fit, in the scenario's frame.
    """
    check_arguments(study, locals())
    radar_counts, sweeps = (None if own is None else list(map(int, own)) for own in (radar_counts, sweeps))
    check_amplitude(amplitude)
    check_model(model)
    check_cluster(workers, scheduler)
    saved.check_runs(runs, batch)
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    variants = _variants(resolve_methods(methods, settings), sweeps)
    portables = [(name, portable(name, own, moments_only=True)) for name, own in variants]
    for _, method in portables:
        check_draws(method.settings, len(scenario.time), 4, "pulse")
    cases, jobs, counts = [], [], dict.fromkeys(radar_counts) if radar_counts else (None,)
    for offset, count in itertools.product(dict.fromkeys(snr_offsets), counts):
        simulator = EchoSimulator.of(scenario if count is None else scenario.with_radar_count(count), offset)
        for prior in priors or [scenario.prior]:
            prior.check_radar_count(len(simulator.strength))
            jobs.append(Case(simulator, prior, amplitude, portables, seed, model))
            cases.append(
                {"snr_offset": float(offset), "radars": len(simulator.strength), "prior": dataclasses.asdict(prior)}
            )
    if not jobs:
        raise InputError("`snr_offsets` is empty. Give at least one, in dB.")

    directory = Path(out)
    plan = {
        "runs": runs,
        "seed": seed,
        "amplitude": amplitude,
        "methods": list(dict.fromkeys(name for name, _ in variants)),
        "variants": [{"method": name, "settings": own.model_dump()} for name, own in variants],
        "cases": cases,
        "range_cell": float(simulator.blank.sensors.resolution.min()),
        "scenario": {
            name: value
            for name, value in dataclasses.asdict(scenario).items()
            if name != "prior" and (name != "faults" or scenario.faults)
        },
    }
    if model is not None:  # one that cannot work says so before any worker starts
        _ = jobs[0].problem(0).density
    reports = claim_study(directory)
    saved.begin(directory / _PLAN, plan | saved.model_plan(model, portables))
    names = [name for name, _ in variants]
    options: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "batch": batch, "progress": progress}
    saved.complete(directory, jobs, runs, methods=names, reports=reports, **options)
    done = load_study(directory)
    with reports.staged() as stage:
        write_csv(stage / "summary.csv", done.rows)
        for name, figure in study_figures(done.plan, done.rows, done.pulse_rmse):
            write_figure(stage / f"{name}.png", figure)
    return done


def claim_study(directory: Path) -> Destination:
    return saved.claim("study", directory, _REPORTS)


def load_study(directory: PathLike) -> Study:
    """Summarise the finished study in `directory` again, from its saved runs."""
    check_arguments(load_study, locals())
    directory = Path(directory)
    plan, rows, curves = saved.read_plan(directory / _PLAN), [], []
    for index, case in enumerate(plan["cases"]):
        for row, curve in summarise(saved.read_runs(directory, index, plan["runs"]), case, plan):
            rows.append(row)
            curves.append(curve)
    return Study(directory, plan, rows, np.array(curves))


def _variants(chosen: dict[str, Settings], sweeps: Sequence[int] | None) -> list[tuple[str, Settings]]:
    if sweeps and not any(hasattr(own, "sweeps") for own in chosen.values()):
        raise InputError(f"None of {', '.join(chosen)} has sweeps to vary. Add mrblat to the methods.")
    return [
        (name, own if count is None else own.changed({"sweeps": count}, name))
        for name, own in chosen.items()
        for count in dict.fromkeys(sweeps if sweeps and hasattr(own, "sweeps") else [None])
    ]
