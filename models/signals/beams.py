"""A radar's range-bearing map, and how a point's echo spreads over it. The arrays may be NumPy's or JAX's."""

from typing import Any

import numpy as np

from mrblat.models.signals.echoes import SPLINE_TAPS, Sensors, spline_weights

_BEAMS_PER_BEAMWIDTH = 4
AT_A_KNOT = spline_weights(np.zeros(1))[0, :-1]
_NEARBY = (-0.3, 0.0, 0.3)  # lobes


def steering_grid(elements: Any, per_beamwidth: int = _BEAMS_PER_BEAMWIDTH) -> tuple[np.ndarray, np.ndarray]:
    """Values of sinθ across the half-plane, and their steering vectors (channel, beam)."""
    beams = 2 * int(np.ceil(per_beamwidth * (np.ptp(elements) + 0.5) - 1e-6)) + 1
    sine = (2 * np.arange(beams) + 1) / beams - 1
    return sine, np.exp(2j * np.pi * np.outer(elements, sine))


def beam_map(profile: Any, steering: Any) -> Any:
    """|c|² (..., range, beam) of NumPy or JAX profiles (..., knot, 2, channel), with row g at g knot spacings.

    Single precision is enough for a search.
    """
    xp, rows = profile.__array_namespace__(), profile.shape[-3] - SPLINE_TAPS + 1
    knots = profile.reshape(*profile.shape[:-2], -1).astype(xp.float32)
    taps, (outer, inner, middle) = [knots[..., tap : tap + rows, :] for tap in range(5)], AT_A_KNOT[:3].tolist()
    values = taps[1] + taps[3]  # in place from here on, and in units of the outer taps' weight
    values *= inner / outer
    for term in (taps[0], taps[4], middle / outer * taps[2]):
        values += term
    real, imaginary = (
        values @ (outer * xp.concatenate(parts, axis=-2)).astype(xp.float32)
        for parts in ((steering.real, steering.imag), (-steering.imag, steering.real))
    )
    real *= real
    imaginary *= imaginary
    real += imaginary
    return real


def lobes(sensors: Sensors) -> tuple[Any, Any]:
    """A peak's width in range and in sinθ."""
    return sensors.resolution, 1 / (sensors.elements.max(-1) - sensors.elements.min(-1) + 1e-3)


def sidelobe_level(sensors: Sensors, range_offset: Any, sine_offset: Any) -> Any:
    """The share of a point's |c|² that shows this far from it: the highest nearby, since a null's place is unsure."""
    xp, (cell, beam) = sine_offset.__array_namespace__(), lobes(sensors)

    def highest(weight: Any, slope: Any, offset: Any, lobe: Any) -> Any:
        sums = [xp.sum(weight * xp.exp(1j * slope * (offset + near * lobe)[..., None]), axis=-1) for near in _NEARBY]
        return xp.max(abs(xp.stack(sums)), axis=0) ** 2

    in_range = highest(sensors.spectrum, sensors.wavenumber, range_offset, cell)
    return in_range * highest(1 / sensors.elements.shape[-1], 2 * np.pi * sensors.elements, sine_offset, beam)
