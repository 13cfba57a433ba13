"""`smc`: a second reference, by tempered sequential Monte Carlo, with the evidence log Z.

Particles start from `structured`'s guide, widened, and are tempered to the exact posterior with Hamiltonian moves.
A pilot run chooses the temperatures and the steps, and is thrown away. The runs that count are then independent, each
gives an unbiased Z, and their spread is the error. Each mode that the search finds is tempered on its own, and
weighed by its Z.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pydantic
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from mrblat.inference.core.checks.exactness import checked_as_reference
from mrblat.inference.core.hamiltonian.moves import Bridge, Move, Particles
from mrblat.inference.core.problem import MarkovProblem, ModeSearch
from mrblat.inference.core.samplers.mode_shares import split
from mrblat.inference.core.settings import Settings
from mrblat.inference.core.targets import CHUNK, WhiteTarget, values_at
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import in_threads

MOST_LOG_Z_ERROR = 0.1  # nat
_PILOT_PARTICLES = 8 * CHUNK
_FIRST_TUNINGS = 3
_MOST_TEMPERATURES = 100
_LEAST_ACCEPTANCE = 0.4


class SmcSettings(Settings):
    chains: int = pydantic.Field(default=8, ge=2, le=256)
    """Independent runs."""
    particles: int = pydantic.Field(default=100, ge=CHUNK, le=100_000, multiple_of=CHUNK)
    """In each run, for each mode."""
    draws: int = pydantic.Field(default=400, ge=CHUNK, le=100_000)
    """From each run. The particles move on at the posterior until they have given as many."""
    kept_share: float = pydantic.Field(default=0.85, gt=0, lt=1)
    """The effective share of the particles that each rise in temperature leaves."""
    moves: int = pydantic.Field(default=2, ge=1, le=1000)
    """At each temperature, and between a particle's draws."""
    last_moves: int = pydantic.Field(default=4, ge=0, le=1000)
    """Further ones at the posterior, which part the copies of a particle."""
    rivals: ModeSearch = "always"
    """When to search for other modes."""


class _Run(NamedTuple):
    position: np.ndarray
    """Particle after particle, so that the correlation of one particle's draws shows in the ESS."""
    log_z: float
    acceptance: float
    """The least at any temperature."""


def fit_smc(problem: MarkovProblem, settings: SmcSettings) -> Result:
    found = problem.approximate(settings.rivals)
    targets = [WhiteTarget.of(problem.density, surrogate) for surrogate in (found.surrogate, *found.other_modes())]
    result = temper(targets, problem.seed, settings, problem.progress, problem.density.spec.names.scored)
    # A second mode is in the draws. A second target that is too weak to be one still breaks the model.
    result = dataclasses.replace(
        result, diagnostics=result.diagnostics | found.search, warnings=(*result.warnings, *found.beyond_modes)
    )
    return checked_as_reference(problem, "smc", result)


def temper(
    targets: Sequence[WhiteTarget], seed: int, settings: SmcSettings, progress: bool = False, scored: int | None = None
) -> Result:
    """Sample one density, given in the variables of each of its modes. They differ in the first `scored` components."""
    bridges = [Bridge(jax.device_put(part), _widths(part)) for part in split(targets, scored)]
    with progress_bar("smc", len(bridges) * (1 + settings.chains), "run", progress) as bar:
        schedules, runs = [], []
        for mode, bridge in enumerate(bridges):
            schedules.append(_pilot(bridge, settings, np.random.default_rng([seed, 5, mode])))
            bar.update()

            def run(chain: int, mode: int = mode) -> _Run:
                done = _run(bridges[mode], schedules[mode], settings, np.random.default_rng([seed, 5, mode, 1 + chain]))
                bar.update()
                return done

            runs.append(in_threads(run, settings.chains))

    log_z = np.array([[run.log_z for run in of_mode] for of_mode in runs])
    found = _evidence(log_z) | {
        "temperatures": max(map(len, schedules)),
        "least_acceptance": min(run.acceptance for of_mode in runs for run in of_mode),
    }
    draws = _mixed(bridges, runs, softmax(log_z, axis=0), np.random.default_rng([seed, 7]))
    return Result.from_draws(draws, diagnostics=found, warnings=_doubts(found))


def _widths(target: WhiteTarget) -> np.ndarray:
    """A guide's tails are too short. Widening its few globals by this much costs the weights a variance of about 1."""
    return np.where(target.is_global, 1 + max(target.is_global.sum(), 1) ** -0.5, 1.0)


def _pilot(bridge: Bridge, settings: SmcSettings, random: np.random.Generator) -> list[Move]:
    particles, move = bridge.begin(_PILOT_PARTICLES, random), Move.first(len(bridge.width), 0.0)
    schedule: list[Move] = []
    while move.beta < 1:
        log_ratio = bridge.log_ratio(particles)
        beta = 1.0 if len(schedule) + 1 == _MOST_TEMPERATURES else _next_beta(log_ratio, move.beta, settings.kept_share)
        particles = particles.take(_resampled((beta - move.beta) * log_ratio, _PILOT_PARTICLES, random))
        move = move._replace(beta=beta)
        for _ in range(settings.moves + _FIRST_TUNINGS * (not schedule or beta == 1)):
            particles, acceptance = bridge.move(particles, move, random)
            move = move.tuned(acceptance, particles, bridge.target.is_global)
        schedule.append(move)
    return schedule


def _next_beta(log_ratio: np.ndarray, beta: float, kept_share: float) -> float:
    finite = log_ratio[np.isfinite(log_ratio)]

    def excess(rise: float) -> float:
        return 1 / np.sum(softmax(rise * finite) ** 2) / len(finite) - kept_share

    return 1.0 if not len(finite) or excess(1 - beta) >= 0 else beta + brentq(excess, 0, 1 - beta, xtol=1e-300)


def _resampled(log_weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Systematic resampling: the index of each of `count` draws."""
    with np.errstate(invalid="ignore"):  # with no weight anywhere, log Z is −∞ and fails its check
        edges = np.cumsum(softmax(log_weights))
    return np.minimum(np.searchsorted(edges, (np.arange(count) + random.random()) / count), len(edges) - 1)


def _run(bridge: Bridge, schedule: list[Move], settings: SmcSettings, random: np.random.Generator) -> _Run:
    particles: Particles = bridge.begin(settings.particles, random)
    log_z, beta, acceptances = 0.0, 0.0, []
    for move in schedule:
        log_weights = (move.beta - beta) * bridge.log_ratio(particles)
        log_z, beta = log_z + logsumexp(log_weights) - np.log(settings.particles), move.beta
        particles = particles.take(_resampled(log_weights, settings.particles, random))
        for _ in range(settings.moves + settings.last_moves * (beta == 1)):
            particles, acceptance = bridge.move(particles, move, random)
            acceptances.append(acceptance)
    kept = [particles.position]
    while len(kept) * settings.particles < settings.draws:
        for _ in range(settings.moves):
            particles = bridge.move(particles, schedule[-1], random)[0]
        kept.append(particles.position)
    position = random.permutation(np.stack(kept, 1)).reshape(-1, len(bridge.width))
    return _Run(position[: settings.draws], float(log_z), min(acceptances))


def _evidence(log_z: np.ndarray) -> dict[str, Any]:
    """From each run's log Z (mode, chain): that of their mean, and the modes' weights, with standard errors."""
    chains, total = log_z.shape[1], logsumexp(log_z)
    with np.errstate(invalid="ignore"):
        relative = chains * np.exp(log_z - total)
    weights = relative.mean(1)
    return {
        "log_z": float(total - np.log(chains)),
        "log_z_mcse": float(relative.sum(0).std(ddof=1) / np.sqrt(chains)),
        "mode_weights": weights.tolist(),
        "mode_weights_mcse": np.std(
            (relative - weights[:, None] * relative.sum(0)) / np.sqrt(chains), 1, ddof=1
        ).tolist(),
    }


def _mixed(
    bridges: Sequence[Bridge], runs: Sequence[Sequence[_Run]], weights: np.ndarray, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Each chain's draws, from the modes in that chain's own proportions, so that their spread shows the error."""
    chains = []
    for chain, of_chain in enumerate(zip(*runs, strict=True)):
        count = len(of_chain[0].position)
        with np.errstate(divide="ignore"):
            modes = random.permutation(_resampled(np.log(weights[:, chain]), count, random))
        counts = np.bincount(modes, minlength=len(of_chain))
        parts = [
            values_at(bridge.target, run.position[:taken])
            for bridge, run, taken in zip(bridges, of_chain, counts, strict=True)
            if taken
        ]
        order = np.argsort(np.argsort(modes, kind="stable"))  # each mode's draws keep their own order
        chains.append({name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]})
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}


def _doubts(found: dict[str, Any]) -> tuple[str, ...]:
    checks = {
        f"log Z has an error of {found['log_z_mcse']:.2g} (needs < {MOST_LOG_Z_ERROR})": (
            found["log_z_mcse"] < MOST_LOG_Z_ERROR
        ),
        f"{found['least_acceptance']:.0%} of a move was accepted (needs > {_LEAST_ACCEPTANCE:.0%})": (
            found["least_acceptance"] > _LEAST_ACCEPTANCE
        ),
        f"{_MOST_TEMPERATURES} temperatures were too few": found["temperatures"] < _MOST_TEMPERATURES,
    }
    failed = ", ".join(text for text, passed in checks.items() if not passed)
    text = f"smc failed its checks, so it is no reference: {failed}. More `particles` or `moves` may help."
    return (Doubt("sampler-failed", text),) if failed else ()
