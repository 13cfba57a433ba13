"""Range profiles as range cells whose noise is white, so that each cell is one observation.

A profile's knots lie closer than the band resolves, and a shaped spectrum ties even distant ones together. So it is
read one Nyquist step apart, and multiplied by the inverse square root of the noise's covariance there. Of all
whiteners, the symmetric one keeps each cell nearest to its own range.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.models.signals.echoes import SPLINE_TAPS, Echoes, spline_weights
from mrblat.models.support.errors import InputError

_BAND_TAIL = 0.005  # of the energy at either end: a chirp's skirts are too weak to resolve anything
_LEAST_EIGENVALUE = 0.01  # a gap in the band leaves directions that hold no data
_LEAST_CELLS, _MOST_CELLS = 8, 512
CELL_GROUP = 8  # the cells are padded to a multiple of this


class Cells(NamedTuple):
    distance: Float[Array, "radar cell"]
    in_gate: Float[Array, "radar cell"]
    """1, or 0 for padding."""
    width: Float[Array, " radar"]
    analysis: Array
    """Complex (radar, cell, knot): from a profile's spline coefficients to its cells."""
    synthesis: Array
    """Complex (radar, knot, cell): back to a profile that has these cells."""
    values: Float[Array, "pulse radar 2 channel cell"] | None
    """Those of the recording, which save every evaluation of a density the analysis."""

    def of(self, profiles: Array) -> Float[Array, "... pulse radar 2 channel cell"]:
        return _analysed(self.analysis, profiles, jnp)


def _analysed(analysis: Any, profiles: Any, xp: Any) -> Any:
    values = xp.swapaxes(analysis @ (profiles[..., 0, :] + 1j * profiles[..., 1, :]), -1, -2)
    return xp.stack([values.real, values.imag], axis=-3)


def range_cells(echoes: Echoes) -> Cells:
    """In NumPy, since the number of cells depends on the values in `echoes`."""
    profiles = np.asarray(echoes.profiles)
    parts = [_radar_cells(echoes, profiles[:, radar], radar) for radar in range(profiles.shape[1])]
    radars, most, knots = len(parts), max(len(part[0]) for part in parts), profiles.shape[2]
    most += -most % CELL_GROUP
    distance, in_gate = np.zeros((2, radars, most))
    analysis, synthesis = np.zeros((radars, most, knots), complex), np.zeros((radars, knots, most), complex)
    for radar, (ranges, forward, back) in enumerate(parts):
        used = slice(len(ranges))
        distance[radar, used], in_gate[radar, used] = ranges, 1
        analysis[radar, used], synthesis[radar, :, used] = forward, back
    fields: tuple[Any, ...] = (distance, in_gate, distance[:, 1] - distance[:, 0], analysis, synthesis)
    return Cells(*fields, _analysed(analysis, profiles, np))  # type: ignore[call-arg]


def _radar_cells(echoes: Echoes, profiles: np.ndarray, radar: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sensor: Any = type(echoes.sensors)(*(np.asarray(field)[radar] for field in echoes.sensors))
    order = np.flatnonzero(sensor.spectrum)[np.argsort(sensor.wavenumber[sensor.spectrum > 0])]
    spectrum, wavenumber = sensor.spectrum[order], sensor.wavenumber[order]
    low, high = np.searchsorted(np.cumsum(spectrum), [_BAND_TAIL, 1 - _BAND_TAIL])
    width = max(2 * np.pi / (wavenumber[high] - wavenumber[low] + np.median(np.diff(wavenumber))), sensor.resolution)

    first_knot = np.argmax(profiles.any((0, 2, 3)))  # the reduction zeroes those before `min_range`
    distance = np.arange(first_knot * sensor.spacing + width / 2, sensor.max_range - width / 2, width)
    if not _LEAST_CELLS <= len(distance) <= _MOST_CELLS:
        raise InputError(
            f"radar {radar}'s gate holds {len(distance):,} range cells, and `extent_m` needs {_LEAST_CELLS} to "
            f"{_MOST_CELLS:,}. Set `min_range` and `max_range` around the target and its multipath."
        )
    first, fraction = np.divmod(distance / sensor.spacing, 1)
    reading = np.zeros((len(distance), profiles.shape[1]))
    np.put_along_axis(reading, first.astype(int)[:, None] + np.arange(SPLINE_TAPS), spline_weights(fraction), 1)

    phases = np.exp(1j * np.outer(distance, wavenumber))
    variances, axes = np.linalg.eigh(phases * spectrum @ phases.conj().T)
    root = np.sqrt(np.maximum(variances, _LEAST_EIGENVALUE))
    return distance, axes / root @ axes.conj().T @ reading, np.linalg.pinv(reading) @ (axes * root) @ axes.conj().T
