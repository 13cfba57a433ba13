"""The noise variance of a radar's samples, estimated from what is left once the echo is removed."""

import numpy as np

_OVERSAMPLING = 4
_REMOVED_TERMS = 3  # the echo and its first two derivatives in range, which absorb the grid's error
_MOST_GRID_ENTRIES = 2**22  # of the (sample, range) matrix that is held at a time


def estimate_noise_variance(
    iq: np.ndarray, template: np.ndarray, wavenumber: np.ndarray, max_range: float
) -> np.ndarray | None:
    """E|noise|² (sample) from one radar's `iq` (pulse, channel, sample), or None if it has too few samples.

    A raw receiver gives flat noise and a matched filter gives noise shaped like the template. BIC chooses
    between those two and a free value for each sample. Clutter and model error count as noise.
    """
    present = ~np.isnan(iq)
    present &= present.sum(-1, keepdims=True) > _REMOVED_TERMS
    if not present.any():
        return None
    iq, count = np.where(present, iq, 0), present.sum((0, 1))
    # The raw power has roughly the right shape, which is all that the first weights need.
    variance = _best_shape(np.sum(np.abs(iq) ** 2, (0, 1)), count, template)
    for _ in range(2):
        scale = np.sqrt(variance)
        power, freedom = _residual(iq / scale, present, template / scale, wavenumber, max_range)
        variance = _best_shape(power * variance, freedom, template)
    return variance


def _residual(
    iq: np.ndarray, present: np.ndarray, template: np.ndarray, wavenumber: np.ndarray, max_range: float
) -> tuple[np.ndarray, np.ndarray]:
    """Per sample, the residual energy after a least-squares fit of the echo, and its degrees of freedom."""
    distance = _strongest_range(iq * template.conj(), wavenumber, max_range)
    # Moving the echo to zero range gives all pulses the same regressors.
    centred = iq * np.exp(1j * wavenumber * distance[:, None, None])
    powers = np.vander(wavenumber / np.abs(wavenumber).max(), _REMOVED_TERMS)
    regressors = template[:, None] / np.abs(template).max() * powers
    products = np.einsum("fi,fj->fij", regressors.conj(), regressors).real.reshape(len(template), -1)
    gram = (present @ products).reshape(*present.shape[:2], _REMOVED_TERMS, _REMOVED_TERMS)
    inverse = np.linalg.pinv(gram, hermitian=True)
    fitted = np.einsum("pmij,pmj->pmi", inverse, centred @ regressors.conj()) @ regressors.T
    leverage = inverse.reshape(*present.shape[:2], -1) @ products.T
    return np.sum(present * np.abs(centred - fitted) ** 2, (0, 1)), np.sum(present * (1 - leverage), (0, 1))


def _strongest_range(matched: np.ndarray, wavenumber: np.ndarray, max_range: float) -> np.ndarray:
    grid = np.arange(0, max_range, 2 * np.pi / np.ptp(wavenumber) / _OVERSAMPLING)
    rows = matched.reshape(-1, len(wavenumber))
    energy = []
    for part in np.array_split(grid, 1 + len(grid) * max(rows.shape) // _MOST_GRID_ENTRIES):
        profile = rows @ np.exp(1j * np.outer(wavenumber, part))
        energy.append(np.sum(np.abs(profile.reshape(*matched.shape[:2], -1)) ** 2, axis=1))
    return grid[np.argmax(np.concatenate(energy, axis=1), axis=1)]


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
