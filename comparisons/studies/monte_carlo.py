"""`study`: Monte Carlo over a scenario or a model, with sweeps over SNR, radars, priors and any method's settings."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mrblat.comparisons import defaults
from mrblat.comparisons.charts.chart import chart_files, write_charts
from mrblat.comparisons.charts.of_runs import coverage_chart, label_of, sweep_chart
from mrblat.comparisons.reports.authorship import LATEX_MARK
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.output import write_csv, write_figure
from mrblat.comparisons.studies import runs as saved
from mrblat.comparisons.studies.cases import Case, Flight, RecordedFlight, RecordedTargets, Scene, Series
from mrblat.comparisons.studies.study_figures import study_figures, sweep_file
from mrblat.comparisons.studies.study_summary import SWEPT, repair_note, summarise, summary_table, varied
from mrblat.inference.cluster import check_cluster
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.running import Method, check_draws, check_method
from mrblat.inference.core.settings import Settings
from mrblat.inference.methods import portable, resolve_methods
from mrblat.inference.radar.density import check_model
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.simulation.simulator import record
from mrblat.models.state_space import StateSpaceModel
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, write_text
from mrblat.models.terms.likelihood import Amplitude, check_amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import dimensions_of, has_plane_snapshots, keys_of

_PLAN = "study.json"
_MOST_CURVES = 5

Methods = Sequence[tuple[str, Method]]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A finished Monte Carlo study. `study` and `load_study` return it, and it prints as a table.

    A case is one combination of the swept SNR offset, number of radars and prior. A variant is one method with one
    combination of its swept settings.
    """

    directory: Path
    """The folder that holds the runs."""
    plan: dict[str, Any]
    """What was run, as in `study.json`. It lists the `cases` and the `variants`."""
    rows: list[dict[str, Any]]
    """The rows of `summary.csv`: for each case, one for each variant.

    | column | meaning |
    |---|---|
    | `method`, `runs` | the method, and the number of runs |
    | `snr_offset`, `radars`, `sweeps`, `prior`, and each varied setting | the combination |
    | `rmse`, `max_rmse` | the position's RMSE in m over runs and pulses, and that of the worst pulse |
    | `rmse_bound` | the posterior Cramér-Rao bound, for one target with chirps, heights or random accelerations |
    | `coverage`, `coverage_x`, `coverage_y`, `coverage_band` | at 95%, as in `Comparison.metrics` |
    | `lost` | the runs that are over two range cells off for 10 pulses on end, or diverged |
    | `diverged` | the runs that are not finite |
    | `flagged`, `lost_unflagged` | the runs with a warning, and the lost runs without one |
    | `rmse_held`, `max_rmse_held`, `coverage_held` | over the runs that are not lost. The other figures include those |
    | `NAME_low`, `NAME_high` | 95% intervals of `rmse`, the coverages, `max_rmse` and `lost_share` |

    The intervals come from a bootstrap over runs. That of `max_rmse` uses a simultaneous band, and that of `lost_share`
    is Clopper-Pearson's. Some studies have more columns:

    - With an exact sampler among the methods, `sd_ratio` and `mean_error` compare the others with it. They use the runs
      in which it passed its checks, which `references` counts. It is `nuts`, or else the first such sampler, which the
      column `reference` then names.
    - With `diagnose`, there are `diagnosed_sd_ratio`, `diagnosed_mean_error`, `expected_coverage` and
      `correlation_time`. They use the runs in which the diagnosis is trusted, and `untrusted` counts the others.
    - `repaired` counts the runs in which `mrblat` or `network` replaced a collapsed mean field by an exact smoother.
    - With `vary`, `warm_seconds` and `gradients` are the median cost of a fit, without compilation.
    - With several targets, `gospa` is the mean GOSPA distance in m, and `right_count` is the share of pulses with the
      right number of targets. `worst_delay` is the most pulses by which a target's entry or exit is missed, and
      `false_targets` counts the estimates that match no target.
    """
    pulse_rmse: np.ndarray
    """(row, pulse): the position's RMSE over runs at each pulse, in m."""

    def __str__(self) -> str:
        notes = (*saved.model_note(self.plan), *repair_note(self.rows))
        return "\n\n".join([str(summary_table(self.rows, self.plan)), *notes])

    __repr__ = __str__

    def to_dataframe(self) -> pd.DataFrame:
        """Return `rows` as a pandas table."""
        return pd.DataFrame(self.rows)

    def to_latex(self) -> str:
        """Return the printed table as LaTeX, which needs the package booktabs."""
        return summary_table(self.rows, self.plan).latex()

    def _by_variant(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """From (run, variant, ...), under each variant's label."""
        rows = self.rows[: values.shape[1]]
        return {label_of(row, varied(rows, self.plan)): values[:, index] for index, row in enumerate(rows)}

    def runs(self, case: int = 0) -> dict[str, np.ndarray]:
        """Read what each run of one case saved.

        Every array begins with the axes (run, variant).

        | key | further axes | meaning |
        |---|---|---|
        | `error` | (pulse, component) | the mean less the truth |
        | `covariance` | (pulse, axis, axis) | the position's covariance |
        | `needed_level` | (region, pulse) | the lowest credible level at which the region holds the truth |
        | `warnings` | | the warnings' texts, as a JSON list |
        | `is_reference`, `seconds` | | as in `Result` |
        | `bound` | (pulse) | the Cramér-Rao bound, where `rows` has `rmse_bound` |
        | `warm_seconds`, `gradients` | | the cost, with `vary` |
        | `diagnosis` | (5) | with `diagnose`: sd ratio, mean error, coverage, correlation time, and 1 if trusted |

        The regions are the ellipse, each axis's interval, and the band. A `StateSpaceModel` has the first only. Several
        targets add each run's `gospa`, `right_count`, `worst_delay` and `false_targets`.

        Args:
            case: an index into `plan["cases"]`.
        """
        check_arguments(Study.runs, locals())
        return saved.read_runs(self.directory, case, self.plan["runs"])


def study(
    scenario: Scenario | StateSpaceModel | PathLike,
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
    vary: Mapping[str, Sequence[Any]] | None = None,
    diagnose: bool = False,
    latents: Mapping[str, Any] | None = None,
) -> Study:
    """Fit many simulated data sets with every method, for every combination of the swept values.

    Every method sees the same data in a run. The result depends on none of `workers`, `scheduler` and `batch`.

    Args:
        scenario: where the data come from: a `Scenario`, what `load_scenario` takes, or a `StateSpaceModel`.
        methods: their names.
        runs: how many draws of the noise, and of any random accelerations, each combination gets.
        out: the folder in which each run is saved as it finishes. It also gets `summary.csv` and the figures.
        seed: with a run's number, it gives all of that run's random numbers.
        snr_offsets: changes of the signal-to-noise ratio (SNR) to sweep, in dB.
        radar_counts: numbers of radars to sweep, as in `Scenario.with_radar_count`. None keeps the scenario's radars.
        sweeps: values of the setting `sweeps` to try, for the methods that have it.
        priors: priors to sweep. None is the scenario's own.
        amplitude: `constant` or `fluctuating`, for both the data and the fits.
        settings: each method's changes to its defaults, under its name.
        workers: the number of processes. None is one for each core, and 0 uses this one. A script that starts workers
            needs an `if __name__ == "__main__":` guard.
        scheduler: the address of a Dask scheduler to use in their place.
        batch: the number of runs in one task.
        progress: whether to show a progress bar.
        model: what the methods fit, in the scenario's frame. None is the paper's.
        vary: lists of values to sweep, by a setting's name. `block` is that of every method that has it, and
            `blocked.block` that of one.
        diagnose: whether to diagnose each fit, which gives sd ratios with no sampler among the methods.
        latents: values at which a `StateSpaceModel` draws its data, by name. The fits still infer them.

    Note: A model with no radar
        With a `StateSpaceModel`, each run draws the latents from the prior, but for those in `latents`. It then draws
        new values for every observed site. A model with a `numpyro.factor` cannot do that, and is refused. So are
        `snr_offsets`, `radar_counts`, `priors`, `amplitude` and `model`.

        The model's other arguments stay as they are, and so does any mask. To let a step depend on a reading, use the
        value that `numpyro.sample` returns. `rmse` and `coverage` are of all components together, and only a run that
        diverged counts as lost.

    Note: Resuming
        The same call does the missing runs only. A call with other settings, or another number of runs, is refused for
        that folder. Before runs are added, the folder's tables and figures move to `superseded/N/`.

        Each run is saved with a fingerprint of the methods, model, prior and data, of mrblat's source, and of the
        versions of Python and the numerical libraries. Your own code counts with its helpers, globals and captured
        values. A run whose fingerprint differs or is absent is done again and compared. If the fingerprints match and
        you have code of your own, one run is done again, since that code may read a file.

        The comparison allows one part in a million, and ignores the seconds and the numbers in a warning's text. At the
        first difference the folder is refused, and its runs stay as they are. A method that is not reproducible from
        `problem.seed` resumes only while its fingerprint is the same.

        A change to a file, an environment variable or an installed package's source goes unnoticed if it spares the one
        run that is compared. Read files before you register a method, so that their content counts. Replacing one of
        mrblat's own functions at run time changes no fingerprint, so use a new folder then.
    """
    check_arguments(study, locals())
    check_cluster(workers, scheduler)
    saved.check_runs(runs, batch)
    vary = {name: np.ravel(np.array(values, object)).tolist() for name, values in (vary or {}).items()}
    swept = vary | ({"sweeps": list(map(int, sweeps))} if sweeps is not None and len(sweeps := list(sweeps)) else {})
    variants = _variants(resolve_methods(methods, settings), swept)
    keeps_draws = any(name.rpartition(".")[2] == "draws" for name in vary)
    portables = [(name, portable(name, chosen, moments_only=not keeps_draws)) for name, chosen in variants]
    if isinstance(scenario, StateSpaceModel):
        of_radars: dict[str, Any] = {"radar_counts": radar_counts, "priors": priors, "model": model}
        of_radars |= {"snr_offsets": any(snr_offsets) or None, "amplitude": amplitude != "constant" or None}
        if given := [name for name, value in of_radars.items() if value is not None]:
            raise InputError(f"`{given[0]}` is for a scenario. A StateSpaceModel has all of its model in its function.")
        scenes, facts = _series(scenario, dict(latents or {}), portables)
    elif latents:
        raise InputError("`latents` is for a StateSpaceModel. A scenario has its own track.")
    else:
        scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        scenes, facts = _flights(scenario, snr_offsets, radar_counts, priors, amplitude, model, portables)

    plan = {
        "runs": runs,
        "seed": seed,
        "amplitude": amplitude,
        "methods": list(dict.fromkeys(name for name, _ in variants)),
        "variants": [{"method": name, "settings": method.model_dump()} for name, method in variants],
        **facts,
        **({"varied": list(dict.fromkeys(name.rpartition(".")[2] for name in vary))} if vary else {}),
        **({"diagnose": True} if diagnose else {}),
    }
    reports = claim_study(directory := Path(out), plan.get("varied", ()))
    saved.begin(directory / _PLAN, plan)
    jobs = [Case(scene, portables, seed, bool(diagnose), bool(vary)) for scene in scenes]
    options: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "batch": batch, "progress": progress}
    saved.complete(directory, jobs, runs, methods=[name for name, _ in variants], reports=reports, **options)
    done = load_study(directory)
    with reports.staged() as stage:
        _write_reports(stage, done)
    return done


def _flights(
    scenario: Scenario,
    snr_offsets: Sequence[float],
    radar_counts: Sequence[int] | None,
    priors: Sequence[Prior] | None,
    amplitude: Amplitude,
    model: Model | None,
    methods: Methods,
) -> tuple[list[Scene], dict[str, Any]]:
    """A scene for each combination, and their entries in the plan."""
    check_amplitude(amplitude)
    check_model(model)
    sample = record(scenario.select(slice(1)), 0)
    dimensions = dimensions_of(sample, model)
    if not (has_targets := keys_of(model).has_targets) and scenario.states.ndim > 2:
        raise InputError("The scenario has several targets. Give a model with `targets` or `max_targets`.")
    if not np.isfinite(scenario.states).any():
        raise InputError("No target is there in this scenario. For noise alone, give one the cross-section 0.")
    has_profiles = has_plane_snapshots(sample, model) and not scenario.random_acceleration
    for _, method in methods:
        check_draws(method.settings, len(scenario.time), 2 * dimensions, "pulse")
    counts: Any = dict.fromkeys(map(int, () if radar_counts is None else radar_counts)) or [None]
    cases, scenes, cell = [], list[Scene](), SPEED_OF_LIGHT / (2 * scenario.waveform.bandwidth)
    for offset, count in itertools.product(dict.fromkeys(snr_offsets), counts):
        seen = scenario if count is None else scenario.with_radar_count(count)
        scene: Callable[..., Scene] = functools.partial(
            RecordedTargets if has_targets else RecordedFlight, seen, offset
        )
        if has_profiles:  # which are drawn much faster than the samples
            simulator = EchoSimulator.of(seen, offset)
            scene, cell = functools.partial(Flight, simulator), float(simulator.blank.sensors.resolution.min())
        for prior in priors or [scenario.prior]:
            prior.check_radar_count(len(seen.radars))
            scenes.append(scene(prior, amplitude, model))
            cases.append({"snr_offset": float(offset), "radars": len(seen.radars), "prior": dataclasses.asdict(prior)})
    if not scenes:
        raise InputError("`snr_offsets` is empty. Give at least one, in dB.")
    if model is not None or not has_profiles:  # what cannot work says so before any worker starts
        problem = scenes[0].draw(0).problem
        _ = problem.density
        for name, method in methods:
            check_method(problem, name, method)
    facts = {"cases": cases, "range_cell": cell, "scenario": saved.scenario_plan(scenario)}
    return scenes, facts | ({} if dimensions == 2 else {"dimensions": dimensions}) | saved.model_plan(model, methods)


def _series(source: StateSpaceModel, latents: dict[str, Any], methods: Methods) -> tuple[list[Scene], dict[str, Any]]:
    problem = (scene := Series(source, latents)).draw(0).problem
    for name, method in methods:
        check_method(problem, name, method)
    spec = problem.density.spec
    facts: dict[str, Any] = {"cases": [{}], "range_cell": None, "model": spec.name, "assume_paper_model": []}
    return [scene], facts | {"steps": len(problem.time), "components": spec.names.components, "latents": latents}


def _write_reports(directory: Path, done: Study) -> None:
    write_csv(directory / "summary.csv", done.rows)
    write_text(directory / "summary.tex", LATEX_MARK + done.to_latex())
    if "scenario" in done.plan and "gospa" not in done.rows[0]:
        for name, figure in study_figures(done.plan, done.rows, done.pulse_rmse):
            write_figure(directory / f"{name}.png", figure)
    levels = list(done._by_variant(done.runs()["needed_level"][:, :, 0]).items())
    shown = np.unique(np.linspace(0, len(levels) - 1, _MOST_CURVES).round().astype(int))
    write_charts(directory, "coverage", [coverage_chart(dict(levels[index] for index in shown))])
    has_reference = any("sd_ratio" in row for row in done.rows)
    outcomes = ("coverage", "sd_ratio" if has_reference else "diagnosed_sd_ratio", "warm_seconds")
    for name in (swept := varied(done.rows, done.plan)):
        others = [other for other in swept if other != name]
        write_charts(directory, sweep_file(name), [sweep_chart(done.rows, name, others, key) for key in outcomes])


def claim_study(directory: Path, varied: Sequence[str] = ()) -> Destination:
    pictures = [f"{name}.png" for name in ("rmse", *map(sweep_file, SWEPT))]
    charts = chart_files(["coverage", *map(sweep_file, (*SWEPT, *varied))])
    return saved.claim("study", directory, ["summary.csv", "summary.tex", *pictures, *charts])


def load_study(directory: PathLike) -> Study:
    """Summarise a finished study again from its saved runs, whatever code has changed since.

    Args:
        directory: the folder that `study` was given as `out`.
    """
    check_arguments(load_study, locals())
    directory = Path(directory)
    plan, rows, curves = saved.read_plan(directory / _PLAN), [], []
    for index, case in enumerate(plan["cases"]):
        for row, curve in summarise(saved.read_runs(directory, index, plan["runs"]), case, plan):
            rows.append(row)
            curves.append(curve)
    return Study(directory, plan, rows, np.array(curves))


def _variants(chosen: dict[str, Settings], swept: Mapping[str, Sequence[Any]]) -> list[tuple[str, Settings]]:
    """Every combination of the values of those settings that each method has."""
    grids: dict[str, dict[str, Sequence[Any]]] = {name: {} for name in chosen}
    for key, values in swept.items():
        owner, _, setting = key.rpartition(".")
        owners = [name for name, given in chosen.items() if setting in type(given).model_fields and owner in ("", name)]
        if not owners:
            hint = "Add mrblat to the methods." if key == "sweeps" else "Give it as in `block` or `blocked.block`."
            raise InputError(f"None of {', '.join(chosen)} has {key} to vary. {hint}")
        if not values:
            raise InputError(f"There are no values of `{key}` to vary. Give a list of them.")
        for name in owners:
            grids[name][setting] = values
    combined = (
        (name, chosen[name].changed(dict(zip(grid, values, strict=True)), name))
        for name, grid in grids.items()
        for values in itertools.product(*grid.values())
    )
    return list(dict.fromkeys(combined))
