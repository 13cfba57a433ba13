"""Fit a `BorderedSurrogate` by natural-gradient steps, from the gradients of the model's own density.

Each step draws (θ, φ) from the present guide, with the same random numbers every time. By Stein's lemma, regressing
a gradient on the draws gives the expected gradient and Hessian:

- each pulse's gradient, on its own state and on θ, gives that pulse's Gaussian site;
- the gradient in θ, with the track following θ as the guide has it, gives a Gaussian q(θ).

The regressions are exact for a quadratic, so few draws suffice. At the end, each direction of θ in which the
gradient is not linear gets the quantiles of the exact density along it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.conditionals.quantile_map import fit_quantile_map
from mrblat.inference.cost import count_gradients
from mrblat.inference.density.centres import latents_at
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.density.slips import check_slips
from mrblat.inference.gaussian.gauss_markov import GaussMarkov
from mrblat.inference.importance import in_chunks
from mrblat.inference.problem import Problem
from mrblat.inference.structured.bordered import BorderedSurrogate, matched_normals
from mrblat.inference.structured.bordered_start import BorderedStart, turned_start
from mrblat.models.kinematics import accelerations, noise_gain
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.programs.program import program
from mrblat.models.support.progress import progress_bar

_CHUNK = 16
_LEAST_PAIRS, _PAIRS_FOR_OTHER_KINEMATICS = 32, 128
_MOST_STEPS = 150
_MOST_TURNS = 2
_TOLERANCE = 0.02  # the largest change of a mean, in sds, or of a log sd that a whole step would make
_STEPS_TO_WIDEN = 8  # until then, a growing change is no sign of oscillation
_LEAST_STEP_WEIGHT = 0.02  # of the median: a heavy-tailed prior is not concave far out
_MOST_WIDENING = 25.0  # of a variance in one step
_SKEWED_ABOVE = 0.1  # the RMS of what a straight line leaves of a whitened gradient
_MOST_SKEWED, _SLICE_DRAWS = 16, 8
_CHECK_DRAWS = 256
_MOST_KL, _MOST_KL_A_PULSE = 2.0, 0.02  # nat
_MOST_VARIANCE_ERROR = 0.25


class BorderedFit(NamedTuple):
    surrogate: BorderedSurrogate
    steps: int
    remaining_change: float

    @property
    def converged(self) -> bool:
        return self.remaining_change < _TOLERANCE


class _Draws(NamedTuple):
    """What the model says at each draw, along the first axis."""

    state: Array
    terms: Array
    log_density: Array
    """Of θ and z_φ."""
    by_globals: Array
    """Its gradient in θ."""
    by_state: Array
    """The gradient of the terms that are sums over pulses, with the prior of φ_0 among them."""
    variance_error: Array
    """Its mean is zero where the guide has each position's variance given θ, to first order."""
    variance: Array
    leftover: Array | None
    """The other terms' gradient beyond the guide's kinematics, in z_φ."""
    acceleration: Array | None
    """With `by_acceleration`, in the guide's prior sds."""
    by_acceleration: Array | None


def _by_innovations(gradient: Float[Array, "pulse 4"], interval: Array) -> Float[Array, "pulse 4"]:
    """A gradient in the states, as one in φ_0 and in each φ_n − T φ_{n−1}."""
    position = jax.lax.cumsum(gradient[:, :2], reverse=True)
    carried = gradient[:, 2:] + jnp.pad(interval[:, None] * position[1:], ((0, 1), (0, 0)))
    return jnp.hstack([position, jax.lax.cumsum(carried, reverse=True)])


@functools.partial(program, static_argnames="coupling")
def _evaluate(surrogate: BorderedSurrogate, coupling: tuple[str, ...], batch: tuple[Array, Array]) -> _Draws:
    density, interval = surrogate.density, jnp.diff(surrogate.density.echoes.time)

    def terms(vector: Array, state: Array, couples: bool) -> Array:
        values, jacobians = density.constrain(vector, {"state": state})
        own = [term.sum() for name, term in density.log_probs(values).items() if (name in coupling) == couples]
        return jnp.asarray(sum(own) + (0.0 if couples else sum(jacobians.values())), float)

    def transported(vector: Array, white: Array) -> tuple[tuple[Array, Array], GaussMarkov]:
        track = surrogate.track_given(vector)
        return (track.unwhiten(white), track.log_determinant()), track

    def at(draw: tuple[Array, Array]) -> _Draws:
        vector, white = draw
        vjp: Any = jax.vjp
        (state, log_determinant), pull_back, track = vjp(transported, vector, white, has_aux=True)
        (summed, own), (coupled, tied) = (
            jax.value_and_grad(terms, (0, 1))(vector, state, part) for part in (False, True)
        )
        through_track, by_white = pull_back((own[1] + tied[1], jnp.ones(())))
        by_innovation = _by_innovations(tied[1], interval)
        offsets, misses = (track.centred().unwhiten(part)[:, :2] for part in (white, by_white + white))
        found = _Draws(
            state,
            surrogate.terms(vector),
            summed + coupled + log_determinant,
            own[0] + tied[0] + through_track,
            own[1].at[0].add(by_innovation[0]),
            offsets * misses,
            offsets**2,
            *(None,) * 3,
        )
        if surrogate.offset is None:
            return found
        root = jnp.sqrt(surrogate.step_precision(vector))
        expected = jax.grad(lambda own: -jnp.sum((accelerations(own, interval) * root) ** 2) / 2)(state)
        beyond = (tied[1] - expected).at[0].add(-by_innovation[0])
        return found._replace(
            leftover=jax.vjp(track.unwhiten, white)[1](beyond)[0],
            acceleration=accelerations(state, interval) * root,
            by_acceleration=by_innovation[1:] * noise_gain(interval) / root,
        )

    return jax.lax.map(at, batch)


def _model_at(surrogate: BorderedSurrogate, start: BorderedStart, vectors: np.ndarray, white: np.ndarray) -> Any:
    count_gradients(len(vectors))
    evaluate = functools.partial(_evaluate, jax.device_put(surrogate), start.coupling_sites)
    return in_chunks(evaluate, (vectors, white), _CHUNK)


def fit_bordered(problem: Problem, start: BorderedStart) -> BorderedFit:
    fitted = _fit(problem, start)
    for _ in range(_MOST_TURNS):
        if (turned := turned_start(start, fitted.surrogate)) is None:
            break
        fitted = _fit(problem, turned)
    return fitted


def _fit(problem: Problem, start: BorderedStart) -> BorderedFit:
    surrogate: Any = start.surrogate
    (pulses, _), size, random = surrogate.shapes["state"], len(start.reach), problem.random
    pairs = max(_LEAST_PAIRS if surrogate.offset is None else _PAIRS_FOR_OTHER_KINEMATICS, -(-size // 4) * 8)
    # Both signs of θ meet the same z_φ, and both signs of z_φ occur, so that neither adds noise to the other's slope.
    half, white = matched_normals(random, pairs, size), random.standard_normal((pairs // 2, pulses, 4))
    design, white = np.r_[half, -half], np.r_[white, -white, white, -white]

    rate, change, steps = 0.6, np.inf, 0
    sound: tuple[Any, Any] | None = None
    with progress_bar(problem.density.spec.name, _MOST_STEPS, "step", problem.progress) as bar:
        while change >= _TOLERANCE and steps < _MOST_STEPS:
            vectors = surrogate.centre + design @ surrogate.root.T
            draws, steps = _model_at(surrogate, start, vectors, white), steps + 1
            bar.update()
            if all(np.isfinite(part).all() for part in jax.tree.leaves(draws)):
                before, change = change, np.inf if sound is None else _change(*sound, surrogate, draws) / rate
                rate = max(0.7 * rate, 0.1) if change > before and steps > _STEPS_TO_WIDEN else rate
                sound = (surrogate, draws)
            elif sound is None:
                worst, density = np.argmin(np.isfinite(draws.log_density)), surrogate.density
                check_slips(density, latents_at(density, vectors[worst], draws.state[worst]), has_failed=True)
                raise InputError(
                    f"The model `{problem.density.spec.name}` has a density or a gradient that is not finite near the "
                    f"track that the paper's model finds, in {_not_finite(problem.density, draws)}. Look for a root, "
                    "a norm or a logarithm at zero, for a hard bound, and for a NaN, whose gradient passes through "
                    "`where` and `nansum`. Leave a missing reading out with `.mask`."
                )
            else:
                rate, change = rate / 2, np.inf
            surrogate = _stepped(*sound, design, rate, start)
        bar.total = bar.n
    assert sound is not None
    return BorderedFit(_with_skew(*sound, design, start, random), steps, change)


def _not_finite(density: JointDensity, draws: Any) -> str:
    broken = [name for name, place in density.spec.places.items() if not np.isfinite(draws.by_globals[:, place]).all()]
    return "`state`" if not np.isfinite(draws.by_state).all() or not broken else f"`{'`, `'.join(broken)}`"


def _change(old: Any, old_draws: Any, new: Any, new_draws: Any) -> float:
    means, sds = (
        [
            np.r_[own.centre, draws.state[..., :2].mean(0).ravel()]
            for own, draws in ((old, old_draws), (new, new_draws))
        ],
        [
            np.r_[np.linalg.norm(own.root, axis=1), draws.state[..., :2].std(0).ravel()]
            for own, draws in ((old, old_draws), (new, new_draws))
        ],
    )
    return float(max(np.max(np.abs(means[1] - means[0]) / sds[1]), np.max(np.abs(np.log(sds[1] / sds[0])))))


def _stepped(surrogate: Any, draws: Any, design: np.ndarray, rate: float, start: BorderedStart) -> BorderedSurrogate:
    scale = draws.terms.std(0) + (draws.terms.std(0) == 0)
    solver = np.linalg.pinv(draws.terms / scale) / scale[:, None]

    def regressed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients along a last axis, and the residuals."""
        slopes = np.tensordot(solver, values, 1)
        return np.moveaxis(slopes, 0, -1), values - np.tensordot(draws.terms, slopes, 1)

    (mean, offsets), (gradient, residuals) = regressed(draws.state), regressed(draws.by_state)
    information = _positive_curvature(offsets, residuals)
    targets = {"information": information, "shift": gradient + information @ mean}
    if surrogate.offset is not None:
        targets["offset"] = regressed(draws.leftover)[0]
        if not start.is_markov:
            acceleration, pull = regressed(draws.acceleration)[1], regressed(draws.by_acceleration)[1]
            factor = np.clip(-np.sum(acceleration * pull, 0) / np.sum(acceleration**2, 0), 0.5, 2)
            weight = surrogate.step_weight * factor
            targets["step_weight"] = np.maximum(weight, _LEAST_STEP_WEIGHT * np.median(weight, axis=0))
    moved = {name: (1 - rate) * getattr(surrogate, name) + rate * target for name, target in targets.items()}
    return surrogate._replace(**moved, **_stepped_globals(surrogate, draws.by_globals, design, rate, start.reach))


def _positive_curvature(offsets: np.ndarray, gradients: np.ndarray) -> Float[np.ndarray, "pulse 4 4"]:
    """Minus each pulse's slope of `gradients` on `offsets`, without its negative eigenvalues."""
    offsets, gradients = offsets.transpose(1, 2, 0), gradients.transpose(1, 2, 0)
    root = np.linalg.cholesky(offsets @ offsets.mT)
    whitener = np.linalg.inv(root)
    curvature = -root.mT @ gradients @ offsets.mT @ whitener.mT
    values, axes = np.linalg.eigh((curvature + curvature.mT) / 2)
    return whitener.mT @ (axes * np.maximum(values, 0)[:, None]) @ axes.mT @ whitener


def _stepped_globals(
    surrogate: Any, gradients: np.ndarray, design: np.ndarray, rate: float, reach: np.ndarray
) -> dict[str, Any]:
    whitened = gradients @ surrogate.root
    slope = design.T @ whitened / len(design)
    curvature, axes = np.linalg.eigh(-(slope + slope.T) / 2)
    curvature = np.maximum(curvature, 1 / _MOST_WIDENING)
    step = rate * surrogate.root @ (axes / np.maximum(curvature, curvature**rate) @ axes.T) @ whitened.mean(0)
    factor = surrogate.root @ (axes * curvature ** (-rate / 2))
    sd = np.linalg.norm(factor, axis=1)
    # The symmetric root of the correlation leaves a variable that is independent of the others on its own axis.
    directions, lengths, _ = np.linalg.svd(factor / sd[:, None])
    return {
        "centre": surrogate.centre + step / max(1, np.max(np.abs(step) / reach, initial=0)),
        "root": sd[:, None] * (directions * lengths @ directions.T),
        "log_root_determinant": np.log(sd).sum() + np.log(lengths).sum(),
    }


def _with_skew(
    surrogate: Any, draws: Any, design: np.ndarray, start: BorderedStart, random: np.random.Generator
) -> BorderedSurrogate:
    whitened, pairs = draws.by_globals @ surrogate.root, len(design) // 2
    # Skew is the gradient's part that is even in a variable, and long tails are the rest of its bend.
    bends = np.stack([design**2 - 1, design**3 - 3 * design]) / np.sqrt([2, 6])[:, None, None]
    left = whitened - whitened.mean(0) - design @ (design.T @ whitened) / (2 * pairs)
    misfit = np.linalg.norm(np.mean(bends * left, axis=1), axis=0)
    skewed = [index for index in np.argsort(-misfit)[:_MOST_SKEWED] if misfit[index] > _SKEWED_ABOVE]
    if not skewed:
        return jax.device_put(surrogate)
    others = random.standard_normal((_SLICE_DRAWS // 2, len(misfit)))
    others[:, skewed] = 0
    white = random.standard_normal((_SLICE_DRAWS // 2, *surrogate.shapes["state"]))

    def log_density(points: np.ndarray) -> np.ndarray:
        standard = points[:, None] @ np.eye(len(misfit))[skewed] + np.r_[others, -others]
        vectors = surrogate.centre + standard.reshape(-1, len(misfit)) @ surrogate.root.T
        found = _model_at(surrogate, start, vectors, np.tile(np.r_[white, -white], (len(points), 1, 1)))
        return found.log_density.reshape(len(points), -1).mean(1)

    fitted, (_, values, slopes) = (
        fit_quantile_map(log_density, np.zeros(len(skewed)), np.eye(len(skewed))),
        map(np.array, surrogate.skew),
    )
    values[skewed], slopes[skewed] = fitted.values, fitted.slopes
    return jax.device_put(surrogate._replace(skew=surrogate.skew._replace(values=values, slopes=slopes)))


def guide_quality(
    problem: Problem, start: BorderedStart, surrogate: BorderedSurrogate
) -> tuple[dict[str, float], tuple[str, ...]]:
    """How well the family holds this model, from fresh draws, with a warning if it does not."""
    random, (pulses, _) = np.random.default_rng([problem.seed, 4]), surrogate.shapes["state"]
    standard, white = (random.standard_normal((_CHECK_DRAWS, *shape)) for shape in surrogate.shapes.values())
    vectors, log_slopes = jax.device_get(_globals_and_log_slopes(surrogate, standard))
    draws = _model_at(surrogate, start, vectors, white)
    with np.errstate(all="ignore"):
        weights = draws.log_density + log_slopes + (np.sum(standard**2, 1) + np.sum(white**2, (1, 2))) / 2
        errors = draws.variance_error / draws.variance.mean(0)
        beyond_noise = np.abs(errors.mean(0)) - 4 * errors.std(0) / np.sqrt(_CHECK_DRAWS)
        found = {"kl_estimate": float(weights.var() / 2), "variance_error": float(np.maximum(beyond_noise.max(), 0))}
    if (
        found["kl_estimate"] < max(_MOST_KL, _MOST_KL_A_PULSE * pulses)
        and found["variance_error"] < _MOST_VARIANCE_ERROR
    ):
        return found, ()
    text = (
        f"The guide's family fits the model `{problem.density.spec.name}` poorly, so its sds may be wrong: it is about "
        f"{found['kl_estimate']:.2g} nat from the posterior. Compare it with `nuts`."
    )
    return found, (Doubt("poor-guide", text),)


@program
def _globals_and_log_slopes(surrogate: BorderedSurrogate, standard: Array) -> tuple[Array, Array]:
    return jax.vmap(surrogate.globals_at)(standard), jax.vmap(surrogate.skew.log_determinant)(standard)
