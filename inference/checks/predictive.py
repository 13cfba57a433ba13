"""What the model says of a result: pointwise log-likelihood, a predictive check, the ELBO and Pareto k."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer import log_likelihood

from mrblat.inference.checks.diagnostics import pareto_k
from mrblat.inference.checks.track_check import power_along
from mrblat.inference.guides import LATENT_SITES, as_pytree
from mrblat.inference.importance import WEIGHT_DRAWS, log_weights
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.models.likelihood import Amplitude, draw_gain, echo_snr
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.signals.echoes import Echoes, cos_sin_of_turns
from mrblat.models.signals.geometry import range_and_sine

_PREDICTIVE_DRAWS = 200
_BOOTSTRAPS = 50


@functools.partial(jax.jit, static_argnames="amplitude")
def pointwise_log_likelihood(
    draws: dict[str, Array], echoes: Echoes, prior: Prior, amplitude: Amplitude
) -> Float[Array, "chain draw pulse"]:
    return log_likelihood(radar_model, draws, echoes, prior, amplitude, batch_ndims=2)["echo"].sum(-1)


def with_model_checks(problem: Problem, result: Result) -> Result:
    """`result` with all that its draws and guide allow. Methods without κ get nothing."""
    weight_key, predictive_key = jax.random.split(jax.random.fold_in(problem.key, 1))
    if result.guide is not None:
        weights = np.asarray(log_weights(as_pytree(result.guide), weight_key, WEIGHT_DRAWS, *problem.model_args))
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
