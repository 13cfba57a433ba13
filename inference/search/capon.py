"""The baseline's measurements, (28) to (30): the median of the channels' peak ranges, and Capon's bearing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mrblat.models.signals.beams import steering_grid
from mrblat.models.signals.echoes import SPLINE_TAPS, Echoes, spline_weights
from mrblat.models.signals.geometry import to_global
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.programs.program import program

CAPON_CELLS, CAPON_LOADING = 1.0, 0.1
_OVERSAMPLING = 8  # range samples for each spline knot
_WEIGHTS = spline_weights(np.arange(_OVERSAMPLING) / _OVERSAMPLING)
_BEAMS_PER_BEAMWIDTH = 128
_MOST_ENTRIES = 2**21  # of a chunk's (pulse, channel, beam)


@in_float64
def measure_positions(echoes: Echoes, cells: float = CAPON_CELLS, loading: float = CAPON_LOADING) -> np.ndarray:
    """(pulse, radar, 2) in the global frame. NaN where a radar has no aperture for a bearing."""
    sensors, (pulses, radars) = jax.device_get(echoes.sensors), echoes.present.shape
    measured, profiles = np.full((pulses, radars, 2), np.nan), np.asarray(echoes.profiles)
    for radar in range(radars):
        sines, steering = steering_grid(sensors.elements[radar], _BEAMS_PER_BEAMWIDTH)
        step, knots = (
            sensors.spacing[radar] / _OVERSAMPLING,
            int(np.ceil(sensors.max_range[radar] / sensors.spacing[radar])),
        )
        peaks = _channel_peaks(echoes.profiles, radar, knots)
        recorded = np.flatnonzero(echoes.slope_covariance[:, radar, 1, 1] > 1e-9)
        for chunk in np.array_split(recorded, 1 + len(recorded) * steering.size // _MOST_ENTRIES)[: len(recorded)]:
            channels = np.asarray(echoes.channel_share)[chunk, radar] > 0
            median = _median(peaks[chunk], channels)
            reach = max(cells * sensors.resolution[radar] / step, 1)
            snapshots = _snapshots(profiles[:, radar], chunk, median, reach, knots)
            sine = sines[_capon_beams(snapshots, channels, steering, loading)]
            right, ahead = median * step * [sine, np.sqrt(1 - sine**2)]
            measured[chunk, radar] = to_global(right, ahead, sensors.position[radar], sensors.facing[radar])
    return measured


def _channel_peaks(profiles: Any, radar: int, knots: int) -> Int[np.ndarray, "pulse channel"]:
    """The range sample at which each channel's profile is largest. Single precision is enough to find it."""
    # The row first: to follow the sample along every row would double the work.
    rows = np.asarray(_row_peaks(profiles, radar, knots)).argmax(-1)
    pulses, channels = np.indices(rows.shape)
    taps = np.asarray(profiles)[pulses, radar, rows + np.arange(SPLINE_TAPS)[:, None, None], :, channels]
    return np.asarray(_largest_in_row(np.moveaxis(taps, -1, 0).astype(np.float32), rows.astype(np.int32), knots)[1])


@program
def _row_peaks(profiles: Array, radar: int, knots: int) -> Float[Array, "pulse channel row"]:
    def peaks(pulse: Array) -> Array:
        profile = pulse[radar].astype(jnp.float32).transpose(1, 2, 0)
        rows = profile.shape[-1] - SPLINE_TAPS + 1
        taps = [[part[:, tap : tap + rows] for tap in range(SPLINE_TAPS)] for part in profile]
        return _largest_in_row(taps, jnp.arange(rows, dtype=jnp.int32), knots)[0]

    return jax.lax.map(peaks, profiles)


@program
def _largest_in_row(taps: Any, rows: Array, knots: int) -> tuple[Array, Array]:
    """The largest power from one knot to the next, and its range sample. `taps` is (2, tap, ...)."""
    best, index = jnp.full(taps[0][0].shape, -1, jnp.float32), jnp.zeros(taps[0][0].shape, jnp.int32)
    for fraction, weights in enumerate(_WEIGHTS.astype(np.float32)):
        real, imaginary = (sum(w * part[tap] for tap, w in enumerate(weights)) for part in taps)
        sample = _OVERSAMPLING * rows + fraction
        power = jnp.where((sample > 0) & (sample < _OVERSAMPLING * knots), real**2 + imaginary**2, -1)
        best, index = jnp.maximum(best, power), jnp.where(power > best, sample, index)
    return best, index


def _median(values: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Of each row. NumPy's `nanmedian` is slow for short ones."""
    ordered, count = np.sort(np.where(is_used, values, np.nan), axis=1), is_used.sum(1, keepdims=True)
    return np.take_along_axis(ordered, np.c_[count - 1, count] // 2, axis=1).mean(1)


def _snapshots(
    profiles: np.ndarray, pulses: np.ndarray, centre: np.ndarray, reach: float, knots: int
) -> Float[np.ndarray, "pulse snapshot channel"]:
    """The range samples within `reach` of `centre`, and zeros in place of the others."""
    count = int(2 * reach) // _OVERSAMPLING + 2
    rows = np.floor((centre[:, None] - reach) / _OVERSAMPLING).astype(int) + np.arange(count)
    taps = profiles[pulses[:, None, None], np.clip(rows, 0, knots - 1)[..., None] + np.arange(SPLINE_TAPS)]
    values = (_WEIGHTS @ taps.reshape(*taps.shape[:3], -1)).reshape(len(pulses), -1, *taps.shape[3:])
    samples = _OVERSAMPLING * rows[:, :1] + np.arange(count * _OVERSAMPLING)
    is_used = (abs(samples - centre[:, None]) <= reach) & (samples > 0) & (samples < _OVERSAMPLING * knots)
    return (values[:, :, 0] + 1j * values[:, :, 1]) * is_used[..., None]


def _capon_beams(snapshots: np.ndarray, channels: np.ndarray, steering: np.ndarray, loading: float) -> np.ndarray:
    """For each pulse, the beam that maximises 1/(aᴴR⁻¹a) over its recorded `channels`."""
    covariance = snapshots.mT @ snapshots.conj()
    level = np.einsum("pmm->p", covariance).real / channels.sum(1) + 1e-300
    inverse = np.linalg.inv(covariance / level[:, None, None] + loading * np.eye(len(steering))) * channels[:, None]
    if len(steering) > 16:
        return np.einsum("mb,pmb->pb", steering.conj(), inverse @ steering).real.argmin(1)
    # For a small array, all pairs of channels fit in one real matrix product. The diagonal adds the same to every beam.
    first, second = np.triu_indices(len(steering), 1)
    pairs, entries = steering[first].conj() * steering[second], inverse[:, first, second]
    return (np.c_[entries.real, -entries.imag] @ np.r_[pairs.real, pairs.imag]).argmin(1)
