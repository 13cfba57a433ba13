"""The strongest echoes of each pulse, from its range-Doppler map and then a beam on each of them."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from mrblat.models.signals.frames.receiver import Frames, Receiver

PEAKS = 10
_FASTEST, _MOST_ALIASES = 80.0, 20  # m/s, and periods of the rate to either side
_PADDED_SAMPLES = 2**16  # a larger frame's map is not oversampled, since its transform is most of a fit's work
_BETWEEN = np.linspace(-0.7, 0.7, 29)  # of a grid's step
_MOST_BEAMS = 4096
_NEARLY_WHOLE = 0.7  # of an echo's power, at a place where it counts as an alias
_OVER_SIDELOBES = 3.0  # times the power that a stronger echo of the same row or column may leave there


class Peaks(NamedTuple):
    """Doppler leaves the rate open by a period. Where transmitters take turns, each alias has another direction."""

    apparent_range: Float[np.ndarray, "pulse peak"]
    rate: Float[np.ndarray, "pulse peak alias"]
    power: Float[np.ndarray, "pulse peak alias"]
    """|c|², which has the mean 1 for noise. It is 0 where there is no peak."""
    direction: Float[np.ndarray, "pulse peak alias 2"]
    """Right and up."""
    floor: Float[np.ndarray, " pulse"]
    """The median of the map, or 0 for a missing pulse."""


class Axis:
    """The sums Σ value · exp(j · slope · place) on a grid of places, and between its points."""

    def __init__(self, slopes: np.ndarray, energy: np.ndarray, span: tuple[float, float], padding: int) -> None:
        """`span` is for slopes that are unevenly spaced. They have a `period` only if they are nearly even."""
        steps, self.slopes = np.diff(slopes), slopes - slopes[0]
        self.is_even = len(slopes) > 1 and np.ptp(steps) <= 1e-3 * abs(steps.mean()) / len(slopes) ** 0.5
        self.period, self.matrix = 2 * np.pi / abs(steps.mean()) if self.is_even else np.inf, None
        if len(slopes) == 1:
            self.step, self.grid = 0.0, np.zeros(1)
        elif self.is_even:
            count = scipy.fft.next_fast_len(len(slopes) * (padding if len(slopes) >= 16 else 2))
            self.step, self.grid = self.period / count, self.period / count * np.arange(count)
        else:
            self.step = np.pi / np.ptp(slopes)
            self.grid = np.arange(span[0] - self.step, span[1] + 2 * self.step, self.step)
            self.matrix = np.exp(1j * np.outer(self.slopes, self.grid))
        self.beside = np.arange(-1, 2) if len(slopes) > 1 else np.zeros(1, int)

        def pattern(offsets: np.ndarray) -> np.ndarray:
            return np.exp(1j * self.step * offsets[..., None] * self.slopes) @ energy / energy.sum()

        echo = pattern(self.beside - _BETWEEN[:, None])
        matched = echo @ np.linalg.pinv(pattern(self.beside[:, None] - self.beside), 1e-6, hermitian=True).T
        self.filters = matched.conj() / np.sqrt(np.sum(matched.conj() * echo, 1).real)[:, None]
        """From the neighbouring points to an echo at each offset, with the noise of one point."""
        leak = np.abs(pattern(np.arange(len(self.grid))[:, None] + [-0.5, -0.25, 0, 0.25, 0.5])) ** 2
        is_sidelobe = leak[:, 2] < 0.25  # within a main lobe, being a local maximum is the test
        repeats = np.flatnonzero(np.maximum.accumulate(is_sidelobe) & (leak.max(1) > _NEARLY_WHOLE))
        if not self.is_even and len(repeats):
            self.period = self.step * (repeats[0] + leak[repeats[0] :, 2][:3].argmax())
        leak = np.max(leak / leak[0], 1) * is_sidelobe
        self.sidelobes = np.r_[leak[:0:-1], leak].astype(np.float32)
        """The most that an echo leaves at each offset from its strongest point, as a share of that."""

    def transform(self, values: np.ndarray, axis: int) -> np.ndarray:
        if self.matrix is not None:
            return np.moveaxis(np.moveaxis(values, axis, -1) @ self.matrix.astype(values.dtype), -1, axis)
        if len(self.grid) == 1:
            return values
        if self.slopes[1] > 0:
            return scipy.fft.ifft(values, len(self.grid), axis, "forward", overwrite_x=True)
        return scipy.fft.fft(values, len(self.grid), axis, overwrite_x=True)

    def leaked(self, power: np.ndarray, axis: int) -> np.ndarray:
        """What the strongest echo along `axis` may leave at each place. It need not lie in the gate."""
        index = power.argmax(axis, keepdims=True)
        rows = sliding_window_view(self.sidelobes, len(self.grid))[len(self.grid) - 1 - index.squeeze(axis)]
        return np.moveaxis(rows, -1, axis) * np.take_along_axis(power, index, axis)

    def around(self, index: np.ndarray) -> np.ndarray:
        return (index[..., None] + self.beside) % len(self.grid)

    def refined(self, index: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best place near each point, and the output there. `values` is (pulse, peak, neighbour, rest)."""
        gram = values @ values.conj().swapaxes(-1, -2)
        best = np.einsum("oi,pkij,oj->pko", self.filters, gram, self.filters.conj()).real.argmax(-1)
        return self.grid[index] + self.step * _BETWEEN[best], np.einsum("pki,pkir->pkr", self.filters[best], values)


class Detector:
    """If the channels are not `coherent`, their powers are added, and a peak has no direction."""

    def __init__(self, receiver: Receiver, coherent: bool = True) -> None:
        self.receiver, self.coherent, band = receiver, coherent, receiver.band
        padding = 2 if np.prod(receiver.shape) <= _PADDED_SAMPLES else 1
        self.ranges = Axis(band.wavenumber, band.spectrum, (receiver.min_range, band.max_range), padding)
        fastest = min(_FASTEST, 4 * receiver.shape[0] * receiver.rate_cell)
        slopes = receiver.centre_wavenumber * receiver.chirp_time
        self.rates = Axis(slopes, np.ones(len(slopes)), (-fastest, fastest), padding)
        aliases = min(int(np.ceil(_FASTEST / self.period - 0.5)), _MOST_ALIASES) if self.rates.is_even else 0
        self.aliases = np.arange(-aliases, aliases + 1) * (self.period if aliases else 0.0)
        grid, slack = self.ranges.grid, self.ranges.step / 2
        self.in_gate = (grid >= receiver.min_range - slack) & (grid <= band.max_range + slack)

        self.elements = (receiver.elements - receiver.elements.mean(0)) * coherent
        widths = np.ptp(self.elements, axis=0)
        counts = np.ceil(np.where(widths > 1e-6, 4 * widths + 2, 0))
        counts = np.ceil(counts * min(1, np.sqrt(_MOST_BEAMS / np.prod(2 * counts + 1)))).astype(int)
        beams = np.stack(np.meshgrid(*(np.arange(-n, n + 1) / max(n, 1) for n in counts)), -1).reshape(-1, 2)
        beams = beams[np.argsort(np.sum(beams**2, 1), kind="stable")]
        self.beams = beams[np.sum(beams**2, 1) <= 1.1]
        # Of the directions that an array cannot tell apart, the one nearest its boresight wins.
        favour = 1 - 1e-4 * np.sum(self.beams**2, 1)
        self.steering = (np.exp(-2j * np.pi * self.elements @ self.beams.T) * favour).astype(np.complex64)

    @property
    def period(self) -> float:
        """Of the rate, in m/s."""
        return self.rates.period

    @property
    def grating_lobes(self) -> Float[np.ndarray, "lobe 2"]:
        """The changes of direction that the array can hardly tell from none."""
        spread = 2 * np.pi * self.elements
        offsets = 2 * self.beams[np.sum((2 * self.beams @ spread.T) ** 2, 1) > 4 * len(spread)]
        offsets = offsets[np.abs(np.exp(1j * offsets @ spread.T).mean(1)) ** 2 > 0.3]
        for _ in range(3):
            phasors = np.exp(1j * offsets @ spread.T)
            offsets = offsets - np.angle(phasors * phasors.mean(1, keepdims=True).conj()) @ np.linalg.pinv(spread).T
        offsets = offsets[np.abs(np.exp(1j * offsets @ spread.T).mean(1)) ** 2 > 0.98]
        offsets = offsets[np.unique(offsets.round(3) + 0.0, axis=0, return_index=True)[1]]
        return offsets[np.abs(offsets).max(1, initial=0) > 1e-3]

    @property
    def cells(self) -> float:
        """About how many independent places a pulse has for an echo."""
        receiver, widths = self.receiver, np.ptp(self.elements, axis=0)
        gate = max((receiver.band.max_range - receiver.min_range) / receiver.range_cell, 1)
        return float(gate * receiver.shape[0] * np.prod(2 * widths + 1))

    def __call__(self, frames: Frames) -> Peaks:
        receiver, (pulses, _, channels, _) = self.receiver, frames.iq.shape
        matched = (frames.iq * receiver.weights.astype(frames.iq.dtype)).astype(np.complex64, copy=False)
        cube = np.ascontiguousarray(self.rates.transform(self.ranges.transform(matched, 3), 1))
        parts = cube.view(np.float32)
        squares = np.einsum("plms,plms->pls", parts, parts)
        power = squares[..., ::2] + squares[..., 1::2]
        rate_index, range_index, is_peak = self._strongest(power)

        at = np.arange(pulses)[:, None, None, None], self.rates.around(rate_index)[..., None, :]
        near = cube[*at, :, self.ranges.around(range_index)[..., None]]  # (pulse, peak, range, rate, channel)
        apparent, near = self.ranges.refined(range_index, near.reshape(*near.shape[:3], -1))
        rate, outputs = self.rates.refined(rate_index, near.reshape(*near.shape[:2], -1, channels))
        rate = (rate - self.period * np.rint(rate / self.period) if self.rates.is_even else rate)[
            ..., None
        ] + self.aliases
        share = np.ones(pulses) if frames.present is None else frames.present.mean((1, 2, 3))
        outputs = outputs * (is_peak / np.sqrt(np.maximum(share, 1e-9))[:, None])[..., None]
        gated = power[..., self.in_gate].reshape(pulses, -1)
        floor = np.median(gated[:, :: 1 + 2 * (gated.shape[1] // 2048)], axis=1) / np.maximum(share, 1e-9)
        return Peaks(apparent, rate, *self._beams(outputs, rate), floor)

    def _strongest(self, power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places (pulse, peak) of the highest local maxima in the gate, and whether each is one."""
        highest = np.maximum(power, np.maximum(np.roll(power, 1, 2), np.roll(power, -1, 2)))
        highest = np.maximum(highest, np.maximum(np.roll(highest, 1, 1), np.roll(highest, -1, 1)))
        is_own = power > _OVER_SIDELOBES * np.maximum(self.ranges.leaked(power, 2), self.rates.leaked(power, 1))
        flat = (power * ((power == highest) & is_own & self.in_gate)).reshape(len(power), -1)
        index, found, rows = np.zeros((len(flat), PEAKS), int), np.zeros((len(flat), PEAKS), bool), np.arange(len(flat))
        for peak in range(PEAKS):
            index[:, peak] = best = flat.argmax(1)
            found[:, peak], flat[rows, best] = flat[rows, best] > 0, 0
        return *np.divmod(index, power.shape[2]), found

    def _beams(self, outputs: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The power and the direction of the best beam on each peak's channels, at each alias."""
        receiver, channels = self.receiver, outputs.shape[-1]
        if not self.coherent:
            power = np.maximum(channels * np.sum(np.abs(outputs) ** 2, -1) - channels + 1, 0)
            return np.broadcast_to(power[..., None], rate.shape), np.zeros((*rate.shape, 2))
        rates = rate if np.ptp(receiver.channel_time) else rate[..., :1]
        outputs = outputs[:, :, None] * np.exp(
            1j * receiver.centre_wavenumber * rates[..., None] * receiver.channel_time
        )
        beams = np.abs(outputs.astype(np.complex64).reshape(-1, channels) @ self.steering)
        direction = self.beams[beams.argmax(-1)].reshape(*rates.shape, 2)
        aligned = outputs * np.exp(-2j * np.pi * direction @ self.elements.T)
        total = aligned.sum(-1, keepdims=True)
        # One Gauss-Newton step on the phases that are left.
        left = channels * (aligned * total.conj()).imag / np.maximum(np.abs(total) ** 2, 1e-30)
        direction = direction + np.clip(left @ np.linalg.pinv(2 * np.pi * self.elements, 1e-6).T, -0.2, 0.2)
        power = np.abs(np.sum(outputs * np.exp(-2j * np.pi * direction @ self.elements.T), -1)) ** 2
        return np.broadcast_to(power, rate.shape), np.broadcast_to(direction, (*rate.shape, 2))
