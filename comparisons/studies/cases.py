"""What one run of a study does: it draws data, fits them with every variant of the methods, and keeps the errors."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.stats import chi2

from mrblat.comparisons.scoring.cramer_rao import frame_cramer_rao_rmse
from mrblat.comparisons.scoring.metrics import needed_levels
from mrblat.comparisons.scoring.scores import diagnosed_scores
from mrblat.comparisons.scoring.targets import matched, true_targets
from mrblat.comparisons.scoring.truth import true_states
from mrblat.comparisons.studies import runs as saved
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.diagnosis.diagnosing import Diagnostician
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.running import Method
from mrblat.inference.core.simulated import simulated
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.inference.sources import problem_of
from mrblat.models.signals.recording import Recording
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.simulator import fading, record, target_strength
from mrblat.models.state_space import StateSpaceModel
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import dimensions_of

DIAGNOSED = ("sd_ratio", "mean_error", "coverage", "correlation_time", "trusted")


def meanings(dimensions: int) -> tuple[str, ...]:
    """Of coverage."""
    return ("ellipse", *"xyz"[:dimensions], "band")


class Draw(NamedTuple):
    problem: MarkovProblem
    truth: np.ndarray
    bound: np.ndarray | None = None
    """On the RMSE at each step."""


class Scene(Protocol):
    def draw(self, seed: int) -> Draw: ...

    def outcome(self, result: Result, draw: Draw) -> dict[str, Any]:
        """At least the entries of `_outcome`."""
        ...


def _outcome(mean: np.ndarray, covariance: np.ndarray, truth: np.ndarray, scored: int, levels: list) -> dict[str, Any]:
    """`levels` are for the first few `meanings`: the lowest (step) at which that region holds the truth."""
    error = mean[:, : truth.shape[1]] - truth
    return {"error": error, "covariance": covariance[:, :scored, :scored], "needed_level": levels}


class _Track:
    def outcome(self, result: Result, draw: Draw) -> dict[str, Any]:
        levels, axes = needed_levels(result.mean, result.covariance, draw.truth), draw.truth.shape[1] // 2
        return _outcome(result.mean, result.covariance, draw.truth, axes, [levels[name] for name in meanings(axes)])


@dataclass(frozen=True)
class Flight(_Track):
    """One track in a plane, with new noise in each run's range profiles."""

    simulator: EchoSimulator
    prior: Prior
    amplitude: Amplitude
    model: Model | None

    def draw(self, seed: int) -> Draw:
        echoes = self.simulator.draw(seed, self.amplitude)
        problem = Problem.from_echoes(echoes, seed=seed, amplitude=self.amplitude, prior=self.prior, model=self.model)
        return Draw(problem, self.simulator.states)


@dataclass(frozen=True)
class RecordedFlight(_Track):
    """Any scenario, with a whole new recording in each run."""

    scenario: Scenario
    snr_offset: float
    prior: Prior
    amplitude: Amplitude
    model: Model | None

    def draw(self, seed: int) -> Draw:
        scenario = self.scenario.flown(seed)
        recording = record(scenario, seed, self.snr_offset, fading(scenario, seed, self.amplitude))
        problem = problem_of(recording, seed=seed, amplitude=self.amplitude, prior=self.prior, model=self.model)
        return self._with_truth(problem, recording, scenario)

    def _with_truth(self, problem: MarkovProblem, recording: Recording, scenario: Scenario) -> Draw:
        truth = true_states(scenario.states, recording.radar_position, dimensions_of(recording, self.model))
        strength = target_strength(scenario, self.snr_offset)
        return Draw(problem, truth, frame_cramer_rao_rmse(recording, strength, self.model) if strength.all() else None)


@dataclass(frozen=True)
class RecordedTargets(RecordedFlight):
    """For a model of several targets. Its steps are the pulses at which each is there, target after target."""

    def _with_truth(self, problem: MarkovProblem, recording: Recording, scenario: Scenario) -> Draw:
        return Draw(problem, true_targets(recording, dimensions_of(recording, self.model)))  # type: ignore[arg-type]

    def outcome(self, result: Result, draw: Draw) -> dict[str, Any]:
        found, axes = matched(result, draw.truth, draw.problem.point_scene.cell), draw.truth.shape[-1] // 2  # type: ignore[attr-defined]
        return _outcome(*found[:3], axes, [found.levels[name] for name in meanings(axes)]) | found.scores  # type: ignore[call-arg]


@dataclass(frozen=True)
class Series:
    """A model's own draws of its state and its readings."""

    source: StateSpaceModel
    latents: Mapping[str, Any]

    def draw(self, seed: int) -> Draw:
        return Draw(*simulated(self.source, seed, self.latents))

    def outcome(self, result: Result, draw: Draw) -> dict[str, Any]:
        spread, axes = np.linalg.eigh(np.nan_to_num(result.covariance))
        squares = np.einsum("ni,nij->nj", result.mean - draw.truth, axes) ** 2 / np.maximum(spread, 1e-300)
        size = draw.truth.shape[1]
        return _outcome(result.mean, result.covariance, draw.truth, size, [chi2.cdf(squares.sum(1), size)])


@dataclass(frozen=True)
class Case:
    """From a run's number to what it found."""

    scene: Scene
    variants: list[tuple[str, Method]]
    seed: int
    diagnoses: bool = False
    keeps_cost: bool = False

    def __call__(self, run: int) -> saved.Record:
        problem, _, bound = draw = self.scene.draw(saved.run_seed(self.seed, run))
        results, methods = (
            [saved.attempt(problem, *pair) for pair in self.variants],
            [method for _, method in self.variants],
        )
        scored = problem.density.spec.names.scored
        with np.errstate(all="ignore"):
            outcomes = [self.scene.outcome(result, draw) for result in results]
        found: dict[str, Any] = {
            **{name: [outcome[name] for outcome in outcomes] for name in outcomes[0]},
            "warnings": [json.dumps(saved.own_warnings(*pair)) for pair in zip(results, methods, strict=True)],
            "is_reference": [result.is_reference for result in results],
            "seconds": [result.seconds for result in results],
        }
        if bound is not None:
            found["bound"] = [bound] * len(results)
        if self.keeps_cost:
            found["warm_seconds"] = [result.seconds - (result.compile_seconds or 0) for result in results]
            found["gradients"] = np.array([result.gradients for result in results], float)
        if self.diagnoses:
            diagnostician = Diagnostician(problem)
            found["diagnosis"] = [_diagnosed(diagnostician, result, scored) for result in results]
        return {name: np.array(values) for name, values in found.items()}


def _diagnosed(diagnostician: Diagnostician, result: Result, scored: int) -> list[float]:
    """`DIAGNOSED`, of the scored components."""
    if (found := diagnostician.attempt(result)) is None:
        return [*[np.nan] * (len(DIAGNOSED) - 1), False]
    pooled = [diagnosed_scores(found)[f"diagnosed_{name}"] for name in DIAGNOSED[:2]]
    return [*pooled, found.coverage, found.correlation_time[:scored].max(), found.trusted]
