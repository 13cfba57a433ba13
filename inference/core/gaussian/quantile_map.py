"""A smooth map from standard normal variables to a few skewed, mildly correlated ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

_KNOTS = np.linspace(-3.5, 3.5, 15)
_KNOT_STEP = _KNOTS[1] - _KNOTS[0]
_PROBES = np.sinh(np.linspace(-3.4, 3.4, 21))  # in local sds: dense at the mode, and out to 15
_DEEPEST = 30.0  # log density below the mode's, past which there is no mass to speak of


class QuantileMap(NamedTuple):
    """y_i = Q_i((mixing · z)_i). Each Q_i has a piecewise linear slope, and is straight past its last knot."""

    mixing: Float[Array, "variable variable"]
    """Lower triangular."""
    values: Float[Array, "variable knot"]
    slopes: Float[Array, "variable knot"]

    def unwhiten(self, white: Float[Array, " variable"]) -> Float[Array, " variable"]:
        return self._value_and_slope(white)[0]

    def log_determinant(self, white: Float[Array, " variable"]) -> Float[Array, ""]:
        """Of the Jacobian of `unwhiten`."""
        return jnp.log(self._value_and_slope(white)[1] * jnp.diag(self.mixing)).sum()

    def _value_and_slope(self, white: Array) -> tuple[Array, Array]:
        mixed = self.mixing @ white
        knot = jnp.clip(jnp.floor((mixed - _KNOTS[0]) / _KNOT_STEP).astype(int), 0, len(_KNOTS) - 1)
        offset = mixed - jnp.asarray(_KNOTS)[knot]
        value, slope, bend = self._piece(knot, offset < 0)
        return value + offset * (slope + bend * offset / 2), slope + bend * offset

    def whiten(self, mapped: Float[Array, " variable"]) -> Float[Array, " variable"]:
        """The inverse of `unwhiten`."""
        passed = jnp.sum(self.values <= mapped[:, None], axis=1)
        knot = jnp.maximum(passed - 1, 0)
        value, slope, bend = self._piece(knot, passed == 0)
        rise = mapped - value
        mixed = jnp.asarray(_KNOTS)[knot] + 2 * rise / (slope + jnp.sqrt(slope**2 + 2 * bend * rise))
        return jnp.linalg.solve(self.mixing, mixed)

    def _piece(self, knot: Array, is_before: Array) -> tuple[Array, Array, Array]:
        rows, slopes = jnp.arange(len(knot)), jnp.asarray(self.slopes)
        following = slopes[rows, jnp.minimum(knot + 1, len(_KNOTS) - 1)]
        bend = jnp.where(is_before & (knot == 0), 0, (following - slopes[rows, knot]) / _KNOT_STEP)
        return jnp.asarray(self.values)[rows, knot], slopes[rows, knot], bend


def identity_map(size: int) -> QuantileMap:
    return QuantileMap(np.eye(size), np.tile(_KNOTS, (size, 1)), np.ones((size, len(_KNOTS))))  # type: ignore[arg-type]


def fit_quantile_map(
    log_density: Callable[[np.ndarray], np.ndarray], mode: np.ndarray, curvature: np.ndarray
) -> QuantileMap:
    """Match the quantiles of the density's slices through `mode`, and the correlations of its `curvature`.

    `log_density` takes (point, variable), one slice after another, each with any constant.
    The fit is exact for a Gaussian, and to the resolution of the knots for independent variables.
    """
    size, sd = len(mode), np.diag(curvature) ** -0.5
    offsets = sd[:, None] * _PROBES
    points = mode + offsets[..., None] * np.eye(size)[:, None]
    heights = np.asarray(log_density(points.reshape(-1, size))).reshape(size, -1)
    pieces = [_quantiles(mode[i] + offsets[i], heights[i]) for i in range(size)]
    values, slopes = map(np.array, zip(*pieces, strict=True))
    mixing = np.linalg.cholesky(np.linalg.inv(sd[:, None] * curvature * sd))
    return QuantileMap(mixing, values, slopes)  # type: ignore[arg-type]


def _central_hill(heights: np.ndarray) -> np.ndarray:
    """Cut the slice where it starts to rise again: Gaussian sites can invent mass far from the mode."""
    heights, middle = heights.copy(), len(heights) // 2
    for side in (heights[middle:], heights[middle::-1]):
        rising = (side[1:] > side[:-1]) & (side[:-1] < side[0] - 1)
        side[1:][np.logical_or.accumulate(rising)] = -np.inf
    return heights


def _quantiles(probes: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and slope, at each knot, of the map from a standard normal to this density."""
    heights = _central_hill(np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf))
    depth = heights.max() - heights
    # The signed root of the depth is a straight line for a Gaussian, and interpolates without ringing.
    side = np.sign(probes - probes[np.argmin(depth)])
    root = PchipInterpolator(probes, side * np.sqrt(np.minimum(depth, 1e4)))
    inside = np.flatnonzero(depth < _DEEPEST)
    grid = np.linspace(probes[max(inside[0] - 1, 0)], probes[min(inside[-1] + 1, len(probes) - 1)], 2001)
    density = np.exp(-(root(grid) ** 2))
    mass = cumulative_trapezoid(density, grid, initial=0)
    edges = np.interp(ndtr(np.r_[_KNOTS - _KNOT_STEP / 2, _KNOTS[-1] + _KNOT_STEP / 2]), mass / mass[-1], grid)
    slopes = np.diff(edges) / _KNOT_STEP
    values = cumulative_trapezoid(slopes, _KNOTS, initial=0)
    return values - values[len(_KNOTS) // 2] + np.interp(0.5, mass / mass[-1], grid), slopes
