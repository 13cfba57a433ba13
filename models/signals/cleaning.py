"""What measured data need before a fit: no static background, matched channels, and a range gate."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from mrblat.models.signals.geometry import SPEED_OF_LIGHT, facing_vector, range_and_sine
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.sample_file import gather, pulse_blocks
from mrblat.models.support.arguments import check_arguments, checked_point, numbers
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError

_MOST_RANGE_BIAS = 4.0  # range cells
_LEAST_REFLECTOR_SHARE = 0.8  # of the energy at the reflector's range that one fixed pattern over channels explains
_LEAST_REFLECTOR_CONTRAST = 10.0  # over the median of the ranges around it
_MOST_CALIBRATION_SAMPLES = 2**22


def gate_range(recording: Recording, near: ArrayLike, far: ArrayLike) -> Recording:
    """`recording` with its echoes ignored outside `near` to `far`. The samples stay as they are.

    Each is in m, as one value or one for each radar.
    """
    check_arguments(gate_range, locals())
    return replace(recording, min_range=numbers("near", near), max_range=numbers("far", far))


def remove_background(recording: Recording, background: Recording | None = None) -> Recording:
    """`recording` less the mean over pulses of `background`, a recording of the empty scene, or else less its own.

    Its own mean also holds a target that hovers to within a fraction of a wavelength.
    """
    check_arguments(remove_background, locals())
    source = recording if background is None else background
    _check_same_radars(recording, source, "background")
    total, count = np.zeros(source.iq.shape[1:], complex), np.zeros(source.iq.shape[1:])
    for block in pulse_blocks(source.iq.shape):
        part = _with_gaps(source.iq[block])
        total, count = total + np.nansum(part, axis=0, dtype=complex), count + np.sum(~np.isnan(part), axis=0)
    if background is None and count.max() < 3:
        raise InputError("The recording is too short to be its own background. Give one of the empty scene.")
    mean = np.where(count > 0, total / np.maximum(count, 1), np.nan)
    averaged = max(count.max(), 1)
    if 4 * averaged < len(recording.time) and background is not None:
        warnings.warn(
            Doubt(
                "short-background",
                f"The noise of the background's {averaged:.0f} pulses stays in all {len(recording.time)}, where it can "
                "pass for a faint static target. Record the empty scene for at least a quarter as long.",
            ),
            DoubtfulResultWarning,
            stacklevel=2,
        )
    noise, change = recording.noise_variance, 1 + (-1 if background is None else 1) / averaged
    cleaned = _mapped(recording, lambda part: _with_gaps(part) - mean)
    return cleaned if noise is None else replace(cleaned, noise_variance=noise * change)


def calibrate_channels(recording: Recording, reference: Recording, reflector: ArrayLike) -> Recording:
    """`recording` with each channel's gain and phase, and each radar's range bias, undone.

    `reference` holds a point reflector at `reflector`, (x, y) in m in its own frame. The gains rescale the
    noise, so the result has no `noise_variance`.
    """
    check_arguments(calibrate_channels, locals())
    _check_same_radars(recording, reference, "reference")
    place = checked_point("The reflector's place", reflector)
    correction = np.array([_correction(reference, radar, place) for radar in range(len(reference.boresight))])
    return replace(_mapped(recording, lambda part: part * correction), noise_variance=None)


def _with_gaps(iq: np.ndarray) -> np.ndarray:
    """A channel of exact zeros is missing, and must not turn into minus the background."""
    return np.where((iq == 0).all(-1, keepdims=True), np.nan, iq)


def _mapped(recording: Recording, change: Callable[[np.ndarray], np.ndarray]) -> Recording:
    iq = recording.iq
    return replace(recording, iq=gather((change(iq[block]) for block in pulse_blocks(iq.shape)), iq.shape, iq.dtype))


def _check_same_radars(recording: Recording, other: Recording, role: str) -> None:
    if other.iq.shape[1:] != recording.iq.shape[1:]:
        raise InputError(
            f"The {role} has (radar, channel, sample) = {other.iq.shape[1:]}, and the recording has "
            f"{recording.iq.shape[1:]}. Record both with the same settings."
        )
    for name in ("frequency", "element_position"):
        if not np.allclose(getattr(other, name), getattr(recording, name), rtol=1e-6, atol=1e-9):
            raise InputError(f"The {role} has another `{name}` than the recording. Record both with the same settings.")


def _correction(reference: Recording, radar: int, place: np.ndarray) -> np.ndarray:
    """(channel, sample). NaN for a channel that the reference lacks."""
    frequency, (pulses, _, channels, samples) = reference.frequency[radar], reference.iq.shape
    template: Any = 1.0 if reference.template is None else reference.template[radar] / abs(reference.template).max()
    chosen = reference.iq[:: 1 + pulses * channels * samples // _MOST_CALIBRATION_SAMPLES, radar].astype(complex)
    matched = np.nan_to_num(chosen) / (np.nanmax(abs(np.nan_to_num(chosen))) or 1) * np.conj(template)
    wavenumber = 4 * np.pi * (frequency - frequency.mean()) / SPEED_OF_LIGHT
    distance, sine = range_and_sine(place, reference.radar_position[radar], facing_vector(reference.boresight)[radar])

    def echoes(bias: float) -> np.ndarray:
        return matched @ np.exp(1j * wavenumber * (distance + bias))

    def energy(bias: float) -> float:
        return float(np.sum(abs(echoes(bias)) ** 2))

    cell = 2 * np.pi / np.ptp(wavenumber)
    grid = cell * np.linspace(-_MOST_RANGE_BIAS, _MOST_RANGE_BIAS, 33)
    energies = np.array([energy(bias) for bias in grid])
    best = energies.argmax()
    bounds = grid[best] + np.array([-1, 1]) * (grid[1] - grid[0])
    bias = minimize_scalar(lambda bias: -energy(bias), bounds=bounds, options={"xatol": 1e-5 * cell}).x
    strengths, patterns = np.linalg.svd(echoes(bias), full_matrices=False)[1:]
    is_peak = 0 < best < len(grid) - 1 and energies[best] > _LEAST_REFLECTOR_CONTRAST * np.median(energies)
    if not is_peak or strengths[0] ** 2 < _LEAST_REFLECTOR_SHARE * np.sum(strengths**2):
        raise InputError(
            f"Radar {radar} sees no clear, still reflector within {grid[-1]:.3g} m of the range {distance:.4g} m. "
            "Check its place, or use a stronger one."
        )
    carrier = frequency.mean() if reference.carrier_frequency is None else reference.carrier_frequency[radar]
    gain = patterns[0] * np.exp(-2j * np.pi * reference.element_position[radar] * sine * carrier / SPEED_OF_LIGHT)
    recorded = matched.any((0, 2))
    works = abs(gain) > np.median(abs(gain[recorded])) / 2
    if (weak := np.flatnonzero(recorded & ~works)).size:
        warnings.warn(
            Doubt(
                "weak-channel",
                f"Radar {radar}'s channels {', '.join(map(str, weak))} have under half the median gain. They are "
                "marked as missing, since making up for that would raise their noise above the others'.",
            ),
            DoubtfulResultWarning,
            stacklevel=3,
        )
    inverse = np.where(works, np.median(abs(gain[works])) / np.where(works, gain, 1), np.nan)
    return inverse[:, None] * np.exp(1j * wavenumber * bias)
