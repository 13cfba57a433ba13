"""What the reduction keeps of one radar: its usable samples, their noise, and how fine its profiles must be."""

import bisect
from typing import Any, NamedTuple

import numpy as np

from mrblat.models.signals.echoes import SPLINE_TAPS
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.noise import estimate_noise_variance
from mrblat.models.signals.sample_file import MOST_CHUNK_SAMPLES, chunks, radar_samples
from mrblat.models.support.errors import InputError

SUPPORT_FLOOR = 1e-4  # of the whitened template's peak power; weaker samples are left out
INTERPOLATION_ERROR = 1e-4  # RMS, relative to the profile
_ERROR_IN_NOISE_SDS = 0.03  # the same error, relative to the noise, for the strongest echo
_FINEST_ERROR = 1e-8
_SPACING_FACTORS = np.full(200, 0.97)  # far more than the finest error needs
_PULSES_TO_ESTIMATE_NOISE, _PULSES_TO_CHECK_NOISE = 256, 8


class Band(NamedTuple):
    """One radar's usable samples."""

    samples: np.ndarray  # indices into the recording's sample axis
    filter: np.ndarray  # takes iq to the matched, whitened spectrum
    spectrum: np.ndarray
    wavenumber: np.ndarray
    centre_frequency: float
    max_range: float
    spacing: float
    noise_excess: float  # dB by which the data's noise exceeds the stated level


def band_of(recording: Recording, radar: int) -> Band:
    template = np.ones(recording.iq.shape[-1]) if recording.template is None else recording.template[radar]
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

    noise_sd, excess = _noise_sd(recording, radar, samples, template, (min_range, max_range))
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

    with np.errstate(over="ignore"):
        strongest = _strongest_energy(recording.iq, radar, samples, noise_sd)
    if strongest > 1e30:
        raise InputError(
            f"Radar {radar}'s `iq` is over 300 dB above its noise. Give `noise_variance` on the scale of `iq`, or "
            "leave it out, and mark wild samples with NaN."
        )
    tolerance = np.clip(_ERROR_IN_NOISE_SDS / np.sqrt(1 + strongest), _FINEST_ERROR, INTERPOLATION_ERROR)
    spacing = _knot_spacing(spectrum, wavenumber, tolerance)
    return Band(samples, whitened.conj() / noise_sd, spectrum, wavenumber, centre, max_range, spacing, excess)


def _chunks_of(iq: Any) -> list[slice]:
    return chunks(len(iq), iq.shape[2] * iq.shape[3])


def _recorded_pulses(iq: Any, radar: int, samples: np.ndarray) -> np.ndarray:
    def has_data(part: np.ndarray) -> np.ndarray:
        by_first_sample = (np.abs(part[..., 0]) > 0).any(1)
        return by_first_sample if by_first_sample.all() else (np.abs(part) > 0).any((1, 2))

    return np.flatnonzero(
        np.concatenate([has_data(radar_samples(iq, part, radar, samples)) for part in _chunks_of(iq)])
    )


def _strongest_energy(iq: Any, radar: int, samples: np.ndarray, noise_sd: np.ndarray) -> float:
    """Of any pulse, in units of the noise."""
    weight = np.repeat(1 / noise_sd, 2)

    def strongest(part: np.ndarray) -> float:
        white = (part.view(part.real.dtype) * weight).reshape(len(part), -1)
        energy = np.vecdot(white, white).max()
        return strongest(np.where(np.isnan(part), 0, part)) if np.isnan(energy) else energy

    return max(strongest(radar_samples(iq, chunk, radar, samples)) for chunk in _chunks_of(iq))


def unambiguous_range(frequency: np.ndarray) -> float:
    """c/2Δf. Irregular samples have no exact alias, so their Δf counts as a quarter of the mean at least."""
    steps = np.diff(np.unique(frequency))
    if not len(steps):
        raise InputError("`template` leaves one usable frequency, which gives no range. Check its values.")
    return SPEED_OF_LIGHT / (2 * max(steps.min(), steps.mean() / 4))


def _noise_sd(
    recording: Recording, radar: int, samples: np.ndarray, template: np.ndarray, gate: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """The stated noise sd of each sample, or else an estimate; and the estimate over it, in dB."""
    stated = None if recording.noise_variance is None else np.sqrt(recording.noise_variance[radar, samples])
    recorded = _recorded_pulses(recording.iq, radar, samples)
    if not len(recorded):
        return np.ones(len(samples)) if stated is None else stated, 0.0

    wanted = _PULSES_TO_ESTIMATE_NOISE if stated is None else _PULSES_TO_CHECK_NOISE
    wanted = min(wanted, max(1, 4 * MOST_CHUNK_SAMPLES // (recording.iq.shape[2] * len(samples))))
    pulses = recorded[:: -(-len(recorded) // wanted)]
    chosen = radar_samples(recording.iq, pulses, radar, samples).astype(complex, copy=False)
    scale, frequency = (
        max(np.nanmax(chosen.view(float)), -np.nanmin(chosen.view(float))),
        recording.frequency[radar, samples],
    )
    variance = estimate_noise_variance(
        (chosen.view(float) / scale).view(complex),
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

    def is_fine_enough(spacing: float) -> bool:
        cycles = np.abs(wavenumber) * spacing / (2 * np.pi)
        images = (cycles / np.abs(cycles + np.array([[-2], [-1], [1], [2]]))) ** (2 * SPLINE_TAPS)
        return spectrum @ images.sum(0) <= tolerance**2

    spacings = np.cumprod(np.r_[np.pi / np.abs(wavenumber).max(), _SPACING_FACTORS])
    return float(spacings[bisect.bisect_left(spacings, True, key=is_fine_enough)])
