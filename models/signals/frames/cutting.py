"""From the samples to `Windows`, in one pass."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from mrblat.models.signals.frames.receiver import Frames, Receiver, read_block
from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.frames.windows import ZOOM, Windows
from mrblat.models.signals.recording import Recording
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_bytes
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import in_threads

_EDGE_PHASE = 2 * np.pi  # at the end of the band or the frame, for a target at a window's edge: two cells
_TERMS, _INNER_TERMS, _ENERGY_TERMS, _NODES = 16, 8, 28, 20
_WIDEST_RATE = 200.0  # m/s


def cut_windows(
    recording: Recording, rig: Rig, receivers: list[Receiver], path: View, weight: np.ndarray, progress: bool = False
) -> Windows:
    """About `path` (pulse, radar). A pulse counts as if its noise's variance were 1/`weight` times the usual one."""
    cutters = [Cutter(receiver) for receiver in receivers]
    (pulses, radars), channels = weight.shape, rig.elements.shape[1]
    rate_terms = max(len(cutter.rates) for cutter in cutters)
    shape = (pulses, radars, _TERMS, rate_terms, 2 * channels)
    check_bytes("The matched filter's windows", 8.0 * np.prod(shape), MOST_ARRAY_BYTES, "Use fewer pulses at a time.")
    output, share = np.zeros(shape), np.zeros((pulses, radars, channels))
    energy = np.zeros((pulses, radars, _ENERGY_TERMS if receivers[0].removes_static else 1))
    lead = np.array([receiver.lead for receiver in receivers])
    jobs = [(block, radar) for radar, receiver in enumerate(receivers) for block in receiver.blocks(pulses)]

    def cut(job: int) -> None:
        place = block, radar = jobs[job]
        frames = receivers[radar].frames(read_block(recording.iq, block, radar)[0])
        terms, energy[place], share[place] = cutters[radar](frames, path.distance[place], path.rate[place])
        output[block, radar, :, : terms.shape[2]] = np.concatenate([terms.real, terms.imag], -1)
        bar.update()

    with progress_bar("matched filter", len(jobs), "block", progress) as bar:
        in_threads(cut, len(jobs))
    output *= weight[..., None, None, None]
    parts: Any = (
        *(recording.time, rig, np.array([receiver.band.max_range for receiver in receivers]), lead),
        np.stack([path.distance + lead * path.rate, path.rate], -1),
        np.array([cutter.half_width for cutter in cutters]),
        *(output, _zoomed(_zoomed(output, 2), 3), energy * weight[..., None], share),
    )
    return Windows(*parts)


class Cutter:
    """With the path's own phase taken off, what is left to match is smooth in the chirp's time and in the frequency.

    So sums over all chirps and samples equal sums over a few nodes, which two real matrices lead to.
    """

    def __init__(self, receiver: Receiver) -> None:
        self.receiver, wavenumber, lead = receiver, receiver.wavenumber, receiver.lead
        chirp_time, self.to_chirps = _nodes(receiver.chirp_time)
        few, self.to_samples = _nodes(wavenumber)
        sample_time = np.polyval(
            line := np.polyfit(receiver.band.wavenumber, receiver.sample_time, 1), few - receiver.centre_wavenumber
        )
        bend = np.abs(np.polyval(line, receiver.band.wavenumber) - receiver.sample_time).max()
        if len(few) == len(wavenumber) or bend > 1e-6 * (np.ptp(receiver.chirp_time) + np.ptp(receiver.sample_time)):
            few, sample_time, self.to_samples = wavenumber, receiver.sample_time, None
        # The slopes of the phase in the apparent range and in the rate. A phase that all samples share does not count.
        by_range = few - (wavenumber.min() + wavenumber.max()) / 2
        by_rate = few * (chirp_time[:, None, None] + receiver.channel_time[:, None] + sample_time - lead)
        by_rate -= (by_rate.min() + by_rate.max()) / 2
        most = np.abs(by_rate).max()
        sees_rate = most * _WIDEST_RATE > 1e-9
        self.half_width = (
            _EDGE_PHASE / np.abs(by_range).max(),
            min(_EDGE_PHASE / most, _WIDEST_RATE) if sees_rate else 1e9,
        )
        self.rates = self.half_width[1] * _points(_TERMS) if sees_rate else np.zeros(1)
        self.by_rate = np.exp(1j * by_rate.transpose(1, 2, 0)[..., None] * self.rates)
        self.by_range = np.exp(1j * np.outer(self.half_width[0] * _points(_TERMS), by_range))
        shifts = self.half_width[1] * _points(_ENERGY_TERMS) * receiver.removes_static
        self.for_mean = np.exp(1j * wavenumber[:, None, None] * np.outer(chirp_time - chirp_time.mean(), shifts))

    def __call__(self, frames: Frames, distance: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terms of the output (pulse, range, rate, channel) and of the energy, and each channel's share."""
        receiver, wavenumber, (iq, present) = self.receiver, self.receiver.wavenumber, frames
        turn = _phasors(rate[:, None, None] * np.outer(receiver.chirp_time, wavenumber), iq.dtype)[:, :, None]
        reach = distance[:, None, None] + rate[:, None, None] * (receiver.channel_time[:, None] + receiver.sample_time)
        few = self._at_chirp_nodes(iq * turn) * (receiver.weights * np.exp(1j * wavenumber * reach))[:, None]
        few = few if self.to_samples is None else few @ self.to_samples.T
        by_rate = few.transpose(2, 3, 0, 1) @ self.by_rate  # (channel, sample, pulse, rate)
        values = np.einsum("as,mspb->pabm", self.by_range, by_rate, optimize=True)
        terms = _to_terms(_to_terms(values, 1), 2)

        chirps, channels, _ = receiver.shape
        count = np.full((len(iq), 1, len(wavenumber)), chirps) if present is None else present.sum(1)
        share = np.broadcast_to(count @ receiver.band.spectrum / (chirps * channels), (len(iq), channels))
        energy = share.sum(1, keepdims=True)
        if receiver.removes_static:
            nodes = self._at_chirp_nodes(turn if present is None else turn * present)
            summed = nodes.transpose(3, 0, 2, 1).reshape(len(wavenumber), -1, nodes.shape[1]) @ self.for_mean
            lost = np.abs(summed.reshape(len(wavenumber), *count.shape[:2], -1)) ** 2
            weight = receiver.band.spectrum / np.maximum(count, 1) / (chirps * count.shape[1])
            energy = _to_terms(energy - np.einsum("spmb,pms->pb", lost, weight), 1)
        return terms, energy, share / np.maximum(share.sum(1, keepdims=True), 1e-300)

    def _at_chirp_nodes(self, values: np.ndarray) -> np.ndarray:
        if self.to_chirps is None:
            return values
        parts = np.ascontiguousarray(values).view(values.real.dtype).reshape(*values.shape[:2], -1)
        return (
            (self.to_chirps.astype(parts.dtype) @ parts).view(values.dtype).reshape(len(values), -1, *values.shape[2:])
        )


def _phasors(phase: np.ndarray, dtype: Any) -> np.ndarray:
    """exp(j · phase). Whole turns go first, since single precision is much faster and could not hold them."""
    found = np.empty(phase.shape, dtype)
    within = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(found.real.dtype)
    found.real, found.imag = np.cos(within), np.sin(within)
    return found


def _points(count: int) -> np.ndarray:
    return chebyshev.chebpts1(count)


def _nodes(places: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """A few nodes, and the matrix (node, place) that interpolates from them. Few places are their own nodes."""
    if len(places) <= _NODES:
        return places, None
    middle, half = (places.min() + places.max()) / 2, np.ptp(places) / 2
    return middle + half * _points(_NODES), (
        chebyshev.chebvander((places - middle) / half, _NODES - 1) @ _bases(_NODES)[0]
    ).T


@cache
def _bases(count: int) -> tuple[np.ndarray, np.ndarray]:
    """From values at the points to Chebyshev terms, and from those to powers. As one matrix they would lose digits."""
    powers = [np.pad(chebyshev.cheb2poly(row), (0, count - 1 - order)) for order, row in enumerate(np.eye(count))]
    return np.linalg.inv(chebyshev.chebvander(_points(count), count - 1)), np.array(powers).T


def _to_terms(values: np.ndarray, axis: int) -> np.ndarray:
    for matrix in _bases(values.shape[axis]):
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def _zoomed(terms: np.ndarray, axis: int) -> np.ndarray:
    """The same polynomials near their centre."""
    if (count := terms.shape[axis]) == 1:
        return terms
    at_points = np.vander(_points(_INNER_TERMS) / ZOOM, count, increasing=True)
    first, second = _bases(_INNER_TERMS)
    return np.moveaxis(np.tensordot(second @ first @ at_points, terms, (1, axis)), 0, axis)
