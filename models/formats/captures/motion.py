"""The motion of a capture's strongest echo, so that a frame's loops add up to one sweep at the frame's start.

An echo that recedes at v has the extra phase 4π f v t / c at the time t within its frame. Left in, that moves its
range by v (half the frame + f / slope), and turns its bearing where transmitters take turns.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import gammainccinv

from mrblat.models.formats.captures.description import Description
from mrblat.models.signals.geometry import SPEED_OF_LIGHT

_DOPPLER_OVERSAMPLING = 16
_CLEARLY_ALIASED = 1.2  # the beam's power over that of the slowest speed
_FALSE_ALARM = 1e-3  # for each frame
_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3])
_MOST_MISMATCH = 0.2  # turns, between the Doppler shift and the change of range


class Motion(NamedTuple):
    """Each has an entry for each frame."""

    turns: np.ndarray
    """Of phase in one loop, at the middle of the band."""
    velocity: np.ndarray
    """In m/s, away from the radar."""
    is_doubtful: np.ndarray
    """A clear echo whose speed the neighbouring frames do not confirm."""


def strongest_motion(frames: Iterable[np.ndarray], time: np.ndarray, stated: Description) -> Motion:
    """`frames` are each (loop, chirp, receiver, sample), as the board gives them."""
    ranges, turns = np.reshape([_strongest(np.nan_to_num(frame), stated) for frame in frames], (-1, 2)).T
    cell = SPEED_OF_LIGHT / (2 * np.ptp(stated.frequency))
    loop_period = (stated.chirp_period_s or 0) * len(stated.transmitter_order)
    per_turn = SPEED_OF_LIGHT / (2 * stated.frequency.mean() * loop_period) if loop_period else None  # m/s
    if per_turn and stated.loops > 1:
        whole = _whole_turns(ranges, turns, time, cell, per_turn)
        turns = turns + np.nan_to_num(whole)
        return Motion(turns, per_turn * turns, np.isnan(whole) & ~np.isnan(ranges))
    rate = _range_rate(ranges, time, cell)
    velocity = np.nan_to_num(rate)
    return Motion(velocity / per_turn if per_turn else turns, velocity, np.isnan(rate) & ~np.isnan(ranges))


def at_start(frame: np.ndarray, turns: float, velocity: float, stated: Description) -> np.ndarray:
    """The mean of the loops as (chirp, receiver, sample), had the echo stood still since the frame began."""
    loops, chirps = frame.shape[:2]
    frequency = stated.frequency
    per_loop = turns * frequency / frequency.mean()
    in_loop = np.outer(np.arange(chirps) / chirps, per_loop)
    in_sweep = 2 * velocity * frequency * stated.sample_time / SPEED_OF_LIGHT
    by_loop = np.exp(-2j * np.pi * np.outer(np.arange(loops), per_loop)).astype(np.complex64)
    return (frame * by_loop[:, None, None]).mean(0) * np.exp(-2j * np.pi * (in_loop + in_sweep))[:, None]


def _strongest(frame: np.ndarray, stated: Description) -> tuple[float, float]:
    """The strongest cell's range, or NaN if it may be noise, and its turns of phase in a loop."""
    loops, samples = len(frame), frame.shape[-1]
    profiles = scipy.fft.fft(frame * np.hanning(samples).astype(np.float32))
    cells = np.sum(abs(scipy.fft.fft(profiles, 2 * loops, axis=0)) ** 2, axis=(1, 2))
    power = cells.max(0).astype(float)
    power[[0, 1, -1]] = 0  # the receivers' constant offset
    if stated.real_samples:  # each echo's mirror image has the opposite Doppler shift
        power[scipy.fft.fftfreq(samples) * stated.slope_hz_s < 0] = 0
    best, channels = power.argmax(), frame[0, ..., 0].size
    turns = _doppler(profiles[..., best], stated) if loops > 1 else 0.0
    if power[best] <= np.median(cells) * gammainccinv(channels, _FALSE_ALARM / cells.size) / gammainccinv(
        channels, 0.5
    ):
        return np.nan, turns
    before, at, after = np.log(cells[cells[:, best].argmax()].take(best + np.arange(-1, 2), mode="wrap") + 1e-30)
    beat = best + np.clip((after - before) / (2 * max(2 * at - before - after, 1e-12)), -0.5, 0.5)
    swept = abs(stated.slope_hz_s) * stated.samples / stated.sample_rate_hz
    return np.sign(stated.slope_hz_s) * beat % samples * SPEED_OF_LIGHT / (2 * swept), turns


def _doppler(echo: np.ndarray, stated: Description) -> float:
    """`echo` is (loop, chirp, receiver). One that stands still gets exactly 0, so it stays the same in each frame."""
    fine = scipy.fft.fft(echo, _DOPPLER_OVERSAMPLING * len(echo), axis=0)
    best, chirps = np.sum(abs(fine) ** 2, axis=(1, 2)).argmax(), echo.shape[1]
    # The loops leave whole turns open. Only the right number lines the transmitters up into one beam.
    turns = scipy.fft.fftfreq(len(fine))[best] + np.arange(chirps)
    turns -= chirps * (turns > chirps / 2)
    aligned = fine[best] * np.exp(-2j * np.pi * np.outer(turns, np.arange(chirps)) / chirps)[..., None]
    elements = stated.virtual_elements
    steering = np.exp(2j * np.pi * np.outer(elements, np.linspace(-1, 1, int(16 * np.ptp(elements)) + 2)))
    beams = np.max(abs(aligned.reshape(chirps, -1) @ steering) ** 2, axis=1)
    return float(turns[beams.argmax() if beams.max() > _CLEARLY_ALIASED * beams[0] else 0])


def _changes(values: np.ndarray, stride: int) -> np.ndarray:
    """(frame, neighbour): from each frame to those around it, with NaN beyond the ends."""
    others = np.arange(len(values))[:, None] + stride * _NEIGHBOURS
    return np.where((others >= 0) & (others < len(values)), values.take(others, mode="clip") - values[:, None], np.nan)


def _stride(time: np.ndarray, seconds: float) -> int:
    """The number of frames that last `seconds`, or as many as leave each frame some neighbours."""
    return int(np.clip(seconds * (len(time) - 1) / np.ptp(time), 1, len(time) // 4)) if len(time) > 4 else 1


def _whole_turns(ranges: np.ndarray, turns: np.ndarray, time: np.ndarray, cell: float, per_turn: float) -> np.ndarray:
    """What `turns` lacks, or NaN. Each neighbour votes by its range, so one that holds another echo is outvoted."""
    stride = _stride(time, cell / per_turn)
    change = _changes(turns, stride)
    between = turns[:, None] + (change - change.round()) / 2  # the mean speed on the way, if the speed changes evenly
    lacking = _changes(ranges, stride) / _changes(time, stride) / per_turn - between
    votes = np.where(abs(lacking - lacking.round()) < _MOST_MISMATCH, lacking.round(), np.nan)
    support = np.sum(votes[:, :, None] == votes[:, None], axis=2)
    winner, most = np.take_along_axis(votes, support.argmax(1)[:, None], 1)[:, 0], support.max(1)
    return np.where((most >= 2) & (2 * most > np.sum(~np.isnan(votes), axis=1)), winner, np.nan)


def _range_rate(ranges: np.ndarray, time: np.ndarray, cell: float) -> np.ndarray:
    """From the ranges alone, or NaN where they lie on no line. It is 0 for an echo that keeps its range."""
    stride = _stride(time, 0.02)
    moved, elapsed = _changes(ranges, stride), _changes(time, stride)
    slopes = moved / elapsed
    # (frame, slope, neighbour): which neighbours lie on the line through each of the others.
    on_line = abs(moved[:, None] - slopes[:, :, None] * elapsed[:, None]) < cell / 2
    kept = np.take_along_axis(on_line, on_line.sum(2).argmax(1)[:, None, None], 1)[:, 0]
    moved, elapsed = np.where(kept, moved, 0), np.where(kept, elapsed, 0)
    rate = np.sum(moved * elapsed, axis=1) / np.where(kept.sum(1) >= 2, np.sum(elapsed**2, axis=1), np.nan)
    return np.where(abs(rate) * np.ptp(elapsed, axis=1) < cell / 4, 0, rate)
