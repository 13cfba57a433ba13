"""The extended echo against dense complex-normal densities of the raw samples and of the cells."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from extended_scenes import ARRAYS, walk
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from mrblat.models import Faults, InputError, Recording, build_model, reduce_recording
from mrblat.models.signals.cells import range_cells
from mrblat.models.terms.extended_echo import EchoShape, ExtendedEcho
from mrblat.models.terms.sensor import Sighting

# The reduction counts an extended echo as noise, and doubts the stated level.
pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore:The noise in radar")]
FREQUENCY = 4e9 + 25e6 * np.arange(64)
WAVENUMBER = 4 * np.pi * FREQUENCY / 299_792_458


def recorded(iq, elements=(0.0,), **fields):
    """One radar with unit noise."""
    places = {"radar_position": np.zeros((1, 2)), "boresight": np.zeros(1), "element_position": np.array(elements)}
    fields = {"noise_variance": np.ones(64), "min_range": np.array(0.5), "max_range": np.array(5.5)} | fields
    return reduce_recording(Recording(iq=iq, time=np.arange(len(iq)) / 10, frequency=FREQUENCY, **places, **fields))


def normal(random, *shape):
    return random.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def echo_at(distance, sine, snr, extent, shape, echoes, phase=None):
    distance, sine = (np.full(echoes.present.shape, value) for value in (distance, sine))
    strength = np.sqrt([snr]) * (distance[0] ** 2 + extent**2 / 4)
    return ExtendedEcho(Sighting(distance, distance, sine, phase), strength, extent, shape, range_cells(echoes), echoes)


def shape_of(noise, share, length, skirt, gain, texture, odds, burst, off_beam=None):
    each = [np.array([value]) for value in (noise, share, length, burst)]
    return EchoShape(*each[:3], skirt, gain, texture, odds, each[3], off_beam)


def test_cells_are_white_under_a_shaped_spectrum():
    template = 1 + 0.8 * np.cos(np.linspace(0, 2 * np.pi, 64))
    values = range_cells(recorded(normal(np.random.default_rng(0), 4000, 1, 1, 64), template=template))
    cells = (values.values[:, 0, 0, 0] + 1j * values.values[:, 0, 1, 0])[:, values.in_gate[0] > 0]
    assert np.abs(cells.T @ cells.conj() / len(cells) - np.eye(cells.shape[1])).max() < 0.07


def test_the_likelihood_of_range_follows_the_dense_density_of_the_samples():
    """The oracle keeps every correlation between cells, and never reduces the samples."""
    random, extent, snr, lags = np.random.default_rng(1), 0.6, 60.0, np.arange(-1, 2.5, 0.005)
    power = np.exp(-((lags / (extent / 4)) ** 2) / 2)

    def covariance(distance):
        delays = np.exp(-1j * np.outer(WAVENUMBER, distance + lags))
        return np.eye(64) + snr / 64 * delays * (power / power.sum()) @ delays.conj().T

    iq = normal(random, 200, 64) @ np.linalg.cholesky(covariance(2.5)).T
    echoes, shape = recorded(iq[:, None, None]), shape_of(1.0, 0.0, 1.0, 0.0, 0.0, 1e6, 1e-12, 1.0)
    log_prob = jax.jit(lambda echo: echo.log_prob(echo.echoes.profiles))
    for distance in (2.3, 2.5, 2.55, 2.8):
        own = covariance(distance)
        dense = np.sum(iq.conj() * (iq - np.linalg.solve(own, iq.T).T), 1).real - np.linalg.slogdet(own)[1]
        error = log_prob(echo_at(distance, 0.0, snr, extent, shape, echoes))[:, 0] - dense
        assert abs(error.mean()) < 0.05 * dense.mean()
        assert error.std() < 0.15 * dense.std()


def test_an_array_has_the_dense_student_mixture_and_draws_from_it():
    iq = 1.5 * normal(np.random.default_rng(2), 3, 1, 3, 64)
    iq[1, :, 1], iq[2] = np.nan, np.nan
    echoes, phase = recorded(iq, (0.0, 0.03, 0.08), noise_variance=np.full(64, 2.25)), np.array([[0.0, 40.0, -70.0]])
    echo = echo_at(2.0, 0.4, 30.0, 0.3, shape_of(0.8, 0.7, 0.9, 0.2, 0.6, 6.0, 0.3, 0.5, 0.05), echoes, phase)
    cells, gate = echo.cells, echo.cells.in_gate[0] > 0
    sd, lag = np.hypot(0.3 / 4, cells.width[0] / np.sqrt(12)), cells.distance[0, gate] - 2.0
    density = np.exp(-((lag / sd) ** 2) / 2) / np.sqrt(2 * np.pi) / sd + 0.2 * sd / np.pi / (sd**2 + lag**2)
    profile = 30 * cells.width[0] * (density + 0.7 / 0.9 / (np.exp(-1.7 * lag / sd) + np.exp(lag / 0.9)))
    gains, noises = np.exp(0.6 * np.sqrt(3) * np.array([-1, 0, 1, 0])), 0.8 * np.array([1, 1, 1, 1.5])
    weights = np.array([1 / 6, 4 / 6, 1 / 6, 0.3]) / 1.3
    steering = np.exp(2j * np.pi * echoes.sensors.elements[0] * 0.4 + 1j * np.deg2rad(phase[0]))

    def covariances(gain, noise, kept):
        power, unit = gain * profile[:, None, None] * len(kept) / 3, steering[kept] / np.sqrt(len(kept))
        return (noise + 0.05 * power) * np.eye(len(kept)) + power * np.outer(unit, unit.conj())

    def dense(pulse, kept):
        values = cells.values[pulse, 0][:, kept][..., gate].reshape(2 * len(kept), -1).T * np.sqrt(len(kept))
        states = [
            sum(
                multivariate_t.logpdf(value, shape=np.block([[own.real, -own.imag], [own.imag, own.real]]) / 2, df=12)
                for value, own in zip(values, covariances(gain, noise, kept), strict=True)
            )
            for gain, noise in zip(gains, noises, strict=True)
        ]
        return logsumexp(states, b=weights) + np.sum(values**2) + values.size / 2 * np.log(np.pi)

    found = jax.jit(ExtendedEcho.log_prob)(echo, echoes.profiles)[:, 0]
    np.testing.assert_allclose(found, [dense(0, [0, 1, 2]), dense(1, [0, 2]), 0], atol=1e-8)

    drawn = np.asarray(jax.jit(lambda echo, key: echo.cells.of(echo.sample(key, (300,))))(echo, jax.random.key(0)))
    drawn = (drawn[:, 0, 0, 0] + 1j * drawn[:, 0, 0, 1])[..., gate] * np.sqrt(3)
    expected = 6 / 5 * covariances(weights @ gains, weights @ noises, [0, 1, 2])
    error = np.einsum("saj,sbj->jab", drawn, drawn.conj()) / len(drawn) - expected
    assert np.abs(error / expected[:, :1, :1]).max() < 0.4
    assert np.abs(np.mean(error / expected[:, :1, :1], 0)).max() < 0.04


def test_power_is_the_strongest_cell_of_the_body_and_its_multipath():
    iq = 10 * np.exp(-1j * np.outer([1.0, 2.0, 3.0, 4.5], WAVENUMBER))[:, None, None]
    echoes = recorded(iq + normal(np.random.default_rng(3), 4, 1, 1, 64))
    echo = echo_at(2.0, 0.0, 1.0, 0.3, shape_of(1.0, 1.0, 0.5, 0.1, 0.5, 5.0, 0.1, 5.0), echoes)
    np.testing.assert_allclose(jax.jit(ExtendedEcho.power)(echo, echoes.profiles)[:, 0] / 6400, [0, 1, 1, 0], atol=0.12)


def test_what_the_model_cannot_do_is_refused():
    recording = walk(ARRAYS, Faults(), 0, pulses=4)
    echoes, model = reduce_recording(recording), build_model(extent_m=0.3)
    for call, words in (
        (lambda: model(echoes, None, "constant"), "needs the amplitude `fluctuating`"),
        (lambda: build_model(extent_m=0.05)(echoes, None, "fluctuating"), "less than a range cell"),
        (lambda: model(reduce_recording(replace(recording, max_range=np.array(0.6))), None, "fluctuating"), "gate"),
        (lambda: jax.eval_shape(lambda own: model(own, None, "fluctuating"), echoes), "another function"),
    ):
        with pytest.raises(InputError, match=words):
            call()
