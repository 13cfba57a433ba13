"""Each radar's echo strength κ, given a track."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.core.gaussian.quantile_map import QuantileMap, fit_quantile_map
from mrblat.models.signals.echoes import Echoes, track_power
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


@program
def estimate_log_strength(echoes: Echoes, prior: Prior, track: Float[Array, "pulse 2"]) -> Float[Array, " radar"]:
    """From the mean of |c|² − 1 along the track, or the prior's median for a radar with no data."""
    unit_snr = echo_snr(track, jnp.ones(len(echoes.sensors.position)), echoes.sensors, echoes.channel_share)
    excess = jnp.sum((track_power(echoes.profiles, echoes.sensors, track) - 1) * echoes.present, axis=0)
    estimate = jnp.log(jnp.maximum(excess, 1) / unit_snr.sum(0)) / 2
    return jnp.where(echoes.present.any(0), estimate, prior.log_strength_median(echoes.sensors))


@functools.partial(program, static_argnames="amplitude")
def _curvature(log_strength: Array, track: Array, echoes: Echoes, prior: Prior, amplitude: Amplitude) -> Array:
    """The Fisher information of log κ with its prior's: exact if fluctuating, and in both limits if not."""
    snr = echo_snr(track, jnp.exp(log_strength), echoes.sensors, echoes.channel_share)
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

    mode = jax.lax.fori_loop(0, _SCORING_STEPS, step, estimate_log_strength(echoes, prior, track))
    return mode, _curvature(mode, track, echoes, prior, amplitude) ** -0.5


@functools.partial(program, static_argnames="amplitude")
def _expected_log_density(
    points: Array, nodes: Array, weights: Array, echoes: Echoes, prior: Prior, amplitude: Amplitude
) -> Float[Array, "point radar"]:
    power = jax.lax.map(lambda node: track_power(echoes.profiles, echoes.sensors, node), nodes)

    def at(log_strength: Array) -> Array:
        expected = weights @ pulse_log_likelihood(power, nodes, log_strength, echoes, amplitude).sum(1)
        standardised = (log_strength - prior.log_strength_median(echoes.sensors)) / prior.strength_log_sd
        return expected - standardised**2 / 2

    return jax.lax.map(at, points)


def strength_map(
    mode: Array, nodes: Array, weights: np.ndarray, echoes: Echoes, prior: Prior, amplitude: Amplitude
) -> QuantileMap:
    """q(log κ) ∝ exp E[log p(Z, log κ | φ)], over cubature `nodes` (node, pulse, 2) whose first is the mean."""

    def along_each_axis(points: np.ndarray) -> np.ndarray:
        """The density is a product over radars, so one pass serves all their slices."""
        together = np.einsum("kpk->pk", points.reshape(len(mode), -1, len(mode)))
        return np.asarray(_expected_log_density(together, nodes, weights, echoes, prior, amplitude)).T.ravel()

    return fit_quantile_map(
        along_each_axis,
        np.asarray(mode),
        np.diag(np.asarray(_curvature(mode, nodes[0], echoes, prior, amplitude))),
    )
