"""The product of one radar's samples with its spline basis, in a quarter of the arithmetic."""

from typing import NamedTuple

import numpy as np

from mrblat.models.signals.echoes import phase_ramps

_MOST_PHASE_ERROR = 2e-9  # rad; well below the spline's finest error, and above the rounding of RF frequencies


class ProfileTransform(NamedTuple):
    """Knots that mirror each other about the middle one share a cosine and a sine, which halves the work.

    So do samples that mirror each other about the band's centre, where the band has that symmetry.
    """

    first: int
    middle: int
    end: int
    filter: np.ndarray
    """(sample): the basis at the middle knot."""
    waves: np.ndarray
    """(2, offset, sample or pair of samples): the cosine and sine of the phase at an offset from there."""

    @classmethod
    def of(cls, basis: np.ndarray, step: np.ndarray) -> "ProfileTransform":
        """`step` is each sample's phase from one knot to the next."""
        used = np.flatnonzero(basis[0])
        first, middle, end = used[0], used[len(used) // 2], used[-1] + 1
        at_middle, offsets = basis[:, middle].copy(), middle - first + 1
        if np.abs(step + step[::-1]).max() / 2 * offsets < _MOST_PHASE_ERROR:
            if len(step) % 2:
                at_middle[len(step) // 2] /= 2  # the central sample pairs with itself
            step = (step - step[::-1])[: (len(step) + 1) // 2] / 2
        ramps = phase_ramps(0, step[:, None], offsets).T
        return cls(first, middle, end, at_middle, np.stack([ramps.real, ramps.imag]))

    def apply(self, iq: np.ndarray, scale: np.ndarray, profiles: np.ndarray) -> None:
        """Fill `profiles` (pulse, knot, 2, channel) from `iq` (pulse, channel, sample) times each pulse's `scale`."""
        (pulses, channels, samples), width = iq.shape, self.waves.shape[-1]
        matched = iq * (self.filter * scale[:, None, None])
        direct, mirrored = matched[..., :width], matched[..., ::-1][..., :width] if width < samples else np.zeros(())
        # What the cosines multiply, and j times what the sines do.
        parts = np.empty((2, pulses, 2, channels, width))
        np.add(direct.real, mirrored.real, out=parts[0, :, 0])
        np.add(direct.imag, mirrored.imag, out=parts[0, :, 1])
        np.subtract(mirrored.imag, direct.imag, out=parts[1, :, 0])
        np.subtract(direct.real, mirrored.real, out=parts[1, :, 1])
        even, odd = (self.waves @ parts.reshape(2, -1, width).mT).reshape(2, -1, pulses, 2, channels).swapaxes(1, 2)
        above = self.end - self.middle
        np.subtract(even, odd, out=profiles[:, self.first : self.middle + 1][:, ::-1])
        np.add(even[:, :above], odd[:, :above], out=profiles[:, self.middle : self.end])
