"""`calibrate`: simulation-based calibration. For draws from the prior, the truth's rank among exact posterior
draws is uniform, for any function of the variables and the data.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mrblat.comparisons import defaults
from mrblat.comparisons.charts.chart import chart_files, write_charts
from mrblat.comparisons.charts.of_runs import ranks_chart
from mrblat.comparisons.reports.authorship import LATEX_MARK
from mrblat.comparisons.reports.figures import colours, panel_grid
from mrblat.comparisons.reports.output import write_csv, write_figure
from mrblat.comparisons.scoring.rank_test import DRAWS, POINTS, ecdf_band, rank_test
from mrblat.comparisons.studies import runs as saved
from mrblat.comparisons.studies.prior_draws import (
    PULSES,
    Latents,
    PriorDraws,
    ProfileDraws,
    SampleDraws,
    TargetDraws,
    in_order,
)
from mrblat.inference.cluster import check_cluster
from mrblat.inference.core.density.joint import Model, ModelSpec
from mrblat.inference.core.running import Method
from mrblat.inference.methods import portable, resolve_methods
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.display import Table
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, write_text
from mrblat.models.support.float64 import in_float64
from mrblat.models.terms.likelihood import Amplitude, check_amplitude
from mrblat.models.track_model import keys_of

FALSE_REJECTION_RATE = 0.01  # of an exact method, over all the quantities
PLANTED_WIDTH = 0.7
_MOST_ENTRIES = 3  # of each other latent site
_SHORTER_CHAINS = {"draws": 500, "extensions": 3}


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The outcome of simulation-based calibration. `calibrate` returns it, and it prints as a table."""

    ranks: dict[str, np.ndarray]
    """By method, the truth's rank (run, quantity) among 99 draws. It is −1 where the method lacks that quantity."""
    rows: list[dict[str, Any]]
    """The rows of `calibration.csv`, one for each method.

    Each has `method`, `runs`, the runs `flagged` with a warning, the `verdict` (`passed` or `rejected`), the quantities
    that `failed`, and each quantity's p-value as `p NAME`.
    """
    notes: tuple[str, ...] = ()
    """Remarks that are printed under the table, such as which methods assumed the paper's model."""

    def __str__(self) -> str:
        note = f"An exact method fails {FALSE_REJECTION_RATE:.0%} of the time at most. Few runs can pass a wrong one."
        return f"{self._table()}\n\n{' '.join([note, *self.notes])}"

    __repr__ = __str__

    def to_latex(self) -> str:
        """Return the printed table as LaTeX, which needs the package booktabs."""
        return self._table().latex()

    def _table(self) -> Table:
        lines = [[str(row[key]) for key in ("method", "runs", "flagged", "verdict", "failed")] for row in self.rows]
        return Table(["method", "runs", "flagged", "verdict", "failed quantities"], lines)


@dataclass(frozen=True)
class _Trial:
    source: PriorDraws
    methods: dict[str, Method]
    seed: int

    def __call__(self, run: int) -> saved.Record:
        return in_float64(self._run)(run)

    def _run(self, run: int) -> saved.Record:
        truth, problem = self.source.draw(saved.run_seed(self.seed, run))
        results = {name: saved.attempt(problem, name, method) for name, method in self.methods.items()}
        posteriors = [_thinned(name, result.draws) for name, result in results.items()]
        flagged = [bool(saved.own_warnings(results[name], method)) for name, method in self.methods.items()]
        if "nuts" in results:
            posteriors.append(_narrowed(posteriors[list(results).index("nuts")]))
            flagged.append(flagged[list(results).index("nuts")])
        log_likelihood = functools.partial(self.source.log_likelihood, problem)
        return {
            "ranks": np.array([_ranks(truth, draws, problem.density.spec, log_likelihood) for draws in posteriors]),
            "flagged": np.array(flagged),
        }


def _quantities(spec: ModelSpec) -> tuple[str, ...]:
    components = spec.names.components[: 2 * spec.names.scored]
    of_axes = (f"{what} {axis}" for what in ("mean", "step in") for axis in components[: spec.names.scored])
    return (*components, *of_axes, "log Λ x", "log Λ vx", "log κ", "log-likelihood", *_other_entries(spec))


def _of_the_paper(spec: ModelSpec) -> list[str]:
    """Those of `precision` and `strength` that are the paper's: positive, with one for each component or radar."""
    return [
        site.name
        for site in spec.globals
        if site.is_positive
        and (
            (site.name, site.shape) == ("precision", (2 * spec.names.scored,))
            or (site.name, len(site.shape)) == ("strength", 1)
        )
    ]


def _further(spec: ModelSpec) -> tuple[str, ...]:
    return tuple(f"state.{name}" for name in spec.names.reported.components[2 * spec.names.scored :])


def _other_entries(spec: ModelSpec) -> dict[str, tuple[str, int]]:
    """By the quantity's name: a latent that the paper's model lacks, and a place in its flattened value."""
    return {site.removeprefix("state."): (site, PULSES // 2) for site in _further(spec)} | {
        f"{site.name}[{entry}]": (site.name, entry)
        for site in spec.globals
        if site.name not in _of_the_paper(spec)
        for entry in site.varying[
            np.linspace(0, len(site.varying) - 1, min(len(site.varying), _MOST_ENTRIES), dtype=int)
        ]
    }


def _with_further_apart(values: Latents, spec: ModelSpec) -> Latents:
    state, further = np.split(values["state"], [2 * spec.names.scored], axis=-1)
    return values | {"state": state} | dict(zip(_further(spec), np.moveaxis(further, -1, 0), strict=False))


def _ranks(
    truth: Latents, draws: Latents, spec: ModelSpec, log_likelihood: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    if "state" not in draws or not np.isfinite(draws["state"]).all():
        return np.zeros(len(_quantities(spec)), int)  # a diverged fit counts as far off
    truth, draws = (_with_further_apart(in_order(sites, spec.names), spec) for sites in (truth, draws))
    axes = spec.names.scored

    def joined(site: str) -> np.ndarray:
        """The truth above the draws, or NaN where either is absent."""
        if site not in truth or site not in draws or draws[site].shape[1:] != truth[site].shape[1:]:
            return np.full((1 + DRAWS, max(2 * axes, np.size(truth.get(site, ())))), np.nan)
        return np.concatenate([truth[site], draws[site]])

    state, middle = joined("state"), PULSES // 2
    precision, strength = (joined(site if site in _of_the_paper(spec) else "") for site in ("precision", "strength"))
    values = np.column_stack(
        [
            state[:, middle],
            state[..., :axes].mean(1),
            state[:, middle + 1, :axes] - state[:, middle, :axes],
            np.log(precision[:, ::axes]),
            np.log(strength[:, 0]),
            log_likelihood(state),
            *(joined(site).reshape(len(state), -1)[:, entry] for site, entry in _other_entries(spec).values()),
        ]
    )
    return np.where(np.isnan(values).any(0), -1, np.sum(values[1:] < values[0], axis=0))


def _thinned(method: str, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    pooled = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    if any(len(values) < DRAWS for values in pooled.values()):
        raise InputError(f"Calibration needs {DRAWS} draws from `{method}`. Raise its `draws`.")
    return {name: values[:: len(values) // DRAWS][:DRAWS] for name, values in pooled.items()}


def _narrowed(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The planted fault: the track's draws pulled towards their mean."""
    return {
        name: values.mean(0) + PLANTED_WIDTH * (values - values.mean(0)) if name == "state" else values
        for name, values in draws.items()
    }


def calibrate(
    out: PathLike,
    methods: Sequence[str] = defaults.CALIBRATED_METHODS,
    runs: int = defaults.CALIBRATION_RUNS,
    *,
    seed: int = 0,
    snr_offset: float = 0.0,
    amplitude: Amplitude = "constant",
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    model: Model | None = None,
    scenario: Scenario | PathLike | None = None,
) -> Calibration:
    """Test methods by simulation-based calibration, on short tracks that are drawn from a proper prior.

    The truth's rank among an exact method's draws is uniform. Such a method is rejected at most 1% of the time, over
    all the tested quantities. With `nuts`, its draws are also tested 30% too narrow, to show the test's power.

    Args:
        out: the folder for the runs, tables and figures. The same call resumes, as in `study`.
        methods: their names. Each must give at least 99 draws.
        runs: the number of tracks.
        seed: with a run's number, it gives all of that run's random numbers.
        snr_offset: a change of the signal-to-noise ratio, in dB.
        amplitude: `constant` or `fluctuating`, for both the data and the fits.
        settings: each method's changes to its defaults, under its name.
        workers: the number of processes, as in `study`.
        scheduler: the address of a Dask scheduler to use in their place.
        progress: whether to show a progress bar.
        model: the model of both the data and the fits. It must draw `echo` when `observed` is False, and may have no
            other observed site and no factor.
        scenario: a `Scenario`, or what `load_scenario` takes. The tracks then begin near its own, and its radars record
            them as raw samples. With None, they lie 250 m from the paper's radars.
    """
    check_arguments(calibrate, locals())
    check_amplitude(amplitude)
    check_cluster(workers, scheduler)
    saved.check_runs(runs)
    changes = {name: dict(given) for name, given in (settings or {}).items()}
    if "nuts" in methods:
        changes["nuts"] = _SHORTER_CHAINS | changes.get("nuts", {})
    chosen, directory = resolve_methods(methods, changes), Path(out)
    source: PriorDraws
    stated: dict[str, Any]
    if keys_of(model).has_targets:
        if scenario is not None or "jpda" in chosen:
            raise InputError(
                "Calibration with several targets uses the paper's radars. Leave out `scenario` and `jpda`."
            )
        source, stated = TargetDraws.of(snr_offset, model), {}
    elif scenario is None:
        source, stated = ProfileDraws.of(snr_offset, amplitude, model), {}
    else:
        scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        source = SampleDraws.of(scenario, snr_offset, amplitude, model)
        stated = {"scenario": saved.scenario_plan(source.scenario)}
    trial = _Trial(source, {name: portable(name, method) for name, method in chosen.items()}, seed)
    quantities = _quantities(in_float64(source.checked_density)().spec)

    plan: dict[str, Any] = {
        "runs": runs,
        "seed": seed,
        "snr_offset": snr_offset,
        "amplitude": amplitude,
        "methods": list(chosen),
    }
    plan |= {"settings": {name: method.model_dump() for name, method in chosen.items()}, "quantities": quantities}
    plan |= saved.model_plan(model, trial.methods.items())
    files = [*(f"calibration.{suffix}" for suffix in ("csv", "png", "tex")), *chart_files(["ranks"])]
    reports = saved.claim("calibrate", directory, files)
    saved.begin(directory / "calibration.json", plan | {"prior": dataclasses.asdict(source.prior)} | stated)
    options: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "batch": 1, "progress": progress}
    saved.complete(directory, [trial], runs, methods=list(chosen), reports=reports, **options)
    found = saved.read_runs(directory, 0, runs)
    ranks = dict(zip([*chosen, "nuts, 30% too narrow"], found["ranks"].swapaxes(0, 1), strict=False))
    rows = [
        _verdict(name, of_method, flags, quantities)
        for (name, of_method), flags in zip(ranks.items(), found["flagged"].T, strict=True)
    ]
    done, rate = Calibration(ranks, rows, tuple(saved.model_note(plan))), FALSE_REJECTION_RATE / len(quantities)
    with reports.staged() as stage:
        write_csv(stage / "calibration.csv", rows)
        write_figure(stage / "calibration.png", _ecdf_figure(ranks, quantities))
        write_text(stage / "calibration.tex", LATEX_MARK + done.to_latex())
        columns = ({name: table[:, index] for name, table in ranks.items()} for index in range(len(quantities)))
        write_charts(stage, "ranks", [ranks_chart(*pair, rate) for pair in zip(columns, quantities, strict=True)])
    return done


def _tested(ranks: np.ndarray, quantities: Sequence[str]) -> dict[str, Any]:
    return {name: rank_test(column) for name, column in zip(quantities, ranks.T, strict=True) if column.min() >= 0}


def _verdict(method: str, ranks: np.ndarray, flagged: np.ndarray, quantities: Sequence[str]) -> dict[str, Any]:
    p_values = {name: test.p_value for name, test in _tested(ranks, quantities).items()}
    failed = [name for name, p_value in p_values.items() if p_value < FALSE_REJECTION_RATE / len(quantities)]
    return {
        "method": method,
        "runs": len(ranks),
        "flagged": int(flagged.sum()),
        "verdict": "rejected" if failed else "passed",
        "failed": "; ".join(failed),
    } | {f"p {name}": p_values.get(name) for name in quantities}


def _ecdf_figure(ranks: Mapping[str, np.ndarray], quantities: Sequence[str]) -> Figure:
    figure, panels = panel_grid(len(quantities), 4, 2.7, 2.0)
    tests, runs = {name: _tested(table, quantities) for name, table in ranks.items()}, len(next(iter(ranks.values())))
    low, high = ecdf_band(runs, FALSE_REJECTION_RATE / len(quantities))
    for axes, quantity in zip(panels, quantities, strict=True):
        axes.fill_between(POINTS, low - POINTS, high - POINTS, color="0.88", linewidth=0)
        for name, tested in tests.items():
            if quantity in tested:
                label = name if axes is panels[0] else None
                axes.plot(
                    POINTS, tested[quantity].ecdf - POINTS, color=colours(ranks)[name], linewidth=1.1, label=label
                )
        axes.set_title(quantity, fontsize=10, parse_math=False)
    figure.suptitle(f"ECDF of the truth's rank minus uniform, {runs} runs. Leaving the grey band rejects", fontsize=11)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure
