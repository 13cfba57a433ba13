"""Channels that hold no measurement: one constant, or the frame before once more. They count as missing."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from mrblat.models.signals.recording import Recording
from mrblat.models.signals.sample_file import gather, pulse_blocks
from mrblat.models.support.errors import Doubt

_LEAST_SAMPLES = 8  # fewer can be equal by chance, after a coarse converter


def without_stuck_channels(recording: Recording) -> tuple[Recording, tuple[str, ...]]:
    """`recording` with NaN in those channels, and a warning for each radar that has any."""
    iq, blocks = recording.iq, list(pulse_blocks(recording.iq.shape))
    constant, repeated = np.zeros((2, *iq.shape[:3]), bool)
    for block in blocks:
        with_last = slice(max(block.start - 1, 0), block.stop)
        part = iq[with_last]
        constant[with_last], repeated[with_last.start + 1 : block.stop] = (
            is_constant(part),
            is_repeat(part[1:], part[:-1]),
        )
    repeated[0] = repeated[1:2].any(0)  # a buffer that is frozen from the start may be older than the recording
    if repeated.all():  # no receiver's fault, but a simulation of a target at rest, without noise
        repeated[:] = False
    if not (stuck := constant | repeated).any():
        return recording, ()
    kept = gather((np.where(stuck[block, ..., None], np.nan, iq[block]) for block in blocks), iq.shape, iq.dtype)
    return replace(recording, iq=kept), stuck_doubts(stuck)


def stuck_doubts(stuck: Bool[np.ndarray, "pulse radar channel"]) -> tuple[str, ...]:
    return tuple(_doubt(radar, stuck[:, radar]) for radar in np.flatnonzero(stuck.any((0, 2))).tolist())


def is_constant(iq: np.ndarray) -> Bool[np.ndarray, "..."]:
    """Whether all recorded samples along the last axis are the same, and not zero."""
    middle = iq.shape[-1] // 2
    found = ~(abs(iq[..., middle] - iq[..., middle - 1]) > 0)
    rows = iq[found]
    found[found] = _are_equal(rows, np.take_along_axis(rows, np.isnan(rows).argmin(-1)[:, None], -1))
    return found


def is_repeat(iq: np.ndarray, before: np.ndarray) -> Bool[np.ndarray, "..."]:
    """Whether all recorded samples along the last axis are those of `before`, and not all zero."""
    middle = iq.shape[-1] // 2
    found = ~(abs(iq[..., middle] - before[..., middle]) > 0)
    found[found] = _are_equal(iq[found], before[found])
    return found


def _are_equal(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    is_equal = rows == others
    return (is_equal | np.isnan(rows)).all(-1) & (np.sum(is_equal & (rows != 0), axis=-1) >= _LEAST_SAMPLES)


def _doubt(radar: int, stuck: Bool[np.ndarray, "pulse channel"]) -> str:
    pulses, channels = np.flatnonzero(stuck.any(1)), np.flatnonzero(stuck.any(0))
    which = "" if len(channels) == stuck.shape[1] else f", in channel {', '.join(map(str, channels))},"
    return Doubt(
        "weak-channel",
        f"Radar {radar} is stuck{which} in {len(pulses)} of {len(stuck)} pulses, between pulses {pulses[0]} and "
        f"{pulses[-1]}: its samples are one constant, or repeat the pulse before. They are left out.",
    )
