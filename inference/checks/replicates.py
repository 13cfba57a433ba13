"""The posterior predictive check of a recording: the echo's magnitude |c|, in the data and in replicates of them.

Both are read where the model sees the target at the posterior mean. Whole profiles are too large to keep.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.core.checks.predictive import LEAST_REPLICATES, Batch, draws_to_replicate, unwrapped
from mrblat.inference.core.density.centres import mean_of_draws
from mrblat.inference.core.importance import in_chunks
from mrblat.inference.results.layout import spread
from mrblat.inference.results.result import Result
from mrblat.models.signals.echoes import Sensors, cos_sin_of_turns
from mrblat.models.support.programs.program import program
from mrblat.models.terms.extended_echo import ExtendedEcho, channel_weights
from mrblat.models.terms.likelihood import RadarEcho, draw_gain
from mrblat.models.terms.sensor import Sighting

_MOST_SAMPLED = 5 * 10**8  # entries of profiles or magnitudes, over all draws
_KNOTS, _REACH = 1024, 32  # of the table of the range response, whose reach is in range cells


def with_replicated_echoes(result: Result, density: Any, key: Array) -> Result:
    """`density` is a `RadarDensity`. A model whose site `echo` cannot be sampled gets no check."""
    centre = mean_of_draws(density, result.draws) | {"state": result.mean}
    if (found := jax.device_get(_observed(density, centre, key))) is None:
        return result
    observed, response = found
    most = _MOST_SAMPLED // (density.echoes.profiles if response is None else observed).size
    keys, latents = draws_to_replicate(result, density, key, max(most, LEAST_REPLICATES))
    fixed, kept = jax.device_put((density, centre, response)), dict.fromkeys(spread(len(keys), LEAST_REPLICATES))

    def over_radars(magnitude: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(observed).all(-1), np.nan, np.sqrt(np.nansum(magnitude**2, -1)))

    def replicate(rows_and_batch: tuple[np.ndarray, Batch]) -> np.ndarray:
        """Only a few draws keep each radar's, so that memory does not grow with radars × draws."""
        rows, batch = rows_and_batch
        magnitudes = np.where(np.isnan(observed), np.nan, _replicate(*fixed, *batch))
        kept.update({row: magnitude.copy() for row, magnitude in zip(rows, magnitudes, strict=True) if row in kept})
        return over_radars(magnitudes)

    # Sampled profiles need batched LAPACK calls. Two at once can wait for each other's threads in XLA, for ever.
    totals = in_chunks(replicate, (np.arange(len(keys)), (keys, latents)), threaded=response is not None)
    return dataclasses.replace(
        result,
        observed={"echo": over_radars(observed)},
        replicates={"echo": totals.reshape(len(result.draws["state"]), -1, len(observed))},
        observed_echo=observed,
        predicted_echo=np.array(list(kept.values())),
    )


def _echo_at(density: Any, values: dict[str, Array]) -> Any:
    return unwrapped(density.trace(None, values)["echo"]["fn"])[0]


def _filter_at(density: Any, centre: dict[str, Array]) -> Any:
    """Something whose `power` is |c|² of any profiles, where the model looks."""
    if hasattr(echo := _echo_at(density, centre), "power"):
        return echo
    seen = sighting if isinstance(sighting := getattr(echo, "sighting", None), Sighting) else centre["state"][:, :2]
    return RadarEcho(seen, jnp.ones(echo.batch_shape[-1:]), density.echoes)


def _can_be_sampled(echo: Any, key: Array, shape: tuple[int, ...]) -> bool:
    for ours in (RadarEcho, ExtendedEcho):
        if type(echo).sample is ours.sample and type(echo).log_prob is not ours.log_prob:
            return False  # it would draw from our law, and not from its own
    try:
        return bool(jax.eval_shape(echo.sample, key).shape == shape)
    except Exception:  # a fit needs `log_prob` alone
        return False


@program
def _observed(density: Any, centre: dict[str, Array], key: Array) -> tuple[Array, Array | None] | None:
    """|c| (pulse, radar) of the data, and the range response if the echo is a point's."""
    site, echoes = density.trace(None, centre).get("echo", {}), density.echoes
    if not site.get("is_observed") or jnp.shape(site["value"]) != echoes.profiles.shape:
        return None
    echo, is_read = unwrapped(site["fn"])
    if type(echo) is not RadarEcho and not _can_be_sampled(echo, key, echoes.profiles.shape):
        return None
    is_read = echoes.channel_share.any(-1) & (is_read.any((-3, -2, -1)) if is_read.ndim else is_read)
    observed = jnp.where(is_read, jnp.sqrt(_filter_at(density, centre).power(site["value"])), jnp.nan)
    return observed, _range_response(echoes.sensors) if type(echo) is RadarEcho else None


@program
def _replicate(
    density: Any, centre: dict[str, Array], response: Array | None, keys: Array, draws: dict[str, Array]
) -> Float[Array, "draw pulse radar"]:
    steered = _filter_at(density, centre)

    def replicate(draw: tuple[Array, dict[str, Array]]) -> Array:
        key, echo = draw[0], _echo_at(density, draw[1])
        if response is None:
            return jnp.sqrt(steered.power(echo.sample(key)))
        # A point needs no profiles: c is its echo, less the filter's mismatch, plus unit noise.
        (gain_key, noise_key), match = jax.random.split(key), _match(echo, steered.sighting, response)
        gain = draw_gain(gain_key, echo.snr, echo.amplitude)
        return jnp.abs(gain * match + jax.random.normal(noise_key, match.shape, complex))

    return jax.lax.map(replicate, (jax.random.wrap_key_data(keys), draws))


def _overlap(weights: Array, turns: Array) -> Array:
    return jnp.hypot(*(jnp.sum(weights * part, axis=-1) for part in cos_sin_of_turns(turns)))


def _range_response(sensors: Sensors) -> Float[Array, "knot radar"]:
    """At offsets that grow as the square of the knot, since a strong echo needs the top of the lobe most exactly."""
    offsets = _REACH * jnp.linspace(0, 1, _KNOTS)[:, None, None] ** 2 * sensors.resolution[:, None]
    return jax.lax.map(lambda offset: _overlap(sensors.spectrum, sensors.wavenumber * offset / (2 * jnp.pi)), offsets)


def _match(echo: RadarEcho, steered: Sighting, response: Array) -> Float[Array, "pulse radar"]:
    """The share of the echo's amplitude that passes a filter for `steered`."""
    seen, sensors = echo.sighting, echo.sensors
    knot = (_KNOTS - 1) * jnp.sqrt(jnp.abs(seen.measured_range - steered.measured_range) / sensors.resolution / _REACH)
    below, radars = jnp.minimum(knot, _KNOTS - 2).astype(int), jnp.arange(response.shape[1])
    in_range = response[below, radars] + (knot - below) * (response[below + 1, radars] - response[below, radars])
    turns = sensors.elements * (seen.sine - steered.sine)[..., None]
    if seen.channel_phase is not None:
        turns += (seen.channel_phase - steered.channel_phase) / 360
    return jnp.where(knot < _KNOTS - 1, in_range, 0.0) * _overlap(channel_weights(echo.channel_share), turns)
