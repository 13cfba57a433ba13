"""From the samples to a rough track: each radar's peaks, their links over time, and the best way to join the radars."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter

from mrblat.inference.frames.linking import Linked, link
from mrblat.inference.frames.rough_track import Readings, RoughTrack, Smoother
from mrblat.models.signals.frames.peaks import Detector, Peaks
from mrblat.models.signals.frames.receiver import Receiver
from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.recording import Recording
from mrblat.models.support.errors import InputError
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import in_threads
from mrblat.models.terms.frame_sensors import FrameSensor
from mrblat.models.terms.prior import Prior

_MOST_SNR = 300.0  # beyond it, a peak's error is that of the grid
_NEARBY_PULSES, _BURST = 15, 2.0
_UNSEEN_DIRECTIONS = ((0.0, -0.6, 0.6), (0.25, 0.7))  # right and up, to try where an array has no extent
_TIE = 1.0  # nat
_APART = 50.0  # the squared distance between two tracks at a usual pulse, in the readings' sds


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
    peaks, weight = zip(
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
    readings = Readings(
        np.stack([linked.view for linked in links], 1), np.stack(list(map(_information, detectors, links)), 1)
    )
    smoother = Smoother(sensor, rig, recording.time, prior, readings)
    tracks = [smoother.fitted(guess) for guess in _guesses(sensor, rig, detectors, links, recording.time)]
    tracks += [
        smoother.fitted(state) for state in sensor.mirrored(rig, min(tracks, key=lambda track: track.cost).state)
    ]
    tracks = _ranked(sensor, rig, tracks)
    rival = next((track for track in tracks if _are_apart(tracks[0], track)), None)
    best = smoother.with_best_precision(tracks[0])
    if rival is not None:
        rival = rival._replace(cost=rival.cost - tracks[0].cost + best.cost)
    cells = np.array([detector.cells for detector in detectors])
    return Found(
        best,
        rival,
        list(peaks),
        cells,
        np.stack(weight, 1),
        np.stack([linked.snr for linked in links], 1),
        sum(max(linked.score, 0) for linked in links),
    )


def _peaks(recording: Recording, radar: int, detector: Detector, progress: bool) -> tuple[Peaks, np.ndarray]:
    """With each pulse's weight, which its powers have been given."""
    blocks = detector.receiver.blocks(len(recording.time))

    def of_block(job: int) -> Peaks:
        bar.update()
        return detector(detector.receiver.frames(recording.iq[blocks[job], radar]))

    with progress_bar(f"search, radar {radar}", len(blocks), "block", progress) as bar:
        peaks = Peaks(*map(np.concatenate, zip(*in_threads(of_block, len(blocks)), strict=True)))
    weight, floor = np.ones(len(peaks.floor)), peaks.floor[peaks.floor > 0]
    if len(floor) > 2:
        rise = floor / np.maximum(
            median_filter(floor, min(_NEARBY_PULSES, len(floor)), mode="mirror"), np.median(floor)
        )
        weight[peaks.floor > 0] = np.where(rise > _BURST + 8 / np.sqrt(detector.cells), 1 / rise, 1)
    return peaks._replace(power=peaks.power * weight[:, None, None]), weight


def _information(detector: Detector, linked: Linked) -> np.ndarray:
    """A peak that noise could have made counts for less, and so do all the peaks of a radar that found no track."""
    trust = 1 / (1 + np.exp(np.minimum(np.log(detector.cells) - linked.snr, 3))) * (1 if linked.score > 5 else 0.01)
    snr = np.maximum(linked.snr - 1, 0) * trust
    covariance = detector.receiver.slope_covariance * (1 if detector.coherent else np.outer(*[[1, 1, 0, 0]] * 2))
    return 2 * (snr / (1 + snr / _MOST_SNR))[:, None, None] * covariance


def _guesses(
    sensor: FrameSensor, rig: Rig, detectors: list[Detector], links: list[Linked], time: np.ndarray
) -> list[np.ndarray]:
    """The track as each of the two best radars has it, with a few directions for those that it cannot measure."""
    guesses: list[np.ndarray] = []
    for radar in np.argsort([-linked.score for linked in links])[:2]:
        if not (hit := links[radar].snr > 0).any():
            continue
        view = np.stack([np.interp(time, time[hit], part) for part in links[radar].view[hit].T], -1)
        is_seen = np.ptp(detectors[radar].elements, axis=0) > 1e-6
        options = [[view[:, 2 + axis]] if is_seen[axis] else _UNSEEN_DIRECTIONS[axis] for axis in range(2)]
        for right, up in itertools.product(*options):
            guess = sensor.state_at(rig, radar, View(view[:, 0], view[:, 1], right + 0 * time, up + 0 * time))
            guesses += [] if any(np.allclose(guess, other) for other in guesses) else [guess]
    if not guesses:
        raise InputError("No pulse has a peak between `min_range` and `max_range`. Widen that gate.")
    return guesses


def _ranked(sensor: FrameSensor, rig: Rig, tracks: list[RoughTrack]) -> list[RoughTrack]:
    """The best first. Where the data cannot tell, a target is in front of the radars, and above them."""
    least = min(track.cost for track in tracks)
    return sorted(tracks, key=lambda track: (max(track.cost - least, _TIE), -sensor.plausibility(rig, track.state)))


def _are_apart(one: RoughTrack, other: RoughTrack) -> bool:
    gap = one.state - other.state
    return bool(np.median(np.einsum("ni,nij,nj->n", gap, one.information, gap)) > _APART)
