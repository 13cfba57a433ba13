"""A first look at one radar's samples, by a plain beamformer: no noise model, no prior and no track."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.bands import unambiguous_range
from mrblat.models.support.errors import InputError

MOST_PULSES = 300
BEARINGS_DEG = np.linspace(-90, 90, 721)
_MOST_SAMPLES = 2**23  # held at once
_MOST_RANGES = 4096
_RANGES_IN_CELL = 4
_LEAKAGE_CELLS = 3  # the transmitter's own signal lies there, and is seldom the echo of interest


class Overview(NamedTuple):
    time: np.ndarray
    ranges: np.ndarray
    range_power: np.ndarray
    """(pulse, range), summed over channels."""
    bearing_power: np.ndarray
    """(pulse, bearing), at each pulse's strongest range."""
    peak_range: np.ndarray
    peak_bearing: np.ndarray
    """In degrees clockwise from boresight. NaN where the channels give none."""
    is_clear: np.ndarray
    """The peak is stronger than noise would be."""
    cell: float
    farthest: float
    """The end of the gate, which `ranges` may stop short of."""
    missing_share: float


def evenly(indices: np.ndarray, most: int) -> np.ndarray:
    return indices if len(indices) <= most else indices[np.linspace(0, len(indices) - 1, most).round().astype(int)]


def overview(recording: Recording, radar: int, remove_background: bool = False) -> Overview | None:
    """Of evenly spaced pulses. None if the radar recorded nothing in those."""
    template = np.ones(recording.iq.shape[3]) if recording.template is None else recording.template[radar]
    used = np.flatnonzero(abs(template) > 1e-2 * abs(template).max())
    time, iq = _recorded_pulses(recording, radar, used)
    if not len(time):
        return None
    is_missing = np.isnan(iq)
    iq[is_missing] = 0
    if remove_background:
        if len(time) < 3:
            raise InputError("The recording is too short to be its own background.")
        iq = np.where(is_missing, 0, iq - iq.sum(0) / np.maximum((~is_missing).sum(0), 1))
    frequency = recording.frequency[radar, used]
    farthest = unambiguous_range(frequency)
    farthest = farthest if recording.max_range is None else min(farthest, recording.max_range[radar])
    nearest = 0 if recording.min_range is None else recording.min_range[radar]
    if nearest >= farthest:
        raise InputError(f"The gate begins past radar {radar}'s unambiguous range of {farthest:.4g} m. Lower it.")
    cell = SPEED_OF_LIGHT / (2 * np.ptp(frequency))
    step = cell / _RANGES_IN_CELL if farthest - nearest < _MOST_RANGES * cell / _RANGES_IN_CELL else cell / 1.5
    ranges = nearest + step * np.arange(np.clip((farthest - nearest) // step, 3, _MOST_RANGES))

    taper = 0.54 - 0.46 * np.cos(2 * np.pi * (frequency - frequency.min()) / np.ptp(frequency))
    iq *= taper * template[used].conj() / abs(template).max()
    wavenumber = 4 * np.pi * (frequency - frequency.mean()) / SPEED_OF_LIGHT
    pieces = np.array_split(ranges, 1 + len(ranges) * max(len(used), iq[..., 0].size) // 2**21)
    rows = iq.reshape(-1, len(used))
    powers = (abs(rows @ np.exp(1j * np.outer(wavenumber, piece))) ** 2 for piece in pieces)
    range_power = np.concatenate([power.reshape(*iq.shape[:2], -1).sum(1) for power in powers], axis=1)
    peak_range, is_clear = _peaks(range_power, ranges, cell, iq.shape[1])

    carrier = recording.carrier_frequency
    carrier = recording.frequency[radar].mean() if carrier is None else carrier[radar]
    elements = recording.element_position[radar] * carrier / SPEED_OF_LIGHT
    snapshots = np.einsum("pcs,ps->pc", iq, np.exp(1j * np.outer(peak_range, wavenumber)))
    bearing_power = abs(snapshots @ np.exp(-2j * np.pi * np.outer(elements, np.sin(np.deg2rad(BEARINGS_DEG))))) ** 2
    has_bearing = np.ptp(bearing_power, axis=1) > 1e-6 * bearing_power.max(1)
    peak_bearing = np.where(has_bearing, BEARINGS_DEG[bearing_power.argmax(1)], np.nan)
    peaks = (peak_range, peak_bearing, is_clear)
    return Overview(time, ranges, range_power, bearing_power, *peaks, cell, farthest, float(is_missing.mean()))


def _recorded_pulses(recording: Recording, radar: int, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where radars take turns, each one's next recorded pulse stands in for one that it lacks."""
    pulses, radars, channels, _ = recording.iq.shape
    found: dict[int, np.ndarray] = {}
    for first in evenly(np.arange(pulses), int(np.clip(_MOST_SAMPLES // (channels * len(used)), 3, MOST_PULSES))):
        for pulse in range(first, min(first + radars, pulses)):
            if np.nan_to_num(samples := recording.iq[pulse, radar][:, used]).any():
                found[pulse] = samples
                break
    iq = np.array(list(found.values()), complex)
    return recording.time[list(found)], iq / np.nanmax(abs(iq), initial=1e-300)


def _peaks(power: np.ndarray, ranges: np.ndarray, cell: float, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The range of each pulse's strongest local maximum, between grid points, and whether it stands out."""
    inner = power[:, 1:-1]
    is_peak = (inner >= power[:, :-2]) & (inner >= power[:, 2:])
    if ranges[0] == 0 and ranges[-1] > 4 * _LEAKAGE_CELLS * cell:  # it wraps round to the far end too
        is_peak &= (ranges[1:-1] > _LEAKAGE_CELLS * cell) & (ranges[1:-1] < ranges[-1] - _LEAKAGE_CELLS * cell)
    best = np.where(is_peak, inner, 0).argmax(1) + 1
    before, at, after = (np.log(power[np.arange(len(power)), best + shift] + 1e-300) for shift in (-1, 0, 1))
    shift = np.clip((after - before) / (2 * np.maximum(2 * at - before - after, 1e-12)), -0.5, 0.5)
    # In noise the power is Gamma(channels), and exceeds this once in 1,000 pulses.
    chance = gammainccinv(channels, 1e-3 / len(ranges)) / gammainccinv(channels, 0.5)
    return ranges[best] + shift * (ranges[1] - ranges[0]), is_peak.any(1) & (
        np.exp(at) > chance * np.median(power, axis=1)
    )
