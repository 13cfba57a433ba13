"""The noise variance of a radar's samples, estimated from what is left once the echo is removed."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import median_filter

from mrblat.models.signals.echoes import phase_ramps

_OVERSAMPLING = 4
_REMOVED_TERMS = 3  # the echo and its first two derivatives in range, which absorb the grid's error
_LEAST_LEVEL_CHANGE = 0.15
_NEARBY_PULSES, _LEAST_BURST_SAMPLES, _QUIET_RISE = 13, 16, 1.4
_SHORT_BURST, _LONG_BURST = 3.5, 35.0  # a person who walks up to a radar raises its residual slowly, by up to 30
_MOST_RANGES, _MOST_GRID_ENTRIES = 128, 2**22  # of the (sample, range) matrix that is held at a time

ProfileEnergy = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From matched samples to a grid of ranges, and the energy (pulse, range) over channels."""


def estimate_noise_variance(
    iq: np.ndarray, template: np.ndarray, wavenumber: np.ndarray, gate: tuple[float, float]
) -> np.ndarray | None:
    """E|noise|² (sample) from one radar's `iq` (pulse, channel, sample), or None if it has too few samples.

    A raw receiver gives flat noise and a matched filter gives noise shaped like the template. BIC chooses
    between those two and a free value for each sample. Clutter and model error inside the range `gate` count
    as noise.
    """
    present = ~np.isnan(iq)
    present &= present.sum(-1, keepdims=True) > _REMOVED_TERMS
    if not present.any():
        return None
    iq, count = np.where(present, iq, 0), present.sum((0, 1))
    profile_energy = _profile_energy(wavenumber, gate)
    # The raw power has roughly the right shape, which is all that the first weights need.
    variance = _best_shape(np.sum(np.abs(iq) ** 2, (0, 1)), count, template)
    for _ in range(2):
        scale = np.sqrt(variance)
        residual, freedom, profile = _residual(iq * (1 / scale), present, template / scale, wavenumber, profile_energy)
        energy, samples = np.abs(residual) ** 2, present.sum((1, 2))
        # One burst could outweigh all other pulses. Unlike a target's multipath, it fills the quietest ranges too.
        quiet = np.quantile(profile, 0.2, axis=1)
        is_burst = _stands_out(energy.sum(1) @ variance, samples) & (quiet > _QUIET_RISE * np.median(quiet))
        if is_burst.any():
            return estimate_noise_variance(np.where(present, iq, np.nan)[~is_burst], template, wavenumber, gate)
        variance = _best_shape(energy.sum((0, 1)) * variance, freedom, template)
        if np.ptp(change := np.sqrt(variance) / scale) < 1e-12 * change.max():
            break  # weights of the same shape would give the same fit
    white = residual * (scale / np.sqrt(variance))
    return variance * _level_in_gate(white, present, template / np.sqrt(variance), wavenumber, gate, profile_energy)


def _stands_out(energy: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The pulses whose energy for each sample is well above their neighbours', or vastly above most pulses'."""
    found, power = samples > 0, (energy / np.maximum(samples, 1))[samples > 0]
    usual = np.quantile(power, 0.5, method="lower")
    nearby = np.maximum(median_filter(power, _NEARBY_PULSES, mode="mirror"), usual) if len(power) > 4 else usual
    found[samples > 0] = (usual > 0) & (power > np.minimum(_SHORT_BURST * nearby, _LONG_BURST * usual))
    return found & (samples >= _LEAST_BURST_SAMPLES)


def _level_in_gate(
    residual: np.ndarray,
    present: np.ndarray,
    template: np.ndarray,
    wavenumber: np.ndarray,
    gate: tuple[float, float],
    profile_energy: ProfileEnergy,
) -> float:
    """The whitened residual's power in the gate's range cells, where that clearly differs from 1.

    It does where there is clutter outside the gate, or where the receiver's noise falls with range.
    """
    weight = np.abs(template) ** 2 / np.sum(np.abs(template) ** 2)
    cell = 2 * np.pi / np.sqrt(12 * weight @ (wavenumber - weight @ wavenumber) ** 2)
    free_cells = (gate[1] - gate[0]) / cell - _REMOVED_TERMS
    if free_cells < _REMOVED_TERMS:
        return 1.0
    energy = profile_energy(residual * template.conj())[1].mean(1).sum()
    level = energy / np.sum(present @ np.abs(template) ** 2) * (1 + _REMOVED_TERMS / free_cells)
    doubt = max(_LEAST_LEVEL_CHANGE, 5 / np.sqrt(free_cells * present.any(-1).sum()))
    return float(level) if level > 0 and abs(np.log(level)) > doubt else 1.0


def _residual(
    iq: np.ndarray, present: np.ndarray, template: np.ndarray, wavenumber: np.ndarray, profile_energy: ProfileEnergy
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a least-squares fit of the echo leaves, each sample's degrees of freedom, and the energy (pulse, range)."""
    grid, energy = profile_energy(iq * template.conj())
    # Moving the echo to zero range gives all pulses the same regressors.
    centring = np.exp(1j * wavenumber * grid[energy.argmax(1), None, None])
    centred = iq * centring
    powers = np.vander(wavenumber / np.abs(wavenumber).max(), _REMOVED_TERMS)
    regressors = template[:, None] / np.abs(template).max() * powers
    products = np.einsum("fi,fj->fij", regressors.conj(), regressors).real.reshape(len(template), -1)
    patterns = present[:1, :1] if present.all() else present
    gram = (patterns @ products).reshape(*patterns.shape[:2], _REMOVED_TERMS, _REMOVED_TERMS)
    inverse = np.linalg.pinv(gram, hermitian=True)
    fitted = np.einsum("pmij,pmj->pmi", inverse, centred @ regressors.conj()) @ regressors.T
    leverage = inverse.reshape(*patterns.shape[:2], -1) @ products.T
    return present * (centred - fitted) * centring.conj(), np.sum(present * (1 - leverage), (0, 1)), energy


def _profile_energy(wavenumber: np.ndarray, gate: tuple[float, float]) -> ProfileEnergy:
    """Single precision is enough to find the echo and the noise's level."""
    step = 2 * np.pi / np.ptp(wavenumber) / _OVERSAMPLING
    grid = np.arange(*gate, step)
    width = min(len(grid), _MOST_RANGES, max(1, _MOST_GRID_ENTRIES // len(wavenumber)))
    ramps = phase_ramps(0, wavenumber[:, None] * step, width).astype(np.complex64)

    def energy_of(matched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.abs(matched.real).max() + np.abs(matched.imag).max() or 1.0
        rows, energy = (matched * (1 / size)).astype(np.complex64).reshape(-1, len(wavenumber)), []
        for first in grid[::width]:
            shift = np.exp(1j * wavenumber * first).astype(np.complex64)
            parts = (rows * shift @ ramps).view(np.float32).reshape(*matched.shape[:2], -1)
            squares = np.einsum("pmr,pmr->pr", parts, parts)
            energy.append(squares[:, ::2] + squares[:, 1::2])
        return grid, np.concatenate(energy, axis=1)[:, : len(grid)].astype(float) * size**2

    return energy_of


def _best_shape(energy: np.ndarray, freedom: np.ndarray, template: np.ndarray) -> np.ndarray:
    energy = energy + 1e-14 * energy.max()  # noiseless data must not divide by zero
    seen = freedom > 0.5
    flat, filtered = (
        shape * np.sum(energy[seen] / shape[seen]) / freedom[seen].sum()
        for shape in (np.ones(len(template)), np.abs(template))
    )
    free = np.where(seen, energy / np.maximum(freedom, 0.5), flat)

    def criterion(variance: np.ndarray, parameters: int) -> float:
        deviance = 2 * np.sum((freedom * np.log(variance) + energy / variance)[seen])
        return deviance + parameters * np.log(2 * freedom.sum())

    return min([(flat, 1), (filtered, 1), (free, seen.sum())], key=lambda pair: criterion(*pair))[0]
