"""The posterior predictive check of the paper's model: the echo's magnitude, in the data and in replicates of them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.results.result import Result
from mrblat.inference.search.clear_peaks import power_along
from mrblat.models.signals.echoes import Echoes, cos_sin_of_turns
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.support.programs.program import program
from mrblat.models.terms.likelihood import Amplitude, draw_gain, echo_snr

_DRAWS = 200


def with_replicates(result: Result, echoes: Echoes, amplitude: Amplitude, key: Array) -> Result:
    states, strengths = (
        np.asarray(own, float).reshape(-1, *own.shape[2:]) for own in (result.draws["state"], result.draws["strength"])
    )
    chosen, present = np.linspace(0, len(states) - 1, _DRAWS).astype(int), np.asarray(echoes.channel_share).any(-1)
    predicted = _replicate(key, states[chosen], strengths[chosen], result.mean, echoes, amplitude)
    observed = np.sqrt(power_along(echoes.profiles, echoes.sensors, result.mean[:, :2]))
    return dataclasses.replace(
        result, observed_echo=np.where(present, observed, np.nan), predicted_echo=np.where(present, predicted, np.nan)
    )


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
