"""Where chirps really begin in a capture.

Within a chirp, the echoes are tones, so each sample can be predicted from those before it. The prediction fails at the
seam between two chirps. Lost bytes move the seams, and a wrong number of samples spaces them differently.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammainccinv

_ORDER = 8
_MOST_WINDOWS = 2**15
_FALSE_ALARM = 1e-9  # for each sample
_MOST_SURPRISE = 20.0  # so that interference in a few chirps makes no seam


class Seams(NamedTuple):
    height: np.ndarray
    """By the sample's index: the rise of the prediction's error there. Chance stays below 1."""

    @property
    def in_step(self) -> bool:
        return bool(self.height[0] > 1)

    @property
    def inside(self) -> float:
        return float(self.height[2:-1].max())

    @property
    def slipped(self) -> bool:
        """There is a seam inside the chirps, and none at their start."""
        return self.inside > max(1, 4 * float(self.height[0])) and not self.in_step

    @property
    def halved(self) -> bool:
        middle = len(self.height) // 2
        others = np.delete(self.height, [0, middle]).max()
        return bool(self.in_step and self.height[middle] > max(1, self.height[0] / 4, 1.5 * others))


def _surprise(chirps: np.ndarray, interleaved: bool) -> np.ndarray:
    """The prediction's squared error over its usual size, as (stream, sample), from the second chirp on."""
    samples = chirps.shape[-1]
    streams = chirps.transpose(1, 0, 2).reshape(chirps.shape[1], -1) if interleaved else chirps.reshape(1, -1)
    order = min(_ORDER, samples // 4)
    if streams.shape[1] < 3 * samples:
        return np.empty((len(streams), 0))
    windows = sliding_window_view(streams[:, samples - order :], order + 1, axis=1)
    # A share of the windows sets the weights. Its step visits every place in the chirp alike.
    step = next(own for own in itertools.count(1 + streams.size // _MOST_WINDOWS) if math.gcd(own, samples) == 1)
    known = windows[:, ::step].reshape(-1, order + 1)
    known = known[~np.isnan(known.sum(1))].astype(complex)
    moments = known.conj().T @ known
    weights = np.linalg.lstsq(moments[:-1, :-1], moments[:-1, -1], rcond=1e-10)[0]
    residual = windows[..., -1].copy()
    for lag, weight in enumerate(weights.astype(residual.dtype)):
        residual -= weight * windows[..., lag]
    error = abs(residual).astype(float) ** 2
    usual = (np.nanmedian(error[:, ::step]) if len(known) else 0) + 1e-3
    return np.minimum(error / usual, _MOST_SURPRISE)


def _folded(surprise: np.ndarray, period: int, is_real: bool) -> Seams:
    rows = surprise[:, : surprise.shape[1] // period * period].reshape(-1, period)
    rows = rows[~np.isnan(rows).any(1)]
    if len(rows) < 2:
        return Seams(np.zeros(period))
    profile, shape = rows.mean(0), len(rows) / (2 if is_real else 1)
    profile /= np.median(profile) + 1e-9
    # The error stays high while the predictor looks back across the seam, so only its rise marks the place.
    before = np.maximum(np.maximum(np.roll(profile, 1), np.roll(profile, 2)), 1)
    return Seams((profile / before - 1) / (gammainccinv(shape, _FALSE_ALARM) / shape - 1))


def seams_of(chirps: np.ndarray, interleaved: bool) -> Seams:
    """`chirps` is (chirp, receiver, sample)."""
    return _folded(_surprise(chirps, interleaved), chirps.shape[-1], not np.nan_to_num(chirps.imag).any())


def clearest_period(chirps: np.ndarray, interleaved: bool, periods: list[int]) -> int | None:
    """The one of `periods`, in samples, at which seams repeat, if any."""
    surprise, is_real = _surprise(chirps, interleaved), not np.nan_to_num(chirps.imag).any()
    heights = {period: _folded(surprise, period, is_real).height.max() for period in periods}
    return max(heights, key=heights.__getitem__) if heights and max(heights.values()) > 1.5 else None
