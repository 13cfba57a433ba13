"""The reduced likelihood, against the Gaussian density of the samples with the amplitude integrated numerically."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer import log_likelihood
from scipy.constants import speed_of_light
from scipy.special import logsumexp

from mrblat.comparisons.benchmarks.transcription import unit_signal
from mrblat.models import (
    DoubtfulResultWarning,
    InputError,
    Recording,
    Waveform,
    radar_model,
    reduce_recording,
    simulate,
)
from mrblat.models.signals.echoes import cos_sin_of_turns, track_power

pytestmark = pytest.mark.usefixtures("float64")

SHORT = Waveform(duration=2e-6, sample_rate=64e6, max_range=300)
PLACE, BORESIGHT, ELEMENTS = np.array([30.0, -10.0]), 20.0, np.array([0, 0.5, 1.0, 2.1])
TARGET = np.array([120.0, 140.0])
POSITIONS = TARGET + np.array([[0, 0], [1.3, 0.4], [-9, 5], [20, -31]])


def time_signal(waveform, pulse, position):
    offset = position - PLACE
    bearing = np.arctan2(*offset) - np.deg2rad(BORESIGHT)
    delayed = pulse(waveform.sample_times - 2 * np.hypot(*offset) / speed_of_light)
    return np.outer(np.exp(2j * np.pi * ELEMENTS * np.sin(bearing)), delayed)


def band_limited_chirp(time):
    """The chirp's Fourier series within its band, whose samples shift exactly with any delay."""
    frequency = np.fft.fftfreq(len(time), 1 / SHORT.sample_rate)
    series = np.fft.fft(SHORT.chirp(SHORT.sample_times)) * (abs(frequency) < 11e6) / len(time)
    return np.exp(2j * np.pi * np.outer(time - SHORT.sample_times[0], frequency)) @ series


def integrated_log_ratio(samples, signal, magnitude, amplitude):
    """log ∫ N(samples; α·signal, I) p(α) dα − log N(samples; 0, I), on a grid over complex α."""
    phases = np.exp(2j * np.pi * np.arange(128) / 128)
    radii, log_weights = np.array([1.0]), np.zeros(1)
    if amplitude == "fluctuating":
        nodes, weights = np.polynomial.legendre.leggauss(96)
        radii = 2.5 * (nodes + 1)
        log_weights = np.log(2.5 * weights * 2 * radii) - radii**2
    used = ~np.isnan(samples)
    samples, signal = samples[used], signal[used]
    terms = [
        logsumexp(-np.sum(abs(samples - magnitude * radius * phases[:, None] * signal) ** 2, axis=1))
        for radius in radii
    ]
    return logsumexp(terms + log_weights) - np.log(len(phases)) + np.sum(abs(samples) ** 2)


@pytest.mark.parametrize("dead_channel", [False, True])
@pytest.mark.parametrize(
    ("amplitude", "waveform", "pulse", "tolerance"),
    [
        ("constant", SHORT, band_limited_chirp, 5e-3),
        ("fluctuating", SHORT, band_limited_chirp, 5e-3),
        # Table I's chirp has sharp edges. The 0.03% of its energy outside the support moves the
        # log-likelihood by a normal variable with sd √(2 · 25 · 0.0003) = 0.12.
        ("constant", Waveform(), Waveform().chirp, 0.4),
    ],
)
def test_reduced_likelihood_equals_the_density_of_time_samples(amplitude, waveform, pulse, tolerance, dead_channel):
    random, strength = np.random.default_rng(3), 5 * np.sum((TARGET - PLACE) ** 2)
    norm = np.linalg.norm(time_signal(waveform, pulse, PLACE))
    clean = 5 * np.exp(1j) * time_signal(waveform, pulse, TARGET) / norm
    samples = clean + (random.normal(size=clean.shape) + 1j * random.normal(size=clean.shape)) / np.sqrt(2)
    if dead_channel:
        samples[1] = np.nan

    reference = np.fft.fft(pulse(waveform.sample_times))
    template = np.where(abs(reference) > 1e-9, abs(reference) ** 2, 0)
    recording = Recording(
        iq=(np.fft.fft(samples) * reference.conj())[None, None],
        time=[0],
        frequency=waveform.carrier_frequency + np.fft.fftfreq(len(template), 1 / waveform.sample_rate),
        radar_position=[PLACE],
        boresight=[BORESIGHT],
        element_position=ELEMENTS * waveform.wavelength,
        template=template,
        noise_variance=len(template) * template,
        carrier_frequency=waveform.carrier_frequency,
    )
    draws = {
        "state": np.pad(POSITIONS, ((0, 0), (0, 2)))[:, None],
        "strength": np.full((4, 1), strength),
        "precision": np.ones((4, 4)),
    }
    reduced = log_likelihood(radar_model, draws, reduce_recording(recording), amplitude=amplitude)["echo"].ravel()
    full = [
        integrated_log_ratio(
            samples, time_signal(waveform, pulse, at) / norm, strength / np.sum((at - PLACE) ** 2), amplitude
        )
        for at in POSITIONS
    ]
    assert np.ptp(full) > 10
    np.testing.assert_allclose(reduced, full, atol=tolerance)


def direct_power(recording, track):
    power = np.empty(recording.iq.shape[:2])
    for pulse, radar in np.ndindex(power.shape):
        offset = track[pulse] - recording.radar_position[radar]
        signal = unit_signal(recording, radar, np.hypot(*offset), offset[0] / np.hypot(*offset))
        data = recording.iq[pulse, radar] / np.sqrt(recording.noise_variance[radar])
        used = ~np.isnan(data)
        power[pulse, radar] = abs(np.vdot(signal[used], data[used])) ** 2 / np.sum(abs(signal[used]) ** 2)
    return power


def reduced_power(recording, track):
    echoes = jax.device_put(reduce_recording(recording))
    return np.asarray(jax.jit(track_power)(echoes.profiles, echoes.sensors, track))


@pytest.mark.parametrize(("snr_offset", "bound"), [(0, 3e-3), (60, 0.1)])
@pytest.mark.quick
def test_interpolation_error_is_a_small_share_of_the_noise_sd(scenario, snr_offset, bound):
    recording = simulate(scenario, snr_offset=snr_offset)
    random = np.random.default_rng(0)
    recording = replace(recording, iq=np.where(random.random(recording.iq.shape) < 0.2, np.nan, recording.iq))
    track = recording.truth[:, :2] + random.normal(0, 2, (len(recording.time), 2))
    assert abs(np.sqrt(reduced_power(recording, track)) - np.sqrt(direct_power(recording, track))).max() < bound


def test_the_order_of_samples_does_not_matter(recording):
    order = np.random.default_rng(0).permutation(recording.iq.shape[-1])
    names = ("iq", "frequency", "template", "noise_variance")
    shuffled = replace(recording, **{name: getattr(recording, name)[..., order] for name in names})
    np.testing.assert_allclose(reduce_recording(shuffled).profiles, reduce_recording(recording).profiles, atol=1e-9)


@pytest.mark.parametrize("shape", ["matched", "flat", "sloping"])
@pytest.mark.parametrize("snr_offset", [-20, 40])
def test_an_unknown_noise_level_is_estimated_whatever_the_echo(scenario, shape, snr_offset):
    recording = simulate(scenario, snr_offset=snr_offset)
    slope = np.geomspace(1, 5, recording.iq.shape[-1]) if shape == "sloping" else 1
    gain = 1 if shape == "matched" else slope / np.sqrt(recording.template[0])
    recording = replace(
        recording,
        iq=recording.iq * gain,
        template=recording.template * gain,
        noise_variance=recording.noise_variance * gain**2,
    )
    known, estimated = (
        reduced_power(version, recording.truth[:, :2]).sum()
        for version in (recording, replace(recording, noise_variance=None))
    )
    assert estimated == pytest.approx(known, rel=0.015)


def test_a_noise_level_that_contradicts_the_data_is_reported(recording):
    with pytest.warns(DoubtfulResultWarning, match=r"\+(19\.9|20\.\d) dB from its `noise_variance`"):
        reduce_recording(replace(recording, iq=10 * recording.iq))


def test_a_gate_past_the_unambiguous_range_is_refused(recording):
    with pytest.raises(InputError, match=r"`max_range` is 5000 m.*only out to 2849 m"):
        reduce_recording(replace(recording, max_range=5000))


@pytest.mark.quick
def test_power_gradient_equals_finite_differences(recording):
    echoes, track = jax.device_put(reduce_recording(recording)), recording.truth[:, :2] + 1.0
    gradient = jax.jit(jax.grad(lambda track: track_power(echoes.profiles, echoes.sensors, track).sum()))(track)
    for axis, step in enumerate(1e-4 * np.eye(2)):
        change = direct_power(recording, track + step) - direct_power(recording, track - step)
        np.testing.assert_allclose(gradient[:, axis], change.sum(1) / 2e-4, atol=0.03)


def test_polynomial_sine_equals_numpy():
    turns = np.linspace(-3, 3, 1001)
    expected = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    np.testing.assert_allclose(cos_sin_of_turns(turns), expected, atol=2e-14, rtol=0)


@pytest.mark.quick
def test_the_power_has_its_gradient_in_the_data_and_in_the_array_too(recording):
    echoes = jax.device_put(reduce_recording(recording.select(slice(2))))

    @jax.jit
    def power(scales):
        sensors = echoes.sensors._replace(elements=echoes.sensors.elements * scales[0])
        return track_power(echoes.profiles * scales[1], sensors, recording.truth[:2, :2]).sum()

    differences = [(power(1 + step) - power(1 - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(power))(np.ones(2)), differences, rtol=1e-5)
