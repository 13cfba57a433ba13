"""One radar's matched filter: the weights of its samples, and what they can tell of a target."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.bands import Band, band_of
from mrblat.models.signals.reduction.stuck_channels import is_constant, is_repeat
from mrblat.models.support.errors import InputError

_NOISE_SAMPLES, _LEAST_NOISE_ROWS = 2**17, 8
_BLOCK_SAMPLES = 2**17


class Frames(NamedTuple):
    """Some pulses of one radar, with zeros for what is missing."""

    iq: Complex[np.ndarray, "pulse chirp channel sample"]
    present: Bool[np.ndarray, "pulse chirp channel sample"] | None
    """None if nothing is missing."""


@dataclass(frozen=True, eq=False)
class Receiver:
    """A target at the range r with the rate ṙ turns a sample's phase by −k (r + ṙt), with k = 4πf/c."""

    band: Band
    min_range: float
    elements: Float[np.ndarray, "channel 2"]
    """A dead channel is put in the middle, where it adds nothing to the aperture."""
    chirp_time: np.ndarray
    channel_time: np.ndarray
    sample_time: np.ndarray
    """Of the band's samples."""
    removes_static: bool
    """Whether the mean over a pulse's chirps is taken out of the samples."""

    @classmethod
    def of(cls, recording: Recording, radar: int, removes_static: bool) -> "Receiver":
        """It reads some of the samples, for their noise."""
        rig = Rig.of(recording)
        if removes_static and rig.chirp_time.shape[1] < 2:
            raise InputError(
                'The key `clutter = "static"` needs at least 2 chirps in a pulse, and this recording has one. Import '
                "the capture with `--chirps`, or use `mrblat clean --remove-background`."
            )
        band = band_of(chirps := _single_chirps(recording, radar, removes_static), radar)
        elements, is_live = rig.elements[radar], np.isfinite(chirps.iq[:, radar]).any((0, 2))
        if is_live.any():
            elements = np.where(is_live[:, None], elements, elements[is_live].mean(0))
        near = 0.0 if recording.min_range is None else float(recording.min_range[radar])
        times = rig.chirp_time[radar], rig.channel_time[radar], rig.sample_time[radar, band.samples]
        return cls(band, near, elements, *times, removes_static)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.chirp_time), len(self.channel_time), len(self.sample_time)

    @property
    def centre_wavenumber(self) -> float:
        return 4 * np.pi * self.band.centre_frequency / SPEED_OF_LIGHT

    @property
    def wavenumber(self) -> np.ndarray:
        return self.centre_wavenumber + self.band.wavenumber

    @property
    def weights(self) -> np.ndarray:
        """Of each sample, such that noise gives a whole frame's sum the variance 1."""
        return self.band.filter / np.sqrt(self.shape[0] * self.shape[1])

    @cached_property
    def slope_covariance(self) -> Float[np.ndarray, "4 4"]:
        """Of the phase's slopes in a `View`, over a frame. Times twice the SNR it is the Fisher information."""
        spectrum, wavenumber = self.band.spectrum, self.wavenumber
        per_channel = np.c_[
            0 * self.channel_time, self.centre_wavenumber * self.channel_time, -2 * np.pi * self.elements
        ]
        per_sample = np.c_[
            wavenumber, wavenumber * (self.sample_time + self.chirp_time.mean() + self.channel_time.mean())
        ]
        covariance = np.cov(per_channel.T, bias=True) if self.shape[1] > 1 else np.zeros((4, 4))
        covariance[:2, :2] += np.cov(per_sample.T, aweights=spectrum, bias=True)
        covariance[1, 1] += spectrum @ wavenumber**2 * self.chirp_time.var()
        return covariance

    @property
    def lead(self) -> float:
        """The echo peaks at the *apparent* range r + lead · ṙ, since it moves and its Doppler shifts the beat."""
        return float(self.slope_covariance[0, 1] / self.slope_covariance[0, 0])

    @property
    def range_cell(self) -> float:
        return float(2 * np.pi / np.sqrt(12 * self.slope_covariance[0, 0]))

    @property
    def rate_cell(self) -> float:
        """In m/s. It is infinite with one chirp."""
        spread = self.centre_wavenumber * self.chirp_time.std()
        return float(2 * np.pi / np.sqrt(12) / spread) if spread else np.inf

    def blocks(self, pulses: int) -> list[slice]:
        """Stretches that stay in the processor's cache."""
        step = max(1, _BLOCK_SAMPLES // int(np.prod(self.shape)))
        return [slice(first, min(first + step, pulses)) for first in range(0, pulses, step)]

    def frames(self, iq: Any) -> Frames:
        """From this radar's `iq` (pulse, [chirp,] channel, sample)."""
        samples = self.band.samples
        return _frames(iq if len(samples) == iq.shape[-1] else iq[..., samples], self.removes_static)


def read_block(iq: Any, block: slice, radar: int) -> tuple[np.ndarray, Bool[np.ndarray, "pulse channel"]]:
    """One radar's samples with NaN in the channels that are stuck, and which those are. The first chirp tells."""
    first = iq[max(block.start - 1, 0) : block.stop, radar, *[0] * (iq.ndim - 4)]
    is_stuck = is_constant(first)
    is_stuck[1:] |= is_repeat(first[1:], first[:-1])
    samples, is_stuck = iq[block, radar], is_stuck[min(block.start, 1) :]
    if is_stuck.any():
        samples = np.where(is_stuck[:, *[None] * (iq.ndim - 4), :, None], np.nan, samples)
    return samples, is_stuck


def _frames(iq: np.ndarray, removes_static: bool) -> Frames:
    """A chirp of one value throughout has no noise, so it is missing too."""
    iq = np.ascontiguousarray(iq if iq.ndim == 4 else iq[:, None], iq.dtype if iq.dtype == np.complex64 else complex)
    is_stuck = (iq[..., 0] == iq[..., -1]) & (iq[..., 0] == iq[..., iq.shape[-1] // 2])
    is_stuck[is_stuck] = (iq[is_stuck] == iq[is_stuck][:, :1]).all(1)
    with np.errstate(over="ignore", invalid="ignore"):
        total = iq.sum(1, keepdims=True)
    if not (is_stuck.any() or np.isnan(total).any()):
        return Frames(iq - total / iq.shape[1] if removes_static else iq, None)
    present = ~(np.isnan(iq) | is_stuck[..., None])
    iq = np.where(present, iq, 0)
    if removes_static:
        count = present.sum(1, keepdims=True, dtype=iq.real.dtype)
        iq = present * (iq - iq.sum(1, keepdims=True) / np.maximum(count, 1))
    return Frames(iq, present)


def _single_chirps(recording: Recording, radar: int, removes_static: bool) -> Recording:
    """Chirps from all over the recording as pulses of their own, with the noise that one raw chirp has."""
    pulses, chirps = len(recording.time), 1 if recording.chirp_time is None else recording.chirp_time.shape[-1]
    wanted = max(_LEAST_NOISE_ROWS, _NOISE_SAMPLES // int(np.prod(recording.iq.shape[-2:])))
    rows: list[np.ndarray] = []
    stride = max(1, pulses * min(chirps, 4) // wanted)
    each = min(chirps, -(-wanted * stride // pulses))
    for first in range(stride):  # the later rounds are for a radar that missed most pulses
        for pulse in range(first, pulses, stride):
            iq, present = _frames(recording.iq[pulse : pulse + 1, radar], removes_static)
            present = np.ones(iq.shape, bool) if present is None else present
            freedom = 1 - removes_static / np.maximum(present.sum(1), 1)
            usable = (present & (freedom > 0))[0]
            found = np.flatnonzero(usable.any((1, 2)))
            chosen = found[:: max(1, len(found) // each)][:each]
            rows += list(np.where(usable[chosen], iq[0, chosen] / np.sqrt(np.maximum(freedom, 0.5)), np.nan))
        if 2 * len(rows) >= wanted:
            break
    iq = np.full((max(len(rows), 1), len(recording.boresight), *recording.iq.shape[-2:]), np.nan, complex)
    iq[: len(rows), radar] = rows or np.nan
    shared = ("frequency", "boresight", "element_position", "template", "noise_variance", "min_range", "max_range")
    return Recording(
        iq=iq,
        time=np.arange(float(len(iq))),
        radar_position=recording.radar_position[:, :2],
        **{name: getattr(recording, name) for name in shared},
    )
