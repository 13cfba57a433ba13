"""From DCA1000 captures to one recording: a frame becomes a pulse, and a capture becomes a radar."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft

from mrblat.models.formats.captures.dca1000 import Capture
from mrblat.models.formats.captures.description import Description, Placement, Setup, read_description
from mrblat.models.formats.captures.setups.setup_files import log_beside
from mrblat.models.formats.captures.streams import first_parts
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.overview import evenly
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.bands import unambiguous_range
from mrblat.models.signals.sample_file import gather
from mrblat.models.support import limits
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, existing_file, naming
from mrblat.models.support.progress import progress_bar

_DOPPLER_OVERSAMPLING = 16
_CLEARLY_ALIASED = 1.2  # the beam's power over that of the slowest speed
_SAME_TIME = 1e-3  # of a frame period
_STRONGEST = (
    "The target is the strongest echo, at whose speed the loops are added. If it moves and walls are stronger, that "
    "can cancel it: give --remove-background."
)


class Import(NamedTuple):
    recording: Recording
    config: Path
    stated: Setup
    sources: list[Capture]

    @property
    def assumed(self) -> list[str]:
        """What neither the user nor the setup file stated."""
        stated = self.stated
        found = [f"{source.paths[0].name}: {text}" for source in self.sources for text in source.assumed]
        follows_clutter = stated.loops > 1 and stated.combine_loops == "doppler" and not stated.remove_background
        return stated.assumed + found + [_STRONGEST] * follows_clutter


def import_captures(
    captures: PathLike | Sequence[PathLike],
    config: PathLike | None = None,
    *,
    board: str | None = None,
    remove_background: bool = False,
    progress: bool = False,
) -> Recording:
    """Read TI DCA1000 raw captures.

    Args:
        captures: the file of each radar.
        config: a mmWave SDK .cfg, a Lua script, JSON export or LogFile.txt of mmWave Studio, or a TOML description.
            None reads the LogFile.txt beside the first capture.
        board: TI's board, such as "xwr1843".
        remove_background: subtract what stands still before the loops are added, so that they add up for what moves.
        progress: whether to show a progress bar.
    """
    check_arguments(import_captures, locals())
    return read_captures(captures, config, board, remove_background, progress).recording


def read_captures(
    captures: PathLike | Sequence[PathLike],
    config: PathLike | None,
    board: str | None,
    remove_background: bool,
    progress: bool,
    most_pulses: int | None = None,
) -> Import:
    """With `most_pulses`, the recording holds evenly spaced frames only."""
    names = [captures] if isinstance(captures, str | os.PathLike) else list(captures)
    if not (paths := [existing_file(name, "a raw capture (.bin)") for name in names]):
        raise InputError("Give at least one raw capture (.bin).")
    config = existing_file(config or log_beside(paths[0]), "the board's setup file, or a TOML description")
    stated = read_description(config, board)
    stated = stated.model_copy(update={"remove_background": True}) if remove_background else stated
    placements = stated.radars or [Placement(position_m=[0, 0])]
    firsts, sources = paths if len(paths) == len(placements) else first_parts(paths), []
    for path in firsts if len(firsts) == len(placements) else ():
        with naming(path):
            sources.append(Capture(path, stated, others=[file for file in firsts if file != path], progress=progress))
    if not set(paths) <= {part for source in sources for part in source.paths}:
        raise InputError(
            f"{config} places {len(placements)} radars, and there are {len(paths)} captures. In a TOML description, "
            "give one [[radars]] table for each capture, in their order."
        )
    limits.check_count("pulses", max(source.frames for source in sources))
    time, frames = _shared_clock(sources, placements, stated.frame_period_s)
    if most_pulses is not None:
        shown = np.unique(np.concatenate([evenly(np.flatnonzero(column >= 0), most_pulses) for column in frames.T]))
        time, frames = time[shown], frames[shown]
    frequency = stated.frequency
    shape = (len(time), len(sources), len(stated.virtual_elements), len(frequency))
    limits.check_iq_size(shape, 8)
    has_mirror = stated.image_band or stated.real_samples
    recording = Recording(
        iq=gather(_pulses(sources, frames, stated, progress), shape, np.complex64),
        time=time,
        frequency=frequency,
        radar_position=np.array([placement.position_m for placement in placements]),
        boresight=np.array([placement.boresight_deg for placement in placements]),
        element_position=stated.virtual_elements * SPEED_OF_LIGHT / frequency.mean(),
        max_range=np.array(unambiguous_range(frequency) / 2) if has_mirror else None,
    )
    return Import(recording, config, stated, sources)


def _shared_clock(sources: list[Capture], placements: list[Placement], period: float) -> tuple[np.ndarray, np.ndarray]:
    """Every time at which a radar has a frame, and each radar's frame (pulse, radar) then, or −1."""
    times = [
        place.start_time_s + period * np.arange(source.frames)
        for source, place in zip(sources, placements, strict=True)
    ]
    merged = np.sort(np.concatenate(times))
    merged = merged[np.diff(merged, prepend=-np.inf) > _SAME_TIME * period]
    frames = np.full((len(merged), len(sources)), -1)
    for radar, radar_time in enumerate(times):
        frames[np.searchsorted(merged, radar_time, "right") - 1, radar] = np.arange(len(radar_time))
    return merged, frames


def _pulses(sources: list[Capture], frames: np.ndarray, stated: Description, progress: bool) -> Iterator[np.ndarray]:
    total = int(np.sum(frames >= 0)) + sum(source.frames for source in sources) * stated.remove_background
    signs = np.array(stated.receiver_signs or [1] * 4, np.float32)[np.array(stated.receivers) - 1, None]
    shape = (1, len(sources), len(stated.virtual_elements), len(stated.frequency))
    with progress_bar("import", total, "frame", progress) as bar:
        backgrounds = []
        for source in sources:
            summed, count = np.zeros(stated.frame_shape[1:], complex), np.zeros(stated.frame_shape[1:])
            for frame in map(source.frame, range(source.frames * stated.remove_background)):
                summed, count = summed + np.nansum(frame, axis=0), count + np.sum(~np.isnan(frame), axis=0)
                bar.update()
            backgrounds.append((summed / np.maximum(count, 1)).astype(np.complex64))
        for row in frames:
            pulse = np.full(shape, np.nan, np.complex64)
            for radar in np.flatnonzero(row >= 0):
                frame = (sources[radar].frame(row[radar]) - backgrounds[radar]) * signs
                # The board mixes the chirp with the conjugate of its echo, so its phase grows with the delay.
                pulse[0, radar] = _combined(frame, stated).conj()
                bar.update()
            yield pulse


def _combined(frame: np.ndarray, stated: Description) -> np.ndarray:
    """(channel, sample) from (loop, chirp, receiver, sample). A sample that any loop lost is missing."""
    loops, chirps = frame.shape[:2]
    if stated.combine_loops == "first":
        frame = frame[:1]
    elif stated.combine_loops == "doppler" and loops > 1:
        slots = np.arange(loops)[:, None] + np.arange(chirps) / chirps
        frame = frame * np.exp(-2j * np.pi * _doppler(np.nan_to_num(frame), stated) * slots)[..., None, None]
    return frame.mean(0).reshape(-1, frame.shape[-1])


def _doppler(frame: np.ndarray, stated: Description) -> float:
    """The turns of phase per loop of the strongest cell in range and Doppler."""
    ranges = scipy.fft.fft(frame * np.hanning(frame.shape[-1]).astype(np.float32))
    power = np.sum(abs(scipy.fft.fft(ranges, 2 * len(frame), axis=0)) ** 2, axis=(1, 2)).max(0)
    power[[0, 1, -1]] = 0  # the receivers' constant offset
    if stated.real_samples:  # each echo's mirror image has the opposite Doppler shift
        power[scipy.fft.fftfreq(len(power)) * stated.slope_hz_s < 0] = 0
    fine = scipy.fft.fft(ranges[..., power.argmax()], _DOPPLER_OVERSAMPLING * len(frame), axis=0)
    best, chirps = np.sum(abs(fine) ** 2, axis=(1, 2)).argmax(), frame.shape[1]
    # The loops leave whole turns open. Only the right number lines the transmitters up into one beam.
    turns = scipy.fft.fftfreq(len(fine))[best] + np.arange(chirps)
    aligned = fine[best] * np.exp(-2j * np.pi * np.outer(turns, np.arange(chirps)) / chirps)[..., None]
    elements = stated.virtual_elements
    steering = np.exp(2j * np.pi * np.outer(elements, np.linspace(-1, 1, int(16 * np.ptp(elements)) + 2)))
    beams = np.max(abs(aligned.reshape(chirps, -1) @ steering) ** 2, axis=1)
    return float(turns[beams.argmax() if beams.max() > _CLEARLY_ALIASED * beams[0] else 0])
