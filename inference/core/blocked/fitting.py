"""`blocked`: the optimum of the family, from the fit that keeps every correlation.

The ELBO has a long, flat valley in θ. Blocks that follow θ lie along it, and natural-gradient steps suffice. Updating
independent blocks and q(θ) in turn would take thousands of rounds. So each round then climbs the cheap `profile` to its
top, tilted to have the true ELBO's gradient where it starts.

Blocks that follow θ do so as `structured`'s state does, which may fall short of the best if the steps are not Gaussian.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
import pydantic
from scipy.optimize import minimize

from mrblat.inference.core.blocked.family import Bound, Cuts, as_guide, bound, profile
from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.fitter.fitting import TOLERANCE, change_between, fixed_draws
from mrblat.inference.core.fitter.start import Start
from mrblat.inference.core.fitter.surrogate import Correction, Surrogate
from mrblat.inference.core.fitter.updates import stepped_correction, stepped_globals, stepped_sites
from mrblat.inference.core.gaussian.quantile_map import identity_map
from mrblat.inference.core.problem import Approximation, MarkovProblem, Unsuited, convergence
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.core.targets import central_moments
from mrblat.inference.results.result import Result
from mrblat.models.chain import StateNames
from mrblat.models.support.errors import Doubt
from mrblat.models.support.progress import progress_bar

_MOST_ROUNDS, _ROUNDS_TO_ARRIVE = 80, 5
_LEAST_FULL_RATE, _LEAST_RATE = 0.2, 1e-3
_CREEPING = 0.8  # a change that falls no faster than this gets longer steps
_SWINGING = (
    0.5  # a step that undoes this share of the last has overshot: the profile is flatter than a wide q(θ)'s ELBO
)
_SLACK, _SLACK_A_VALUE = 1.0, 0.001  # nat that a round may lose, since regressions do not climb these draws' ELBO
_MOST_MOVE = 2.0  # of a global in one round, in its prior's sds
_CLIMB = {"maxiter": 100, "ftol": 0, "gtol": 1e-4}
_COLLAPSED = 8.0  # times too narrow: a truth that is 2.5 true sds off is then 20 stated sds off


class BlockedSettings(DrawSettings):
    block: int = pydantic.Field(default=1, ge=1)
    """The steps in each block. The last block takes those that are left."""
    factorise_globals: bool = True
    """Whether the blocks are independent of the other latents too, as in MRBLaT. Otherwise each follows them."""
    factorise_targets: bool = False
    """Whether several targets are independent of each other too."""


def fit_blocked(problem: MarkovProblem, settings: BlockedSettings, needs_gaussian_steps: bool = False) -> Result:
    found = problem.approximate("if-doubtful")
    starts = found.starts()
    if needs_gaussian_steps and not all(start.has_gaussian_steps for start in starts):
        raise Unsuited("its steps are not Gaussian, or they tie together steps that are not neighbours")
    guides, each_rounds, changes = zip(*(_optimum(problem, start, settings) for start in starts), strict=True)
    guide, rounds, change = found.joined(list(guides)), max(each_rounds), max(changes)
    result, (diagnostics, doubts) = (
        guide.result(problem, settings.draws),
        convergence(change < TOLERANCE, rounds, change),
    )
    return dataclasses.replace(
        result,
        diagnostics=diagnostics | found.search,
        warnings=(*doubts, *_collapse(found, result.covariance, problem.density.spec.names), *found.competing),
    )


def _optimum(problem: MarkovProblem, start: Start, settings: BlockedSettings) -> tuple[Surrogate, int, float]:
    """The guide, the rounds that it took, and the change that a further one would make."""
    surrogate: Any = jax.device_get(start.surrogate)
    (steps, size), is_factorised = surrogate.anchor.shape, settings.factorise_globals
    design, white = fixed_draws(surrogate, problem.random, 2 if surrogate.correction is None else 4)
    owners = np.array(surrogate.density.spec.names.owners) * settings.factorise_targets
    cuts = Cuts(np.arange(steps) % min(settings.block, steps) == 0, owners[:, None] == owners)
    identity = np.tile(np.eye(size), (steps, 1, 1))
    unchanged = Correction(0 * identity, identity, np.zeros((steps, size, 1)))  # type: ignore[arg-type]
    surrogate = surrogate._replace(skew=identity_map(len(surrogate.centre)), mixture=None, correction=unchanged)

    def vectors(guide: Surrogate) -> np.ndarray:
        return guide.centre + design @ guide.root.T

    def at(guide: Surrogate) -> tuple[Bound, float]:
        count_gradients(len(design))
        found = jax.device_get(bound(guide, cuts, start.local, is_factorised, vectors(guide), white))
        return found, float(found.height + guide.log_root_determinant) if found.draws.is_finite else -np.inf

    (now, elbo), rate, full_rate, change, rounds = at(surrogate), 1.0, 1.0, np.inf, 0
    last_step = 0 * surrogate.centre
    with progress_bar("mean field", _MOST_ROUNDS, "round", problem.progress) as bar:
        while change >= TOLERANCE and rounds < _MOST_ROUNDS and rate > _LEAST_RATE and np.isfinite(elbo):
            with np.errstate(all="ignore"):
                moved = _with_stepped_blocks(surrogate, cuts, now, white, rate)
                moved = moved._replace(**stepped_globals(surrogate, now.draws, design, rate, start.reach))
            if is_factorised:  # the profile is that of a narrow q(θ), so the first round only sets the width
                move = _to_the_top(surrogate, cuts, now, start) if rounds else 0
                moved = moved._replace(centre=surrogate.centre + rate * move)
            (tried, reached), rounds = at(moved), rounds + 1
            bar.update()
            if not reached > elbo - _SLACK - _SLACK_A_VALUE * white[0].size:
                rate, change = rate / 2, np.inf
                continue
            step = np.linalg.solve(moved.root, moved.centre - surrogate.centre)
            has_swung, last_step = step @ last_step < -_SWINGING * (last_step @ last_step), step
            before, change = change, change_between((surrogate, now.draws), (moved, tried.draws)) / rate
            if has_swung and rounds > _ROUNDS_TO_ARRIVE:
                full_rate = max(rate / 2, _LEAST_FULL_RATE / 4)
            elif change > before and rounds > _ROUNDS_TO_ARRIVE:
                full_rate = max(0.7 * full_rate, min(full_rate, _LEAST_FULL_RATE))
            elif _CREEPING * before < change:
                full_rate = min(1.2 * full_rate, 1)
            surrogate, now, elbo, rate = moved, tried, reached, min(2 * rate, full_rate)
            change = change if rounds > 1 else np.inf
        bar.total = bar.n
    return jax.device_put(as_guide(surrogate, cuts, is_factorised, vectors(surrogate))), rounds, change


def _with_stepped_blocks(surrogate: Any, cuts: Cuts, now: Bound, white: np.ndarray, rate: float) -> Any:
    """The sites keep their slopes in θ, which the draws of a narrow q(θ) cannot measure."""
    sites, draws, mean = surrogate.sites, now.draws, np.mean(now.draws.state - now.draws.departure, 0)
    constant = sites._replace(shift=sites.shift[..., :1], log_scale=sites.log_scale[:1])
    information = stepped_sites(constant, draws._replace(state=mean + draws.departure), rate).information
    shift = np.array(sites.shift)
    shift[..., 0] += np.einsum("nij,nj->ni", information - sites.information, mean)
    shift[..., 0] += rate * now.by_mean / draws.scale.mean()
    within = draws._replace(departure=draws.departure * ~np.roll(cuts.steps, -1)[:, None])
    correction = stepped_correction(surrogate.correction, within, white, rate / 2, cuts.links)
    return surrogate._replace(
        sites=sites._replace(information=information, shift=shift),
        anchor=mean,
        correction=correction._replace(offset=surrogate.correction.offset),
    )


def _to_the_top(surrogate: Any, cuts: Cuts, now: Bound, start: Start) -> np.ndarray:
    """The move of the centre of q(θ)."""
    if not len(scale := np.linalg.norm(start.surrogate.root, axis=1)):
        return scale
    given = jax.device_put((surrogate, cuts))
    level, slope = jax.device_get(profile(surrogate.centre, *given))
    tilt = now.by_centre - slope

    def depth(move: np.ndarray) -> tuple[float, np.ndarray]:
        count_gradients(1)
        height, slope = jax.device_get(profile(surrogate.centre + scale * move, *given))
        value, gradient = level - height - tilt @ (scale * move), -scale * (slope + tilt)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e300, 0 * move)

    reach = _MOST_MOVE * start.reach / scale
    return scale * minimize(depth, 0 * scale, (), "L-BFGS-B", True, bounds=np.c_[-reach, reach], options=_CLIMB).x


def _collapse(whole: Approximation, covariance: np.ndarray, names: StateNames) -> tuple[str, ...]:
    variances = [
        np.einsum("nii->ni", blocks)[:, : names.scored] for blocks in (central_moments(whole.surrogate)[1], covariance)
    ]
    ratio = np.sqrt(variances[0] / variances[1])
    if not (steps := np.flatnonzero(ratio.max(1) > _COLLAPSED)).size:
        return ()
    text = (
        f"The mean field collapses in {len(steps)} of {len(ratio)} {names.step}s: its sds are up to {ratio.max():.3g} "
        "times smaller than those of `structured`, which keeps the correlation over time. Use `structured`."
    )
    return (Doubt("may-be-narrow", text),)
