"""What the model says of a result: pointwise log-likelihood, a predictive check, the ELBO and Pareto k."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer import log_likelihood
from numpyro.infer.util import log_density

from mrblat.inference.diagnostics import pareto_k
from mrblat.inference.guides import LATENT_SITES, Guide, as_pytree
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.track_check import power_along
from mrblat.models.echoes import Echoes, cos_sin_of_turns
from mrblat.models.float64 import in_float64
from mrblat.models.geometry import range_and_sine
from mrblat.models.likelihood import Amplitude, draw_gain, echo_snr
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior

_WEIGHT_DRAWS = 4000
_PREDICTIVE_DRAWS = 200
_BOOTSTRAPS = 50


def log_weight(guide: Guide, key: Array, *arguments: Any) -> Float[Array, ""]:
    """log p(Z, θ) − log q(θ) at one draw θ of the guide. Its mean is the ELBO."""
    log_q, trace = log_density(handlers.seed(guide, key), arguments, {}, {})
    return log_density(radar_model, arguments, {}, {name: trace[name]["value"] for name in LATENT_SITES})[0] - log_q


@functools.partial(jax.jit, static_argnames=("count", "amplitude"))
def log_weights(guide: Partial, key: Array, count: int, echoes: Echoes, prior: Prior, amplitude: Amplitude) -> Array:
    return jax.lax.map(lambda part: log_weight(guide, part, echoes, prior, amplitude), jax.random.split(key, count))


@in_float64
def log_importance_weights(
    guide: Guide,
    echoes: Echoes,
    prior: Prior | None = None,
    amplitude: Amplitude = "constant",
    *,
    draws: int = _WEIGHT_DRAWS,
    seed: int = 0,
) -> np.ndarray:
    """log p − log q at independent draws of `guide`, for the model with these arguments."""
    return np.asarray(log_weights(as_pytree(guide), jax.random.key(seed), draws, echoes, prior or Prior(), amplitude))


@functools.partial(jax.jit, static_argnames="amplitude")
def pointwise_log_likelihood(
    draws: dict[str, Array], echoes: Echoes, prior: Prior, amplitude: Amplitude
) -> Float[Array, "chain draw pulse"]:
    return log_likelihood(radar_model, draws, echoes, prior, amplitude, batch_ndims=2)["echo"].sum(-1)


def with_evidence(problem: Problem, result: Result) -> Result:
    """`result` with all that its draws and guide allow. Methods without κ get nothing."""
    weight_key, predictive_key = jax.random.split(jax.random.fold_in(problem.key, 1))
    if result.guide is not None:
        weights = np.asarray(log_weights(as_pytree(result.guide), weight_key, _WEIGHT_DRAWS, *problem.model_args))
        resampled = problem.random.choice(weights, (_BOOTSTRAPS, len(weights)))
        with np.errstate(all="ignore"):
            found = {
                "elbo": float(weights.mean()),
                "elbo_mcse": float(weights.std(ddof=1) / np.sqrt(len(weights))),
                "pareto_k": pareto_k(weights),
                "pareto_k_mcse": float(np.std([pareto_k(row) for row in resampled])),
            }
        result = dataclasses.replace(result, diagnostics=result.diagnostics | found)
    if not set(LATENT_SITES) <= set(result.draws) or not all(np.isfinite(d).all() for d in result.draws.values()):
        return result

    draws, (echoes, _, amplitude) = {name: result.draws[name] for name in LATENT_SITES}, problem.model_args
    state, strength = (draws[name].reshape(-1, *draws[name].shape[2:]) for name in ("state", "strength"))
    chosen = np.linspace(0, len(state) - 1, _PREDICTIVE_DRAWS).astype(int)
    predicted = _replicate(predictive_key, state[chosen], strength[chosen], result.mean, echoes, amplitude)
    observed = np.sqrt(power_along(echoes.profiles, echoes.sensors, result.mean[:, :2]))
    return dataclasses.replace(
        result,
        log_likelihood=np.asarray(pointwise_log_likelihood(draws, *problem.model_args)),
        observed_echo=np.where(problem.echoes.present, observed, np.nan),
        predicted_echo=np.where(problem.echoes.present, predicted, np.nan),
    )


@functools.partial(jax.jit, static_argnames="amplitude")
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
