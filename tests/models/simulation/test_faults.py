"""Simulated faults, against the same scene built from fault-free parts, and the model that infers them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import TRACK_A
from pages import blocks, text

from mrblat.inference.search.clear_peaks import power_along
from mrblat.models import (
    Faults,
    InputError,
    RadarEcho,
    Scenario,
    build_model,
    load_model,
    load_scenario,
    radar_model,
    reduce_recording,
    simulate,
)
from mrblat.models.signals.reduction import reduce_with_doubts
from mrblat.models.simulation.echo_simulator import EchoSimulator

pytestmark = pytest.mark.quick

LOUD = 200  # dB, so that the noise is nothing


@pytest.fixture
def short(scenario):
    return scenario.select(slice(3))


def echo(scenario, seed=0, **faults):
    return simulate(replace(scenario, faults=Faults(**faults)), seed=seed, snr_offset=LOUD).iq.astype(complex)


def assert_same(one, other, tolerance=1e-5):
    assert abs(one - other).max() < tolerance * abs(other).max()


def test_each_constant_fault_is_the_scene_that_it_stands_for(short):
    turned = tuple(replace(radar, boresight=error) for radar, error in zip(short.radars, (2, 0, -1), strict=True))
    assert_same(echo(short, boresight_deg=[2, 0, -1]), echo(replace(short, radars=turned)))
    later = replace(short, states=TRACK_A.states(short.time + 0.05))
    assert_same(echo(short, clock_s=0.05)[:2], echo(later)[:2], 1e-4)
    # Arrays on the x axis cannot tell a height from more y.
    flat = replace(short, states=np.c_[short.states[:, 0], np.hypot(short.states[:, 1], 30), short.states[:, 2:]])
    assert_same(echo(short, height_m=30), echo(flat))
    delay = np.exp(-4j * np.pi * simulate(short).frequency * np.array([[0.5], [0], [-2]]) / 299_792_458)
    assert_same(echo(short, range_bias_m=[0.5, 0, -2]), echo(short) * delay[:, None])
    phases = Faults(channel_phase_sd_deg=10).draw(4, 3, 9).channel_phase
    assert_same(echo(short, 4, channel_phase_sd_deg=10), echo(short) * np.exp(1j * np.deg2rad(phases))[..., None])
    still = replace(short, states=np.tile([30, 100, 0, 0], (3, 1)), cross_section=0.2)
    assert_same(echo(short, reflectors=[(30, 100, 0.2)]), echo(short) + echo(still))


def test_a_wandering_centre_and_an_extended_target_have_their_stated_statistics():
    def scene(**faults):
        return Scenario(np.arange(4000) / 10, np.tile([0, 200, 0, 0], (4000, 1)), faults=Faults(**faults))

    wander = scene(wander_sd_m=0.3, wander_time_s=0.2).scatterers(0).measured_range[..., 0]
    assert wander.std(0) == pytest.approx(0.3, rel=0.07)
    correlation = np.corrcoef([wander[1:, 0], wander[:-1, 0], wander[1:, 1]])[0]
    assert correlation[1:] == pytest.approx([np.exp(-0.5), 0], abs=0.08)
    points = scene(extent_m=2, multipath_share=0.5, multipath_m=30).scatterers(0)
    power, ranges = np.mean(abs(points.gain[:, 0]) ** 2, 0) * 200**4 / 0.05, points.measured_range[0, 0] - 200
    assert (power[:12].sum(), power[12:].sum()) == pytest.approx((1, 0.5), rel=0.06)
    assert 0.8 < np.ptp(ranges[:12]) < 2 and ranges[12:].min() > 0


@pytest.mark.slow
def test_a_studys_draws_hold_the_faults_as_the_samples_do(float64, short):
    faults = Faults(
        1, 1, 0.3, 0.3, 0.02, 0.02, 10, 20, 5, 0.3, reflectors=[(0, 150, 0.02)], extent_m=2, multipath_share=1
    )
    faulty = replace(short, faults=faults)
    drawn, reduced = (
        EchoSimulator.of(faulty, 70).draw(3),
        reduce_with_doubts(simulate(faulty, seed=3, snr_offset=70))[0],
    )
    for place in (short.states[:, :2], short.states[:, :2] + [15, 4], np.tile([0, 150], (3, 1))):
        assert_same(*(power_along(own.profiles, own.sensors, place) for own in (drawn, reduced)), 2e-3)


@pytest.mark.slow
def test_the_model_finds_the_whole_echo_where_the_simulator_puts_it(float64, short):
    faults = Faults(boresight_sd_deg=3, range_bias_sd_m=2, clock_sd_s=0.05, channel_phase_sd_deg=30, height_m=40)
    echoes, errors = reduce_recording(simulate(replace(short, faults=faults), snr_offset=60)), faults.draw(0, 3, 9)

    @jax.jit
    def explained(errors):
        echo = RadarEcho(
            short.states[:, :2], jnp.full(3, 3e3 * 300**2), echoes, velocity=short.states[:, 2:], installation=errors
        )
        return echo.power(echoes.profiles) / echo.snr, echo.power(echo.sample(jax.random.key(0))) / echo.snr

    found, drawn = np.asarray(explained(errors))
    assert np.ptp(found) < 2e-3 and abs(found - 1).max() < 0.02 and abs(drawn - 1).max() < 2e-3
    for name, value in errors._asdict().items():
        assert np.min(explained(errors._replace(**{name: 0 * value}))[0] / found) < 0.995, name


def test_model_and_scenario_files(tmp_path):
    model, scenario = tmp_path / "model.toml", tmp_path / "scenario.toml"
    model.write_text(blocks(text("real-radars.md"), "toml")[0])
    scenario.write_text(blocks(text("scenarios.md"), "toml")[2])
    assert load_model(model) == build_model(boresight_sd_deg=2, range_bias_sd_m=0.5, height_m=None)
    assert load_scenario(scenario).faults == Faults([0, 1.5, 0], range_bias_sd_m=0.3, reflectors=[(40, 150, 0.01)])
    assert build_model() is build_model(clock_sd_s=0) is radar_model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: build_model(boresight_sd=2), "boresight_sd_deg"),
        (lambda _: build_model(clock_sd_s=-1), "clock_sd_s"),
        (lambda _: Faults(wander_sd_m=np.nan), "wander_sd_m"),
        (lambda _: Faults(reflectors=[(1, 2)]), "rows of x, y and a cross-section"),
        (lambda own: replace(own, faults=Faults(clock_s=[1, 2])), "each of 3 radars"),
        (lambda own: simulate(replace(own, faults=Faults(reflectors=[(0, 900, 1)]))), "With its faults and reflectors"),
    ],
)
def test_bad_keys_are_named(short, make, message):
    with pytest.raises(InputError, match=message):
        make(short)
