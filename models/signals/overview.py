"""A first look at one radar's samples, by a plain beamformer: no noise model, no prior and no track."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.bands import unambiguous_range
from mrblat.models.support.errors import InputError

MOST_PULSES = 300
BEARINGS_DEG = np.linspace(-90, 90, 721)
_UPS = np.sin(np.deg2rad(np.linspace(-80, 80, 161)))
_MOST_RATES = 512
_CLEARLY_ALIASED = 1.1  # the beam's power over that of the slowest rate, which a free elevation keeps high
_MOST_SAMPLES = 2**23  # held at once
_MOST_RANGES = 4096
_RANGES_IN_CELL = 4
_LEAKAGE_CELLS = 3  # the transmitter's own signal lies there, and is seldom the echo of interest


class Doppler(NamedTuple):
    rates: np.ndarray
    """In m/s away from the radar, over one period of the ambiguity."""
    period: float
    power: np.ndarray
    """(rate, range) in the middle pulse, summed over channels."""
    peak_rate: np.ndarray
    """(pulse), among `rates`."""


class Overview(NamedTuple):
    time: np.ndarray
    ranges: np.ndarray
    range_power: np.ndarray
    """(pulse, range), summed over channels, at each range's strongest rate."""
    bearing_power: np.ndarray
    """(pulse, bearing), at each pulse's strongest range."""
    peak_range: np.ndarray
    peak_bearing: np.ndarray
    """In degrees clockwise from boresight. NaN where the channels give none."""
    peak_elevation: np.ndarray
    """In degrees above boresight. NaN unless the array is planar."""
    is_clear: np.ndarray
    """The peak is stronger than noise would be."""
    cell: float
    farthest: float
    """The end of the gate, which `ranges` may stop short of."""
    missing_share: float
    doppler: Doppler | None
    """None without several chirps."""


def evenly(indices: np.ndarray, most: int) -> np.ndarray:
    return indices if len(indices) <= most else indices[np.linspace(0, len(indices) - 1, most).round().astype(int)]


def overview(recording: Recording, radar: int, remove_background: bool = False) -> Overview | None:
    """Of evenly spaced pulses. None if the radar recorded nothing in those."""
    template = np.ones(recording.iq.shape[-1]) if recording.template is None else recording.template[radar]
    used = np.flatnonzero(abs(template) > 1e-2 * abs(template).max())
    time, iq = _recorded_pulses(recording, radar, used)
    if not len(time):
        return None
    is_missing = np.isnan(iq)
    iq[is_missing] = 0
    if remove_background:
        axis = int(iq.shape[1] > 2)  # what stands still within a pulse goes, even if it drifts between pulses
        if iq.shape[axis] < 3:
            raise InputError("The recording is too short to be its own background. Leave out --remove-background.")
        mean = iq.sum(axis, keepdims=True) / np.maximum((~is_missing).sum(axis, keepdims=True), 1)
        iq = np.where(is_missing, 0, iq - mean)
    frequency = recording.frequency[radar, used]
    farthest = unambiguous_range(frequency)
    farthest = farthest if recording.max_range is None else min(farthest, recording.max_range[radar])
    nearest = 0 if recording.min_range is None else recording.min_range[radar]
    if nearest >= farthest:
        raise InputError(f"The gate begins past radar {radar}'s unambiguous range of {farthest:.4g} m. Lower it.")
    cell = SPEED_OF_LIGHT / (2 * np.ptp(frequency))
    step = cell / _RANGES_IN_CELL if farthest - nearest < _MOST_RANGES * cell / _RANGES_IN_CELL else cell / 1.5
    ranges = nearest + step * np.arange(np.clip((farthest - nearest) // step, 3, _MOST_RANGES))

    iq *= _taper(frequency) * template[used].conj() / abs(template).max()
    wavenumber = 4 * np.pi * (frequency - frequency.mean()) / SPEED_OF_LIGHT
    rig, per_metre = Rig.of(recording), 4 * np.pi * frequency.mean() / SPEED_OF_LIGHT
    chirp_time, channels = rig.chirp_time[radar], iq.shape[2]
    rates, period = _rates(per_metre * chirp_time)
    filters = np.exp(1j * per_metre * np.outer(rates, chirp_time)) * _taper(chirp_time)
    range_power, best_rate, floor, middle = _search(iq, filters, wavenumber, ranges)
    # In noise the power is Gamma(channels), and exceeds this once in 1,000 pulses.
    chance = gammainccinv(channels, 1e-3 / middle.size) / gammainccinv(channels, 0.5)
    peak_range, nearest_cell, is_clear = _peaks(range_power, ranges, cell, chance * floor)
    best = best_rate[np.arange(len(iq)), nearest_cell]

    snapshots = np.einsum("pkcs,ps->pkc", iq, np.exp(1j * np.outer(peak_range, wavenumber)))
    snapshots = np.einsum("pkc,pk->pc", snapshots, filters[best])
    turns, aliases = per_metre * rig.channel_time[radar], [rates[best]]
    if period and np.ptp(turns):  # only the right alias lines the transmitters up into one beam
        aliases += [rates[best] - side * np.copysign(period, rates[best]) for side in (1, -1)]
    beams = [_beams(snapshots * np.exp(1j * np.outer(rate, turns)), rig.elements[radar]) for rate in aliases]
    heights = np.array([power.max(1) / (_CLEARLY_ALIASED if alias else 1) for alias, (power, _) in enumerate(beams)])
    bearing_power, up = (np.array(parts)[heights.argmax(0), np.arange(len(iq))] for parts in zip(*beams, strict=True))
    has_bearing = np.ptp(bearing_power, axis=1) > 1e-6 * bearing_power.max(1)
    peak_bearing = np.where(has_bearing, BEARINGS_DEG[bearing_power.argmax(1)], np.nan)
    peaks = (peak_range, peak_bearing, np.rad2deg(np.arcsin(up)), is_clear)
    doppler = Doppler(rates, period, middle, rates[best]) if period else None
    return Overview(time, ranges, range_power, bearing_power, *peaks, cell, farthest, float(is_missing.mean()), doppler)


def _taper(places: np.ndarray) -> np.ndarray:
    return 0.54 - 0.46 * np.cos(2 * np.pi * (places - places.min()) / (np.ptp(places) or 1))


def _rates(phases: np.ndarray) -> tuple[np.ndarray, float]:
    """Range rates that cover their period, and that period or else 0. `phases` are the chirps' at 1 m/s."""
    if len(phases) == 1:
        return np.zeros(1), 0.0
    period = 2 * np.pi / np.median(np.diff(phases))
    count = 2 * round(np.clip(np.ptp(phases) * period / (2 * np.pi), 32, max(_MOST_RATES, len(phases)) / 2))
    return period * (np.arange(count) / count - 0.5), float(period)


def _search(iq: np.ndarray, filters: np.ndarray, wavenumber: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each pulse's strongest power and its rate's index at each range, its median power, and the middle pulse's map."""
    pulses, _, channels, samples = iq.shape
    widest = max(samples, len(filters) * channels)
    pieces = np.array_split(ranges, 1 + len(ranges) * widest // 2**21)

    @functools.lru_cache(1)
    def waves(piece: int) -> np.ndarray:
        return np.exp(1j * np.outer(wavenumber, pieces[piece])).astype(np.complex64)

    found = []
    for block in np.array_split(np.arange(pulses), min(pulses, 1 + pulses * len(filters) * len(ranges) // 2**21)):
        rows = (filters @ iq[block].reshape(len(block), -1, channels * samples)).astype(np.complex64)
        rows = rows.reshape(len(block), len(filters), channels, samples)
        parts = [[np.sum(abs(own @ wave) ** 2, axis=1) for own in rows] for wave in map(waves, range(len(pieces)))]
        power = np.concatenate(parts, axis=-1).astype(float)
        found.append((power.max(1), power.argmax(1), np.median(power, axis=(1, 2)), power[block == pulses // 2]))
    *by_pulse, middle = map(np.concatenate, zip(*found, strict=True))
    return *by_pulse, middle[0]


def _beams(snapshots: np.ndarray, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The power (pulse, bearing) at each bearing's best elevation, and the sine of the peak's, or NaN."""
    is_planar = np.linalg.matrix_rank(elements - elements[0], tol=1e-3) == 2
    rights, ups = np.sin(np.deg2rad(BEARINGS_DEG)), _UPS if is_planar else np.zeros(1)
    across = np.exp(-2j * np.pi * np.outer(elements[:, 0], rights))
    power, heights = np.zeros((len(snapshots), len(rights))), []
    for up in ups:
        row = abs(snapshots * np.exp(-2j * np.pi * elements[:, 1] * up) @ across) ** 2 * (rights**2 + up**2 <= 1)
        power = np.maximum(power, row)
        heights.append(row.max(1))
    return power, ups[np.argmax(heights, axis=0)] if is_planar else np.full(len(snapshots), np.nan)


def _recorded_pulses(recording: Recording, radar: int, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times, and (pulse, chirp, channel, sample). Where radars take turns, a radar's next pulse stands in for a gap."""
    pulses, radars, *rows, _ = recording.iq.shape
    found: dict[int, np.ndarray] = {}
    for first in evenly(
        np.arange(pulses), int(np.clip(_MOST_SAMPLES // (math.prod(rows) * len(used)), 3, MOST_PULSES))
    ):
        for pulse in range(first, min(first + radars, pulses)):
            if np.nan_to_num(samples := recording.iq[pulse, radar][..., used]).any():
                found[pulse] = samples.reshape(-1, *samples.shape[-2:])
                break
    iq = np.array(list(found.values()), complex)
    return recording.time[list(found)], iq / np.nanmax(abs(iq), initial=1e-300)


def _peaks(power: np.ndarray, ranges: np.ndarray, cell: float, threshold: np.ndarray) -> tuple[np.ndarray, ...]:
    """The range of each pulse's strongest local maximum, between grid points, its index, and whether it is clear."""
    inner = power[:, 1:-1]
    is_peak = (inner >= power[:, :-2]) & (inner >= power[:, 2:])
    if ranges[0] == 0 and ranges[-1] > 4 * _LEAKAGE_CELLS * cell:  # it wraps round to the far end too
        is_peak &= (ranges[1:-1] > _LEAKAGE_CELLS * cell) & (ranges[1:-1] < ranges[-1] - _LEAKAGE_CELLS * cell)
    best = np.where(is_peak, inner, 0).argmax(1) + 1
    before, at, after = (np.log(power[np.arange(len(power)), best + shift] + 1e-300) for shift in (-1, 0, 1))
    shift = np.clip((after - before) / (2 * np.maximum(2 * at - before - after, 1e-12)), -0.5, 0.5)
    return ranges[best] + shift * (ranges[1] - ranges[0]), best, is_peak.any(1) & (np.exp(at) > threshold)
