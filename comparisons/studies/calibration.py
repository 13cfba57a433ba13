"""`calibrate`: simulation-based calibration. For draws from the prior, the truth's rank among exact posterior
draws is uniform, for any function of the variables and the data.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from numpyro import handlers
from numpyro.infer import Predictive

from mrblat.comparisons import defaults
from mrblat.comparisons.charts.chart import chart_files, write_charts
from mrblat.comparisons.charts.of_runs import ranks_chart
from mrblat.comparisons.reports.authorship import LATEX_MARK
from mrblat.comparisons.reports.figures import colours, panel_grid
from mrblat.comparisons.reports.output import write_csv, write_figure
from mrblat.comparisons.scoring.rank_test import DRAWS, POINTS, ecdf_band, rank_test
from mrblat.comparisons.studies import runs as saved
from mrblat.inference.cluster import check_cluster
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.importance import at_draws
from mrblat.inference.core.running import Method
from mrblat.inference.methods import portable, resolve_methods
from mrblat.inference.radar.density import RadarDensity, bind
from mrblat.inference.radar.problem import Problem
from mrblat.models.signals.echoes import Echoes
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.display import Table
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, naming, write_text
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.programs.program import program
from mrblat.models.terms.likelihood import Amplitude, check_amplitude
from mrblat.models.terms.prior import Prior

FALSE_REJECTION_RATE = 0.01  # of an exact method, over all the quantities
PLANTED_WIDTH = 0.7
_PULSES = 16
_MOST_ENTRIES = 3  # of each other latent site
_START, _START_SD = (50.0, 250.0, 0.0, 0.0), (5.0, 5.0, 5.0, 5.0)
_SHORTER_CHAINS = {"draws": 500, "extensions": 3}
QUANTITIES = (
    *("x", "y", "vx", "vy", "mean x", "mean y", "step in x", "step in y"),
    *("log Λ x", "log Λ vx", "log κ", "log-likelihood"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    ranks: dict[str, np.ndarray]
    """By method: (run, quantity), from 0 to 99, or −1 where the method has no draws of that quantity."""
    rows: list[dict[str, Any]]
    """The rows of calibration.csv: a method's verdict, and the p-value of each quantity."""
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        note = f"An exact method fails {FALSE_REJECTION_RATE:.0%} of the time at most. Few runs can pass a wrong one."
        return f"{self._table()}\n\n{' '.join([note, *self.notes])}"

    def to_latex(self) -> str:
        """The printed table, for the package booktabs."""
        return self._table().latex()

    def _table(self) -> Table:
        lines = [[str(row[key]) for key in ("method", "runs", "flagged", "verdict", "failed")] for row in self.rows]
        return Table(["method", "runs", "flagged", "verdict", "failed quantities"], lines)


@dataclass(frozen=True)
class _Trial:
    blank: Echoes
    prior: Prior
    amplitude: Amplitude
    methods: dict[str, Method]
    seed: int
    model: Model | None

    def density(self) -> RadarDensity:
        return bind(self.model, self.blank, self.prior, self.amplitude, np.zeros(2))

    def __call__(self, run: int) -> saved.Record:
        return in_float64(self._run)(run)

    def _run(self, run: int) -> saved.Record:
        seed = saved.run_seed(self.seed, run)
        # The fits take the seed itself, so the truth must come from other random numbers.
        truth = jax.device_get(_prior_draw(jax.random.key(seed ^ 2**62), self.density()))
        echoes = self.blank._replace(profiles=truth.pop("echo")[0])
        problem = Problem.from_echoes(echoes, seed=seed, amplitude=self.amplitude, prior=self.prior, model=self.model)
        results = {name: saved.attempt(problem, name, method) for name, method in self.methods.items()}
        posteriors = [_thinned(name, result.draws) for name, result in results.items()]
        flagged = [bool(saved.own_warnings(results[name], method)) for name, method in self.methods.items()]
        if "nuts" in results:
            posteriors.append(_narrowed(posteriors[list(results).index("nuts")]))
            flagged.append(flagged[list(results).index("nuts")])
        return {
            "ranks": np.array([_ranks(truth, draws, problem) for draws in posteriors]),
            "flagged": np.array(flagged),
        }


def _other_entries(density: RadarDensity) -> dict[str, tuple[str, int]]:
    """By the quantity's name: a latent that the paper's model lacks, and a place in its flattened value."""
    return {name: (f"state.{name}", _PULSES // 2) for name in density.spec.names.reported.components[4:]} | {
        f"{site.name}[{entry}]": (site.name, entry)
        for site in density.spec.globals
        if site.name not in density.shared_with_paper
        for entry in site.varying[
            np.linspace(0, len(site.varying) - 1, min(len(site.varying), _MOST_ENTRIES), dtype=int)
        ]
    }


def _with_further_apart(values: dict[str, np.ndarray], density: RadarDensity) -> dict[str, np.ndarray]:
    further = zip(
        density.spec.names.reported.components[4:], np.moveaxis(values["state"][..., 4:], -1, 0), strict=False
    )
    return values | {"state": values["state"][..., :4]} | {f"state.{name}": column for name, column in further}


def _ranks(truth: dict[str, np.ndarray], draws: dict[str, np.ndarray], problem: Problem) -> np.ndarray:
    others = _other_entries(problem.density)
    if "state" not in draws or not np.isfinite(draws["state"]).all():
        return np.zeros(len(QUANTITIES) + len(others), int)  # a diverged fit counts as far off
    truth, draws = (_with_further_apart(sites, problem.density) for sites in (truth, draws))

    def joined(site: str) -> np.ndarray:
        """The truth above the draws, or NaN where either is absent."""
        if site not in truth or site not in draws or draws[site].shape[1:] != truth[site].shape[1:]:
            return np.full((1 + DRAWS, max(4, np.size(truth.get(site, ())))), np.nan)
        return np.concatenate([truth[site], draws[site]])

    state, middle, fixed = (
        joined("state"),
        _PULSES // 2,
        {"precision": np.ones(4), "strength": problem.prior.strength_median},
    )
    # At a fixed κ the paper's log-likelihood is a function of the track and the data alone, which every method has.
    at = {name: np.tile(value, (1, len(state), 1)) for name, value in fixed.items()}
    log_likelihood: Any = at_draws(problem.paper_density, at | {"state": state[None]})[1]
    precision, strength = (joined(site if site in problem.density.shared_with_paper else "") for site in fixed)
    values = np.column_stack(
        [
            state[:, middle],
            state[..., :2].mean(1),
            state[:, middle + 1, :2] - state[:, middle, :2],
            np.log(precision[:, ::2]),
            np.log(strength[:, 0]),
            log_likelihood[0].sum(-1),
            *(joined(site).reshape(len(state), -1)[:, entry] for site, entry in others.values()),
        ]
    )
    return np.where(np.isnan(values).any(0), -1, np.sum(values[1:] < values[0], axis=0))


@program
def _prior_draw(key: jax.Array, density: RadarDensity) -> dict[str, jax.Array]:
    return Predictive(density.run, num_samples=1, return_sites=[*density.spec.latents, "echo"])(key, observed=False)


@in_float64
def _checked_quantities(trial: _Trial) -> tuple[str, ...]:
    """The ranks are uniform only if the model's own draws are the data, and all of the data."""
    density = trial.density()

    def check(density: RadarDensity) -> None:
        drawn = handlers.trace(handlers.seed(density.run, 0)).get_trace(observed=False)
        for name, site in drawn.items():
            if site["type"] == "sample" and site["is_observed"]:
                raise InputError(f"the site `{name}` is observed, or a factor, although `observed` is False.")
        given = density.trace(None, {name: drawn[name]["value"] for name in density.spec.latents})
        if "echo" not in given or given["echo"]["value"] is not density.echoes.profiles:
            raise InputError("the site `echo` must observe `echoes.profiles` as they are.")

    with naming(f"The model `{density.spec.name}` cannot be calibrated"):
        try:
            jax.eval_shape(check, density)
        except (NotImplementedError, TypeError) as error:
            raise InputError(f"it must draw every site, `echo` too, when given observed=False ({error!r}).") from error
    return (*QUANTITIES, *_other_entries(density))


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
) -> Calibration:
    """Test each of `methods` on `runs` short tracks from a proper prior, 250 m from the paper's radars.

    With `nuts`, its draws are also tested 30% too narrow, to show the test's power. `snr_offset` is added to the SNR,
    in dB. `out`, `seed`, `amplitude`, `settings`, `workers`, `scheduler` and `progress` are as in `study`. A `model`
    gives both the data and the fits, so it must draw `echo` when `observed` is False, and may have no other observed
    site and no factor.
    """
    check_arguments(calibrate, locals())
    check_amplitude(amplitude)
    check_cluster(workers, scheduler)
    saved.check_runs(runs)
    changes = {name: dict(given) for name, given in (settings or {}).items()}
    if "nuts" in methods:
        changes["nuts"] = _SHORTER_CHAINS | changes.get("nuts", {})
    chosen, directory = resolve_methods(methods, changes), Path(out)
    simulator = EchoSimulator.of(Scenario(np.arange(_PULSES) / 10, np.tile(_START, (_PULSES, 1))), snr_offset)
    # Accelerations near 5 m/s². The paper's Gamma(½, ½) would throw some tracks out of the scene.
    prior = Prior(10.0, 250.0, _START, _START_SD, simulator.strength, 0.2)
    blank = simulator.with_profiles(np.zeros((_PULSES, *simulator.blank.profiles.shape)))
    trial = _Trial(
        blank, prior, amplitude, {name: portable(name, method) for name, method in chosen.items()}, seed, model
    )
    quantities = _checked_quantities(trial)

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
    saved.begin(directory / "calibration.json", plan | {"prior": dataclasses.asdict(prior)})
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
