"""From a recording to `Echoes`: whiten, match to the template, and keep the range profiles."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from mrblat.models.signals.echoes import SPLINE_TAPS, Echoes, Sensors, spline_basis
from mrblat.models.signals.geometry import SPEED_OF_LIGHT, facing_vector
from mrblat.models.signals.padding import zeros_with_room
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.bands import band_of
from mrblat.models.signals.reduction.interference import noise_rises, weigh_down
from mrblat.models.signals.reduction.profile_transform import ProfileTransform
from mrblat.models.signals.reduction.stuck_channels import without_stuck_channels
from mrblat.models.signals.sample_file import chunks, radar_samples
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError
from mrblat.models.support.limits import MOST_APERTURE, MOST_ARRAY_BYTES, check_bytes
from mrblat.models.support.threads import in_threads, own_cores
from mrblat.models.support.times import check_pulse_times, read_times, time_doubts

_MOST_NOISE_MISMATCH_DB = 1.0
_MOST_THREADS = 4  # each has working arrays of its own
_MOST_SAMPLES_FOR_THREADS = 2**23  # past that, one radar's noise estimate takes much memory
_ROWS_FOR_SPEED = 128  # of a matrix product


def reduce_recording(recording: Recording) -> Echoes:
    """Reduce a recording to the range profiles that the model observes.

    The samples are whitened and matched to the template. Stuck channels count as missing, and pulses with a burst of
    noise count for less. `fit` does this itself, so call it only to run the model on your own.

    Args:
        recording: the data, with one chirp a pulse and the radars in a plane.

    Returns:
        The echoes in the recording's frame, as NumPy float64 arrays.
    """
    check_arguments(reduce_recording, locals())
    echoes, doubts, _ = reduce_with_doubts(recording)
    warn_of(doubts)
    return echoes


def warn_of(doubts: tuple[str, ...]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, DoubtfulResultWarning, stacklevel=3)


class Reduction(NamedTuple):
    echoes: Echoes
    doubts: tuple[str, ...]
    interfered_pulses: tuple[int, ...]
    """Those that count for less in some radar."""


def reduce_with_doubts(recording: Recording) -> Reduction:
    check_pulse_times(read_times("time", recording.time).seconds)  # a saved recording opens with any
    recording, of_channels = without_stuck_channels(recording)
    reducer, of_noise = Reducer.design(recording)
    echoes = reducer.reduce(recording.iq, recording.time)
    weigh_down(echoes, rises := noise_rises(echoes))
    doubts = (*of_channels, *of_noise, *time_doubts(recording.time))
    return Reduction(echoes, doubts, tuple(np.flatnonzero((rises > 1).any(1)).tolist()))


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
        at_once = _MOST_THREADS if recording.iq.size <= _MOST_SAMPLES_FOR_THREADS else 1
        bands = in_threads(lambda radar: band_of(recording, radar), radars, at_once)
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
        profiles = zeros_with_room((pulses, radars, knots, 2, channels))
        share = np.zeros((pulses, radars, channels))
        slope_mean, slope_covariance = np.zeros((pulses, radars, 2)), np.zeros((pulses, radars, 2, 2))
        steps = sensors.wavenumber * sensors.spacing[:, None]
        transforms = list(map(ProfileTransform.of, self.basis, steps))
        stretches = chunks(pulses, channels * max(samples, knots), least=math.ceil(_ROWS_FOR_SPEED / channels))
        shares = min(len(stretches), own_cores(), _MOST_THREADS)

        def fill(thread: int) -> None:
            for radar, transform in enumerate(transforms):
                whole = np.tile(sensors.spectrum[radar] / channels, (1, channels, 1))
                slopes = (-sensors.wavenumber[radar], 2 * np.pi * sensors.elements[radar])
                of_whole = _weights(whole, *slopes)
                for chunk in stretches[thread::shares]:
                    part, weights = radar_samples(iq, chunk, radar, self.samples[radar]), of_whole
                    if np.isnan(part.view(part.real.dtype).min()):
                        missing = np.isnan(part)
                        part, weights = np.where(missing, 0, part), _weights(~missing * whole, *slopes)
                    scale, share[chunk, radar], slope_mean[chunk, radar], slope_covariance[chunk, radar] = weights
                    transform.apply(part, scale, profiles[chunk, radar])

        in_threads(fill, shares)
        fields: tuple[Any, ...] = (time, sensors, profiles, share, slope_mean, slope_covariance)
        return Echoes(*fields)


def _elements(recording: Recording) -> np.ndarray:
    """d_m/λ (radar, channel)."""
    carrier = recording.frequency.mean(axis=1) if recording.carrier_frequency is None else recording.carrier_frequency
    elements = recording.element_position * carrier[:, None] / SPEED_OF_LIGHT
    if (aperture := np.ptp(elements, axis=1).max()) > MOST_APERTURE:
        raise InputError(
            f"`element_position` spans {aperture:,.0f} wavelengths, and the limit is {MOST_APERTURE}. Give it in m."
        )
    return elements


def _weights(energy: np.ndarray, *slopes: np.ndarray) -> tuple[np.ndarray, ...]:
    """From the recorded share of the echo's `energy` (pulse, channel, sample): the profiles' scale, and its moments."""
    total = energy.shape[1] * energy.sum((1, 2))
    scale = np.where(total > 0, total, np.inf) ** -0.5
    return scale, energy.sum(-1), *_slope_moments(energy, *slopes)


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
