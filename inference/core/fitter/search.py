"""The search for a model that has none of its own: fits from several starts, which come from its prior."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers

from mrblat.inference.core.density.centres import latents_at, prior_centre
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.density.slips import check_slips
from mrblat.inference.core.fitter.evaluation import evaluate
from mrblat.inference.core.fitter.fitting import Fit, finished, settled
from mrblat.inference.core.fitter.quality import approximation_of
from mrblat.inference.core.fitter.start import Guess, start_at
from mrblat.inference.core.fitter.terms import site_terms
from mrblat.inference.core.problem import Approximation, MarkovProblem, ModeSearch
from mrblat.inference.core.targets import central_moments
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.programs.program import program

_PRIOR_DRAWS, _WIDE_DRAWS = 8, 127
_OTHER_STARTS, _MOST_SIGNS = 2, 64
_ALONG_A_LINE = np.sinh(np.linspace(-12, 12, 64))  # sds: from well inside the posterior to far outside it
_LEAST_CONVEXITY = 0.05  # nat
_MOVE = 0.1  # of the state's spread
DISTINCT_SDS = 4.0
COMPETING_NATS = 4.6  # a second mode with 1% of the mass
NEGLIGIBLE_NATS = 10.0  # far enough beyond that for an ELBO's own error


def search_modes(problem: MarkovProblem, given: Mapping[str, Any], search: ModeSearch, checked: bool) -> Approximation:
    """`given` holds a start for any of the latents. A fit is doubtful unless the model looked log-concave to it."""
    density, (guess, *others) = problem.density, _guesses(problem, given)
    check_slips(density, latents_at(density, guess.vector, guess.state))
    start = start_at(density, guess, problem.random)
    fits = [settled(problem, start)]
    is_doubtful = start.surrogate.correction is not None or not (
        fits[0].converged and _is_concave(fits[0], problem.random)
    )
    searches = search == "always" or (search == "if-doubtful" and is_doubtful)
    hinted = [] if search == "never" else [*_mirrored(fits[0], guess), *_at_better_globals(problem, fits[0], guess)]
    for other in [*others[: _OTHER_STARTS * searches], *hinted]:
        with contextlib.suppress(InputError):  # a draw of the prior may lie where the density is not finite
            fits.append(settled(problem, start_at(density, other, problem.random)))
    modes = _distinct(fits, keeps_first="state" in given)
    found = approximation_of(finished(problem, modes[0]), problem.seed, checked)

    def has_other_mode_near(values: dict[str, np.ndarray]) -> bool:
        near = guess._replace(vector=np.array(prior_centre(density, values)[0]), state=values["state"])
        try:
            other = settled(problem, start_at(density, near, problem.random))
        except InputError:
            return False
        is_apart = len(_apart(modes[0], other)) or _is_far(other.surrogate.centre, modes[0]).any()
        return bool(is_apart) and other.elbo > modes[0].elbo - COMPETING_NATS

    return found._replace(
        has_other_mode_near=has_other_mode_near,
        search={"rivals_searched": searches},
        competing=_competition(modes),
        other_modes=lambda: [finished(problem, mode).surrogate for mode in modes[1:]],
    )


def _is_far(vectors: Any, fitted: Fit) -> np.ndarray:
    """Of each unconstrained global, from its place in `fitted`."""
    return np.abs(vectors - fitted.surrogate.centre) > DISTINCT_SDS * np.linalg.norm(fitted.surrogate.root, axis=1)


def _at_better_globals(problem: MarkovProblem, fitted: Fit, guess: Guess) -> list[Guess]:
    """The best of many draws as wide as the globals' prior, with the state following them, if it beats the fit."""
    surrogate, size = fitted.surrogate, len(guess.vector)
    if not size:
        return []
    wide = guess.vector + guess.reach * np.random.default_rng([problem.seed, 9]).standard_normal((_WIDE_DRAWS, size))
    vectors = np.r_[[surrogate.centre], wide]
    drawn = evaluate(surrogate, fitted.start.local, vectors, np.zeros((len(vectors), *guess.state.shape)))
    best = np.argmax(np.nan_to_num(drawn.log_density, nan=-np.inf, posinf=-np.inf))
    is_better = drawn.log_density[best] > drawn.log_density[0] + 1 and _is_far(vectors[best], fitted).any()
    return [guess._replace(vector=vectors[best], state=drawn.state[best])] if is_better else []


def _mirrored(fitted: Fit, guess: Guess) -> list[Guess]:
    """The fit with the sign of its state changed, and of each global that this suits, if that is about as likely."""
    density, vector, state = fitted.surrogate.density, np.array(fitted.surrogate.centre), fitted.draws.state.mean(0)
    if not (abs(state) > DISTINCT_SDS / 2 * fitted.draws.state.std(0)).any():
        return []

    def height(vector: np.ndarray, state: np.ndarray) -> float:
        return float(np.nan_to_num(_heights(density, vector, state[None])[0], nan=-np.inf))

    least, best = height(vector, state) - 2 * NEGLIGIBLE_NATS, height(vector, -state)
    for index in range(min(len(vector), _MOST_SIGNS)):
        flipped = np.where(np.arange(len(vector)) == index, -vector, vector)
        if (tried := height(flipped, -state)) > best:
            vector, best = flipped, tried
    return [guess._replace(vector=vector, state=-state)] if best > least else []


def _heights(density: JointDensity, vector: np.ndarray, states: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.sum(list(site_terms(density, vector, states).values()), 0)


def _is_concave(fitted: Fit, random: np.random.Generator) -> bool:
    """Of the terms that the sites stand for, whose gradient then falls along any line."""
    surrogate, vectors = fitted.surrogate, np.tile(fitted.surrogate.centre, (len(_ALONG_A_LINE), 1))
    white = np.multiply.outer(_ALONG_A_LINE, random.standard_normal(surrogate.shapes["state"]))
    draws = evaluate(surrogate, fitted.start.local, vectors, white)
    with np.errstate(all="ignore"):
        run = np.diff(draws.state, axis=0)
        rise, size = (np.sum(part * run, -1) for part in (np.diff(draws.by_state, axis=0), draws.by_state[1:]))
        return not (rise > _LEAST_CONVEXITY + 1e-9 * abs(size)).any()


def _guesses(problem: MarkovProblem, given: Mapping[str, Any]) -> list[Guess]:
    """With the globals at their prior's centre: the caller's state, then zero and prior draws, the best first."""
    density, zero = problem.density, np.zeros(problem.density.state_shape)
    vector, reach = map(np.array, prior_centre(density, {"state": zero} | dict(given)))
    if wrong := [name for name, place in density.spec.places.items() if not np.isfinite(vector[place]).all()]:
        raise InputError(f"The start of `{wrong[0]}` is outside its support. Give one inside it as `start`.")
    states = zero[None]
    with contextlib.suppress(NotImplementedError):  # an improper prior, or one that has a density alone
        states = np.r_[states, _prior_states(density, vector, jax.random.split(problem.key, _PRIOR_DRAWS))]
    heights = _heights(density, vector, states)
    ranked = [states[index] for index in np.argsort(-heights) if np.isfinite(heights[index])] or [zero]
    return [
        Guess(vector, reach, state, _MOVE * (float(state.std()) or 1.0))
        for state in ([given["state"]] if "state" in given else []) + ranked
    ]


@program
def _prior_states(density: JointDensity, vector: Array, keys: Array) -> Array:
    values = density.constrain(vector, {"state": jnp.zeros(density.state_shape)})[0]
    model = handlers.substitute(density.run, {name: value for name, value in values.items() if name != "state"})

    def draw(key: Array) -> Array:
        with handlers.block():
            trace = handlers.trace(handlers.seed(model, key)).get_trace()
        return trace[density.spec.names.site]["value"].reshape(density.state_shape)

    return jax.lax.map(draw, keys)


def _distinct(fits: list[Fit], keeps_first: bool) -> list[Fit]:
    """The modes that may hold some mass, the best first. A mode that the caller named comes before a better one."""
    best = max(fit.elbo for fit in fits)
    # Fits of one mode differ a little in their ELBO, so the first of them stands for it.
    ranked = sorted(fits, key=lambda fit: max(best - fit.elbo, 1))
    modes = [fits[0] if keeps_first else ranked[0]]
    for fit in ranked:
        if fit.elbo > modes[0].elbo - NEGLIGIBLE_NATS and all(len(_apart(mode, fit)) for mode in modes):
            modes.append(fit)
    return modes


def _apart(one: Fit, other: Fit) -> np.ndarray:
    """The steps at which two fits exclude each other."""
    (mean, covariance), (other_mean, other_covariance) = jax.device_get(
        [central_moments(fit.surrogate) for fit in (one, other)]
    )
    variance = np.einsum("nii->ni", covariance + other_covariance) / 2
    return np.flatnonzero(((mean - other_mean) ** 2 > DISTINCT_SDS**2 * variance).any(1))


def _competition(modes: list[Fit]) -> tuple[str, ...]:
    for mode in modes[1:]:
        if (gap := modes[0].elbo - mode.elbo) < COMPETING_NATS:
            steps = _apart(modes[0], mode)
            fits = f"within {gap:.1f} nats" if gap >= 0 else f"better by {-gap:.1f} nats"
            text = (
                f"There are competing modes: between steps {steps[0]} and {steps[-1]}, another path fits {fits}. This "
                "result describes one of them only. `smc` weighs those that were found."
            )
            return (Doubt("competing-modes", text),)
    return ()
