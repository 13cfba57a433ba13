"""What a node asks of its own radar, and the compiled steps that take the messages into its state.

Each step takes few arrays, since passing one costs more than its arithmetic.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.conditionals.track import Sites
from mrblat.inference.message_passing import algorithm, safeguards
from mrblat.inference.message_passing.algorithm import State
from mrblat.inference.message_passing.settings import TrackerSettings
from mrblat.inference.network.wire_format import Form
from mrblat.models.support.arguments import numbers
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior

# Each radar's `Message.row`, with the sender's place relative to the receiver's.
Rows = Float[Array, "radar entry"]


class Situation(NamedTuple):
    """What a node knows before a pulse. Positions are relative to its radar."""

    state: State
    time: float
    interval: float
    start: np.ndarray
    """NaN unless it is given."""
    recent_powers: list[list[float]]
    """All radars' predicted powers, for each of the last pulses."""
    settings: TrackerSettings


class Report(NamedTuple):
    """The fields of a `Message` that come from the samples."""

    precision: tuple[float, ...]
    shift: tuple[float, ...]
    snr: float
    predicted_power: float

    @classmethod
    def of_nothing(cls, form: Form, predicted_power: float = math.nan) -> "Report":
        return cls((0.0,) * form.entries, (0.0,) * form.seen, 0.0, predicted_power)


class OwnRadar(Protocol):
    """Line 2 of Algorithm 1, for one kind of samples."""

    form: Form
    position: np.ndarray

    def take(self, data: Any) -> Any:
        """A pulse, checked and made ready for `report`."""
        ...

    def report(self, pulse: Any, now: Situation) -> Report:
        """`pulse` is None where the radar has none, or is to stay silent."""
        ...

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Arrays and plain values, for the class's `restored`."""
        ...


def checked_samples(data: Any, shape: tuple[int, ...]) -> np.ndarray:
    iq = numbers("data", data)
    if iq.shape != shape or iq.dtype.kind != "c" or np.isinf(iq).any():
        raise InputError(f"The pulse is {iq.dtype} of shape {iq.shape}. Give finite complex samples of shape {shape}.")
    return iq


@functools.partial(program, static_argnames=("form", "settings"))
def updated(
    state: State,
    rows: Rows,
    step: Float[Array, " 2"],
    start: Array,
    prior: Prior,
    form: Form,
    settings: TrackerSettings,
) -> State:
    """`step` is the time since the last pulse, and whether to solve for the means."""
    solve_means = None if settings.calibrated or settings.solve_means == "never" else step[1] > 0
    precision, shift, snr = form.unpacked(rows)
    return algorithm.receive(state, Sites(precision, shift), snr, step[0], start, solve_means, prior, settings)


@functools.partial(program, static_argnames=("form", "settings"))
def amended(state: State, rows: Rows, age: int, form: Form, settings: TrackerSettings) -> State:
    """With late messages about the pulse that is `age` slots from the end, where the newest is 1."""
    precision, shift, snr = form.unpacked(rows)
    sites = safeguards.discounted(Sites(precision, shift), snr, settings).combined(0)
    return state._replace(window=state.window.amended(len(state.window.filled) - age, sites))


def grown(state: State) -> State:
    """With twice the slots, so that a full history is compiled for log N sizes only."""
    empty = state.window.empty(len(state.window.filled), len(state.window.mean))
    return state._replace(window=jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), empty, state.window))
