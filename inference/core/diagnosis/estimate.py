"""The posterior's moments with no reference, and the reasons to distrust them.

The structured guide is the linear response of a mean field, repeated until it stands still. The model's gradient at
its draws shows how far the posterior is from it. Unless that is negligible, short Hamiltonian chains go on from them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mrblat.inference.core.checks.heaviest_mode import heaviest_mode
from mrblat.inference.core.density.centres import mean_of_draws
from mrblat.inference.core.diagnosis.distances import pool
from mrblat.inference.core.hamiltonian.moves import Bridge
from mrblat.inference.core.hamiltonian.refinement import CHAINS, refined
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.targets import CHUNK, WhiteTarget
from mrblat.inference.results.result import Result

_DRAWS = 1000
# Mean squared gradients. On ten simulated tracks, the guide's sds were within 2% up to 0.04, and 10% short at 0.19.
_STRETCH, _MOST_MISFIT_A_STRETCH, _MOST_MISFIT_A_GLOBAL = 40, 0.05, 0.5
_SETTLING_MOVES, _KEPT_MOVES = 20, 40
_MOST_SHARE_BETWEEN_CHAINS = 0.5  # of a variance. Independent draws have 1 / _KEPT_MOVES
_MOST_WIDENING = 1.5  # of the guide's sds by the chains


class Estimate(NamedTuple):
    posterior: Result
    """In the model's own frame and names."""
    doubts: tuple[str, ...]
    has_other_mode_near: Callable[[Result], bool]
    """Of a fit in that frame."""


def estimate_posterior(problem: MarkovProblem) -> Estimate:
    found, scored = problem.approximate("if-doubtful", checked=True), problem.density.spec.names.scored
    target, posterior = WhiteTarget.of(problem.density, found.surrogate), found.surrogate.result(problem, _DRAWS)
    doubts = [*found.competing, *(f"No Gaussian fits the posterior. {warning}" for warning in found.warnings)]
    if posterior.warnings or not _is_near_normal(problem, target):
        guide, posterior = posterior, refined(problem, target, _SETTLING_MOVES, CHAINS * _KEPT_MOVES)
        doubts += [*_doubts_of_chains(posterior, guide, scored), *heaviest_mode(posterior, scored)[1]]

    def has_other_mode_near(result: Result) -> bool:
        state = np.zeros(problem.density.state_shape)
        state[:, : result.mean.shape[1]] = result.mean - problem.state_origin[: result.mean.shape[1]]
        draws = result.draws | {"state": result.state_draws} if result.names.site in result.draws else {}
        return found.has_other_mode_near(mean_of_draws(problem.density, draws) | {"state": state})

    return Estimate(problem.outward(posterior), (*doubts, *problem.mass_elsewhere(posterior)), has_other_mode_near)


def _is_near_normal(problem: MarkovProblem, target: WhiteTarget) -> bool:
    """By the Fisher divergence of the guide from the posterior, in each global and in each stretch of steps."""
    drawn = Bridge(jax.device_put(target), np.ones(target.size)).begin(CHUNK, np.random.default_rng([problem.seed, 8]))
    with np.errstate(all="ignore"):
        squares = np.mean((drawn.gradient + drawn.position) ** 2, axis=0)
    by_step = squares[~target.is_global].reshape(problem.density.state_shape).sum(1)
    by_stretch, by_global = np.convolve(by_step, np.ones(_STRETCH)), squares[target.is_global]
    return bool((by_stretch < _MOST_MISFIT_A_STRETCH).all() and (by_global < _MOST_MISFIT_A_GLOBAL).all())


def _doubts_of_chains(chains: Result, guide: Result, scored: int) -> list[str]:
    draws = chains.draws["state"][0, ..., :scored].reshape(CHAINS, _KEPT_MOVES, -1)
    with np.errstate(all="ignore"):
        between = np.max(draws.mean(1).var(0) / draws.var((0, 1)))
        widening = np.max(pool("sd_ratio", (chains.sd / guide.sd).T[:scored]))
    signs = {
        "most moves of the chains that start from it are refused": bool(chains.warnings),
        "the chains that start from it do not mix": not between < _MOST_SHARE_BETWEEN_CHAINS,
        f"chains that start from it spread {widening:.2g} times as wide": widening > _MOST_WIDENING,
    }
    return [f"No Gaussian fits the posterior: {text}." for text, is_seen in signs.items() if is_seen][:1]
