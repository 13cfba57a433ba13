"""The simulator's quick draws, against JAX's own generator and `RadarEcho.sample`."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from mrblat.models import RadarEcho, Waveform, load_scenario
from mrblat.models.signals.echoes import SPLINE_TAPS, noise_root, spline_basis
from mrblat.models.simulation.echo_simulator import EchoSimulator

pytestmark = pytest.mark.quick


def plain_sampler(amplitude):
    def sample(simulator, seed):
        key = jax.random.fold_in(jax.random.key(seed), 2**31)
        return RadarEcho(simulator.states[:, :2], simulator.strength, simulator.blank, amplitude).sample(key)

    return jax.enable_x64(True)(jax.jit(sample))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("waveform", "amplitude", "has_few_samples"),
    [(Waveform(), "constant", False), (Waveform(duration=1e-6, sample_rate=20e6), "fluctuating", True)],
)
def test_a_draw_is_the_sample_of_the_likelihood(waveform, amplitude, has_few_samples):
    # 50 pulses are one chunk and part of another.
    simulator = EchoSimulator.of(replace(load_scenario("track-a").select(slice(180, 230)), waveform=waveform), 20)
    assert (simulator.blank.sensors.spectrum.shape[1] < simulator.blank.profiles.shape[1]) == has_few_samples
    share = simulator.blank.channel_share.copy()
    share[3, 1], share[45, 2, 4] = 0, 0
    moved = simulator._replace(states=simulator.states + 5, blank=simulator.blank._replace(channel_share=share))
    plain = plain_sampler(amplitude)
    for own, seed in [(simulator, 0), (simulator, 2**62 + 1), (moved, 0)]:
        np.testing.assert_allclose(own.draw(seed, amplitude).profiles, plain(own, seed), rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.both_pythons
def test_a_draw_follows_another_setting_of_the_generator(scenario):
    simulator = EchoSimulator.of(scenario)
    with jax.threefry_partitionable(False):
        np.testing.assert_allclose(simulator.draw(1).profiles, plain_sampler("constant")(simulator, 1), atol=1e-8)


def test_a_change_in_the_last_digit_of_the_radars_leaves_the_noise_of_a_seed(scenario):
    simulator = EchoSimulator.of(scenario)
    sensors = simulator.blank.sensors._replace(wavenumber=np.nextafter(simulator.blank.sensors.wavenumber, np.inf))
    nudged = simulator._replace(blank=simulator.blank._replace(sensors=sensors))
    np.testing.assert_allclose(nudged.draw(1).profiles, simulator.draw(1).profiles, rtol=0, atol=1e-7)


@pytest.mark.parametrize("samples", [8, 60])
def test_the_noises_root_has_the_covariance_of_a_singular_basis_in_any_order_of_its_samples(float64, samples):
    basis = spline_basis(np.linspace(-1, 1, samples), 0.5, 30) / np.sqrt(samples)
    root, reordered = (np.asarray(jax.jit(noise_root)(own)) for own in (basis, -basis[::-1]))
    np.testing.assert_allclose(root.conj().T @ root, basis.conj().T @ basis, rtol=0, atol=2e-10)
    np.testing.assert_allclose(reordered, root, rtol=0, atol=1e-9)
    assert not root[:, -SPLINE_TAPS:].any()
