"""Fit a `Surrogate` by natural-gradient steps, from the gradients of the model's own density.

Each step draws (θ, x) from the present guide, with the same random numbers every time.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mrblat.inference.core.density.centres import latents_at
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.density.slips import check_slips
from mrblat.inference.core.fitter.curving import curved
from mrblat.inference.core.fitter.evaluation import Evaluation, evaluate
from mrblat.inference.core.fitter.recentring import is_pulled, recentred
from mrblat.inference.core.fitter.shaping import shaped
from mrblat.inference.core.fitter.start import Start, turned_start
from mrblat.inference.core.fitter.surrogate import Sites, Surrogate, matched_normals
from mrblat.inference.core.fitter.updates import beyond_a_line, stepped_correction, stepped_globals, stepped_sites
from mrblat.inference.core.problem import MarkovProblem
from mrblat.models.support.errors import InputError
from mrblat.models.support.progress import progress_bar

_LEAST_PAIRS, _PAIRS_A_COMPONENT, _PAIRS_A_GLOBAL = 32, 4, 1.3
_CORRECTED_PAIRS = 4  # times as many, since a correction has more slopes to find
_MOST_STEPS, _MOST_ROUGH_STEPS = 150, 40
_MOST_TURNS, _FIRMINGS = 2, 3
TOLERANCE = 0.02  # the largest change of a mean, in sds, or of a log sd that a whole step would make
_SHARE_OF_NOISE, _MOST_BLUR = 0.5, 0.15
_STEPS_TO_ANSWER = 4  # that the width of q(θ) takes to follow a change of the sites
_SWING_BACK, _LEAST_SHARE_OF_WIDTH = 0.5, 0.25  # widths that undo half their last change get shorter steps
_STEADY = 0.2  # widths whose change repeats to within this share have far to go, and get their long steps back
_NEAR = 1.0  # the change below which a rough state lets θ move
_SETTLED = 0.2  # and that below which a correction is worth fitting
_LEAST_MISFIT = 0.1  # RMS: where no step has more, the mean and sd need no correction
_FULL_RATE, _LEAST_FULL_RATE, _LEAST_RATE = 0.6, 0.1, 1e-6
_CREEPING = 0.7  # a change that falls no faster than this, and has never grown, gets whole steps
_STEPS_TO_WIDEN = 8  # until then, a growing change is no sign of oscillation
_SLACK, _SLACK_A_VALUE = 2.0, 0.002  # nat that a step may lose, since it does not climb the ELBO of these few draws


class Fit(NamedTuple):
    start: Start
    """With the surrogate that was reached."""
    steps: int
    remaining_change: float
    blur: float
    """A change that is small beside the Monte Carlo error of the fit's draws."""
    draws: Evaluation
    design: np.ndarray
    """The standard normals of θ at `draws`."""
    holds_globals: bool = True
    """False if q(θ) is known to miss some of their mass."""

    @property
    def surrogate(self) -> Surrogate:
        return self.start.surrogate

    @property
    def converged(self) -> bool:
        return self.remaining_change < max(TOLERANCE, self.blur)

    @property
    def elbo(self) -> float:
        """Up to a constant, from the fit's own draws."""
        return _Point(self.surrogate, self.draws).elbo


def fit_surrogate(problem: MarkovProblem, start: Start) -> Fit:
    return finished(problem, settled(problem, start))


def settled(problem: MarkovProblem, start: Start) -> Fit:
    """With a Gaussian q(θ) and no correction, which is enough to tell modes apart."""
    goal = TOLERANCE if start.surrogate.correction is None else _SETTLED
    fitted = _climbed(problem, start, goal)
    for _ in range(_MOST_TURNS):
        if (turned := turned_start(start, fitted.surrogate)) is None:
            break
        fitted = _climbed(problem, turned, goal)
    return fitted


def finished(problem: MarkovProblem, fitted: Fit) -> Fit:
    if fitted.surrogate.correction is None and not fitted.start.local:
        # The expansion is the whole model, and the sites hold only what is left of the start.
        exact = fitted.surrogate._replace(sites=jax.tree.map(np.zeros_like, fitted.surrogate.sites))
        fitted = fitted._replace(start=fitted.start._replace(surrogate=exact))
    corrects = fitted.surrogate.correction is not None and np.mean(fitted.draws.misfit**2, 0).max() > _LEAST_MISFIT**2
    if fitted.surrogate.correction is not None:
        further = _climbed(problem, fitted.start, TOLERANCE, corrects)
        fitted = further._replace(steps=fitted.steps + further.steps)
    if (bent := curved(fitted.surrogate, fitted.draws)) is not None:
        further = _climbed(problem, fitted.start._replace(surrogate=bent), TOLERANCE, corrects, _STEPS_TO_ANSWER)
        if further.converged and further.elbo > fitted.elbo:
            fitted = further._replace(steps=fitted.steps + further.steps)
    surrogate, holds = shaped(fitted.surrogate, fitted.start.local, fitted.draws, fitted.design, problem.random)
    if surrogate.mixture is None and is_pulled(surrogate, fitted.draws, fitted.design):  # a mixture's weights are exact
        surrogate, has_mixed = recentred(surrogate, fitted.start.local, problem.random)
        holds &= has_mixed
    return fitted._replace(start=fitted.start._replace(surrogate=jax.device_put(surrogate)), holds_globals=holds)


class _Point(NamedTuple):
    surrogate: Any
    draws: Evaluation

    @property
    def elbo(self) -> float:
        is_sound = self.draws.is_finite
        return float(self.draws.log_density.mean() + self.surrogate.log_root_determinant) if is_sound else -np.inf


def _climbed(problem: MarkovProblem, start: Start, goal: float, corrects: bool = False, least_steps: int = 0) -> Fit:
    """Until a whole step would change less than `goal`, or than the draws can tell."""
    design, white = fixed_draws(start.surrogate, problem.random, _CORRECTED_PAIRS if corrects else 1)

    def at(surrogate: Any) -> _Point:
        return _Point(surrogate, evaluate(surrogate, start.local, surrogate.centre + design @ surrogate.root.T, white))

    now, slack = at(start.surrogate), _SLACK + _SLACK_A_VALUE * white[0].size
    for _ in range(_FIRMINGS if start.is_rough else 0):  # far from the posterior, the expansion may bend upwards
        if not now.draws.is_finite:
            sites = now.surrogate.sites
            now = at(now.surrogate._replace(sites=Sites(100 * sites.information, 100 * sites.shift, sites.log_scale)))
    if not now.draws.is_finite:
        _refuse(now, now.surrogate.centre + design @ now.surrogate.root.T)
    rate = full_rate = _FULL_RATE
    change, blur, steps, began, is_rough = np.inf, 0.0, 1, 0, start.is_rough
    of_width, widening = 1.0, np.zeros(len(start.reach))
    most = _MOST_STEPS if goal == TOLERANCE else 2 * _MOST_ROUGH_STEPS
    with progress_bar(problem.density.spec.name, most, "step", problem.progress) as bar:
        while steps < most and (change >= max(goal, blur) or steps < least_steps) and rate > _LEAST_RATE:
            with np.errstate(all="ignore"):
                moved = _stepped(now, design, white, rate, None if is_rough else start.reach, corrects, of_width)
            tried, steps = at(moved), steps + 1
            bar.update()
            if tried.elbo < now.elbo - slack:
                rate, change = rate / 2, np.inf
                continue
            earlier, widening = widening, np.log(_sds(tried.surrogate) / _sds(now.surrogate))
            of_widths = np.abs(widening).max(initial=0) / (rate * of_width)
            if widening @ earlier < -_SWING_BACK * (earlier @ earlier) - TOLERANCE**2:
                of_width = max(of_width / 2, _LEAST_SHARE_OF_WIDTH)  # a wall that is steeper than a parabola
            before, change, now = change, max(change_between(now, tried) / rate, of_widths), tried
            blur = min(_SHARE_OF_NOISE * _noise_of_centre(now, design), _MOST_BLUR)
            if of_widths > _SETTLED and np.linalg.norm(widening - earlier) < _STEADY * np.linalg.norm(earlier):
                of_width, full_rate = min(2 * of_width, 1.0), max(full_rate, min(1.5 * full_rate, _FULL_RATE))
            elif change > before and steps > began + _STEPS_TO_WIDEN and not is_rough:
                full_rate = max(0.7 * full_rate, _LEAST_FULL_RATE)
            elif _CREEPING * before < change < min(before, _NEAR) and full_rate >= _FULL_RATE:
                full_rate = 1.0
            rate = min(2 * rate, full_rate)
            if is_rough and (change < _NEAR or steps > _MOST_ROUGH_STEPS):
                is_rough, began, change = False, steps, np.inf
        bar.total = bar.n
    return Fit(start._replace(surrogate=now.surrogate, is_rough=False), steps, change, blur, now.draws, design)


def _noise_of_centre(point: _Point, design: np.ndarray) -> float:
    """The Monte Carlo error that these draws leave in the worst direction of θ, in its sds."""
    left = beyond_a_line(point.draws.by_globals @ point.surrogate.root, design)
    return float(left.std(0).max(initial=0) / np.sqrt(len(design) / 2))


def fixed_draws(surrogate: Surrogate, random: np.random.Generator, times: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Both signs of θ meet the same z_x, and both signs of z_x occur, so neither adds noise to the other's slope."""
    (size,), shape = surrogate.shapes.values()
    pairs = max(
        times * max(_LEAST_PAIRS, 8 * math.ceil(_PAIRS_A_COMPONENT * shape[1] / 8)),
        8 * math.ceil(_PAIRS_A_GLOBAL * size / 8),
    )
    half, white = matched_normals(random, pairs, size), random.standard_normal((pairs // 2, *shape))
    return np.r_[half, -half], np.r_[white, -white, white, -white]


def _sds(surrogate: Any) -> np.ndarray:
    return np.linalg.norm(surrogate.root, axis=1)


def _stepped(
    now: _Point, design: np.ndarray, white: np.ndarray, rate: float, reach: Any, corrects: bool, of_width: float
) -> Surrogate:
    """With no `reach`, θ stays."""
    surrogate, draws = now
    moved = {
        "sites": stepped_sites(surrogate.sites, draws, rate),
        "anchor": surrogate.anchor + rate * (draws.state.mean(0) - surrogate.anchor),
    }
    if corrects:  # the sites answer to the same misfit, so this takes half a step
        moved["correction"] = stepped_correction(surrogate.correction, draws, white, rate / 2)
    return surrogate._replace(
        **moved, **({} if reach is None else stepped_globals(surrogate, draws, design, rate, reach, of_width))
    )


def change_between(old: tuple[Any, Evaluation], new: tuple[Any, Evaluation]) -> float:
    scored = old[0].density.spec.names.scored
    means, sds = zip(
        *(
            (
                np.r_[surrogate.centre, draws.state[..., :scored].mean(0).ravel()],
                np.r_[_sds(surrogate), draws.state[..., :scored].std(0).ravel()],
            )
            for surrogate, draws in (old, new)
        ),
        strict=True,
    )
    with np.errstate(all="ignore"):
        return float(max(np.max(np.abs(means[1] - means[0]) / sds[1]), np.max(np.abs(np.log(sds[1] / sds[0])))))


def _refuse(point: _Point, vectors: np.ndarray) -> None:
    worst, density = np.argmin(np.isfinite(point.draws.log_density)), point.surrogate.density
    state = point.draws.state[worst] if np.isfinite(point.draws.state[worst]).all() else point.surrogate.anchor
    check_slips(density, latents_at(density, vectors[worst], state), has_failed=True)
    raise InputError(
        f"The model `{density.spec.name}` has a density or a gradient that is not finite near the state that the fit "
        f"starts from, in {_not_finite(density, point.draws)}. Look for a root, a norm or a logarithm at zero, for a "
        "hard bound, and for a NaN, whose gradient passes through `where` and `nansum`. Leave a missing reading out "
        "with `.mask`."
    )


def _not_finite(density: JointDensity, draws: Evaluation) -> str:
    broken = [name for name, place in density.spec.places.items() if not np.isfinite(draws.by_globals[:, place]).all()]
    return f"`{'`, `'.join(broken if broken and np.isfinite(draws.by_state).all() else [density.spec.names.site])}`"
