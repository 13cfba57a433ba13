"""MRBLaT as it runs on one radar of a network: a pulse in and a message out; peers' messages in and a track out."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from mrblat.inference.checks.track_check import RECENT_PULSES, holds_target
from mrblat.inference.core.density.joint import Model
from mrblat.inference.message_passing import algorithm
from mrblat.inference.message_passing.algorithm import State
from mrblat.inference.message_passing.safeguards import solves_means
from mrblat.inference.message_passing.settings import TrackerSettings
from mrblat.inference.network import node_files, node_steps
from mrblat.inference.network.frame_radar import FrameRadar, check_frame_node
from mrblat.inference.network.inbox import Inbox
from mrblat.inference.network.live_track import LiveTrack
from mrblat.inference.network.node_steps import OwnRadar, Situation
from mrblat.inference.network.opening import Opening, Start, heard_in
from mrblat.inference.network.profile_radar import ProfileRadar
from mrblat.inference.network.wire_format import PAPER_FORM, Message
from mrblat.inference.radar.density import check_model
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.recording import Recording
from mrblat.models.support.arguments import check_arguments, checked_point
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike
from mrblat.models.support.float64 import Sendable, in_float64
from mrblat.models.support.limits import check_count
from mrblat.models.support.times import read_times
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import has_plane_snapshots, is_papers

_FIRST_SLOTS = 64
_LONG_GAP, _PULSES_TO_LISTEN = 10, 5
_TIME_SLACK = 0.1  # of the step
_FIRST_STEP = 0.01  # s, for the first pulse's slack


@dataclass
class _Clock:
    interval: float = 1.0
    """The step into the present pulse."""
    shortest: float = math.inf
    longest: float = 0.0
    complete: bool = True
    """Whether every radar had data in every earlier pulse."""
    held: int = 0
    """How many earlier pulses have entered the state."""
    silent_until: int = 0
    powers: list[list[float]] = field(default_factory=list)
    """The predicted powers of the last earlier pulses."""


class RadarNode(Sendable):
    """MRBLaT as it runs live on one radar of a network.

    At each pulse, call `measure` and broadcast the message that it returns. Give the other radars' messages to
    `receive`, and read the estimates from `track`. The radars must number their pulses alike, and measure at the same
    times to within a tenth of a time step.

    With chirps or heights, each radar must find the target on its own in single pulses, which in three dimensions takes
    a planar array. It stays silent until the change of range tells which alias of the Doppler is right. The kinematics
    are always the paper's.

    Args:
        sample: a recording of this radar alone, which fixes its array, waveform and noise level. Every position, given
            or returned, is in its frame. `Echoes` will do for a node that gets reduced pulses only.
        radar: this radar's number, from 0.
        radars: the number of radars in the network.
        start: the target's position in m at the first pulse. None takes it from the prior's `initial_mean`, or else
            from the radar's strongest peak, which needs a clear first pulse.
        prior: as in `fit`.
        settings: changes to the defaults of `mrblat`'s messages and sweeps. With a `lag`, only that many later pulses
            revise a state, so each pulse costs the same. `calibrated` replaces the sweeps by a Kalman smoother.
        model: one from `build_model`, which may set `dimensions` and `clutter`.
    """

    def __init__(
        self,
        sample: Recording | Echoes,
        radar: int,
        radars: int,
        *,
        start: ArrayLike | None = None,
        prior: Prior | None = None,
        settings: Mapping[str, Any] | None = None,
        model: Model | None = None,
    ) -> None:
        check_arguments(RadarNode.__init__, locals())
        check_count("radars", radars)
        if not 0 <= radar < radars:
            raise InputError(f"The node is radar {radar} of {radars}. Number the radars from 0.")
        if len(sample.boresight if isinstance(sample, Recording) else sample.sensors.facing) != 1:
            raise InputError("A node holds one radar's data. Give it recording.select_radars([radar]).")
        chosen = TrackerSettings().changed(settings or {}, "RadarNode")
        own = _own_radar(sample, model, chosen)
        axes = own.form.dimensions
        prior = (Prior() if prior is None else prior).in_dimensions(axes)
        if start is None:
            start = np.full(axes, np.nan) if prior.initial_mean is None else prior.initial_mean[:axes]
        else:
            start = checked_point("The start", start, axes)
        self._set_up(node_files.Identity(radar, radars, own, np.asarray(start, float), prior, chosen))

    @in_float64
    def _set_up(self, identity: node_files.Identity) -> None:
        self._identity, self._settings, lag = identity, identity.settings, identity.settings.lag
        self._form, self._origin = identity.own.form, identity.own.position
        self._prior = jax.device_put(identity.prior.moved(-self._origin))
        self._inbox, self._clock, self._opening = Inbox(identity.radars, lag, form=self._form), _Clock(), Opening()
        self._is_blind = bool(np.isnan(identity.start).any())
        # The state before the present pulse, and the one with that pulse's messages so far.
        self._settled = algorithm.init(_FIRST_SLOTS if lag is None else lag + 1, self._settings, *self._form)
        self._present: State | None = None

    @property
    def counts(self) -> dict[str, int]:
        """The number of messages received, by what became of them.

        | key | the message | used |
        |---|---|---|
        | `accepted` | is for the present pulse or a later one | yes, at its own pulse |
        | `late` | is for an earlier pulse within the lag | yes, at its own pulse |
        | `repeated` | is one that the node has already | no |
        | `stale` | is for a pulse that the node does not hold, such as one older than the lag | no |
        | `mistimed` | has a time that does not fit its pulse | no |
        | `corrupt` | has a wrong length, checksum, version or value | no |
        """
        return dict(self._inbox.counts)

    @in_float64
    def measure(self, data: ArrayLike | Echoes | None, time: Any, pulse: int | None = None) -> bytes:
        """Take this radar's next pulse, and return the message to broadcast.

        After a gap of more than 10 pulses, a node with peers only listens for 5 pulses. Their messages then tell it
        where to look for the target.

        Args:
            data: the complex samples (channel, sample) or (chirp, channel, sample), or the `Echoes` of one pulse. None
                stands for a missing pulse.
            time: the pulse's time in s, or a duration, or a date, which becomes seconds since 1970 UTC. It must
                increase.
            pulse: the pulse's number, which must increase. None is the next one, from 0.
        """
        check_arguments(RadarNode.measure, locals())
        read = read_times("time", time)
        if read.seconds.size != 1:
            raise InputError(f"`time` has shape {read.seconds.shape}. Give the time of one pulse.")
        time = read.origin + read.seconds.item()
        inbox, pulse = self._inbox, self._inbox.pulse + 1 if pulse is None else int(pulse)
        last_time = inbox.slots[inbox.pulse].time if inbox.slots else -math.inf
        if not (inbox.pulse < pulse < 2**63 and last_time < time < 1e18):
            raise InputError(
                f"Pulse {pulse} at {time} s does not follow pulse {inbox.pulse} at {last_time} s. Both must increase."
            )
        own = self._identity.own
        taken = None if data is None else own.take(data)
        for number, when in (*inbox.skipped(pulse, last_time, time), (pulse, float(time))):
            self._move_to(number, when)
        clock, start = self._clock, self._identity.start - self._origin
        now = Situation(self._settled, time, clock.interval, start, clock.powers, self._settings)
        found = own.report(taken if pulse >= clock.silent_until else None, now)
        raw = Message(self._identity.radar, pulse, time, *found[:2], tuple(self._origin), *found[2:]).to_bytes()
        inbox.slots[pulse].messages[self._identity.radar] = Message.from_bytes(raw)
        return raw

    @in_float64
    def receive(self, message: bytes) -> None:
        """Take another radar's message. Messages may come in any order.

        Args:
            message: the bytes that its `measure` returned. One that cannot be used changes `counts` alone.
        """
        if not isinstance(message, bytes | bytearray | memoryview):
            raise InputError(f"A message is the bytes that `measure` returns, not {type(message).__name__}.")
        accepted = self._inbox.counts["accepted"]
        late = self._inbox.receive(bytes(message))
        if late is not None and late[1] <= self._clock.held:
            rows = self._rows([late[0]])
            self._settled = node_steps.amended(self._settled, rows, late[1], self._form, self._settings)
        elif late is not None:
            self._begin_earlier()
        if late is not None or self._inbox.counts["accepted"] > accepted:
            self._present = None

    @in_float64
    def track(self) -> LiveTrack:
        """Return the track from every message so far. It is empty until some radar has had data."""
        window, slots = self._state().window, self._inbox.slots
        count = min(int(np.sum(np.asarray(window.filled))), len(slots))
        kept, pulses = slice(len(window.filled) - count, None), list(slots)[len(slots) - count :]
        track = LiveTrack(
            np.array(pulses, int),
            np.array([slots[pulse].time for pulse in pulses]),
            np.asarray(window.mean).T[kept] + np.append(self._origin, 0 * self._origin),
            np.moveaxis(np.asarray(window.covariance), -1, 0)[kept],
            holds_target(power for row in (*self._clock.powers, self._powers()) for power in row),
        )
        if pulses:
            track._evidence = self._start(pulses[0]), heard_in(slots)[len(slots) - count :]
        return track

    def save(self, path: PathLike) -> None:
        """Write the node's whole state, atomically.

        Args:
            path: an `.npz` file.
        """
        check_arguments(RadarNode.save, locals())
        parts = (self._identity, self._settled, self._inbox, vars(self._clock), self._opening)
        node_files.save(path, node_files.Snapshot(*parts))

    @classmethod
    @in_float64
    def load(cls, path: PathLike) -> "RadarNode":
        """Restore a node, which goes on exactly as the saved one would have.

        Args:
            path: the file that `save` wrote.
        """
        check_arguments(RadarNode.load, locals())
        saved, node = node_files.load(path), cls.__new__(cls)
        node._set_up(saved.identity)
        node._settled, node._inbox, node._clock = jax.device_put(saved.state), saved.inbox, _Clock(**saved.clock)
        node._opening = saved.opening
        return node

    def _start(self, oldest: int) -> Start:
        return self._opening.now(self._identity.prior, self._is_blind, oldest)

    def _messages(self) -> Iterable[Message]:
        return self._inbox.slots[self._inbox.pulse].messages.values() if self._inbox.slots else ()

    def _powers(self) -> list[float]:
        return [message.predicted_power for message in self._messages() if not math.isnan(message.predicted_power)]

    def _rows(self, messages: Iterable[Message]) -> np.ndarray:
        """In the order of the radars, so that the order of arrival changes no bit."""
        rows = np.zeros((self._identity.radars, self._form.width))
        for message in messages:
            rows[message.radar] = message.row
        rows[:, -1 - len(self._origin) : -1] -= self._origin
        return rows

    def _is_complete(self) -> bool:
        return self._clock.complete and sum(message.snr > 0 for message in self._messages()) == self._identity.radars

    def _solves_means(self) -> bool:
        """Messages with velocity always count as irregular: they are so uneven that sweeps alone lag far behind."""
        is_regular = self._is_complete() and self._form == PAPER_FORM
        return bool(solves_means(self._clock.shortest, self._clock.longest, is_regular, self._settings))

    def _state(self) -> State:
        clock = self._clock
        has_begun = clock.held or any(message.snr > 0 for message in self._messages())
        if not has_begun and (self._identity.prior.initial_mean is None or not self._inbox.slots):
            return self._settled
        if self._present is None:
            step, start = (
                np.array([clock.interval, self._solves_means()]),
                np.nan_to_num(self._identity.start - self._origin),
            )
            arguments = (self._rows(self._messages()), step, start, self._prior, self._form, self._settings)
            self._present = node_steps.updated(self._settled, *arguments)
        return self._present

    def _begin_earlier(self) -> None:
        """A message came from before the track began. No pulse has left the window yet, so run them all again."""
        slots, self._inbox.slots = self._inbox.slots, {}
        self._settled = algorithm.init(len(self._settled.window.filled), self._settings, *self._form)
        self._present, self._clock, self._opening = None, _Clock(silent_until=self._clock.silent_until), Opening()
        for pulse, slot in slots.items():
            self._move_to(pulse, slot.time)
            self._inbox.slots[pulse].messages.update(slot.messages)

    def _move_to(self, pulse: int, time: float) -> None:
        clock, inbox, state = self._clock, self._inbox, self._state()
        step = time - inbox.slots[inbox.pulse].time if inbox.slots else _FIRST_STEP
        if state is not self._settled:
            clock.complete, clock.held, clock.interval = self._is_complete(), clock.held + 1, step
            clock.shortest, clock.longest = min(clock.shortest, step), max(clock.longest, step)
            unheard: list[list[float]] = [[]] * min(pulse - inbox.pulse - 1, RECENT_PULSES)
            clock.powers = [*clock.powers, self._powers(), *unheard][1 - RECENT_PULSES :]
            if pulse - inbox.pulse > _LONG_GAP and self._identity.radars > 1:
                clock.silent_until = pulse + _PULSES_TO_LISTEN
        is_full = self._settings.lag is None and clock.held == len(state.window.filled)
        self._settled, self._present = node_steps.grown(state) if is_full else state, None
        inbox.reach(pulse, time, _TIME_SLACK * step)
        self._opening.reach(pulse, inbox.slots[pulse], self._is_blind)


@in_float64
def _own_radar(sample: Recording | Echoes, model: Model | None, settings: TrackerSettings) -> OwnRadar:
    check_model(model)
    if isinstance(sample, Recording) and not has_plane_snapshots(sample, model):
        check_frame_node(sample, model, settings)
        return FrameRadar.of(sample, model)
    if not is_papers(model):
        raise InputError("On range profiles in a plane, a node has the paper's model. Leave `model` out.")
    return ProfileRadar.of(sample)
