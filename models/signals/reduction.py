"""From a recording to `Echoes`: whiten, match to the template, and keep the range profiles."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from mrblat.models.signals.echoes import SPLINE_TAPS, Echoes, Sensors, phase_ramps, spline_basis
from mrblat.models.signals.geometry import SPEED_OF_LIGHT, facing_vector
from mrblat.models.signals.noise import estimate_noise_variance
from mrblat.models.signals.padding import aligned_zeros
from mrblat.models.signals.recording import Recording
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError
from mrblat.models.support.limits import MOST_APERTURE, MOST_ARRAY_BYTES, check_bytes

SUPPORT_FLOOR = 1e-4  # of the whitened template's peak power; weaker samples are left out
INTERPOLATION_ERROR = 1e-4  # RMS, relative to the profile
_ERROR_IN_NOISE_SDS = 0.03  # the same error, relative to the noise, for the strongest echo
_FINEST_ERROR = 1e-8
_MOST_NOISE_MISMATCH_DB = 1.0
_CHUNK_SAMPLES = 2**20
_CACHED_SAMPLES = 2**16  # so few stay in the processor's cache between two passes
_ROWS_FOR_SPEED = 128  # of a matrix product
_PULSES_TO_ESTIMATE_NOISE, _PULSES_TO_CHECK_NOISE = 256, 8


class _Band(NamedTuple):
    """One radar's usable samples."""

    samples: np.ndarray  # indices into the recording's sample axis
    filter: np.ndarray  # takes iq to the matched, whitened spectrum
    spectrum: np.ndarray
    wavenumber: np.ndarray
    centre_frequency: float
    max_range: float
    spacing: float
    noise_excess: float  # dB by which the data's noise exceeds the stated level


def reduce_recording(recording: Recording) -> Echoes:
    """Reduce `recording` to the statistic that the model observes. The arrays are NumPy float64."""
    echoes, doubts = reduce_with_doubts(recording)
    warn_of(doubts)
    return echoes


def warn_of(doubts: tuple[str, ...]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, DoubtfulResultWarning, stacklevel=3)


def reduce_with_doubts(recording: Recording) -> tuple[Echoes, tuple[str, ...]]:
    reducer, doubts = Reducer.design(recording)
    return reducer.reduce(recording.iq, recording.time), doubts


class Reducer(NamedTuple):
    """The reduction as a fixed linear map, which applies to later pulses of the same radars too."""

    sensors: Sensors
    samples: np.ndarray
    """(radar, used sample): indices into the recording's sample axis. The padding has no weight."""
    basis: np.ndarray
    """(radar, used sample, knot): from `iq` to spline coefficients."""
    width: int
    """The length of that sample axis."""

    @classmethod
    def design(cls, recording: Recording) -> tuple["Reducer", tuple[str, ...]]:
        """For the noise and the strongest echo in `recording`. Also returns any doubts about it."""
        pulses, radars, channels, _ = recording.iq.shape
        elements = _elements(recording)
        bands = [_band(recording, radar) for radar in range(radars)]
        knots = max(int(np.ceil(band.max_range / band.spacing)) for band in bands) + 2 * SPLINE_TAPS
        check_bytes(
            f"The range profiles out to {max(band.max_range for band in bands):.4g} m",
            16 * knots * radars * max(pulses * channels, *(len(band.samples) for band in bands)),
            MOST_ARRAY_BYTES,
            "Set `max_range` to the farthest echo, or fit fewer pulses at a time.",
        )

        width = max(len(band.samples) for band in bands)
        spectrum, wavenumber = np.zeros((2, radars, width))
        basis = np.zeros((radars, width, knots), complex)
        for radar, band in enumerate(bands):
            used = slice(len(band.samples))
            spectrum[radar, used], wavenumber[radar, used] = band.spectrum, band.wavenumber
            basis[radar, used] = band.filter[:, None] * spline_basis(band.wavenumber, band.spacing, knots)
            if recording.min_range is not None:  # the profile fades to nothing before the gate too
                basis[radar, :, : int(recording.min_range[radar] / band.spacing)] = 0
        sensors: tuple[Any, ...] = (
            recording.radar_position,
            facing_vector(recording.boresight),
            elements - elements.mean(axis=1, keepdims=True),
            spectrum,
            wavenumber,
            np.array([4 * np.pi * band.centre_frequency / SPEED_OF_LIGHT for band in bands]),
            2 * np.pi / np.sqrt(12 * np.sum(spectrum * wavenumber**2, axis=1)),
            np.array([band.max_range for band in bands]),
            np.array([band.spacing for band in bands]),
        )
        doubts = tuple(
            Doubt(
                "noise-level",
                f"The noise in radar {radar}'s `iq` is {band.noise_excess:+.1f} dB from its `noise_variance`, so the "
                "uncertainties will be wrong. Correct the field, or leave it out to have it estimated."
                + " Clutter and a second target count as noise too."
                * (band.noise_excess > 0),
            )
            for radar, band in enumerate(bands)
            if abs(band.noise_excess) > _MOST_NOISE_MISMATCH_DB
        )
        samples = np.array([np.resize(band.samples, width) for band in bands])
        return cls(Sensors(*sensors), samples, basis, recording.iq.shape[-1]), doubts

    def reduce(self, iq: Any, time: np.ndarray) -> Echoes:
        """`iq` (pulse, radar, channel, sample) is read a few pulses at a time."""
        (pulses, radars, channels, samples), knots = iq.shape, self.basis.shape[-1]
        sensors: Any = self.sensors
        profiles = aligned_zeros((pulses, radars, knots, 2, channels))
        share = np.zeros((pulses, radars, channels))
        slope_mean, slope_covariance = np.zeros((pulses, radars, 2)), np.zeros((pulses, radars, 2, 2))
        chunks = _chunks(pulses, channels * max(samples, knots), least=math.ceil(_ROWS_FOR_SPEED / channels))
        for radar in range(radars):
            whole = np.tile(sensors.spectrum[radar] / channels, (1, channels, 1))
            slopes = (-sensors.wavenumber[radar], 2 * np.pi * sensors.elements[radar])
            to_profiles = _Mirrored.of(self.basis[radar], sensors.wavenumber[radar] * sensors.spacing[radar])
            for chunk in chunks:
                part, energy = _samples(iq, chunk, radar, self.samples[radar]), whole
                if np.isnan(part.view(float).min()):
                    missing = np.isnan(part)
                    part[missing], energy = 0, ~missing * whole
                share[chunk, radar] = energy.sum(-1)
                slope_mean[chunk, radar], slope_covariance[chunk, radar] = _slope_moments(energy, *slopes)
                scale = np.maximum(channels * energy.sum((1, 2)), 1e-300) ** -0.5
                to_profiles.apply(part, scale, profiles[chunk, radar])
        fields: tuple[Any, ...] = (time, sensors, profiles, share, slope_mean, slope_covariance)
        return Echoes(*fields)


class _Mirrored(NamedTuple):
    """One radar's basis about its middle knot. Mirrored knots share a cosine and a sine, which halves the work."""

    first: int
    middle: int
    end: int
    filter: np.ndarray
    """(sample): the basis at the middle."""
    waves: np.ndarray
    """(2, offset, sample): the cosine and sine of each sample's phase at an offset from there."""

    @classmethod
    def of(cls, basis: np.ndarray, step: np.ndarray) -> "_Mirrored":
        used = np.flatnonzero(basis[0])
        first, middle, end = used[0], used[len(used) // 2], used[-1] + 1
        ramps = phase_ramps(0, step[:, None], middle - first + 1).T
        return cls(first, middle, end, basis[:, middle].copy(), np.stack([ramps.real, ramps.imag]))

    def apply(self, iq: np.ndarray, scale: np.ndarray, profiles: np.ndarray) -> None:
        """Fill `profiles` (pulse, knot, 2, channel) from `iq` (pulse, channel, sample) times each pulse's `scale`."""
        iq *= self.filter * scale[:, None, None]
        parts = np.stack([iq.real, iq.imag], axis=1).reshape(-1, iq.shape[-1])
        products = (self.waves.reshape(-1, iq.shape[-1]) @ parts.T).reshape(2, -1, len(iq), 2, iq.shape[1])
        even, odd = products[0], products[1, :, :, ::-1] * np.array([[-1.0], [1.0]])  # times j
        profiles[:, self.first : self.middle + 1] = (even - odd)[::-1].swapaxes(0, 1)
        profiles[:, self.middle : self.end] = (even + odd)[: self.end - self.middle].swapaxes(0, 1)


def _elements(recording: Recording) -> np.ndarray:
    """d_m/λ (radar, channel)."""
    carrier = recording.frequency.mean(axis=1) if recording.carrier_frequency is None else recording.carrier_frequency
    elements = recording.element_position * carrier[:, None] / SPEED_OF_LIGHT
    if (aperture := np.ptp(elements, axis=1).max()) > MOST_APERTURE:
        raise InputError(
            f"`element_position` spans {aperture:,.0f} wavelengths, and the limit is {MOST_APERTURE}. Give it in m."
        )
    return elements


def _chunks(pulses: int, size_of_pulse: int, least: int = 1) -> list[slice]:
    step = max(1, min(_CHUNK_SAMPLES // size_of_pulse, max(least, _CACHED_SAMPLES // size_of_pulse)))
    return [slice(first, first + step) for first in range(0, pulses, step)]


def _samples(iq: Any, pulses: slice | np.ndarray, radar: int, samples: np.ndarray) -> np.ndarray:
    """Complex128 (pulse, channel, sample). A channel of exact zeros has no noise, so it is missing."""
    iq = iq[pulses, radar]
    if np.array_equal(samples, np.arange(iq.shape[-1])):
        iq = np.array(iq, complex, order="C")
    else:
        iq = np.take(iq, samples, axis=-1).astype(complex, order="C", copy=False)  # indexing would transpose the memory
    suspect = ~(np.abs(iq[..., 0]) > 0)
    rows = iq[suspect]
    iq[suspect] = np.where(((rows == 0) | np.isnan(rows)).all(-1, keepdims=True), np.nan, rows)
    return iq


def _band(recording: Recording, radar: int) -> _Band:
    pulses, _, channels, count = recording.iq.shape
    template = np.ones(count) if recording.template is None else recording.template[radar]
    template = template / np.abs(template).max()
    samples = np.flatnonzero(np.abs(template) > SUPPORT_FLOOR**2)
    frequency, template = recording.frequency[radar, samples], template[samples]
    max_range = unambiguous_range(frequency)
    if recording.max_range is not None:
        if recording.max_range[radar] > 1.001 * max_range:
            raise InputError(
                f"`max_range` is {recording.max_range[radar]:g} m for radar {radar}, but its frequency steps "
                f"tell ranges apart only out to {max_range:.4g} m. Lower it, or leave it out."
            )
        max_range = recording.max_range[radar]
    min_range = 0.0 if recording.min_range is None else recording.min_range[radar]
    if min_range >= max_range:
        raise InputError(f"`min_range` is past radar {radar}'s unambiguous range of {max_range:.4g} m. Lower it.")

    chunks = _chunks(pulses, channels * count)
    largest = np.concatenate([_largest_parts(_samples(recording.iq, chunk, radar, samples)) for chunk in chunks])
    noise_sd, excess = _noise_sd(recording, radar, samples, template, (min_range, max_range), largest)
    whitened = template * (noise_sd.min() / noise_sd)
    kept = np.abs(whitened) ** 2 >= SUPPORT_FLOOR * np.abs(whitened).max() ** 2
    samples, frequency, noise_sd = samples[kept], frequency[kept], noise_sd[kept]
    if np.ptp(frequency) == 0:
        raise InputError(
            f"`template` and `noise_variance` leave radar {radar} one usable frequency, which gives no range. "
            "Check both."
        )
    whitened = whitened[kept] / np.linalg.norm(whitened[kept])
    spectrum = np.abs(whitened) ** 2
    centre = float(spectrum @ frequency)
    wavenumber = 4 * np.pi * (frequency - centre) / SPEED_OF_LIGHT

    strongest = max(_energies(_samples(recording.iq, chunk, radar, samples), noise_sd).max() for chunk in chunks)
    tolerance = np.clip(_ERROR_IN_NOISE_SDS / np.sqrt(1 + strongest), _FINEST_ERROR, INTERPOLATION_ERROR)
    spacing = _knot_spacing(spectrum, wavenumber, tolerance)
    return _Band(samples, whitened.conj() / noise_sd, spectrum, wavenumber, centre, max_range, spacing, excess)


def _largest_parts(iq: np.ndarray) -> np.ndarray:
    """Each pulse's largest real or imaginary part in size, which is far cheaper than a modulus. 0 if it has none."""
    parts = iq.view(float).reshape(len(iq), -1)
    largest = np.maximum(parts.max(1), -parts.min(1))
    return _largest_parts(np.where(np.isnan(iq), 0, iq)) if np.isnan(largest).any() else largest


def _energies(iq: np.ndarray, noise_sd: np.ndarray) -> np.ndarray:
    """Of each pulse, in units of the noise."""
    parts = (iq.view(float) * np.repeat(1 / noise_sd, 2)).reshape(len(iq), -1)
    energies = np.vecdot(parts, parts)
    return _energies(np.where(np.isnan(iq), 0, iq), noise_sd) if np.isnan(energies).any() else energies


def unambiguous_range(frequency: np.ndarray) -> float:
    """c/2Δf. Irregular samples have no exact alias, so their Δf counts as a quarter of the mean at least."""
    steps = np.diff(np.unique(frequency))
    if not len(steps):
        raise InputError("`template` leaves one usable frequency, which gives no range. Check its values.")
    return SPEED_OF_LIGHT / (2 * max(steps.min(), steps.mean() / 4))


def _noise_sd(
    recording: Recording,
    radar: int,
    samples: np.ndarray,
    template: np.ndarray,
    gate: tuple[float, float],
    largest: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The stated noise sd of each sample, or else an estimate; and the estimate over it, in dB."""
    stated = None if recording.noise_variance is None else np.sqrt(recording.noise_variance[radar, samples])
    recorded = np.flatnonzero(largest > 0)
    if not len(recorded):
        return np.ones(len(samples)) if stated is None else stated, 0.0

    wanted = _PULSES_TO_ESTIMATE_NOISE if stated is None else _PULSES_TO_CHECK_NOISE
    wanted = min(wanted, max(1, 4 * _CHUNK_SAMPLES // (recording.iq.shape[2] * len(samples))))
    pulses = recorded[:: -(-len(recorded) // wanted)]
    scale, frequency = largest[pulses].max(), recording.frequency[radar, samples]
    variance = estimate_noise_variance(
        _samples(recording.iq, pulses, radar, samples) / scale,
        template,
        4 * np.pi * (frequency - frequency.mean()) / SPEED_OF_LIGHT,
        gate,
    )
    if stated is None:
        if variance is None:
            raise InputError(
                f"Radar {radar} has too few samples in a channel to estimate its noise. Add `noise_variance`."
            )
        return np.sqrt(variance) * scale, 0.0
    if variance is None:
        return stated, 0.0
    excess = float(20 * np.median(np.log10(np.sqrt(variance) * scale / stated)))
    # A few samples cannot show a small mismatch.
    return stated, excess if abs(excess) > 30 / np.sqrt(len(pulses) * recording.iq.shape[2] * len(samples)) else 0.0


def _knot_spacing(spectrum: np.ndarray, wavenumber: np.ndarray, tolerance: float) -> float:
    """The widest spacing at which the spline's images stay below `tolerance`, in RMS."""
    spacing = np.pi / np.abs(wavenumber).max()
    while True:
        cycles = np.abs(wavenumber) * spacing / (2 * np.pi)
        images = sum((cycles / (cycles + shift)) ** (2 * SPLINE_TAPS) for shift in (-2, -1, 1, 2))
        if spectrum @ images <= tolerance**2:
            return float(spacing)
        spacing *= 0.97


def _slope_moments(
    energy: np.ndarray, range_slope: np.ndarray, sine_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of the two phase slopes under weights `energy` (pulse, channel, sample)."""
    weight = energy / np.maximum(energy.sum((1, 2), keepdims=True), 1e-300)
    by_sample, by_channel = weight.sum(1), weight.sum(2)
    mean = np.stack([by_sample @ range_slope, by_channel @ sine_slope], axis=-1)
    cross = (weight @ range_slope) @ sine_slope
    second = np.array([[by_sample @ range_slope**2, cross], [cross, by_channel @ sine_slope**2]])
    return mean, np.moveaxis(second, -1, 0) - mean[:, :, None] * mean[:, None, :]
