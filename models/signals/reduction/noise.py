"""The noise variance of a radar's samples, estimated from what is left once the echo is removed.

Clutter in the gate counts as noise. With one channel and only tens of samples, the estimate is up to 20% too low.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from mrblat.models.signals.echoes import phase_ramps

_OVERSAMPLING = 4
_REMOVED_TERMS = 3  # the echo and its first two derivatives in range, which absorb the grid's error
_LEAST_LEVEL_CHANGE = 0.15
_MOST_PHASE_ERROR = 1e-4  # rad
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
    iq = np.ascontiguousarray(iq, complex)
    present, repeats = ~np.isnan(iq), 1
    if present.all():  # one channel's pattern then stands for all
        present, repeats = present[:1, :1], iq.shape[0] * iq.shape[1]
    present &= present.sum(-1, keepdims=True) > _REMOVED_TERMS
    if not present.any():
        return None
    iq, count = iq if present.all() else np.where(present, iq, 0), repeats * present.sum((0, 1))
    samples = np.broadcast_to(present.sum(-1), iq.shape[:2]).sum(1)
    profile_energy = _profile_energy(wavenumber, gate)
    # The raw power has roughly the right shape, which is all that the first weights need.
    variance = _best_shape(_squares(iq).sum(0), count, template)
    for _ in range(2):
        scale = np.sqrt(variance)
        residual, freedom, profile = _residual(iq, present, scale, template, wavenumber, profile_energy)
        energy = _squares(residual)
        # One burst could outweigh all other pulses. Unlike a target's multipath, it fills the quietest ranges too.
        if (is_burst := _stands_out(energy.sum(1), samples)).any():
            quiet = np.quantile(profile, 0.2, axis=1)
            is_burst &= quiet > _QUIET_RISE * np.median(quiet)
        if is_burst.any():
            return estimate_noise_variance(np.where(present, iq, np.nan)[~is_burst], template, wavenumber, gate)
        variance = _best_shape(energy.sum(0), repeats * freedom, template)
        if np.ptp(change := np.sqrt(variance) / scale) < 1e-12 * change.max():
            break  # weights of the same shape would give the same fit
    residual *= template.conj() / variance
    recorded, whitened = repeats * present.any(-1).sum(), template / np.sqrt(variance)
    return variance * _level_in_gate(residual, count, recorded, whitened, wavenumber, gate, profile_energy)


def _stands_out(energy: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The pulses whose energy for each sample is well above their neighbours', or vastly above most pulses'."""
    found, power = samples > 0, (energy / np.maximum(samples, 1))[samples > 0]
    usual = np.quantile(power, 0.5, method="lower")
    nearby = np.maximum(median_filter(power, _NEARBY_PULSES, mode="mirror"), usual) if len(power) > 4 else usual
    found[samples > 0] = (usual > 0) & (power > np.minimum(_SHORT_BURST * nearby, _LONG_BURST * usual))
    return found & (samples >= _LEAST_BURST_SAMPLES)


def _level_in_gate(
    matched: np.ndarray,
    count: np.ndarray,
    recorded: int,
    template: np.ndarray,
    wavenumber: np.ndarray,
    gate: tuple[float, float],
    profile_energy: ProfileEnergy,
) -> float:
    """The power of the `matched` residual in the gate's range cells, where that clearly differs from 1.

    It does where there is clutter outside the gate, or where the receiver's noise falls with range. Each sample
    is there `count` times, in `recorded` rows.
    """
    weight = np.abs(template) ** 2 / np.sum(np.abs(template) ** 2)
    cell = 2 * np.pi / np.sqrt(12 * weight @ (wavenumber - weight @ wavenumber) ** 2)
    free_cells = (gate[1] - gate[0]) / cell - _REMOVED_TERMS
    if free_cells < _REMOVED_TERMS:
        return 1.0
    # Over a whole period of evenly spaced samples, the mean energy is theirs, by Parseval's theorem.
    is_whole = np.allclose(abs(np.diff(wavenumber)) * (gate[1] - gate[0]), 2 * np.pi, rtol=1e-6)
    energy = np.vdot(matched, matched).real if is_whole else profile_energy(matched)[1].mean(1).sum()
    level = energy / (count @ np.abs(template) ** 2) * (1 + _REMOVED_TERMS / free_cells)
    doubt = max(_LEAST_LEVEL_CHANGE, 5 / np.sqrt(free_cells * recorded))
    return float(level) if level > 0 and abs(np.log(level)) > doubt else 1.0


def _residual(
    iq: np.ndarray,
    present: np.ndarray,
    sd: np.ndarray,
    template: np.ndarray,
    wavenumber: np.ndarray,
    profile_energy: ProfileEnergy,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a weighted fit of the echo leaves, each sample's degrees of freedom, and the energy (pulse, range)."""
    grid, energy = profile_energy(iq * (template.conj() / sd**2))
    powers = np.vander(wavenumber / np.abs(wavenumber).max(), _REMOVED_TERMS)
    white = (template / sd / np.abs(template / sd).max())[:, None] * powers
    products = np.einsum("fi,fj->fij", white.conj(), white).real.reshape(len(template), -1)
    gram = (present @ products).reshape(*present.shape[:2], _REMOVED_TERMS, _REMOVED_TERMS)
    inverse = np.linalg.pinv(gram, hermitian=True)
    leverage = inverse.reshape(*present.shape[:2], -1) @ products.T
    ranges, of_pulse = np.unique(grid[energy.argmax(1)], return_inverse=True)
    regressors = np.exp(-1j * wavenumber * ranges[:, None])[of_pulse, None] * white.T
    residual = ((iq @ (regressors.conj() / sd).mT)[..., None] * inverse).sum(-2) @ (regressors * -sd)
    residual += iq
    return residual if present.all() else residual * present, np.sum(present * (1 - leverage), (0, 1)), energy


def _profile_energy(wavenumber: np.ndarray, gate: tuple[float, float]) -> ProfileEnergy:
    """Single precision is enough to find the echo and the noise's level.

    For evenly spaced samples, the energy is the transform of their autocorrelation, in which all channels add up first.
    """
    count, step = len(wavenumber), 2 * np.pi / np.ptp(wavenumber) / _OVERSAMPLING
    grid, lags = np.arange(*gate, step), np.linspace(0, wavenumber[-1] - wavenumber[0], count)
    is_even = np.ptp(wavenumber - lags) * gate[1] < _MOST_PHASE_ERROR
    slopes, width = lags if is_even else wavenumber, min(len(grid), _MOST_RANGES, max(1, _MOST_GRID_ENTRIES // count))
    ramps = phase_ramps(0, slopes[:, None] * step, width).astype(np.complex64)

    def transformed(rows: np.ndarray) -> Iterator[np.ndarray]:
        return (rows * np.exp(1j * slopes * first).astype(np.complex64) @ ramps for first in grid[::width])

    def over_channels(values: np.ndarray, pulses: int) -> np.ndarray:
        parts = values.view(np.float32).reshape(pulses, -1, 2 * values.shape[-1])
        squares = np.einsum("pmr,pmr->pr", parts, parts)
        return squares[:, ::2] + squares[:, 1::2]

    def energy_of(matched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.ptp(matched.view(float)) or 1.0
        rows = np.multiply(matched, 1 / size, out=np.empty(matched.shape, np.complex64)).reshape(-1, count)
        if is_even:
            spectrum = over_channels(fft.fft(rows, fft.next_fast_len(2 * count - 1)), len(matched))
            correlation = fft.ihfft(spectrum)[:, :count]
            energy = [2 * part.real - correlation[:, :1].real for part in transformed(correlation)]
        else:
            energy = [over_channels(part, len(matched)) for part in transformed(rows)]
        return grid, np.maximum(np.concatenate(energy, axis=1)[:, : len(grid)], 0, dtype=float) * size**2

    return energy_of


def _squares(values: np.ndarray) -> np.ndarray:
    """|values|² (pulse, channel, sample), summed over the channels."""
    parts = np.einsum("pmf,pmf->pf", values.view(float), values.view(float))
    return parts[:, ::2] + parts[:, 1::2]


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
