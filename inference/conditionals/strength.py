"""Each radar's echo strength κ, given a track."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.core.gaussian.quantile_map import QuantileMap, fit_quantile_map
from mrblat.models.signals.echoes import Echoes, track_power
from mrblat.models.signals.readout import power_on
from mrblat.models.support.programs.program import program
from mrblat.models.terms.likelihood import Amplitude, echo_snr, log_likelihood_ratio
from mrblat.models.terms.prior import Prior

_SCORING_STEPS = 12


def pulse_log_likelihood(
    power: Array, position: Array, log_strength: Array, echoes: Echoes, amplitude: Amplitude
) -> Float[Array, "... pulse radar"]:
    """The model's log-likelihood, from the |c|² that has been read at `position` already."""
    snr = echo_snr(position, jnp.exp(log_strength), echoes.sensors, echoes.channel_share)
    return log_likelihood_ratio(power, snr, amplitude)


def estimate_log_strength(power: Any, track: Any, echoes: Echoes, prior: Prior) -> Any:
    """From the mean of |c|² − 1 along the track, or the prior's median for a radar with no data. In NumPy or JAX."""
    xp, has_data = power.__array_namespace__(), echoes.present.any(0)
    unit_snr = echo_snr(track, xp.ones(power.shape[1]), echoes.sensors, echoes.channel_share).sum(0)
    excess = xp.maximum(xp.sum((power - 1) * echoes.present, axis=0), 1)
    estimate = xp.log(excess / xp.where(has_data, unit_snr, 1)) / 2
    return xp.where(has_data, estimate, prior.log_strength_median(echoes.sensors))


def _curvature(log_strength: Any, track: Any, echoes: Echoes, prior: Prior, amplitude: Amplitude) -> Any:
    """The Fisher information of log κ with its prior's: exact if fluctuating, and in both limits if not."""
    snr = echo_snr(track, track.__array_namespace__().exp(log_strength), echoes.sensors, echoes.channel_share)
    information = (2 * snr / (1 + snr)) ** 2 if amplitude == "fluctuating" else 4 * snr**2 / (1 + 2 * snr)
    return information.sum(0) + prior.strength_log_sd**-2


def scoring_step(
    log_strength: Array, likelihood_gradient: Array, track: Array, echoes: Echoes, prior: Prior, amplitude: Amplitude
) -> Float[Array, " radar"]:
    """A Fisher-scoring step towards the mode of log κ."""
    from_prior = (prior.log_strength_median(echoes.sensors) - log_strength) / prior.strength_log_sd**2
    step = (likelihood_gradient + from_prior) / _curvature(log_strength, track, echoes, prior, amplitude)
    return jnp.clip(step, -0.7, 0.7)


@functools.partial(program, static_argnames="amplitude")
def fit_log_strength(track: Array, echoes: Echoes, prior: Prior, amplitude: Amplitude) -> tuple[Array, Array]:
    """The mode and sd of log κ for a target that is exactly on `track`."""
    power = track_power(echoes.profiles, echoes.sensors, track)
    gradient = jax.grad(lambda point: pulse_log_likelihood(power, track, point, echoes, amplitude).sum())

    def step(_: Array, point: Array) -> Array:
        return point + scoring_step(point, gradient(point), track, echoes, prior, amplitude)

    mode = jax.lax.fori_loop(0, _SCORING_STEPS, step, estimate_log_strength(power, track, echoes, prior))
    return mode, _curvature(mode, track, echoes, prior, amplitude) ** -0.5


def strength_map(
    mode: Any, nodes: Any, weights: np.ndarray, echoes: Echoes, prior: Prior, amplitude: Amplitude
) -> QuantileMap:
    """q(log κ) ∝ exp E[log p(Z, log κ | φ)], over cubature `nodes` (node, pulse, 2) whose first is the mean."""
    mode, nodes, echoes, prior = jax.device_get((mode, nodes, echoes, prior))
    power, unit_snr = power_on(echoes, nodes), echo_snr(nodes, np.ones(len(mode)), echoes.sensors, echoes.channel_share)

    def log_density(log_strength: np.ndarray) -> np.ndarray:
        expected = weights @ log_likelihood_ratio(power, unit_snr * np.exp(2 * log_strength), amplitude).sum(1)
        return expected - ((log_strength - prior.log_strength_median(echoes.sensors)) / prior.strength_log_sd) ** 2 / 2

    def along_each_axis(points: np.ndarray) -> np.ndarray:
        """The density is a product over radars, so one pass serves all their slices."""
        together = np.einsum("kpk->pk", points.reshape(len(mode), -1, len(mode)))
        return np.array(list(map(log_density, together))).T.ravel()

    with np.errstate(all="ignore"):  # a fit that has run away says so itself
        return fit_quantile_map(along_each_axis, mode, np.diag(_curvature(mode, nodes[0], echoes, prior, amplitude)))
