"""What a radar samples of one pulse's echoes: the paper's matched filter, or an FMCW radar's mixer."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy.fft

from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.simulation.faults import Scatterers
from mrblat.models.simulation.fmcw import Fmcw
from mrblat.models.simulation.scenario import Radar, Scenario, Waveform

# The chirp's spectrum spills past ±BW/2. For Table I, 1.2·BW holds 99.8% of its energy.
_KEPT_BAND = 1.2


class Receiver(Protocol):
    shape: tuple[int, ...]
    """Of one pulse's `iq`."""
    fields: dict[str, Any]
    """Those of the recording that describe the samples."""
    snr_per_watt: float
    """Of one channel's samples together, for each W of received power."""

    def sample(self, points: Scatterers, pulse: int, scale: float, random: np.random.Generator) -> np.ndarray:
        """One pulse's `iq`, with the echoes' amplitudes multiplied by `scale`."""
        ...


def receiver_of(scenario: Scenario, time_domain: bool = False) -> Receiver:
    if isinstance(scenario.waveform, Fmcw):
        return Mixer(scenario.waveform, scenario.radars)
    return MatchedFilter(scenario.waveform, scenario.radars, time_domain)


class MatchedFilter:
    """The paper's (1) and (2)."""

    def __init__(self, waveform: Waveform, radars: Sequence[Radar], time_domain: bool) -> None:
        self._waveform, self._arrays, self._time_domain = waveform, _Arrays(waveform, radars), time_domain
        count = len(waveform.sample_times)
        baseband = scipy.fft.fftfreq(count, 1 / waveform.sample_rate)
        self._band = np.argsort(baseband)[np.abs(np.sort(baseband)) <= _KEPT_BAND * waveform.bandwidth / 2]
        self._baseband, self._noise_variance = baseband[self._band], count * waveform.noise_variance
        self._spectrum = scipy.fft.fft(waveform.chirp(waveform.sample_times))[self._band]
        template = np.abs(self._spectrum) ** 2
        self.shape: tuple[int, ...] = (*self._arrays.shape, len(self._band))
        self.snr_per_watt = float(template.sum() / self._noise_variance)
        self.fields: dict[str, Any] = {
            "frequency": waveform.carrier_frequency + self._baseband,
            "template": template,
            "noise_variance": self._noise_variance * template,
            "max_range": np.array(waveform.max_range),
        }

    def sample(self, points: Scatterers, pulse: int, scale: float, random: np.random.Generator) -> np.ndarray:
        delay, gain = 2 * points.measured_range[pulse] / SPEED_OF_LIGHT, self._arrays.gain(points, pulse) * scale
        if self._time_domain:
            spectrum = scipy.fft.fft(received_samples(self._waveform, delay, gain, random))[..., self._band]
        else:
            delayed = self._spectrum * np.exp(-2j * np.pi * self._baseband * delay[..., None])
            spectrum = gain @ delayed + _complex_noise(random, self.shape, self._noise_variance)
        return spectrum * self._spectrum.conj()


class Mixer:
    """A scatterer adds α · steering · exp(−j4π · frequency · (r + ṙt)/c), with t the time since the pulse began."""

    def __init__(self, waveform: Fmcw, radars: Sequence[Radar]) -> None:
        self._arrays, self._noise_sd = _Arrays(waveform, radars), (waveform.noise_variance / 2) ** 0.5
        sample = np.arange(waveform.samples)
        self._baseband = waveform.bandwidth * (sample - sample.mean()) / waveform.samples
        self._frequency = waveform.carrier_frequency + self._baseband
        self._sample_time = sample / waveform.sample_rate
        spacing = [waveform.chirp_spacing(len(radar.transmitters)) for radar in radars]
        self._chirp_time = np.outer(spacing, np.arange(waveform.chirps))
        turn = padded([np.arange(len(radar.transmitters)).repeat(len(radar.receivers)) for radar in radars])
        self._channel_time = np.nan_to_num(turn) * waveform.chirp_interval * bool(waveform.transmitters_in_turn)
        self.shape: tuple[int, ...] = (len(radars), *[waveform.chirps] * (waveform.chirps > 1), turn.shape[1])
        self.shape += (waveform.samples,)
        self.snr_per_watt = waveform.chirps * waveform.samples / waveform.noise_variance
        self.fields: dict[str, Any] = {
            "frequency": self._frequency,
            "noise_variance": np.array(waveform.noise_variance),
            "chirp_time": _shared(self._chirp_time) if waveform.chirps > 1 else None,
            "channel_time": _shared(self._channel_time) if self._channel_time.any() else None,
            "sample_time": self._sample_time,
        }

    def sample(self, points: Scatterers, pulse: int, scale: float, random: np.random.Generator) -> np.ndarray:
        size = (*self._chirp_time.shape, *self.shape[-2:], 2)
        iq = random.standard_normal(size, np.float32).view(np.complex64)[..., 0]
        iq *= self._noise_sd
        for radar, gains in enumerate(self._arrays.gain(points, pulse) * scale):
            # In turns, by sample. The carrier's phase over the range is in the gain.
            at_rest = -2 / SPEED_OF_LIGHT * np.outer(points.measured_range[pulse, radar], self._baseband)
            moves = points.rate[pulse, radar] != 0
            iq[radar] += (gains[:, ~moves] @ _phasor(at_rest[~moves])).astype(np.complex64)
            for point in np.flatnonzero(moves):
                doppler = -2 / SPEED_OF_LIGHT * points.rate[pulse, radar, point] * self._frequency
                in_chirp = at_rest[point] + doppler * (self._channel_time[radar, :, None] + self._sample_time)
                first = (gains[:, point, None] * _phasor(in_chirp)).astype(np.complex64)
                iq[radar] += _phasor(doppler * self._chirp_time[radar, :, None, None]) * first
        return iq.reshape(self.shape)


class _Arrays:
    def __init__(self, waveform: Waveform | Fmcw, radars: Sequence[Radar]) -> None:
        self._right = np.nan_to_num(padded([radar.virtual_elements for radar in radars]))[..., None]
        self._up = np.nan_to_num(padded([radar.virtual_heights for radar in radars]))[..., None]
        self._carrier, self._unit = waveform.carrier_frequency, np.sqrt(waveform.received_power(np.array(1.0), 1.0))
        self.shape = self._right.shape[:2]

    def gain(self, points: Scatterers, pulse: int) -> np.ndarray:
        """α·A (radar, channel, scatterer), with the carrier's phase."""
        delay = 2 * points.measured_range[pulse, :, None] / SPEED_OF_LIGHT
        turns = self._right * points.sine[pulse, :, None] + self._up * points.up[pulse, :, None] - self._carrier * delay
        return self._unit * points.gain[pulse, :, None] * points.channel_gain[..., None] * np.exp(2j * np.pi * turns)


def received_samples(
    waveform: Waveform, delay: np.ndarray, gain: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Equation (1) for one pulse: (radar, channel, time sample), for each scatterer's `delay` and `gain`.

    Those are (radar, scatterer) and (radar, channel, scatterer), and one scatterer needs no axis.
    With time division each transmitter has a receive window to itself, so a channel holds one chirp
    and noise of its own.
    """
    delay, gain = delay.reshape(len(delay), -1), gain.reshape(*gain.shape[:2], -1)
    echo = gain @ waveform.chirp(waveform.sample_times - delay[..., None])
    return echo + _complex_noise(random, echo.shape, waveform.noise_variance)


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """(radar, channel), with NaN where a radar has fewer channels than the largest."""
    width = max(map(len, rows))
    return np.array([np.pad(row.astype(float), (0, width - len(row)), constant_values=np.nan) for row in rows])


def _shared(rows: np.ndarray) -> np.ndarray:
    return rows[0] if (rows == rows[0]).all() else rows


def _phasor(turns: np.ndarray) -> np.ndarray:
    """Whole turns go first, so that single precision is enough for the rest."""
    angle = (2 * np.pi * (turns - turns.round())).astype(np.float32)
    return np.stack([np.cos(angle), np.sin(angle)], -1).view(np.complex64)[..., 0]


def _complex_noise(random: np.random.Generator, shape: tuple[int, ...], variance: float) -> np.ndarray:
    return random.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(variance / 2)
