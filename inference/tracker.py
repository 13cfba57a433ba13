"""One pulse of Algorithm 1, in the two halves that the batch fit and the radar nodes share.

`search_points` says where each radar looks, and `update` takes the messages that they send.
"""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import pydantic
from jaxtyping import Array, Float

from mrblat.inference import small_matrices as sm
from mrblat.inference.gauss_markov import Sites
from mrblat.inference.lagged_smoother import LaggedSmoother, absorb_smoothly
from mrblat.inference.messages import MessageSettings
from mrblat.inference.sweeps import Belief, SweepSettings, absorb
from mrblat.models.kinematics import advance
from mrblat.models.prior import Prior

_UNEVEN_RATIO = 1.2  # longest over shortest step; clock jitter stays below it

State = Belief | LaggedSmoother


class TrackerSettings(MessageSettings, SweepSettings):
    amplitude_at: Literal["prediction", "previous"] = "prediction"
    """Where (17) estimates the amplitude: at Tφ̄, or at the previous mean as printed."""
    solve_means: Literal["if-irregular", "always", "never"] = "if-irregular"
    """When to solve for the means directly before each pulse's sweeps.

    Irregular means from the first uneven step or missing message on. Sweeps alone then lose the target.
    """
    lag: int | None = pydantic.Field(default=None, ge=4, le=100_000)
    """How many later pulses revise a state. None is Algorithm 1's full history, whose cost grows as N²."""
    calibrated: bool = False
    """Replace the mean field's sweeps by a Kalman smoother on the same messages."""


def empty_state(slots: int, settings: TrackerSettings) -> State:
    return LaggedSmoother.empty(slots) if settings.calibrated else Belief.empty(slots, settings)


def solves_means(shortest: Any, longest: Any, complete: Any, settings: TrackerSettings) -> Any:
    """From the extreme time steps so far, and whether every message so far held data."""
    is_irregular = (longest > _UNEVEN_RATIO * shortest) | np.logical_not(complete)
    return (settings.solve_means == "always") | ((settings.solve_means == "if-irregular") & is_irregular)


def search_points(
    state: State, interval: Array, start: Float[Array, "... 2"], amplitude_start: Array, settings: TrackerSettings
) -> tuple[Array, Array]:
    """Where the search for a message begins, and where α̂ is read. A `start` that is not NaN overrides both."""
    newest = state.window.mean[:, -1]
    predicted = advance(newest, interval)[:2]
    amplitude_at = newest[:2] if settings.amplitude_at == "previous" else predicted
    is_first = ~jnp.isnan(start).any()
    return jnp.where(is_first, start, predicted), jnp.where(is_first, amplitude_start, amplitude_at)


def weighed(messages: Sites, snr: Float[Array, " radar"], settings: TrackerSettings) -> Sites:
    """The product of the radars' messages.

    |α̂|² = ρ + 1 includes the noise, and an echo of unknown amplitude informs as one of SNR ρ²/(ρ + 1) would.
    The calibrated option scales each message down to that.
    """
    if settings.calibrated:
        trust = (1 - 1 / jnp.maximum(snr, 1)) ** 2
        messages = Sites(messages.precision * trust[:, None, None], messages.shift * trust[:, None])
    return messages.combined(0)


def update(
    state: State,
    messages: Sites,
    snr: Float[Array, " radar"],
    interval: Array,
    start: Float[Array, " 2"],
    solve_means: Array | None,
    prior: Prior,
    settings: TrackerSettings,
) -> State:
    """Append one pulse with its `messages` (radar). `start` is the first pulse's mean before its data."""
    window, sites = state.window, weighed(messages, snr, settings)
    # Moved onto the messages, the start no longer depends on which node guessed it.
    tie = (1e-9 * jnp.trace(sites.precision) + 1e-30) * jnp.eye(2)
    for _ in range(2):
        start += sm.apply(sm.invert(sites.precision + tie), sites.shift - sm.apply(sites.precision, start))
    predicted = jnp.where(window.filled[-1], advance(window.mean[:, -1], interval), jnp.pad(start, (0, 2)))
    if isinstance(state, LaggedSmoother):
        return absorb_smoothly(state, sites, predicted, interval, prior)
    return absorb(state, sites, predicted, interval, prior, settings, solve_means)
