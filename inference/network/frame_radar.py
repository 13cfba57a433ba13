"""A node's own radar, where that has chirps or heights: which peak of a frame is the target's, and at which alias.

The node's track picks both. While it cannot, the radar is silent and links its own peaks, until the change of their
range tells the alias. A wrong alias would bias the range and the bearing too, so no part of such a peak is sent.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from mrblat.inference.checks.track_check import holds_target
from mrblat.inference.core.density.joint import Model
from mrblat.inference.frames.linking import Linked, link
from mrblat.inference.message_passing.algorithm import State
from mrblat.inference.message_passing.frame_message import Belief, blurred, read_peak, state_message
from mrblat.inference.message_passing.settings import Readings, TrackerSettings
from mrblat.inference.network.node_steps import Report, Situation, checked_samples
from mrblat.inference.network.wire_format import Form
from mrblat.models.signals.frames.peaks import Detector, Peaks
from mrblat.models.signals.frames.receiver import Receiver
from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.bands import Band
from mrblat.models.signals.reduction.stuck_channels import is_repeat
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program
from mrblat.models.terms.dynamics import ConstantVelocity
from mrblat.models.terms.kinematics import advance, noise_gain, transition
from mrblat.models.track_model import dimensions_of, frame_model, keys_of

_SPEED_SD = 20.0  # m/s, of a velocity that nothing has measured
_SUDDEN, _MOST_MISSES = 5.0, 3  # m/s² that the gate allows, since the last echo or for so many pulses more
_GATE, _GATE_SNR = 40.0, 50.0  # a χ², for a peak that counts as no sharper than one of this SNR
_CLEAR, _CLEAR_IF_LINKED = 8.0, 4.0  # over the log of the cells that were searched
_LINKED_PULSES, _LEAST_SCORE = 32, 14.0
_ALIAS_SDS, _RANGE_ERROR = 7.0, 0.1  # between two aliases; and in cells, however strong the echo
_BURST = 2.0  # times the noise
_RECEIVER = [field.name for field in dataclasses.fields(Receiver)[1:]]
_OF_LINE_2 = ("message_covariance", "correlation_factor", "phase_reference", "amplitude_at", "frame_change")


def check_frame_node(recording: Recording, model: Model | None, settings: TrackerSettings) -> None:
    """Refuse what a node cannot track."""
    rig, axes = Rig.of(recording), dimensions_of(recording, model)
    live = np.array([Receiver.of(recording, radar, False).elements for radar in range(len(rig.position))])
    built, spread = frame_model(model, axes), live - live.mean(1, keepdims=True)
    if changed := [name for name in _OF_LINE_2 if getattr(settings, name) != getattr(Readings(), name)]:
        raise InputError(
            f"The setting `{changed[0]}` works only on the paper's kind of data: one chirp a pulse, in a plane. "
            "Leave it out here."
        )
    if type(built.dynamics) is not ConstantVelocity:
        reason = "it has the paper's kinematics alone, and no other `dynamics`"
    elif (np.linalg.matrix_rank(spread[..., : max(axes - 1, 1)], 1e-5) < axes - 1).any():
        needed = "a planar array" if axes == 3 else "channels side by side"
        reason = f"each radar must find the target on its own, which in {axes} dimensions takes {needed}"
    elif axes > 1 and rig.chirp_time.shape[1] < 2 and np.ptp(rig.channel_time, axis=1).any():
        reason = "with one chirp from transmitters that take turns, a radar cannot tell the bearing from the rate"
    else:
        return
    raise InputError(f"The live network cannot track this, because {reason}. Use `structured` or `nuts`.")


class FrameRadar:
    def __init__(self, receiver: Receiver, rig: Rig, dimensions: int, shape: tuple[int, ...]) -> None:
        """`shape` is that of a pulse's samples."""
        self.form, self._sensor = Form(dimensions, 2 * dimensions), frame_model(None, dimensions).sensor
        self.position, self._placed, self._shape = self._sensor.origin(rig), rig, shape
        self._rig = rig.moved(-np.pad(self.position, (0, 3 - dimensions)))
        self._detector = Detector(receiver, self._sensor.has_bearing)
        is_seen = np.array([True, True, *[self._sensor.has_bearing] * 2])
        self._slope_covariance = receiver.slope_covariance * np.outer(is_seen, is_seen)
        self._unclaimed: list[tuple[float, Peaks]] = []  # the last pulses in which the track named no peak
        self._misses, self._uses_start = 0, True
        self._last_chirp: np.ndarray | None = None  # to tell a frozen buffer by

    @classmethod
    def of(cls, sample: Recording, model: Model | None) -> "FrameRadar":
        receiver = Receiver.of(sample, 0, keys_of(model).clutter == "static")
        return cls(receiver, Rig.of(sample), dimensions_of(sample, model), sample.iq.shape[2:])

    def take(self, data: ArrayLike) -> np.ndarray:
        iq = checked_samples(data, self._shape)
        chirp, last = iq.reshape(-1, *iq.shape[-2:])[0], self._last_chirp
        self._last_chirp = chirp.copy()
        return iq if last is None else np.where(is_repeat(chirp, last)[:, None], np.nan, iq)

    def report(self, pulse: np.ndarray | None, now: Situation) -> Report:
        receiver = self._detector.receiver
        if pulse is None or not (frames := receiver.frames(pulse[None])).iq.any():
            return Report.of_nothing(self.form)
        peaks = Peaks(*(part[0] for part in self._detector(frames)))
        noise = float(peaks.floor) if peaks.floor > _BURST else 1.0
        peaks, view, predicted_power = peaks._replace(power=peaks.power / noise), None, math.nan
        if has_track := bool(np.asarray(now.state.window.filled)[-1]):
            belief = Belief(*jax.device_get(_predicted(now.state, now.interval)))
            view, predicted_power = self._named_by(belief, peaks, now.interval)
        if view is None:
            self._misses += 1
            # Only a track that has lost its echo at every radar may be left for another echo.
            is_lost = now.settings.reacquire and not holds_target(power for row in now.recent_powers for power in row)
            view = self._linked(peaks, now, not has_track or is_lost or predicted_power > 0)
            if view is None:
                return Report.of_nothing(self.form, predicted_power)
            state, axes = self._sensor.state_at(self._rig, 0, View(*view[:, None]))[0], self.form.dimensions
            belief = Belief(state, np.diag(np.repeat([view[0], _SPEED_SD], axes) ** 2))
        if (reading := read_peak(pulse, receiver, self._sensor, self._rig, view)) is None:
            return Report.of_nothing(self.form, predicted_power)
        self._unclaimed, self._misses, self._uses_start = [], 0, False
        reading = reading._replace(information=reading.information / noise)
        precision, shift = map(np.asarray, state_message(reading, belief, self._sensor, self._rig))
        entries = precision[np.triu_indices(len(shift))]
        return Report(tuple(entries.tolist()), tuple(shift.tolist()), reading.snr / noise, predicted_power)

    def _named_by(self, belief: Belief, peaks: Peaks, interval: float) -> tuple[np.ndarray | None, float]:
        """The view of the clear peak that fits `belief` best, if its alias is sure.

        Also that peak's power less the log of the gate's cells, which noise reaches no more often than one cell does.
        """
        detector, unheard = self._detector, interval * (1 + min(self._misses, _MOST_MISSES))
        sudden = np.diag(np.repeat([unheard**2 / 2, unheard], self.form.dimensions) * _SUDDEN) ** 2
        expected, gate = Belief(belief.mean, 4 * belief.covariance + sudden).in_view(self._sensor, self._rig)
        cells = min(np.sqrt(np.linalg.det(np.eye(4) + 12 * self._slope_covariance @ gate)), detector.cells)
        distance = peaks.apparent_range[:, None] - detector.receiver.lead * peaks.rate
        views = np.concatenate([distance[..., None], peaks.rate[..., None], peaks.direction], -1)
        information = 2 * np.minimum(peaks.power, _GATE_SNR)[..., None, None] * self._slope_covariance
        misfit = np.einsum("pai,paij,paj->pa", views - expected, blurred(information, gate), views - expected)
        # Transmitters that take turns lose power at a wrong alias.
        least = np.maximum(np.log(cells) + _CLEAR, 0.7 * peaks.power.max(1, keepdims=True) - _CLEAR)
        # The logarithm prefers an echo to its sidelobes, and yet a far stronger one cannot pull the track away.
        score = np.where((peaks.power > least) & (misfit < _GATE), 16 * np.log1p(peaks.power) - misfit, -np.inf)
        if score[best := np.unravel_index(score.argmax(), score.shape)] == -np.inf:
            return None, 0.0
        rate_sd = np.sqrt(belief.in_view(self._sensor, self._rig).covariance[1, 1])
        is_sure = detector.period > max(_ALIAS_SDS * rate_sd, 3 * abs(views[best][1] - expected[1]))
        return views[best] if is_sure else None, float(peaks.power[best] - np.log(cells))

    def _linked(self, peaks: Peaks, now: Situation, may_answer: bool) -> np.ndarray | None:
        """The view of this pulse's peak on the best path through the unclaimed ones, if its alias is sure."""
        self._uses_start &= len(self._unclaimed) < _LINKED_PULSES  # it is the place at the first pulse
        self._unclaimed = [*self._unclaimed[1 - _LINKED_PULSES :], (now.time, peaks)]
        least = np.log(self._detector.cells) + _CLEAR_IF_LINKED
        if not may_answer or peaks.power.max() < least:
            return None
        time, start = np.array([time for time, _ in self._unclaimed]), None
        if self._uses_start and np.isfinite(now.start).all():
            start = View(*np.ravel(self._sensor.view(self._rig, np.pad(now.start, (0, len(now.start))))))
        every = Peaks(*map(np.array, zip(*(peaks for _, peaks in self._unclaimed), strict=True)))
        path = link(self._detector, every, time, start)
        is_found = path.score > _LEAST_SCORE and path.snr[-1] > least and self._tells_alias(path, time)
        return path.view[-1] if is_found else None

    def _tells_alias(self, path: Linked, time: np.ndarray) -> bool:
        """Whether the rates add up to the change of range, over a time in which those of another alias could not."""
        if not np.isfinite(period := self._detector.period):
            return True
        distance, rate, snr, time = (part[path.snr > 0][::-1] for part in (*path.view.T[:2], path.snr, time))
        receiver, before = self._detector.receiver, time[0] - time[1:]
        error = distance[0] - distance[1:] + np.cumsum((rate[1:] + rate[:-1]) / 2 * np.diff(time))
        variance = 1 / (2 * snr * receiver.slope_covariance[0, 0]) + (_RANGE_ERROR * receiver.range_cell) ** 2
        is_long = period * before > _ALIAS_SDS * np.sqrt(variance[0] + variance[1:])
        return bool(is_long.any() and (abs(error) < period * before / 3)[is_long.argmax()])

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        receiver = self._detector.receiver
        parts = {"band": receiver.band._asdict(), "rig": self._placed._asdict()}
        parts["receiver"] = {name: getattr(receiver, name) for name in _RECEIVER}
        parts |= {f"peaks{index}": peaks._asdict() for index, (_, peaks) in enumerate(self._unclaimed)}
        arrays = {f"{part}.{name}": value for part, values in parts.items() for name, value in values.items()}
        arrays |= {} if self._last_chirp is None else {"last_iq": self._last_chirp}
        facts = {"dimensions": self.form.dimensions, "shape": self._shape, "misses": self._misses}
        return arrays, facts | {"uses_start": self._uses_start, "unclaimed": [time for time, _ in self._unclaimed]}

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], facts: Mapping[str, Any]) -> "FrameRadar":
        def read(part: str, names: Any) -> list[Any]:
            return [arrays[f"{part}.{name}"][()] for name in names]

        receiver = Receiver(Band(*read("band", Band._fields)), *read("receiver", _RECEIVER))
        radar = cls(receiver, Rig(*read("rig", Rig._fields)), facts["dimensions"], tuple(facts["shape"]))
        for index, time in enumerate(facts["unclaimed"]):
            radar._unclaimed.append((time, Peaks(*read(f"peaks{index}", Peaks._fields))))
        radar._misses, radar._uses_start = facts["misses"], facts["uses_start"]
        radar._last_chirp = arrays.get("last_iq")
        return radar


@program
def _predicted(state: State, interval: Array) -> tuple[Array, Array]:
    """From the exact smoother of the window, since the mean field's own covariance is far too small for a gate."""
    track, axes = state.window.smoothed(state.precision, _SPEED_SD**-2), state.window.dimensions
    forward, kick = transition(interval, axes), noise_gain(interval, axes) ** 2 / state.precision
    return advance(track.mean()[-1], interval), forward @ track.covariance()[-1] @ forward.T + jnp.diag(kick)
