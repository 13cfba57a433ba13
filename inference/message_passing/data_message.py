"""Line 2 of Algorithm 1: one radar's Gaussian message about one pulse, which minimises the KL objective (18).

With a unit-norm signal, whitened data and H the Gram matrix of the signal's Jacobian, (18) reads

    D = −k |α̂| |c(ε̄)| + |α̂|² + |α̂|² tr(Σ H) − ½ log det Σ.

The best covariance is Σ⁻¹ = 2|α̂|² H, or its diagonal if Σ is held diagonal. That leaves a search over ε̄.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.inference.conditionals.track import Sites
from mrblat.inference.message_passing.settings import TrackerSettings
from mrblat.inference.search.detections import Peaks
from mrblat.inference.search.local_search import local_maximum
from mrblat.models.signals.echoes import Echoes, Sensors, beam_power
from mrblat.models.signals.geometry import range_and_sine, to_global, to_local

_LARGEST_SINE = 0.9999  # at endfire, bearing says nothing of position and the linearisation fails


class Pulse(NamedTuple):
    """What the radars hold of one pulse. Leading axes are (radar), or (pulse, radar) for a whole track."""

    profile: Array
    slope_mean: Array
    slope_covariance: Array
    peak: Peaks

    @classmethod
    def sequence(cls, echoes: Echoes, peaks: Peaks) -> "Pulse":
        return cls(echoes.profiles, echoes.slope_mean, echoes.slope_covariance, peaks)


def minimise_kl(
    pulse: Pulse,
    sensor: Sensors,
    guess: Float[Array, " 2"],
    amplitude_position: Float[Array, " 2"],
    settings: TrackerSettings,
) -> tuple[Sites, Array]:
    """The message in the global frame, and |α̂|² of (17) at `amplitude_position`. The search starts at `guess`.

    An `amplitude_position` of NaN stands for the message's own mean, where there is no earlier estimate.
    """

    def power(polar: Array) -> Array:
        return beam_power(pulse.profile, sensor, polar[0], polar[1])

    start, amplitude_point = (
        jnp.stack(range_and_sine(point, sensor.position, sensor.facing)) for point in (guess, amplitude_position)
    )
    is_first = jnp.isnan(amplitude_position[0])
    snr = power(jnp.where(is_first, start, amplitude_point))
    if settings.reacquire:
        jump = pulse.peak.is_far_above(power(start))
        start = jnp.where(jump, jnp.stack([pulse.peak.distance, pulse.peak.sine]), start)
        snr = jnp.where(jump, pulse.peak.power, snr)

    side = jnp.where(to_local(guess, sensor.position, sensor.facing)[1] < 0, -1.0, 1.0)
    gram = _gram_matrix(pulse, sensor, settings)
    lobe = 1 / jnp.sqrt(jnp.diag(pulse.slope_covariance) + jnp.array([1e-3 / sensor.resolution**2, 1e-3]))

    def polar_at(offset: Array) -> Array:
        lowest = jnp.array([1e-3 * sensor.resolution, -_LARGEST_SINE])
        return jnp.clip(start + lobe * offset, lowest, jnp.array([jnp.inf, _LARGEST_SINE]))

    def objective(offset: Array) -> Array:
        polar = polar_at(offset)
        factor = 2 if settings.correlation_factor == "two" else 1
        fit = factor * jnp.sqrt(snr * power(polar) + 1e-30)
        if settings.message_covariance != "boresight":
            return fit  # H is constant in (r, sinθ), so the entropy does not depend on the mean
        return fit - jnp.log(jnp.diag(_in_local_axes(gram, polar, side)) + 1e-60).sum() / 2

    distance, sine = polar = polar_at(local_maximum(objective, jnp.zeros(2)))
    snr = jnp.where(is_first, power(polar), snr)
    precision = 2 * snr * _in_local_axes(gram, polar, side)
    if settings.message_covariance == "boresight":
        precision = jnp.diag(jnp.diag(precision))

    rotation = to_global(jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0]), 0.0, sensor.facing).T
    local = distance * jnp.stack([sine, side * jnp.sqrt(1 - sine**2)])
    if settings.frame_change == "printed":
        mean = rotation @ (local - sensor.position)
    else:
        mean = rotation @ local + sensor.position
    return Sites.centred_on(mean, rotation @ precision @ rotation.T), snr


def _gram_matrix(pulse: Pulse, sensor: Sensors, settings: TrackerSettings) -> Float[Array, "2 2"]:
    """H in (r, sinθ): the second moments of the phase slopes about the reference."""
    gram = pulse.slope_covariance
    if settings.phase_reference != "centre":
        if settings.phase_reference == "edge":
            reference = jnp.stack([-sensor.wavenumber.min(), 2 * jnp.pi * sensor.elements.min()])
        else:
            reference = jnp.stack([sensor.carrier_wavenumber, 0.0])
        gram = gram + jnp.outer(pulse.slope_mean - reference, pulse.slope_mean - reference)
    return jnp.diag(jnp.diag(gram)) if settings.message_covariance == "range-bearing" else gram


def _in_local_axes(gram: Array, polar: Array, side: Array) -> Float[Array, "2 2"]:
    distance, sine = polar
    cosine = side * jnp.sqrt(1 - sine**2)
    jacobian = jnp.array([[sine, cosine], [cosine**2 / distance, -sine * cosine / distance]])
    return jacobian.T @ gram @ jacobian
