"""The compiled steps of a radar node. Each takes few arrays, since passing one costs more than its arithmetic."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.inference.conditionals.track import Sites
from mrblat.inference.message_passing import algorithm, safeguards
from mrblat.inference.message_passing.algorithm import State
from mrblat.inference.message_passing.data_message import Pulse
from mrblat.inference.message_passing.reacquisition import last_place_if_void, vetted
from mrblat.inference.message_passing.settings import TrackerSettings
from mrblat.inference.search.detections import strongest_cell
from mrblat.models.signals.echoes import Sensors, beam_power
from mrblat.models.signals.geometry import range_and_sine, to_global
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior

# A message's fields from `precision_xx` to `snr`, with the sender's place relative to the receiver's.
Rows = Float[Array, "radar 8"]


class Antenna(NamedTuple):
    """One radar, in a frame whose origin is itself."""

    sensor: Sensors
    sines: Array
    steering: Array
    start: Float[Array, " 2"]
    """NaN unless it is given."""


@functools.partial(program, static_argnames="settings")
def own_message(
    state: State, profile: Array, slopes: Float[Array, "3 2"], step: Array, antenna: Antenna, settings: TrackerSettings
) -> Float[Array, " 8"]:
    """Precision, shift, |α̂|², predicted power and the next recent power.

    `slopes` is their mean above their covariance. `step` is the time since the last pulse, and the recent power.
    """
    sensor, is_first, (interval, recent_power) = antenna.sensor, ~state.window.filled[-1], step
    peak = strongest_cell(profile, sensor, antenna.sines, antenna.steering)
    at_peak = to_global(peak.distance * peak.sine, peak.distance * jnp.sqrt(1 - peak.sine**2), 0, sensor.facing)
    resumed = last_place_if_void(state, interval, sensor) if settings.reacquire else jnp.nan
    start = jnp.where(is_first, jnp.where(jnp.isnan(antenna.start), at_peak, antenna.start), resumed)
    pulse = Pulse(profile, slopes[0], slopes[1:], peak)
    pulse, recent_power = vetted(state, interval, pulse, sensor, start, recent_power, jnp.isfinite(antenna.start).all())
    sites, snr = algorithm.send(
        state, interval, pulse, sensor, start, jnp.where(is_first, antenna.start, jnp.nan), settings
    )
    guess = algorithm.predicted_position(state, interval, start)
    predicted = beam_power(profile, sensor, *range_and_sine(guess, sensor.position, sensor.facing))
    predicted /= jnp.maximum(peak.floor, 1)
    entries = (*sites.precision[0], sites.precision[1, 1], *sites.shift, snr, jnp.where(is_first, jnp.nan, predicted))
    return jnp.stack((*entries, recent_power))


def _sites(rows: Rows) -> Sites:
    precision = rows[:, jnp.array([[0, 1], [1, 2]])]
    return Sites(precision, rows[:, 3:5] + Sites.centred_on(rows[:, 5:7], precision).shift)


@functools.partial(program, static_argnames="settings")
def updated(
    state: State, rows: Rows, step: Float[Array, " 2"], start: Array, prior: Prior, settings: TrackerSettings
) -> State:
    """`step` is the time since the last pulse, and whether to solve for the means."""
    solve_means = None if settings.calibrated or settings.solve_means == "never" else step[1] > 0
    return algorithm.receive(state, _sites(rows), rows[:, 7], step[0], start, solve_means, prior, settings)


@functools.partial(program, static_argnames="settings")
def amended(state: State, rows: Rows, age: int, settings: TrackerSettings) -> State:
    """With late messages about the pulse that is `age` slots from the end, where the newest is 1."""
    sites = safeguards.discounted(_sites(rows), rows[:, 7], settings).combined(0)
    return state._replace(window=state.window.amended(len(state.window.filled) - age, sites))


def grown(state: State, settings: TrackerSettings) -> State:
    """With twice the slots, so that a full history is compiled for log N sizes only."""
    empty = algorithm.init(len(state.window.filled), settings).window
    return state._replace(window=jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), empty, state.window))
