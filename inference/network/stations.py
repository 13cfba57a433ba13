"""`network`: one node for each radar, which see each other's messages and nothing else."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mrblat.inference.conditionals.track import Sites
from mrblat.inference.core.problem import MarkovProblem, Unsuited
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.frames.problem import FrameProblem
from mrblat.inference.message_passing.algorithm import State
from mrblat.inference.message_passing.batch import finished_result, predicted_backwards
from mrblat.inference.message_passing.duration import announce_long_fit
from mrblat.inference.message_passing.repair import Outline, Track, exact_track
from mrblat.inference.message_passing.settings import Finishing, TrackerSettings
from mrblat.inference.network.frame_radar import check_frame_node
from mrblat.inference.network.lossy_link import LinkFaults, LossyLink
from mrblat.inference.network.node import RadarNode
from mrblat.inference.network.settling import Heard, stacked_messages
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.padding import padded_length
from mrblat.models.signals.recording import Recording
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.progress import progress_bar

RadarProblem = Problem | FrameProblem


class NetworkSettings(TrackerSettings, LinkFaults, DrawSettings, Finishing):
    pass


class Log(NamedTuple):
    """One node's last word on each pulse, with NaN for those that it never held."""

    mean: np.ndarray
    covariance: np.ndarray
    state: State
    counts: dict[str, int]
    solved_means: bool
    unsettled: np.ndarray
    """The pulses whose last word still has the errors of a start."""
    heard: tuple[Heard, ...]
    """Each pulse's messages."""
    found_at: int | None
    """The pulse from which the echo was followed, if it ever was."""
    message_bytes: int


class Station:
    """One radar, which plays its own recording through a node."""

    def __init__(self, data: Recording | Echoes, radar: int, radars: int, **options: Any) -> None:
        self._data, self._node, pulses = data, RadarNode(data, radar, radars, **options), len(data.time)
        size = 2 * self._node._form.dimensions
        self._mean, self._covariance = np.full((pulses, size), np.nan), np.full((pulses, size, size), np.nan)
        self._heard = {pulse: Heard(pulse, time, ()) for pulse, time in enumerate(np.asarray(data.time))}

    def step(self, heard: list[bytes], pulse: int) -> bytes:
        self._listen(heard)
        data = (
            self._data.iq[pulse, 0] if isinstance(self._data, Recording) else self._data.select(slice(pulse, pulse + 1))
        )
        return self._node.measure(data, float(self._data.time[pulse]), pulse)

    def finish(self, heard: list[bytes]) -> Log:
        self._listen(heard)
        node, held = self._node, np.flatnonzero(np.isfinite(self._mean[:, 0]))
        start, state = node._start(0), jax.device_get(node._state())
        unsettled = held[start.is_unsettled(held, self._mean[held], self._covariance[held])]
        opening = (unsettled, tuple(self._heard.values()), start.found_at(), node._form.message_bytes)
        return Log(self._mean, self._covariance, state, node.counts, node._solves_means(), *opening)

    def _listen(self, heard: list[bytes]) -> None:
        for message in heard:
            self._node.receive(message)
        track = self._node.track()
        self._mean[track.pulse], self._covariance[track.pulse] = track.mean, track.covariance
        self._heard.update((pulse.pulse, pulse) for pulse in (track._evidence or (None, ()))[1])


# Calls a method of the given radars' stations, each with its own arguments. A station that is gone gives no reply.
Ask = Callable[[str, dict[int, tuple[Any, ...]]], dict[int, Any]]


def radar_count(problem: RadarProblem) -> int:
    return len(problem.receivers if isinstance(problem, FrameProblem) else problem.echoes.sensors.position)


def node_options(problem: RadarProblem, settings: NetworkSettings, origin: np.ndarray) -> dict[str, Any]:
    """For nodes in whose frame the problem's origin lies at `origin`."""
    radars, model = radar_count(problem), None
    if isinstance(problem, FrameProblem):
        check_frame_node(problem.recording, model := problem.given_model, settings)
    if settings.dead_radar is not None and (settings.dead_radar >= radars or radars == 1):
        raise InputError(
            f"`dead_radar` is {settings.dead_radar}. Give a radar's number, from 0 to {radars - 1}. "
            "The recording needs at least two radars, so that one is left."
        )
    start = None if problem.given_start is None else problem.given_start + origin
    return {
        "start": start,
        "prior": problem.prior.moved(origin),
        "settings": settings.part(TrackerSettings).model_dump(),
        "model": model,
    }


def fit_network(problem: Problem, settings: NetworkSettings) -> Result:
    """With every node in this process."""
    data = [problem.echoes.select_radar(radar) for radar in range(radar_count(problem))]
    return _in_this_process(problem, settings, data, np.zeros(2))


def fit_frame_network(problem: MarkovProblem, settings: NetworkSettings) -> Result:
    """The same for chirps, heights or range alone. The nodes read raw samples, in the recording's frame."""
    if not isinstance(problem, FrameProblem):
        raise Unsuited("it is derived for the paper's model")
    recording, radars = problem.recording, radar_count(problem)
    data = [recording] if radars == 1 else [recording.select_radars([radar]) for radar in range(radars)]
    return _in_this_process(problem, settings, data, problem.origin)


def _in_this_process(
    problem: RadarProblem, settings: NetworkSettings, data: Sequence[Recording | Echoes], origin: np.ndarray
) -> Result:
    options = node_options(problem, settings, origin)
    stations = [Station(samples, radar, len(data), **options) for radar, samples in enumerate(data)]

    def ask(method: str, arguments: dict[int, tuple[Any, ...]]) -> dict[int, Any]:
        return {radar: getattr(stations[radar], method)(*args) for radar, args in arguments.items()}

    return exchange(problem, settings, ask, origin)


def exchange(problem: RadarProblem, settings: NetworkSettings, ask: Ask, origin: np.ndarray) -> Result:
    """Run the stations pulse by pulse. The result is the track of the first node that held the most pulses."""
    time, radars = problem.time, range(radar_count(problem))
    link = LossyLink(len(radars), settings, problem.seed)
    announce_long_fit(len(time), settings, len(radars))
    with progress_bar("network", len(time), "pulse", problem.progress) as bar:
        for pulse, elapsed in enumerate(time - time[0]):
            heard = {radar: link.arrivals(radar, pulse - 1) for radar in radars}
            living = {radar: (heard[radar], pulse) for radar in radars if not settings.is_dead(radar, elapsed)}
            for radar, message in ask("step", living).items():
                link.broadcast(radar, pulse, message)
            bar.update()
    logs: dict[int, Log] = ask("finish", {radar: (link.arrivals(radar, len(time) - 1),) for radar in radars})

    shown = max(logs, key=lambda radar: np.isfinite(logs[radar].mean[:, 0]).sum())
    log, shift = logs[shown], np.r_[origin, 0 * origin]
    first = int(np.argmax(np.isfinite(log.mean[:, 0])))
    track = Track(*predicted_backwards(log.mean[first:] - shift, log.covariance[first:], time, log.state.precision))
    # The pulses before the first held one were predicted from it, and share its errors.
    unsettled = np.isin(np.maximum(np.arange(len(time)), first), log.unsettled)
    outline = _outline(problem, log, first)
    exact = _exact_track(outline, log, origin, unsettled)
    result = finished_result(problem, outline, log.state, track, exact, settings, unsettled)
    found = {
        "shown_radar": shown,
        "solved_means": log.solved_means and not settings.calibrated,
        "message_bytes": log.message_bytes,
        "bytes_sent": link.bytes_sent,
        "largest_disagreement": _disagreement(list(logs.values()), log),
        "unsettled_pulses": log.unsettled.tolist(),
        "received": {str(radar): kept.counts for radar, kept in logs.items()},
    }
    gone = [
        Doubt("node-ended", f"The process of radar {radar} ended early, and the others carried on.")
        for radar in radars
        if radar not in logs
    ]
    if not any(message.snr for pulse in log.heard for message in pulse.messages):
        text = "No node found a target: it is absent, or no single pulse shows it clearly. Use `structured`."
        gone.append(Doubt("no-target", text))
    doubts = (*gone, *_start_doubts(log, settings.repair and exact is not None), *result.warnings)
    return dataclasses.replace(result, diagnostics=result.diagnostics | found, warnings=doubts)


def _outline(problem: RadarProblem, log: Log, first: int) -> Outline:
    """With frames, a pulse counts as recorded if it has a message, or if the radars were still finding the alias."""
    if isinstance(problem, Problem):
        return Outline.of(problem)
    time, cell = problem.time, min(receiver.range_cell for receiver in problem.receivers)
    further = time[-1] + np.median(np.diff(time)) * np.arange(1, padded_length(len(time)) - len(time) + 1)
    is_recorded = [pulse.pulse < first or any(message.snr for message in pulse.messages) for pulse in log.heard]
    return Outline(time, np.r_[time, further], np.array(is_recorded), cell, problem.prior)


def _exact_track(outline: Outline, log: Log, origin: np.ndarray, unsettled: np.ndarray) -> Track | None:
    """Without the messages from before the echo was found, which describe noise."""
    if log.found_at is None:
        return None
    heard = tuple(pulse if pulse.pulse >= log.found_at else pulse._replace(messages=()) for pulse in log.heard)
    parts: Any = stacked_messages(heard, origin)
    return exact_track(outline, Sites(*parts[:2]), parts[2], unsettled)


def _start_doubts(log: Log, is_repaired: bool) -> tuple[str, ...]:
    if not len(pulses := log.unsettled):
        return ()
    outcome = (
        "the live track was wrong there. The finished track takes those pulses from an exact smoother of the messages. "
        "For live use, read `settled`"
        if is_repaired
        else "the truth may lie far outside their ellipses. Leave them out"
    )
    return (
        Doubt(
            "unsettled-start",
            f"The start had not settled in {len(pulses)} pulses, between pulses {pulses[0]} and {pulses[-1]}: "
            f"{outcome}, set `calibrated`, raise `lag`, or give `start`.",
        ),
    )


def _disagreement(logs: Sequence[Log], shown: Log) -> float:
    """The largest distance in m between any node's position and the shown one's."""
    gaps = [np.split(log.mean - shown.mean, 2, axis=1)[0] for log in logs]
    return float(np.fmax.reduce(np.linalg.norm(gaps, axis=-1), axis=None))
