"""`calibrate`: simulation-based calibration. For draws from the prior, the truth's rank among exact posterior
draws is uniform, for any function of the variables and the data.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from numpyro.infer import Predictive

from mrblat.comparisons.reports.figures import colours, panel_grid
from mrblat.comparisons.reports.output import write_csv, write_figure
from mrblat.comparisons.reports.tables import Table
from mrblat.comparisons.scoring.rank_test import DRAWS, POINTS, ecdf_band, rank_test
from mrblat.comparisons.studies import runs as saved
from mrblat.inference.checks.predictive import pointwise_log_likelihood
from mrblat.inference.cluster import check_cluster
from mrblat.inference.methods import Method, portable, resolve_methods
from mrblat.inference.problem import Problem
from mrblat.models.likelihood import Amplitude, check_amplitude
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.signals.echoes import Echoes
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.seeds import check_seed

DEFAULT_METHODS = ("nuts", "mrblat", "structured")
DEFAULT_RUNS = 200
FALSE_REJECTION_RATE = 0.01  # of an exact method, over all the quantities
PLANTED_WIDTH = 0.7
_PULSES = 16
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

    def __str__(self) -> str:
        lines = [
            [row["method"], *(str(row[key]) for key in ("runs", "flagged", "verdict", "failed"))] for row in self.rows
        ]
        note = f"An exact method fails {FALSE_REJECTION_RATE:.0%} of the time at most. Few runs can pass a wrong one."
        return f"{Table(['method', 'runs', 'flagged', 'verdict', 'failed quantities'], lines)}\n\n{note}"


@dataclass(frozen=True)
class _Trial:
    blank: Echoes
    prior: Prior
    amplitude: Amplitude
    methods: dict[str, Method]
    seed: int

    def __call__(self, run: int) -> saved.Record:
        return in_float64(self._run)(run)

    def _run(self, run: int) -> saved.Record:
        seed = saved.run_seed(self.seed, run)
        # The fits take the seed itself, so the truth must come from other random numbers.
        truth = jax.device_get(_prior_draw(jax.random.key(seed ^ 2**62), self.blank, self.prior, self.amplitude))
        echoes = self.blank._replace(profiles=truth.pop("echo")[0])
        problem = Problem.from_echoes(echoes, seed=seed, amplitude=self.amplitude, prior=self.prior)
        results = {name: saved.attempt(problem, name, method) for name, method in self.methods.items()}
        posteriors = [_thinned(name, result.draws) for name, result in results.items()]
        flagged = [result.doubtful for result in results.values()]
        if "nuts" in results:
            posteriors.append(_narrowed(posteriors[list(results).index("nuts")]))
            flagged.append(results["nuts"].doubtful)
        return {
            "ranks": np.array([self._ranks(truth, draws, echoes) for draws in posteriors]),
            "flagged": np.array(flagged),
        }

    def _ranks(self, truth: dict[str, np.ndarray], draws: dict[str, np.ndarray], echoes: Echoes) -> np.ndarray:
        if "state" not in draws or not np.isfinite(draws["state"]).all():
            return np.zeros(len(QUANTITIES), int)  # a diverged fit counts as far off
        absent = {name: np.full((DRAWS, *value.shape[1:]), np.nan) for name, value in truth.items()}
        joined = {name: np.concatenate([value, (absent | draws)[name]]) for name, value in truth.items()}
        state, middle = joined["state"], _PULSES // 2
        # At a fixed κ the log-likelihood is a function of the track and the data alone, which every method has.
        fixed = {"precision": np.ones(4), "strength": self.prior.strength_median}
        at = {name: np.broadcast_to(value, joined[name].shape)[None] for name, value in fixed.items()}
        log_likelihood = pointwise_log_likelihood(at | {"state": state[None]}, echoes, self.prior, self.amplitude)
        values = np.column_stack(
            [
                state[:, middle],
                state[..., :2].mean(1),
                state[:, middle + 1, :2] - state[:, middle, :2],
                np.log(joined["precision"][:, ::2]),
                np.log(joined["strength"][:, 0]),
                np.asarray(log_likelihood)[0].sum(-1),
            ]
        )
        return np.where(np.isnan(values).any(0), -1, np.sum(values[1:] < values[0], axis=0))


@functools.partial(jax.jit, static_argnames="amplitude")
def _prior_draw(key: jax.Array, blank: Echoes, prior: Prior, amplitude: Amplitude) -> dict[str, jax.Array]:
    return Predictive(radar_model, num_samples=1)(key, blank, prior, amplitude, observed=False)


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
    methods: Sequence[str] = DEFAULT_METHODS,
    runs: int = DEFAULT_RUNS,
    *,
    seed: int = 0,
    snr_offset: float = 0.0,
    amplitude: Amplitude = "constant",
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Calibration:
    """Test each method on short tracks from a proper prior, 250 m from the paper's radars.

    With `nuts`, its draws are also tested 30% too narrow, to show the test's power. Runs are saved in `out`,
    resumed and spread over workers as in `study`.
    """
    check_seed(seed)
    check_amplitude(amplitude)
    check_cluster(workers, scheduler)
    saved.check_runs(runs)
    changes = {name: dict(own) for name, own in (settings or {}).items()}
    if "nuts" in methods:
        changes["nuts"] = _SHORTER_CHAINS | changes.get("nuts", {})
    chosen, directory = resolve_methods(methods, changes), Path(out)
    simulator = EchoSimulator.of(Scenario(np.arange(_PULSES) / 10, np.tile(_START, (_PULSES, 1))), snr_offset)
    # Accelerations near 5 m/s². The paper's Gamma(½, ½) would throw some tracks out of the scene.
    prior = Prior(10.0, 250.0, _START, _START_SD, simulator.strength, 0.2)
    blank = simulator.with_profiles(np.zeros((_PULSES, *simulator.blank.profiles.shape)))
    trial = _Trial(blank, prior, amplitude, {name: portable(name, own) for name, own in chosen.items()}, seed)

    plan: dict[str, Any] = {
        "runs": runs,
        "seed": seed,
        "snr_offset": snr_offset,
        "amplitude": amplitude,
        "methods": list(chosen),
    }
    plan |= {"settings": {name: own.model_dump() for name, own in chosen.items()}, "quantities": QUANTITIES}
    saved.begin(directory / "calibration.json", plan | {"prior": dataclasses.asdict(prior)})
    saved.complete(
        directory, [trial], runs, methods=list(chosen), workers=workers, scheduler=scheduler, batch=1, progress=progress
    )
    found = saved.read_runs(directory, 0, runs)
    ranks = dict(zip([*chosen, "nuts, 30% too narrow"], found["ranks"].swapaxes(0, 1), strict=False))
    rows = [_verdict(name, own, flags) for (name, own), flags in zip(ranks.items(), found["flagged"].T, strict=True)]
    write_csv(directory / "calibration.csv", rows)
    write_figure(directory / "calibration.png", _ecdf_figure(ranks))
    return Calibration(ranks, rows)


def _tested(ranks: np.ndarray) -> dict[str, Any]:
    return {name: rank_test(column) for name, column in zip(QUANTITIES, ranks.T, strict=True) if column.min() >= 0}


def _verdict(method: str, ranks: np.ndarray, flagged: np.ndarray) -> dict[str, Any]:
    p_values = {name: test.p_value for name, test in _tested(ranks).items()}
    failed = [name for name, p_value in p_values.items() if p_value < FALSE_REJECTION_RATE / len(QUANTITIES)]
    return {
        "method": method,
        "runs": len(ranks),
        "flagged": int(flagged.sum()),
        "verdict": "rejected" if failed else "passed",
        "failed": "; ".join(failed),
    } | {f"p {name}": p_values.get(name) for name in QUANTITIES}


def _ecdf_figure(ranks: Mapping[str, np.ndarray]) -> Figure:
    figure, panels = panel_grid(len(QUANTITIES), 4, 2.7, 2.0)
    tests, runs = {name: _tested(own) for name, own in ranks.items()}, len(next(iter(ranks.values())))
    low, high = ecdf_band(runs, FALSE_REJECTION_RATE / len(QUANTITIES))
    for axes, quantity in zip(panels, QUANTITIES, strict=True):
        axes.fill_between(POINTS, low - POINTS, high - POINTS, color="0.88", linewidth=0)
        for name, own in tests.items():
            if quantity in own:
                label = name if axes is panels[0] else None
                axes.plot(POINTS, own[quantity].ecdf - POINTS, color=colours(ranks)[name], linewidth=1.1, label=label)
        axes.set_title(quantity, fontsize=10)
    figure.suptitle(f"ECDF of the truth's rank minus uniform, {runs} runs. Leaving the grey band rejects", fontsize=11)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure
