"""What the model says of a result: pointwise log-likelihood, a predictive check, the ELBO and Pareto k."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpyro.infer.util import log_density

from mrblat.inference.checks.diagnostics import pareto_k
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.guides import Guide, as_pytree
from mrblat.inference.importance import (
    WEIGHT_DRAWS,
    at_draws,
    guide_mismatch,
    has_finite_latents,
    last_states_and_log_q,
    log_weights,
    missing_latent,
    pooled_latents,
)
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.search.clear_peaks import power_along
from mrblat.models.likelihood import Amplitude, draw_gain, echo_snr
from mrblat.models.signals.echoes import Echoes, cos_sin_of_turns
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.support.programs.program import program

_PREDICTIVE_DRAWS = 200
_BOOTSTRAPS = 50


def with_model_checks(problem: Problem, result: Result) -> Result:
    """`result` with all that its draws and guide allow. One that lacks a latent of the model gets nothing."""
    density, predictive_key = problem.density, _keys(problem)[1]
    mismatch, has_density = (None, False) if result.guide is None else guide_mismatch(result.guide, density)
    guide = None if mismatch else result.guide
    if guide is not None:
        result = _with_elbo_of(guide, problem, result)
    if missing_latent(density, result.draws) or not has_finite_latents(density, result.draws):
        return result

    log_joint, pointwise = at_draws(density, result.draws)
    weights = (
        None if guide is None else _weights_of_own_draws(problem, result, as_pytree(guide), log_joint, has_density)
    )
    result = dataclasses.replace(result, log_likelihood=pointwise, log_weights=weights)
    if not density.spec.is_papers:  # the replicates below are those of the paper's likelihood
        return result
    pooled, (echoes, _, amplitude) = pooled_latents(density, result.draws), problem.model_args
    chosen = np.linspace(0, log_joint.size - 1, _PREDICTIVE_DRAWS).astype(int)
    predicted = _replicate(
        predictive_key, pooled["state"][chosen], pooled["strength"][chosen], result.mean, echoes, amplitude
    )
    observed = np.sqrt(power_along(echoes.profiles, echoes.sensors, result.mean[:, :2]))
    return dataclasses.replace(
        result,
        observed_echo=np.where(problem.echoes.present, observed, np.nan),
        predicted_echo=np.where(problem.echoes.present, predicted, np.nan),
    )


def with_elbo(problem: Problem, result: Result) -> Result:
    """`result` with its ELBO and Pareto k alone, if it has a guide on the problem's model."""
    if result.guide is None or guide_mismatch(result.guide, problem.density)[0]:
        return result
    return _with_elbo_of(result.guide, problem, result)


def _keys(problem: Problem) -> Array:
    return jax.random.split(jax.random.fold_in(problem.key, 1))


def _with_elbo_of(guide: Guide, problem: Problem, result: Result) -> Result:
    found = _elbo_and_pareto_k(log_weights(guide, _keys(problem)[0], WEIGHT_DRAWS, problem.density), problem.random)
    return dataclasses.replace(result, diagnostics=result.diagnostics | found)


def _elbo_and_pareto_k(weights: np.ndarray, random: np.random.Generator) -> dict[str, float]:
    resampled = random.choice(weights, (_BOOTSTRAPS, len(weights)))
    with np.errstate(all="ignore"):
        return {
            "elbo": float(weights.mean()),
            "elbo_mcse": float(weights.std(ddof=1) / np.sqrt(len(weights))),
            "pareto_k": pareto_k(weights),
            "pareto_k_mcse": float(np.std([pareto_k(row) for row in resampled])),
        }


def _weights_of_own_draws(
    problem: Problem, result: Result, guide: Partial, log_joint: np.ndarray, has_density: bool
) -> np.ndarray | None:
    """Most draws can be made again from the problem's key. For others, the guide must have a plain density."""
    last_states, log_q = last_states_and_log_q(guide, problem.key, log_joint.size, problem.density)
    if np.allclose(last_states, result.draws["state"][:, :, -1].reshape(-1, 4), rtol=0, atol=1e-6):
        return log_joint - log_q.reshape(log_joint.shape)
    if not has_density:
        return None
    log_q = np.asarray(_guide_density(guide, problem.density, pooled_latents(problem.density, result.draws)))
    return log_joint - log_q.reshape(log_joint.shape)


@program
def _guide_density(guide: Partial, density: JointDensity, draws: dict[str, Array]) -> Float[Array, " draw"]:
    return jax.lax.map(lambda values: log_density(guide, density.arguments, {}, values)[0], draws)


@functools.partial(program, static_argnames="amplitude")
def _replicate(
    key: Array, states: Array, strengths: Array, mean: Array, echoes: Echoes, amplitude: Amplitude
) -> Float[Array, "draw pulse radar"]:
    """|c| at `mean` for new data: the drawn echo, less the beam's mismatch, plus unit noise."""
    sensors = echoes.sensors
    steered = range_and_sine(mean[:, None, :2], sensors.position, sensors.facing)
    share = echoes.channel_share / jnp.maximum(echoes.channel_share.sum(-1, keepdims=True), 1e-300)

    def overlap(weights: Array, turns: Array) -> Array:
        return jnp.hypot(*(jnp.sum(weights * part, axis=-1) for part in cos_sin_of_turns(turns)))

    def replicate(draw: tuple[Array, Array, Array]) -> Array:
        key, state, strength = draw
        gain_key, noise_key = jax.random.split(key)
        distance, sine = range_and_sine(state[:, None, :2], sensors.position, sensors.facing)
        match = overlap(sensors.spectrum, sensors.wavenumber * (distance - steered[0])[..., None] / (2 * jnp.pi))
        match *= overlap(share, sensors.elements * (sine - steered[1])[..., None])
        gain = draw_gain(gain_key, echo_snr(state[:, :2], strength, sensors, echoes.channel_share), amplitude)
        return jnp.abs(gain * match + jax.random.normal(noise_key, match.shape, complex))

    return jax.lax.map(replicate, (jax.random.split(key, len(states)), states, strengths))
