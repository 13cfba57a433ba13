"""The guide of a recording, and the start of the Gaussian guides.

The search works on the paper's model, whose data term sees the position alone and gets a cubature rule. The core fits
any other model from there. An extended target is too far from the paper's point for that, and has a search of its own.
"""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from mrblat.inference.conditionals.process_precision import precision_mode
from mrblat.inference.conditionals.strength import fit_log_strength
from mrblat.inference.conditionals.track import Sites, condition, pulse_precisions
from mrblat.inference.core.fitter.fitting import Fit, fit_surrogate
from mrblat.inference.core.fitter.quality import approximation_of
from mrblat.inference.core.fitter.start import Guess, start_at
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.inference.core.problem import Approximation, Family, ModeSearch, convergence
from mrblat.inference.core.svi.warm_start import WarmStart, chain_given
from mrblat.inference.radar.cubature_fit import PaperFit
from mrblat.inference.radar.extended_start import extended_guess, is_extended, search_diagnostics
from mrblat.inference.radar.modes import best_mode, first_mode, has_other_mode_near
from mrblat.inference.radar.start import guess_from
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior

if TYPE_CHECKING:
    from mrblat.inference.radar.problem import Problem


def approximate(problem: "Problem", search: ModeSearch, checked: bool) -> Approximation:
    density = problem.density  # a model that cannot work says so before the search
    if is_extended(problem):
        found = approximation_of(_fitted(problem, extended_guess(problem)), problem.seed, checked)
        return found._replace(search=search_diagnostics(problem))
    mode = best_mode(problem, search)

    def other_modes() -> list[Any]:
        return [
            (fit if density.is_papers else _fitted(problem, guess_from(problem, fit))).surrogate for fit in mode.others
        ]

    if density.is_papers:
        fit = mode.fit
        outcome = convergence(fit.converged, fit.steps, fit.remaining_change)
        found = Approximation(
            fit.surrogate, density, lambda: [start_at(density, guess_from(problem, fit), problem.random)], *outcome, {}
        )
    else:
        found = approximation_of(_fitted(problem, guess_from(problem, mode.fit)), problem.seed, checked)
    return found._replace(
        search=mode.diagnostics,
        competing=mode.warnings,
        other_modes=other_modes,
        beyond_modes=mode.beyond,
        has_other_mode_near=functools.partial(has_other_mode_near, problem, mode.fit),
    )


def _fitted(problem: "Problem", guess: Guess) -> Fit:
    return fit_surrogate(problem, start_at(problem.density, guess, problem.random))


def warm_start(problem: "Problem", family: Family) -> WarmStart:
    """Every Gaussian over Λ_a and the track holds Λ_a as narrowly as a known track would, and in a place of its own."""
    density, time, prior = problem.density, problem.device_echoes.time, problem.prior
    log_precision_sd = ((len(time) - 1 + prior.zeta) / 2) ** -0.5
    if density.is_papers:
        return _paper_warm_start(problem, first_mode(problem).fit, family, log_precision_sd)
    guess = extended_guess(problem) if is_extended(problem) else guess_from(problem, first_mode(problem).fit)
    fitted: Any = _fitted(problem, guess).surrogate
    if density.state_shape != problem.paper_density.state_shape:
        return WarmStart.given_the_state(fitted)
    head, covariance = np.array(fitted.centre), np.array(fitted.root @ fitted.root.T)
    step = np.diag(np.linalg.inv(covariance)) ** -0.5
    if "precision" in density.shared_with_paper:
        place, sites = density.spec.places["precision"], Sites(guess.information[:, :2, :2], guess.shift[:, :2, 0])  # type: ignore[index,arg-type]
        head[place] += precision_mode(sites, time, prior, guess.vector[place], family) - guess.vector[place]
        step[place], covariance[place], covariance[:, place] = 1, 0, 0
        covariance[place, place] = np.diag(log_precision_sd**2)
    return WarmStart.around(fitted, head, covariance, step)


def _paper_warm_start(problem: "Problem", paper: PaperFit, family: Family, log_precision_sd: np.ndarray) -> WarmStart:
    sites, time, prior = paper.surrogate.sites, problem.device_echoes.time, problem.prior
    log_precision = precision_mode(sites, time, prior, paper.log_precision, family)
    given = Partial(_given_precision, sites, time, prior)
    track = chain_given(given, log_precision)
    log_strength, sd = fit_log_strength(program(GaussMarkov.mean)(track)[:, :2], *problem.model_args)
    head, sd = np.r_[log_precision, log_strength], np.r_[log_precision_sd, sd]
    parts = (head, sd, np.r_[np.ones(4), sd[4:]], np.diag(sd), np.zeros((4 * len(time), len(sd))))
    return WarmStart._make(jax.device_put((given, *parts, track, problem.density)))


def _given_precision(sites: Sites, time: Array, prior: Prior, head: Array) -> tuple[GaussMarkov, Array]:
    arguments = (sites, time, jnp.exp(head[:4]), prior)
    return condition(*arguments), sm.diagonal(pulse_precisions(*arguments))
