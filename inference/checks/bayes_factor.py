"""How much better a target near a given path explains the data than noise alone does.

The estimate is an importance-sampling one of a Bayes factor, under a proper prior that does not depend on the
data. Its expectation under noise is therefore 1, however the path was fitted, and by Markov's inequality noise
reaches 1/α with a probability of at most α.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.conditionals.fisher import sites_along
from mrblat.inference.conditionals.track import condition
from mrblat.inference.search.fast_targets import is_fast
from mrblat.models.signals.echoes import Echoes, track_power
from mrblat.models.signals.padding import with_last_repeated, with_zeros
from mrblat.models.support.programs.program import program
from mrblat.models.terms.kinematics import MarkovKinematics
from mrblat.models.terms.likelihood import echo_snr, log_likelihood_ratio
from mrblat.models.terms.prior import unchecked_prior

if TYPE_CHECKING:
    from mrblat.inference.radar.problem import Problem

# The test's prior, in range cells and pulses: a speed, acceleration sds, and SNRs at the farthest range.
_SPEED_SD = 0.3
_AGILITIES = np.array([2e-3, 8e-3, 0.03, 0.12])
_EDGE_SNRS = 4.0 ** np.arange(-14, 10)
_SMOOTHED_PULSES = 15
# The prior is a mixture over factors on that speed and agility. Nearly all its weight stays with the slow targets,
# which alone can be found when they are faint.
_PACES, _PACE_WEIGHTS = (1.0, 16.0, 256.0), (0.98, 0.01, 0.01)


class BayesFactor(NamedTuple):
    log_bayes_factor: float
    power: Float[np.ndarray, "pulse radar"]
    """|c|² on the path."""
    local_snr: Float[np.ndarray, "pulse radar"]
    """|c|² − 1, averaged over the nearby recorded pulses."""


def target_bayes_factor(problem: "Problem", path: Float[np.ndarray, "pulse 2"]) -> BayesFactor:
    # Leaving out terms can only lower the estimate, so a slow path is spared those of the fast priors.
    paces = _PACES if is_fast(problem.echoes, path) else _PACES[:1]
    terms = jax.device_get([prepared_weighing(problem, path, pace)() for pace in paces])
    weighted = [term[0] + np.log(weight) for term, weight in zip(terms, _PACE_WEIGHTS, strict=False)]
    return BayesFactor(float(np.logaddexp.reduce(weighted)), *(part[: len(path)] for part in terms[0][1:]))


def prepared_weighing(problem: "Problem", path: Float[np.ndarray, "pulse 2"], pace: float = 1.0) -> Callable[[], Any]:
    white = np.random.default_rng([problem.seed, 1]).standard_normal((len(_AGILITIES), len(path), 4))
    interval = np.median(np.diff(problem.echoes.time))
    # Noise that is stronger than stated would pass for a faint target anywhere, so the test measures it.
    present = problem.echoes.present
    floor = np.maximum(np.sum(problem.peaks.floor * present, axis=0) / np.maximum(present.sum(0), 1), 1)
    echoes = problem.padded_echoes
    padded = with_last_repeated(np.nan_to_num(path), len(echoes.time))
    white = with_zeros(white.swapaxes(0, 1), len(padded)).swapaxes(0, 1)
    return _weigh.prepared(padded, white, interval, pace, floor, echoes)


@program
def _weigh(
    path: Array, white: Array, interval: Array, pace: float, floor: Array, echoes: Echoes
) -> tuple[Array, Array, Array]:
    sensors, present = echoes.sensors, echoes.present
    cell, reach = pace * sensors.resolution.min(), sensors.max_range.max() + jnp.ptp(sensors.position, axis=0).max()
    first_mean = jnp.pad(sensors.position.mean(0), (0, 2))
    first_sd = jnp.repeat(jnp.stack([reach, _SPEED_SD * cell / interval]), 2)
    prior = unchecked_prior(initial_mean=first_mean, initial_sd=first_sd)

    def nearby(values: Array) -> Array:
        return jax.lax.reduce_window(values, 0.0, jax.lax.add, (_SMOOTHED_PULSES, 1), (1, 1), "SAME")

    power = track_power(echoes.profiles, sensors, path)
    snr = nearby((power - 1) * present) / jnp.maximum(nearby(present * 1.0), 1)
    # A faint echo holds less information than its SNR says, since its phase is unknown.
    sites = sites_along(path, jnp.maximum(snr, 0) ** 2 / (1 + jnp.abs(snr)), echoes)
    strengths = jnp.sqrt(_EDGE_SNRS)[:, None] * sensors.max_range**2

    def log_weight(terms: tuple[Array, Array]) -> Array:
        precision, white = jnp.full(4, (terms[0] * cell / interval**2) ** -2), terms[1]
        proposal = condition(sites, echoes.time, precision, prior)
        state = proposal.unwhiten(white)
        log_q = jax.scipy.stats.norm.logpdf(white).sum() - proposal.log_determinant()
        log_p = MarkovKinematics(precision, jnp.diff(echoes.time), first_mean, first_sd).log_prob(state)
        expected = echo_snr(state[:, :2], strengths, sensors, echoes.channel_share)
        heard = track_power(echoes.profiles, sensors, state[:, :2]) / floor
        ratios = log_likelihood_ratio(heard, expected, "fluctuating")
        return _log_mean_exp(ratios.sum(1)).sum() + log_p - log_q

    return _log_mean_exp(jnp.nan_to_num(jax.lax.map(log_weight, (_AGILITIES, white)), nan=-jnp.inf)), power, snr


def _log_mean_exp(values: Array) -> Array:
    return jax.nn.logsumexp(values, axis=0) - jnp.log(len(values))
