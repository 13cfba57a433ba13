"""A node's own radar, where that is the paper's kind: from one chirp in a plane to a message about the position."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from mrblat.inference.message_passing import algorithm
from mrblat.inference.message_passing.algorithm import State
from mrblat.inference.message_passing.data_message import Pulse
from mrblat.inference.message_passing.reacquisition import MEMORY, last_place_if_void, vetted
from mrblat.inference.message_passing.settings import TrackerSettings
from mrblat.inference.network.node_steps import Report, Situation, checked_samples
from mrblat.inference.network.wire_format import PAPER_FORM
from mrblat.inference.search.detections import Peaks, strongest_cells
from mrblat.models.signals.beams import steering_grid
from mrblat.models.signals.echoes import Echoes, Sensors, beam_power
from mrblat.models.signals.geometry import range_and_sine, to_global
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import Reducer, warn_of
from mrblat.models.signals.reduction.interference import Usual, burst_rise, weigh_down
from mrblat.models.signals.reduction.stuck_channels import is_constant, is_repeat, without_stuck_channels
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program

_USUAL_PULSES = 16


class Antenna(NamedTuple):
    """One radar, in a frame whose origin is itself."""

    sensor: Sensors
    sines: Array
    steering: Array


class ProfileRadar:
    form = PAPER_FORM

    def __init__(self, sensors: Sensors, reducer: Reducer | None) -> None:
        self._sensors, self._reducer = sensors, reducer
        sensor: Any = jax.tree.map(lambda part: np.asarray(part)[0], sensors)
        self.position: np.ndarray = sensor.position
        parts: tuple[Any, ...] = (sensor._replace(position=np.zeros(2)), *steering_grid(sensor.elements))
        self._antenna = jax.device_put(Antenna(*parts))
        self._recent_power = 0.0  # of its own echo, which decides whether it may leave for a stronger one
        self._usual = Usual(math.inf, 1.0)  # the sample's pulse, to tell interference by
        self._last_iq: np.ndarray | None = None  # to tell a frozen buffer by

    @classmethod
    def of(cls, sample: Recording | Echoes) -> "ProfileRadar":
        if isinstance(sample, Echoes):
            return cls(sample.sensors, None)
        sample, of_channels = without_stuck_channels(sample)
        reducer, of_noise = Reducer.design(sample)
        warn_of((*of_channels, *of_noise))
        radar, some = cls(reducer.sensors, reducer), slice(None, None, -(-len(sample.time) // _USUAL_PULSES))
        radar._usual = Usual.of(reducer.reduce(sample.iq[some], sample.time[some]), 0)
        return radar

    def take(self, data: ArrayLike | Echoes) -> Echoes | None:
        sensors, reducer = self._sensors, self._reducer
        if isinstance(data, Echoes):
            if data.profiles.shape[:2] != (1, 1) or data.sensors.spacing[0] != sensors.spacing[0]:
                raise InputError("Give `Echoes` of one pulse of one radar, reduced together with the node's sample.")
            return data if data.present[0, 0] else None
        if reducer is None:
            raise InputError("This node was built from `Echoes`, so it takes reduced pulses only.")
        iq = checked_samples(data, (sensors.elements.shape[1], reducer.width))
        is_stuck = is_constant(iq) | (self._last_iq is not None and is_repeat(iq, self._last_iq))
        self._last_iq = iq.copy()
        echoes = reducer.reduce(np.where(is_stuck[:, None], np.nan, iq)[None, None], np.zeros(1))
        weigh_down(echoes, np.full((1, 1), burst_rise(echoes, self._usual)))
        return self.take(echoes)

    def report(self, pulse: Echoes | None, now: Situation) -> Report:
        if pulse is not None:
            slopes = np.concatenate([pulse.slope_mean[0], pulse.slope_covariance[0, 0]])
            step = np.array([now.interval, self._recent_power, *now.start])
            found = np.asarray(_message(now.state, pulse.profiles[0, 0], slopes, step, self._antenna, now.settings))
            if np.isfinite(found[:6]).all():
                *values, self._recent_power = found.tolist()
                return Report(tuple(values[:3]), tuple(values[3:5]), *values[5:])
        self._recent_power *= MEMORY
        return Report.of_nothing(self.form)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {f"sensors.{name}": part for name, part in self._sensors._asdict().items()}
        if self._reducer is not None:
            arrays |= {f"reducer.{name}": getattr(self._reducer, name) for name in Reducer._fields[1:]}
        if self._last_iq is not None:
            arrays["last_iq"] = self._last_iq
        return arrays, {"recent_power": self._recent_power, "usual": self._usual}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], facts: Mapping[str, Any]) -> "ProfileRadar":
        """All but the sensors are optional in format version 1."""
        sensors, reducer = Sensors(*(arrays[f"sensors.{name}"] for name in Sensors._fields)), None
        if "reducer.basis" in arrays:
            reducer = Reducer(sensors, arrays["reducer.samples"], arrays["reducer.basis"], int(arrays["reducer.width"]))
        radar = cls(sensors, reducer)
        radar._recent_power, radar._usual = facts.get("recent_power", 0.0), Usual(*facts.get("usual", radar._usual))
        radar._last_iq = arrays.get("last_iq")
        return radar


@functools.partial(program, static_argnames="settings")
def _message(
    state: State, profile: Array, slopes: Float[Array, "3 2"], step: Array, antenna: Antenna, settings: TrackerSettings
) -> Float[Array, " 8"]:
    """Precision, shift, |α̂|², predicted power and the next recent power.

    `slopes` is their mean above their covariance. `step` is the time since the last pulse, the recent power, and the
    given start or NaN.
    """
    sensor, is_first, (interval, recent_power), given = antenna.sensor, ~state.window.filled[-1], step[:2], step[2:]
    peak = Peaks(*(part[0] for part in strongest_cells(profile[None], sensor, antenna.sines, antenna.steering)))
    at_peak = to_global(peak.distance * peak.sine, peak.distance * jnp.sqrt(1 - peak.sine**2), 0, sensor.facing)
    resumed = last_place_if_void(state, interval, sensor) if settings.reacquire else jnp.nan
    start = jnp.where(is_first, jnp.where(jnp.isnan(given), at_peak, given), resumed)
    pulse = Pulse(profile, slopes[0], slopes[1:], peak)
    pulse, recent_power = vetted(state, interval, pulse, sensor, start, recent_power, jnp.isfinite(given).all())
    sites, snr = algorithm.send(state, interval, pulse, sensor, start, jnp.where(is_first, given, jnp.nan), settings)
    guess = algorithm.predicted_position(state, interval, start)
    predicted = beam_power(profile, sensor, *range_and_sine(guess, sensor.position, sensor.facing))
    predicted /= jnp.maximum(peak.floor, 1)
    entries = (*sites.precision[0], sites.precision[1, 1], *sites.shift, snr, jnp.where(is_first, jnp.nan, predicted))
    return jnp.stack((*entries, recent_power))
