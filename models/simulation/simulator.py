"""Radar data for a scenario, by the paper's (1) and (2)."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.recording import Recording
from mrblat.models.simulation.scenario import Scenario, Waveform
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_iq_size
from mrblat.models.support.progress import progress_bar

# The chirp's spectrum spills past ±BW/2. For Table I, 1.2·BW holds 99.8% of its energy.
_KEPT_BAND = 1.2


def simulate(
    scenario: Scenario | PathLike,
    *,
    seed: int = 0,
    snr_offset: float = 0.0,
    time_domain: bool = False,
    progress: bool = False,
) -> Recording:
    """Simulate Z, the matched-filter output of every virtual channel, on the chirp's band, in the scenario's frame.

    Args:
        scenario: a `Scenario`, or what `load_scenario` takes.
        seed: of the noise and of any random faults.
        snr_offset: in dB. It scales the echo and leaves the noise draw as it is.
        time_domain: generate and transform every delayed chirp and noise sample of (1). That is slower than drawing
            the spectrum directly, as in (2), and gives the same distribution.
        progress: whether to show a progress bar.
    """
    check_arguments(simulate, locals())
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if not abs(snr_offset) <= 200:
        raise InputError(f"The SNR offset is {snr_offset}. Give it in dB, between -200 and 200.")
    waveform, random = scenario.waveform, np.random.default_rng(seed)
    elements = _virtual_elements(scenario)
    count = len(waveform.sample_times)
    baseband = scipy.fft.fftfreq(count, 1 / waveform.sample_rate)
    band = np.argsort(baseband)[np.abs(np.sort(baseband)) <= _KEPT_BAND * waveform.bandwidth / 2]
    chirp_spectrum = scipy.fft.fft(waveform.chirp(waveform.sample_times))[band]

    check_iq_size((len(scenario.time), *elements.shape, len(band)), 8, MOST_ARRAY_BYTES)
    delays, gains = _propagation(scenario, elements, seed)
    iq = np.empty((len(delays), *elements.shape, len(band)), np.complex64)
    with progress_bar("simulate", len(iq), "pulse", progress) as bar:
        for pulse, delay in enumerate(delays):
            gain = gains(pulse) * 10 ** (snr_offset / 20)
            if time_domain:
                spectrum = scipy.fft.fft(received_samples(waveform, delay, gain, random))[..., band]
            else:
                delayed = chirp_spectrum * np.exp(-2j * np.pi * baseband[band] * delay[..., None])
                spectrum = gain @ delayed + _complex_noise(random, iq.shape[1:], count * waveform.noise_variance)
            iq[pulse] = spectrum * chirp_spectrum.conj()
            bar.update()

    template = np.abs(chirp_spectrum) ** 2
    iq[:, np.isnan(elements)] = np.nan
    return Recording(
        iq=iq,
        time=scenario.time,
        frequency=waveform.carrier_frequency + baseband[band],
        radar_position=np.array([radar.position for radar in scenario.radars]),
        boresight=np.array([radar.boresight for radar in scenario.radars]),
        element_position=np.nan_to_num(elements) * waveform.wavelength,
        template=template,
        noise_variance=count * waveform.noise_variance * template,
        carrier_frequency=np.array(waveform.carrier_frequency),
        max_range=np.array(waveform.max_range),
        truth=scenario.states,
    )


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


def _complex_noise(random: np.random.Generator, shape: tuple[int, ...], variance: float) -> np.ndarray:
    return random.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(variance / 2)


def _virtual_elements(scenario: Scenario) -> np.ndarray:
    """(radar, channel) in wavelengths, with NaN where a radar has fewer channels than the largest."""
    rows = [radar.virtual_elements for radar in scenario.radars]
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])


def _propagation(scenario: Scenario, elements: np.ndarray, seed: int) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """The delay τ (pulse, radar, scatterer), and by pulse α·A (radar, channel, scatterer) with the carrier's phase."""
    waveform, places = scenario.waveform, np.array([radar.position for radar in scenario.radars], float)
    scenario.check_ranges(np.linalg.norm(scenario.states[:, None, :2] - places, axis=-1))
    points = scenario.scatterers(seed)
    delay, unit = 2 * points.measured_range / SPEED_OF_LIGHT, np.sqrt(waveform.received_power(np.array(1.0), 1.0))

    def gain(pulse: int) -> np.ndarray:
        turns = (
            np.nan_to_num(elements)[..., None] * points.sine[pulse, :, None]
            - waveform.carrier_frequency * delay[pulse, :, None]
        )
        return unit * points.gain[pulse, :, None] * points.channel_gain[..., None] * np.exp(2j * np.pi * turns)

    return delay, gain
