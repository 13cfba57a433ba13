"""What measured data need before a fit: no static background, matched channels, and a range gate."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.sample_file import gather, pulse_blocks
from mrblat.models.support.arguments import check_arguments, checked_point, finite_reals, numbers
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError

_MOST_RANGE_BIAS = 4.0  # range cells
_LEAST_REFLECTOR_SHARE = 0.8  # of the energy at the reflector's range that one fixed pattern over channels explains
_LEAST_REFLECTOR_CONTRAST = 10.0  # over the median of the ranges around it
_MOST_CALIBRATION_SAMPLES = 2**22


def gate_range(recording: Recording, near: ArrayLike, far: ArrayLike) -> Recording:
    """Limit the ranges at which echoes are looked for.

    Args:
        recording: the data.
        near: the nearest range in m, as one value or one for each radar.
        far: the farthest range in m, in the same form.

    Returns:
        A copy with these as `min_range` and `max_range`. The samples stay as they are.
    """
    check_arguments(gate_range, locals())
    return replace(recording, min_range=numbers("near", near), max_range=numbers("far", far))


def remove_background(recording: Recording, background: Recording | None = None) -> Recording:
    """Remove the echoes of static objects, by subtracting a mean over pulses.

    Each chirp has a mean of its own. A stated `noise_variance` is adjusted for the subtraction.

    Args:
        recording: the data.
        background: a recording of the empty scene, with the same radars, settings and chirps. Its noise stays in every
            pulse, so one that is under a quarter as long as `recording` gives the warning `short-background`. None
            takes the mean of `recording` itself, which needs 3 pulses or more. That also removes a target that hovers
            to within a fraction of a wavelength.

    Returns:
        A copy with the mean subtracted from `iq`.
    """
    check_arguments(remove_background, locals())
    source = recording if background is None else background
    _check_same_radars(recording, source, "background")
    if source.iq.shape[2:-2] != recording.iq.shape[2:-2]:
        theirs, ours = (own.iq.shape[2] if own.iq.ndim == 5 else "no" for own in (source, recording))
        raise InputError(f"The background has {theirs} chirps, and the recording has {ours}. Import both alike.")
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
    """Correct each channel's gain and phase, and each radar's range bias, from a recording of a known reflector.

    The range bias may be up to 4 range cells. A channel with under half the median gain is marked as missing, with the
    warning `weak-channel`.

    Args:
        recording: the data to correct.
        reference: a recording of a still point reflector, with the same radars and settings. It may have any chirps, or
            none.
        reflector: its position (x, y) or (x, y, z) in m, in the frame of `reference`. Radars with a height need z.

    Returns:
        A corrected copy. The gains rescale the noise, so it has no `noise_variance`.

    Raises:
        InputError: if a radar sees no clear, still reflector near that range.
    """
    check_arguments(calibrate_channels, locals())
    _check_same_radars(recording, reference, "reference")
    place = _place_in_space(reflector, reference)
    correction = np.array([_correction(reference, radar, place) for radar in range(len(reference.boresight))])
    correction = correction if recording.chirp_time is None else correction[:, None]
    return replace(_mapped(recording, lambda part: part * correction), noise_variance=None)


def _place_in_space(reflector: ArrayLike, reference: Recording) -> np.ndarray:
    if (place := finite_reals(reflector)) is not None and place.shape == (3,):
        return place
    place = checked_point("The reflector's place", reflector)
    if reference.radar_position.shape[1] == 3:
        raise InputError("The radars have heights, so the reflector needs one. Give (x, y, z), or --reflector-height.")
    return np.append(place, 0.0)


def _with_gaps(iq: np.ndarray) -> np.ndarray:
    """A channel of exact zeros is missing, and must not turn into minus the background."""
    return np.where((iq == 0).all(-1, keepdims=True), np.nan, iq)


def _mapped(recording: Recording, change: Callable[[np.ndarray], np.ndarray]) -> Recording:
    iq = recording.iq
    return replace(recording, iq=gather((change(iq[block]) for block in pulse_blocks(iq.shape)), iq.shape, iq.dtype))


def _check_same_radars(recording: Recording, other: Recording, role: str) -> None:
    theirs, ours = ((own.iq.shape[1], *own.iq.shape[-2:]) for own in (other, recording))
    if theirs != ours:
        raise InputError(
            f"The {role} has (radar, channel, sample) = {theirs}, and the recording has {ours}. "
            "Record both with the same settings."
        )
    for name in ("frequency", "element_position", "element_height"):
        values = (0 if (value := getattr(own, name)) is None else value for own in (other, recording))
        if not np.allclose(next(values), next(values), rtol=1e-6, atol=1e-9):
            raise InputError(f"The {role} has another `{name}` than the recording. Record both with the same settings.")


def _correction(reference: Recording, radar: int, place: np.ndarray) -> np.ndarray:
    """(channel, sample). NaN for a channel that the reference lacks."""
    frequency, rig = reference.frequency[radar], Rig.of(reference)
    template: Any = 1.0 if reference.template is None else reference.template[radar] / abs(reference.template).max()
    step = 1 + reference.iq.size // len(reference.boresight) // _MOST_CALIBRATION_SAMPLES
    chosen = reference.iq[::step, radar].astype(complex)
    if reference.chirp_time is not None:  # the reflector stands still, so its chirps add up
        chosen = _with_gaps(chosen)
        chosen = np.nansum(chosen, axis=1) / np.maximum(np.sum(~np.isnan(chosen), axis=1), 1)
    matched = np.nan_to_num(chosen) / (np.nanmax(abs(np.nan_to_num(chosen))) or 1) * np.conj(template)
    wavenumber = 4 * np.pi * (frequency - frequency.mean()) / SPEED_OF_LIGHT
    distance, _, right, up = (part[radar] for part in rig.view(place, np.zeros(3)))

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
    gain = patterns[0] * np.exp(-2j * np.pi * rig.elements[radar] @ [right, up])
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
