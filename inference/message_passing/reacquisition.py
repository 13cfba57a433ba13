"""When a radar may leave its prediction for the pulse's strongest peak. None of this is the paper's.

A peak that the target cannot have reached is a flash or another target, so long as the track holds an echo. It is
followed only if it outshines that echo for several pulses in a row.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.inference.message_passing.algorithm import State, predicted_position
from mrblat.inference.message_passing.data_message import Pulse
from mrblat.models.signals.beams import lobes
from mrblat.models.signals.echoes import Sensors, beam_power, pulse_power
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.terms.kinematics import noise_gain

# A running mean of the |c|² at the prediction. It holds from a clear echo's third pulse to the fourth without it.
MEMORY, _MOST_POWER, _HOLDING_POWER = 0.75, 12.0, 4.0
_CLEAR_POWER = 4.0
_NEAR_LOBES, _PROCESS_SDS = 1.5, 4.0
_VOID_CELLS = 16


def vetted(
    state: State,
    interval: Array,
    pulse: Pulse,
    sensor: Sensors,
    start: Float[Array, " 2"],
    recent_power: Array,
    keeps_own_echo: Array | None = None,
) -> tuple[Pulse, Array]:
    """One radar's `pulse`, with no peak if that must not be followed, and its next `recent_power`.

    With `keeps_own_echo`, a stronger peak never wins while the track's own echo lasts.
    """
    peak, guess = pulse.peak, predicted_position(state, interval, start)
    distance, sine = range_and_sine(guess, sensor.position, sensor.facing)
    power, (cell, beam) = beam_power(pulse.profile, sensor, distance, sine), lobes(sensor)
    is_elsewhere = peak.is_far_above(power) & (peak.lobes_from(sensor, distance, sine) > 1)
    beside = 0 if keeps_own_echo is None else keeps_own_echo * peak.power_beside(sensor, distance, sine, power)
    echo_power = jnp.where(is_elsewhere, beside, power) / jnp.maximum(peak.floor, 1)

    kick = noise_gain(interval) / jnp.sqrt(state.precision)
    sudden = _PROCESS_SDS * jnp.linalg.norm(kick[:2] + interval * kick[2:])
    reach = 2 * interval * jnp.linalg.norm(state.window.mean[2:, -1]) + sudden  # as if it turned right round
    is_out_of_reach = (abs(peak.distance - distance) > _NEAR_LOBES * cell + reach) | (
        abs(peak.sine - sine) > beam + reach / distance
    )
    is_refused = is_elsewhere & ((echo_power > _CLEAR_POWER) | (is_out_of_reach & (recent_power > _HOLDING_POWER)))
    recent_power = MEMORY * recent_power + (1 - MEMORY) * jnp.fmin(echo_power, _MOST_POWER)
    # An echo that stands out beside a stronger one holds at once.
    recent_power = jnp.where(is_elsewhere & (echo_power > _CLEAR_POWER), _MOST_POWER, recent_power)
    return pulse._replace(peak=peak._replace(power=jnp.where(is_refused, 0, peak.power))), recent_power


def resumed_at(state: State, interval: Array, pulse: Pulse, sensors: Sensors, found: Array) -> Float[Array, " 2"]:
    """The place that a search `found`, if the radars' echo there is far above that at the prediction. Otherwise NaN."""

    def if_stronger() -> Array:
        places = jnp.stack([found, predicted_position(state, interval, jnp.full(2, jnp.nan))])
        there, predicted = jax.vmap(lambda place: pulse_power(pulse.profile, sensors, place).sum())(places)
        return jnp.where(there > 2 * predicted + _CLEAR_POWER, found, jnp.nan)

    return jax.lax.cond(jnp.isnan(found[0]), lambda: found, if_stronger)


def last_place_if_void(state: State, interval: Array, sensor: Sensors) -> Float[Array, " 2"]:
    """For a node, which cannot search ahead: a prediction over a long gap may lie behind the array. Otherwise NaN."""
    last = state.window.mean[:, -1]
    return jnp.where(interval * jnp.linalg.norm(last[2:]) > _VOID_CELLS * sensor.resolution, last[:2], jnp.nan)
