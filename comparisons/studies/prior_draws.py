"""The data of a calibration: latents from a proper prior, and the range profiles or raw samples that they give."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive

from mrblat.comparisons.scoring.truth import true_states
from mrblat.inference.core.density.joint import JointDensity, Model
from mrblat.inference.core.importance import at_draws
from mrblat.inference.radar.density import RadarDensity, bind
from mrblat.inference.radar.problem import Problem
from mrblat.inference.sources import problem_of
from mrblat.models.chain import StateNames
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.frames.rig import array_axes
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.simulator import fading, record, target_strength
from mrblat.models.simulation.tracks import in_space
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import naming
from mrblat.models.support.programs.program import program
from mrblat.models.targets_model import by_target, side_by_side
from mrblat.models.terms.dynamics import ConstantVelocity, Dynamics, flight
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import dimensions_of, frame_model, keys_of

PULSES = 16
_START, _START_SD, _SHARE_OF_RANGE = (50.0, 250.0, 0.0, 0.0), 5.0, 0.02
# Accelerations near 5 m/s². The paper's Gamma(½, ½) would throw some tracks out of the scene.
_ZETA, _CHI, _STRENGTH_LOG_SD = 10.0, 250.0, 0.2
_PAPERS, _OF_A_TARGET = ConstantVelocity(), ("state", "precision", "strength")

Latents = dict[str, np.ndarray]
"""Each with a first axis for the draw."""


class PriorDraws(Protocol):
    @property
    def prior(self) -> Prior: ...

    def checked_density(self) -> JointDensity:
        """That of any run, for its sites. It refuses a model that cannot be calibrated."""
        ...

    def draw(self, seed: int) -> tuple[Latents, Any]:
        """The truth, and the problem of its data."""
        ...

    def log_likelihood(self, problem: Any, state: np.ndarray) -> np.ndarray:
        """(draw), at a fixed κ. It is then a function of the track and the data alone, which every method has."""
        ...


@dataclass(frozen=True)
class ProfileDraws:
    """The model draws its own range profiles, 250 m from the paper's radars."""

    blank: Echoes
    prior: Prior
    amplitude: Amplitude
    model: Model | None

    @classmethod
    def of(cls, snr_offset: float, amplitude: Amplitude, model: Model | None) -> "ProfileDraws":
        if keys_of(model).dimensions not in (None, 2) or keys_of(model).clutter != "none":
            raise InputError(
                "This model needs chirps or other dimensions. Give a `scenario`, such as clutter or climb."
            )
        simulator = EchoSimulator.of(Scenario(np.arange(PULSES) / 10, np.tile(_START, (PULSES, 1))), snr_offset)
        prior = Prior(_ZETA, _CHI, _START, _START_SD, simulator.strength, _STRENGTH_LOG_SD)
        return cls(
            simulator.with_profiles(np.zeros((PULSES, *simulator.blank.profiles.shape))), prior, amplitude, model
        )

    def checked_density(self) -> RadarDensity:
        """The ranks are uniform only if the model's own draws are the data, and all of the data."""

        def check(density: RadarDensity) -> None:
            drawn = handlers.trace(handlers.seed(density.run, 0)).get_trace(observed=False)
            for name, site in drawn.items():
                if site["type"] == "sample" and site["is_observed"]:
                    raise InputError(f"the site `{name}` is observed, or a factor, although `observed` is False.")
            given = density.trace(None, {name: drawn[name]["value"] for name in density.spec.latents})
            if "echo" not in given or given["echo"]["value"] is not density.echoes.profiles:
                raise InputError("the site `echo` must observe `echoes.profiles` as they are.")

        density = self._density()
        with naming(f"The model `{density.spec.name}` cannot be calibrated"):
            try:
                jax.eval_shape(check, density)
            except (NotImplementedError, TypeError) as error:
                text = f"it must draw every site, `echo` too, when given observed=False ({error!r})."
                raise InputError(text) from error
        return density

    def draw(self, seed: int) -> tuple[Latents, Problem]:
        truth = jax.device_get(_with_profiles(_truth_key(seed), self._density()))
        echoes = self.blank._replace(profiles=truth.pop("echo")[0])
        return truth, Problem.from_echoes(
            echoes, seed=seed, amplitude=self.amplitude, prior=self.prior, model=self.model
        )

    def log_likelihood(self, problem: Problem, state: np.ndarray) -> np.ndarray:
        """The paper's, whatever the model."""
        return _log_likelihood(problem.paper_density, state, self.prior)

    def _density(self) -> RadarDensity:
        return bind(self.model, self.blank, self.prior, self.amplitude, np.zeros(2))


@dataclass(frozen=True)
class SampleDraws:
    """The simulator makes raw samples, so the search and the matched filter are tested along with the method."""

    scenario: Scenario
    snr_offset: float
    prior: Prior
    amplitude: Amplitude
    model: Model | None

    @classmethod
    def of(cls, scenario: Scenario, snr_offset: float, amplitude: Amplitude, model: Model | None) -> "SampleDraws":
        if len(scenario.time) < PULSES or not scenario.cross_section:
            raise InputError(f"To be calibrated on, a scenario needs {PULSES} pulses and a cross-section above 0.")
        scenario = replace(scenario.select(slice(PULSES)), random_acceleration=0.0)
        dimensions = dimensions_of(record(scenario.select(slice(1)), 0, snr_offset), model)
        with naming("A scenario's calibration simulates raw samples"):
            frame_model(model, dimensions)
        first = true_states(scenario.states[:1], scenario.radar_positions, dimensions)[0]
        sd = np.repeat([_SHARE_OF_RANGE * scenario.distances[0].min(), _START_SD], dimensions)
        prior = Prior(_ZETA, _CHI, first, sd, target_strength(scenario, snr_offset), _STRENGTH_LOG_SD)
        return cls(scenario, snr_offset, prior, amplitude, model)

    @property
    def _dimensions(self) -> int:
        return len(self.prior.initial_mean) // 2

    def checked_density(self) -> JointDensity:
        return self.draw(0)[1].density

    def draw(self, seed: int) -> tuple[Latents, Any]:
        dynamics, prior = frame_model(self.model, self._dimensions).dynamics, self.prior.in_dimensions(self._dimensions)
        truth = jax.device_get(_latents(_truth_key(seed), self.scenario.time, prior, dynamics))
        scenario = replace(self.scenario, states=self._in_space(truth["state"][0]))
        gain = truth["strength"] / prior.strength_median * fading(scenario, seed, self.amplitude)
        recording = record(scenario, seed, self.snr_offset, gain)
        return truth, problem_of(recording, seed=seed, amplitude=self.amplitude, prior=self.prior, model=self.model)

    def log_likelihood(self, problem: Any, state: np.ndarray) -> np.ndarray:
        whole = np.pad(state, ((0, 0), (0, 0), (0, problem.density.state_shape[1] - state.shape[2])))
        return _log_likelihood(problem.density, whole - problem.state_origin, self.prior)

    def _in_space(self, state: np.ndarray) -> np.ndarray:
        """A range alone lies along the first radar's boresight."""
        states, radar = state[:, : 2 * self._dimensions], self.scenario.radars[0]
        if self._dimensions > 1:
            return states
        forward = array_axes(np.array([radar.boresight]), np.array([radar.tilt]))[0, 2]
        return np.c_[in_space(radar.position) + states[:, :1] * forward, states[:, 1:] * forward]


@dataclass(frozen=True)
class TargetDraws:
    """Several targets from one prior, as raw samples. Their labels mean nothing, so they are `in_order`."""

    scenario: Scenario
    snr_offset: float
    prior: Prior
    model: Model | None

    @classmethod
    def of(cls, snr_offset: float, model: Model | None) -> "TargetDraws":
        if not keys_of(model).targets or keys_of(model).dimensions == 1:
            raise InputError("Calibration needs a known number of `targets`, in two dimensions.")
        scenario = Scenario(np.arange(PULSES) / 10, np.tile(_START, (PULSES, 1)))
        prior = Prior(_ZETA, _CHI, _START, _START_SD, target_strength(scenario, snr_offset), _STRENGTH_LOG_SD)
        return cls(scenario, snr_offset, prior, model)

    def checked_density(self) -> JointDensity:
        return self.draw(0)[1].density

    def draw(self, seed: int) -> tuple[Latents, Any]:
        keys = jax.random.split(_truth_key(seed), keys_of(self.model).targets or 1)
        each = [jax.device_get(_latents(key, self.scenario.time, self.prior, _PAPERS)) for key in keys]
        state, precision, strength = (np.stack([own[name] for own in each], -2) for name in _OF_A_TARGET)
        scenario = replace(self.scenario, states=state[0])
        gain = (strength[0] / self.prior.strength_median).T * fading(scenario, seed, "fluctuating")
        problem = problem_of(
            record(scenario, seed, self.snr_offset, gain), seed=seed, prior=self.prior, model=self.model
        )
        return {"state": side_by_side(state), "precision": side_by_side(precision), "strength": strength}, problem

    def log_likelihood(self, problem: Any, state: np.ndarray) -> np.ndarray:
        return _log_likelihood(problem.density, state - problem.state_origin, self.prior)


def in_order(latents: Latents, names: StateNames) -> Latents:
    """With each draw's targets sorted by their mean y, so that no quantity depends on their labels."""
    if not names.targets or not set(_OF_A_TARGET) <= latents.keys():
        return latents
    axes = names.scored // names.targets
    state, precision = (by_target(latents[name], axes) for name in _OF_A_TARGET[:2])
    order = np.argsort(state[..., axes - 1].mean(1))[..., None]
    return {
        "state": side_by_side(np.take_along_axis(state, order[:, None], 2)),
        "precision": side_by_side(np.take_along_axis(precision, order, 1)),
        "strength": np.take_along_axis(latents["strength"], order, 1),
    }


def _truth_key(seed: int) -> jax.Array:
    """The fits take the seed itself, so the truth must come from other random numbers."""
    return jax.random.key(seed ^ 2**62)


@program
def _with_profiles(key: jax.Array, density: RadarDensity) -> dict[str, jax.Array]:
    return Predictive(density.run, num_samples=1, return_sites=[*density.spec.latents, "echo"])(key, observed=False)


@functools.partial(program, static_argnames="dynamics")
def _latents(key: jax.Array, time: Any, prior: Prior, dynamics: Dynamics) -> dict[str, jax.Array]:
    def draw() -> None:
        numpyro.sample("state", flight(dynamics, dynamics.latents(prior), time, prior))
        numpyro.sample("strength", dist.LogNormal(jnp.log(prior.strength_median), prior.strength_log_sd))

    return Predictive(draw, num_samples=1)(key)


def _log_likelihood(density: JointDensity, state: np.ndarray, prior: Prior) -> np.ndarray:
    fixed = {site.name: np.ones(site.shape) for site in density.spec.globals}
    fixed["strength"] = fixed.get("strength", 1) * prior.strength_median
    at = {name: np.broadcast_to(value, (1, len(state), *value.shape)) for name, value in fixed.items()}
    by_pulse: Any = at_draws(density, at | {"state": state[None]})[1]
    return by_pulse[0].sum(-1)
