"""From the samples to a rough track: each radar's peaks, their links over time, and the best way to join the radars."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import median_filter

from mrblat.inference.checks.track_check import FALSE_TARGET_RATE
from mrblat.inference.frames.linking import Linked, link, other_readings
from mrblat.inference.frames.readings import Readings, radar_readings
from mrblat.inference.frames.rough_track import RoughTrack, Smoother
from mrblat.models.signals.frames.peaks import Detector, Peaks
from mrblat.models.signals.frames.receiver import Receiver, read_block
from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.recording import Recording
from mrblat.models.support.errors import InputError
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import in_threads
from mrblat.models.terms.frame_sensors import FrameSensor
from mrblat.models.terms.prior import Prior

_NEARBY_PULSES, _BURST = 15, 2.0
_UNSEEN_DIRECTIONS = ((0.0, -0.6, 0.6), (0.25, 0.7))  # right and up, to try where an array has no extent
_TIE = 1.0  # nat
_APART = 30.0  # the squared distance between two tracks over all pulses, in the readings' sds
_MOST_REREADINGS = 4


class Found(NamedTuple):
    track: RoughTrack
    rival: RoughTrack | None
    """The best other track through the same peaks."""
    peaks: list[Peaks]
    cells: Float[np.ndarray, " radar"]
    """How many independent places each radar's peaks were chosen from."""
    weight: Float[np.ndarray, "pulse radar"]
    """It is below 1 where a burst of interference has raised the noise."""
    snr: Float[np.ndarray, "pulse radar"]
    """Of the linked peaks, or 0."""
    score: float
    """Roughly the log Bayes factor of the links against noise."""
    stuck: Bool[np.ndarray, "pulse radar channel"]

    @property
    def has_target(self) -> bool:
        return bool(self.score > -np.log(FALSE_TARGET_RATE))


def search(
    recording: Recording,
    rig: Rig,
    receivers: list[Receiver],
    sensor: FrameSensor,
    prior: Prior,
    start: np.ndarray | None,
    progress: bool,
) -> Found:
    """`prior`, `start` and the track are in the frame of `rig`."""
    detectors = [Detector(receiver, sensor.has_bearing) for receiver in receivers]
    peaks, weight, stuck = zip(
        *(_peaks(recording, radar, each, progress) for radar, each in enumerate(detectors)), strict=True
    )
    if (recorded := np.any([part.floor > 0 for part in peaks], 0).sum()) < 2:
        raise InputError(
            f"`iq` has data in {recorded} of its {len(recording.time)} pulses (NaN, all-zero and stuck channels count "
            "as missing). A track needs at least 2."
        )
    named = None if start is None else np.stack(sensor.view(rig, np.pad(start, (0, len(start)))), -1)
    links = [
        link(detector, peaks[radar], recording.time, None if named is None else View(*named[radar]))
        for radar, detector in enumerate(detectors)
    ]
    joining = _Joining(sensor, rig, detectors, list(peaks), recording.time, prior)
    options = joining.options(links)
    for _ in range(_MOST_REREADINGS):
        links = (leader := _ranked(sensor, rig, options)[0]).links
        for radar, detector in enumerate(detectors):
            for other in other_readings(detector, peaks[radar], links[radar], recording.time):
                options += joining.options([*links[:radar], other, *links[radar + 1 :]], radar)
        if (options := _ranked(sensor, rig, options))[0].cost > leader.cost - _TIE:
            break
    first = options[0]
    rival = next((option for option in options if _are_apart(first.track, option.track)), None)
    best = joining.smoother(first.links).with_best_precision(first.track)
    return Found(
        best,
        None if rival is None else rival.track._replace(cost=rival.cost - first.cost + best.cost),
        list(peaks),
        np.array([detector.cells for detector in detectors]),
        np.stack(weight, 1),
        np.stack([linked.snr for linked in first.links], 1),
        sum(max(linked.score, 0) for linked in first.links),
        np.stack(stuck, 1),
    )


class _Option(NamedTuple):
    track: RoughTrack
    links: list[Linked]

    @property
    def cost(self) -> float:
        """A peak's power is its log-likelihood."""
        return self.track.cost - sum(linked.snr.sum() for linked in self.links)


class _Joining(NamedTuple):
    """Tracks through all radars' links."""

    sensor: FrameSensor
    rig: Rig
    detectors: list[Detector]
    peaks: list[Peaks]
    time: np.ndarray
    prior: Prior

    def smoother(self, links: list[Linked]) -> Smoother:
        each = [radar_readings(*parts, self.time) for parts in zip(self.detectors, self.peaks, links, strict=True)]
        readings = Readings(*(np.stack(parts, 1) for parts in zip(*each, strict=True)))
        return Smoother(self.sensor, self.rig, self.time, self.prior, readings)

    def options(self, links: list[Linked], radar: int | None = None) -> list[_Option]:
        """From where this `radar` has the target, or each of the two best."""
        radars = np.argsort([-linked.score for linked in links])[:2].tolist() if radar is None else [radar]
        smoother = self.smoother(links)
        tracks = [smoother.fitted(guess) for guess in self._guesses(links, radars)]
        tracks += map(smoother.fitted, self.sensor.mirrored(self.rig, min(tracks, key=lambda track: track.cost).state))
        return [_Option(track, links) for track in tracks]

    def _guesses(self, links: list[Linked], radars: list[int]) -> list[np.ndarray]:
        """With a few directions for those that a radar cannot measure."""
        guesses: list[np.ndarray] = []
        for radar in radars:
            if not (hit := links[radar].snr > 0).any():
                continue
            view = np.stack([np.interp(self.time, self.time[hit], part) for part in links[radar].view[hit].T], -1)
            is_seen = np.ptp(self.detectors[radar].elements, axis=0) > 1e-6
            options: Any = [[view[:, 2 + axis]] if is_seen[axis] else _UNSEEN_DIRECTIONS[axis] for axis in range(2)]
            for direction in itertools.product(*options):
                guess = self.sensor.state_at(self.rig, radar, View(*np.broadcast_arrays(*view.T[:2], *direction)))
                guesses += [] if any(np.allclose(guess, other) for other in guesses) else [guess]
        if not guesses:
            raise InputError("No pulse has a peak between `min_range` and `max_range`. Widen that gate.")
        return guesses


def _peaks(recording: Recording, radar: int, detector: Detector, progress: bool) -> tuple[Peaks, Any, Any]:
    """With each pulse's weight, which its powers have been given, and its stuck channels."""
    blocks = detector.receiver.blocks(len(recording.time))
    stuck = np.zeros((len(recording.time), recording.iq.shape[-2]), bool)

    def of_block(job: int) -> Peaks:
        bar.update()
        samples, stuck[blocks[job]] = read_block(recording.iq, blocks[job], radar)
        return detector(detector.receiver.frames(samples))

    with progress_bar(f"search, radar {radar}", len(blocks), "block", progress) as bar:
        peaks = Peaks(*map(np.concatenate, zip(*in_threads(of_block, len(blocks)), strict=True)))
    weight, floor = np.ones(len(peaks.floor)), peaks.floor[peaks.floor > 0]
    if len(floor) > 2:
        rise = floor / np.maximum(
            median_filter(floor, min(_NEARBY_PULSES, len(floor)), mode="mirror"), np.median(floor)
        )
        weight[peaks.floor > 0] = np.where(rise > _BURST + 8 / np.sqrt(detector.cells), 1 / rise, 1)
    return peaks._replace(power=peaks.power * weight[:, None, None]), weight, stuck


def _ranked(sensor: FrameSensor, rig: Rig, options: list[_Option]) -> list[_Option]:
    """The best first. Where the data cannot tell, a target is in front of the radars, and above them."""
    least = min(option.cost for option in options)
    return sorted(options, key=lambda each: (max(each.cost - least, _TIE), -sensor.plausibility(rig, each.track.state)))


def _are_apart(one: RoughTrack, other: RoughTrack) -> bool:
    gap = one.state - other.state
    return bool(np.einsum("ni,nij,nj->", gap, one.information, gap) > _APART)
