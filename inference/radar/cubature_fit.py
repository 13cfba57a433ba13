"""Fit the `PaperSurrogate` to the exact likelihood by natural-gradient steps.

For a Gaussian with the prior's structure, a natural-gradient step on the ELBO moves each site towards

    precision = −E[∇²ℓ_n],   shift = E[∇ℓ_n] + precision · mean,

where ℓ_n is the log-likelihood of pulse n. Given the sites, the track integrates out exactly, which
leaves a density over Λ_a alone.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.conditionals.fisher import ROUGH_SNR, sites_along
from mrblat.inference.conditionals.process_precision import first_log_precision, precision_map, precision_mode
from mrblat.inference.conditionals.strength import (
    estimate_log_strength,
    pulse_log_likelihood,
    scoring_step,
    strength_map,
)
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.radar.paper_surrogate import PaperSurrogate
from mrblat.models.signals.echoes import Echoes, track_power
from mrblat.models.signals.padding import with_last_repeated, with_zeros
from mrblat.models.signals.readout import power_on
from mrblat.models.support.programs.program import program
from mrblat.models.support.threads import side_by_side
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior

if TYPE_CHECKING:
    from mrblat.inference.radar.problem import Problem

# A hexagon and its centre integrate polynomials up to degree 5 against a standard normal in the plane.
_NODES = np.r_[np.zeros((1, 2)), 2 * np.exp(1j * np.pi * np.arange(6) / 3).view(float).reshape(6, 2)]
_WEIGHTS = np.r_[1 / 2, np.full(6, 1 / 12)]
_STEPS_PER_ROUND = 3
_MOST_ROUNDS = 60
_MOST_GATES = 10
_TOLERANCE = 0.01  # the largest change of a mean, in sds, or of a log sd that a whole step would make


class PaperFit(NamedTuple):
    surrogate: PaperSurrogate
    log_precision: np.ndarray
    """The mode, at which the sites were fitted."""
    mean: Float[np.ndarray, "pulse 2"]
    """With `covariance`, the positions at that mode."""
    covariance: Float[np.ndarray, "pulse 2 2"]
    steps: int
    remaining_change: float

    @property
    def converged(self) -> bool:
        return self.remaining_change < _TOLERANCE


def fit_near(problem: "Problem", path: np.ndarray, pace: float = 1.0, on_peaks: bool = False) -> PaperFit:
    """The mode that is nearest to a rough `path`, which a search found at this `pace`.

    A path that is `on_peaks` starts with the echoes' whole sharpness. Neighbouring pulses hardly hold a fast
    target's position, so from a wide start the first steps could throw it off a strong echo's lobe.
    """
    echoes, prior, amplitude = problem.padded_echoes, problem.prior, problem.amplitude

    def unpadded(arrays: Any) -> Any:
        return jax.tree.map(lambda array: np.asarray(array)[: len(path)], arrays)

    on_host, rough = jax.device_get(echoes), with_last_repeated(np.nan_to_num(path), len(echoes.time))
    sites = jax.device_put(sites_along(rough, power_on(on_host, rough), on_host, np.inf if on_peaks else ROUGH_SNR))
    log_precision = precision_mode(sites, echoes.time, prior, first_log_precision(problem.echoes, prior, pace))
    moments = _position_moments(sites, echoes.time, np.exp(log_precision), prior)
    centre = np.asarray(moments[0])
    log_strength = estimate_log_strength(power_on(on_host, centre), centre, on_host, prior)

    # On a path through noise, Λ_a and the track can run away together. Such a fit stops as unconverged.
    sensors = problem.echoes.sensors
    farthest = (
        _MOST_GATES * (sensors.max_range.max() + np.abs(sensors.position).max()) + abs(unpadded(moments[0])).max()
    )
    rate, change, steps = 0.7, np.inf, 0
    while change >= _TOLERANCE and steps < _MOST_ROUNDS * _STEPS_PER_ROUND:
        before, last_sound = change, (sites, log_strength, log_precision, moments)
        for _ in range(_STEPS_PER_ROUND):
            previous = moments
            sites, log_strength = _step(sites, log_strength, moments, rate, echoes, prior, amplitude)
            moments = _position_moments(sites, echoes.time, np.exp(log_precision), prior)
        steps += _STEPS_PER_ROUND
        count_gradients(_STEPS_PER_ROUND * len(_NODES))
        log_precision = precision_mode(sites, echoes.time, prior, log_precision)
        moments = _position_moments(sites, echoes.time, np.exp(log_precision), prior)
        change = _change(*unpadded((*previous[:2], *moments[:2]))) / rate
        if not (np.isfinite(change) and abs(unpadded(moments[0])).max() < farthest):
            (sites, log_strength, log_precision, moments), change = last_sound, np.inf
            break
        if change > before:
            rate = max(0.7 * rate, 0.1)

    maps = side_by_side(
        lambda: precision_map(sites, echoes.time, prior, log_precision),
        lambda: strength_map(
            log_strength, np.asarray(moments[2])[:, : len(path)], _WEIGHTS, problem.echoes, prior, amplitude
        ),
    )
    surrogate = PaperSurrogate(problem.echoes.time, prior, unpadded(sites), *maps)
    return PaperFit(jax.device_put(surrogate), log_precision, unpadded(moments[0]), unpadded(moments[1]), steps, change)


def extrapolated(problem: "Problem", fit: PaperFit, unseen: np.ndarray) -> Float[np.ndarray, "pulse 2"]:
    """The track as the other pulses predict it, without the echoes of the masked pulses."""
    time, prior, (precision, shift) = problem.padded_echoes.time, problem.prior, jax.device_get(fit.surrogate.sites)
    seen = precision * ~unseen[:, None, None], shift * ~unseen[:, None]
    sites = Sites(*(with_zeros(part, len(time)) for part in seen))
    log_precision = precision_mode(sites, time, prior, fit.log_precision)
    return np.asarray(_position_moments(sites, time, np.exp(log_precision), prior)[0])[: len(unseen)]


def _change(old_mean: np.ndarray, old_covariance: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> float:
    variance, old_variance = (np.einsum("nii->ni", matrix) for matrix in (covariance, old_covariance))
    return float(np.max([np.abs(mean - old_mean) / np.sqrt(variance), np.abs(np.log(variance / old_variance)) / 2]))


@program
def _position_moments(sites: Sites, time: Array, precision: Array, prior: Prior) -> tuple[Array, ...]:
    """Each position's mean and covariance, its cubature nodes, and the U for which Uᵀ(p − mean) is standard."""
    track = condition(sites, time, precision, prior)
    mean, covariance = track.mean()[:, :2], track.covariance()[:, :2, :2]
    whitener = sm.inverse_root(sm.batch_last(covariance))
    root = sm.multiply(sm.batch_last(covariance), whitener)
    return mean, covariance, mean + jnp.einsum("ijn,qj->qni", root, _NODES), whitener


@functools.partial(program, static_argnames="amplitude")
def _step(
    sites: Sites,
    log_strength: Array,
    moments: tuple[Array, ...],
    rate: float,
    echoes: Echoes,
    prior: Prior,
    amplitude: Amplitude,
) -> tuple[Sites, Array]:
    nodes, whitener = moments[2:]

    def total(position: Array, log_strength: Array) -> Array:
        power = track_power(echoes.profiles, echoes.sensors, position)
        return pulse_log_likelihood(power, position, log_strength, echoes, amplitude).sum()

    by_position, by_strength = jax.lax.map(lambda node: jax.grad(total, (0, 1))(node, log_strength), nodes)
    # Stein's lemma gives the expected Hessian from gradients: E[∇²ℓ] = Σ⁻¹ E[(p − mean) ∇ℓᵀ].
    hessian = sm.multiply(whitener, jnp.einsum("q,qi,qnj->ijn", _WEIGHTS, _NODES, by_position))
    leverage = jnp.sum(sites.precision * moments[1], axis=(1, 2)) / 2
    target = Sites.centred_on(moments[0], _positive_sites(-(hessian + sm.transpose(hessian)) / 2, leverage))
    target = target._replace(shift=target.shift + jnp.einsum("q,qni->ni", _WEIGHTS, by_position))

    move = scoring_step(log_strength, _WEIGHTS @ by_strength, moments[0], echoes, prior, amplitude)
    return (
        jax.tree.map(lambda old, new: old + rate * (new - old), sites, target),
        log_strength + rate * move,
    )


def _positive_sites(curvature: Float[Array, "2 2 pulse"], leverage: Array) -> Float[Array, "pulse 2 2"]:
    """Precisions with no negative eigenvalue, so that the track's Gaussian exists for every Λ_a.

    Dropping a faint pulse's negative curvature would make the track too narrow. So its neighbours on either side pay
    it off, as far as they move with it: a pulse whose `leverage` is near 1 holds its position alone, and pays nothing.
    """

    def pay(debt: Array, pulse: tuple[Array, Array]) -> tuple[Array, Array]:
        total = pulse[0] + pulse[1] * debt
        kept = _positive_part(total)
        return total - kept, kept

    sites, share = sm.batch_first(curvature), jnp.clip(1 - leverage, 0, 1)
    both_ways = (jnp.stack([sites, sites[::-1]], -1), jnp.stack([share, share[::-1]], -1))
    kept = jax.lax.scan(pay, jnp.zeros((2, 2, 2)), both_ways)[1]
    return (kept[..., 0] + kept[::-1, ..., 1]) / 2


def _positive_part(matrices: Float[Array, "2 2 batch"]) -> Float[Array, "2 2 batch"]:
    """Negative eigenvalues set to zero."""
    middle = (matrices[0, 0] + matrices[1, 1]) / 2
    radius = jnp.hypot((matrices[0, 0] - matrices[1, 1]) / 2, matrices[0, 1])
    low, high = middle - radius, middle + radius
    clipped = (matrices - low * jnp.eye(2)[..., None]) * jnp.maximum(high, 0) / jnp.maximum(2 * radius, 1e-300)
    return jnp.where(low >= 0, matrices, clipped)
