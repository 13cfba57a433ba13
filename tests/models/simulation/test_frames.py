"""FMCW frames, planar arrays and height, against the signal written out one sample at a time."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import Boltzmann, speed_of_light
from scipy.integrate import cumulative_trapezoid

from mrblat.models import Arc, Faults, InputError, Radar, Scenario, Stop, Straight, Track, load_scenario, simulate
from mrblat.models.simulation.fmcw import Fmcw
from mrblat.models.simulation.simulator import target_strength
from mrblat.models.simulation.tracks import Waypoints

pytestmark = pytest.mark.quick

FMCW = Fmcw(bandwidth=20e6, sample_rate=1e6, samples=8, chirps=3, chirp_interval=60e-6)
RADARS = (
    Radar((1, -2, 3), 20, ((0, 0), (2, 0.5)), (0, 0.5, 1), tilt=15),
    Radar((15, 4), -35, ((0, 0), (0, 1), (0.5, 2)), ((0, 0), (0.5, 0.5)), tilt=-5),
)
STATES = np.array([[5, 20, 9, 7, -11, 3], [5.7, 18.9, 9.3, 8, -10, 2]])
SCENE = Scenario(np.array([0, 0.1]), STATES, RADARS, FMCW, cross_section=0.3)
QUIET = 140  # dB, which leaves the noise under the rounding


def by_hand(state, cross_section, radar, fmcw):
    """(chirp, channel, sample)."""
    turn, tilt, wavelength = math.radians(radar.boresight), math.radians(radar.tilt), speed_of_light / 77e9
    forward = np.array([math.sin(turn) * math.cos(tilt), math.cos(turn) * math.cos(tilt), math.sin(tilt)])
    right = np.array([math.cos(turn), -math.sin(turn), 0])
    offset = state[:3] - np.array([*radar.position, 0][:3])
    distance = math.hypot(*offset)
    rate, sideways, upwards = (offset @ axis / distance for axis in (state[3:], right, np.cross(right, forward)))
    amplitude = math.sqrt(fmcw.power * wavelength**2 * cross_section / (4 * math.pi) ** 3) / distance**2
    iq = np.zeros((fmcw.chirps, len(radar.transmitters), len(radar.receivers), fmcw.samples), complex)
    for chirp, sender, receiver, sample in np.ndindex(iq.shape):
        place = np.add(radar.transmitters[sender], np.append(radar.receivers[receiver], 0)[:2])
        sent = chirp * len(radar.transmitters) + sender if fmcw.transmitters_in_turn else chirp
        time = sent * fmcw.chirp_interval + sample / fmcw.sample_rate
        frequency = 77e9 + fmcw.bandwidth * ((sample + 0.5) / fmcw.samples - 0.5)
        turns = place @ (sideways, upwards) - 2 * frequency * (distance + rate * time) / speed_of_light
        iq[chirp, sender, receiver, sample] = amplitude * cmath.exp(2j * math.pi * turns)
    return 10 ** (QUIET / 20) * iq.reshape(fmcw.chirps, -1, fmcw.samples)


@pytest.mark.parametrize("fmcw", [FMCW, replace(FMCW, transmitters_in_turn=False), replace(FMCW, chirps=1)])
def test_samples_are_the_moving_targets_echo_and_the_reflectors(fmcw):
    scene = replace(SCENE, waveform=fmcw, faults=Faults(reflectors=((-4, 12, 2, 0.5),)))
    iq = simulate(scene, snr_offset=QUIET).iq
    assert iq.dtype == np.complex64 and iq.ndim == 4 + (fmcw.chirps > 1)
    for pulse, radar in np.ndindex(2, 2):
        expected = by_hand(STATES[pulse], 0.3, RADARS[radar], fmcw)
        expected += by_hand(np.array([-4, 12, 2, 0, 0, 0]), 0.5, RADARS[radar], fmcw)
        np.testing.assert_allclose(iq[pulse, radar], expected.squeeze(), atol=1e-5 * abs(expected).max())


def test_the_recordings_own_fields_give_its_samples():
    made, radar = simulate(SCENE, snr_offset=QUIET), 1
    turn, tilt = np.deg2rad([made.boresight[radar], made.tilt[radar]])
    offset = made.truth[0, :3] - made.radar_position[radar]
    unit = offset / (distance := np.linalg.norm(offset))
    up = [-np.sin(turn) * np.sin(tilt), -np.cos(turn) * np.sin(tilt), np.cos(tilt)]
    path = made.element_position[radar] * (unit[:2] @ [np.cos(turn), -np.sin(turn)])
    path += made.element_height[radar] * (unit @ up)
    time = made.chirp_time[radar, :, None, None] + made.channel_time[radar, :, None] + made.sample_time
    metres = made.carrier_frequency[radar] * path[:, None]
    metres = metres - 2 * made.frequency[radar] * (distance + unit @ made.truth[0, 3:] * time)
    amplitude = made.iq[0, radar] / np.exp(2j * np.pi * metres / speed_of_light)
    np.testing.assert_allclose(amplitude, abs(amplitude).mean(), rtol=1e-4)


def test_noise_is_white_thermal_and_sets_the_strength():
    scene = load_scenario("doppler").select(slice(2))
    noise = simulate(replace(scene, cross_section=0)).iq.ravel().astype(complex) / np.sqrt(Boltzmann * 290 * 10e6)
    tolerance = 4 / np.sqrt(noise.size)
    assert np.mean(abs(noise) ** 2) == pytest.approx(1, abs=tolerance)
    assert abs(np.mean(noise**2)) < tolerance > abs(np.mean(noise[1:] * noise[:-1].conj()))
    for each in (scene, load_scenario("track-a").select(slice(2))):
        loud = simulate(each, snr_offset=100)
        snr = np.sum(abs(loud.iq[0, 0].astype(complex)) ** 2 / loud.noise_variance[0])
        assert snr == pytest.approx(target_strength(each, 100)[0] ** 2 / each.distances[0, 0] ** 4, rel=1e-3)


def test_the_papers_waveform_sees_height_with_a_planar_array():
    radar = Radar((0, 0, 5), 0, ((0, 0), (0, 0.5)), (0,), tilt=10)
    made = simulate(Scenario([0], [[0, 100, 105, 0, 0, 0]], (radar,)), snr_offset=100)
    assert np.angle(np.vdot(*made.iq[0, 0])) == pytest.approx(np.pi * np.sin(np.deg2rad(45 - 10)), abs=1e-4)


def test_a_radar_with_fewer_channels_has_the_rest_missing():
    iq = simulate(replace(SCENE, radars=(RADARS[0], Radar((0, 0), 0, (0,), (0, 0.5))))).iq
    assert np.isnan(iq[:, 1, :, 2:]).all() and np.isnan(iq).sum() == iq[:, 1, :, 2:].size


def test_faults_act_on_frames_as_the_changes_that_they_stand_for():
    def loud(scene):
        return simulate(scene, snr_offset=QUIET).iq

    def assert_same(first, second):
        np.testing.assert_allclose(first, second, atol=1e-4 * abs(second).max())

    turned = tuple(replace(radar, boresight=radar.boresight + 3) for radar in RADARS)
    assert_same(loud(replace(SCENE, faults=Faults(boresight_deg=3))), loud(replace(SCENE, radars=turned)))
    assert_same(loud(replace(SCENE, faults=Faults(clock_s=0.1)))[0], loud(SCENE)[1])
    flat = replace(SCENE, states=STATES[:, [0, 1, 3, 4]], radars=RADARS[1:])
    lifted = replace(flat, states=np.insert(flat.states, [2, 4], [6, 0], axis=1))
    assert_same(loud(replace(flat, faults=Faults(height_m=6))), loud(lifted))


def test_a_reflectors_amplitude_is_relative_to_the_targets():
    alone = SCENE.select(slice(1))
    both = alone.with_reflectors([(-4, 12)], 10)
    target, reflector = (simulate(each, snr_offset=QUIET).iq[0, 0] for each in (alone, replace(both, cross_section=0)))
    np.testing.assert_allclose(abs(reflector), 10 * abs(target), rtol=1e-4)


def test_random_accelerations_are_the_priors_and_new_for_each_seed():
    time = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, 2000))
    scene = Scenario(time, np.c_[np.outer(time, [1, 2, 3]), np.tile([1, 2, 3], (2000, 1))], random_acceleration=0.7)
    states, step = scene.flown(1).states, np.diff(time)[:, None]
    kicks = np.c_[(np.diff(states[:, :3], axis=0) / step - states[:-1, 3:]) * 2, np.diff(states[:, 3:], axis=0)] / step
    np.testing.assert_allclose(np.cov(kicks.T / 0.7), np.eye(6), atol=4 * np.sqrt(2 / 2000))
    short = replace(SCENE, random_acceleration=1)
    np.testing.assert_array_equal(simulate(short, seed=4).truth, short.flown(4).states)
    assert (short.flown(4).states[1] != short.flown(5).states[1]).all()


@pytest.mark.parametrize(
    ("track", "end"),
    [
        (Track((0, 0, 10), 30, (Straight(25, climb=20), Stop(90), Arc(20, -45, climb=-5))), 25),
        (Waypoints([0, 3, 5], [(0, 0, 10), (20, 5, 40), (30, 30, 35)]), 35),
    ],
)
def test_heights_integrate_their_rates(track, end):
    time = np.linspace(0, track.duration, 5001)
    states = track.states(time)
    integrated = np.array([0, 0, 10]) + cumulative_trapezoid(states[:, 3:], time, axis=0, initial=0)
    np.testing.assert_allclose(states[:, :3], integrated, atol=1e-3)
    assert states[-1, 2] == pytest.approx(end)


def test_built_in_scenarios_are_what_the_manual_says():
    climb, doppler, clutter = map(load_scenario, ("climb", "doppler", "clutter"))
    for scene in (climb, doppler, clutter):
        snr = 20 * np.log10(target_strength(scene) / scene.distances**2)
        assert len(scene.time) == 81 and 14 < snr.min() < snr.max() < 24
    assert climb.states[[0, -1], 2] == pytest.approx([10, 60])
    assert len(set(zip(climb.radars[0].virtual_elements, climb.radars[0].virtual_heights, strict=True))) == 12
    unambiguous = speed_of_light / 77e9 / (4 * np.diff(simulate(doppler.select(slice(1))).chirp_time)[0])
    assert doppler.scatterers(0).rate.max() / unambiguous == pytest.approx(2, abs=0.1)
    gain = abs(clutter.scatterers(0).gain[:, 0])
    assert np.median(gain[:, 1:], 0) / np.median(gain[:, 0]) == pytest.approx([10] * 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Fmcw(chirp_interval=1e-6), "Sampling one chirp takes"),
        (lambda: Fmcw(samples=25.6), "`samples`"),
        (lambda: Fmcw(carrier_frequency=77), "in Hz"),
        (lambda: replace(SCENE, waveform=Fmcw(chirp_interval=60)), "chirp interval is in s"),
        (lambda: replace(SCENE, faults=Faults(height_m=3)), "`height_m`"),
        (lambda: simulate(replace(SCENE, waveform=Fmcw(samples=64))), "`samples`"),
        (lambda: Radar((0, 0), transmitters=((0, 0, 0),)), "right and up"),
        (lambda: Radar((0, 0), tilt=100), "`tilt`"),
        (lambda: Track((0, 0), 0, (Straight(5, climb=1),)), "x, y and z"),
        (lambda: Waypoints([0, 1], [(0, 0), (1, 1, 1)]), "all x, y and z"),
        (lambda: Waypoints([0, 0], [(0, 0), (1, 1)]), "increase"),
        (lambda: replace(SCENE, cross_section=0).with_reflectors([(0, 9)], 2), "cross-section is 0"),
    ],
    ids=range(12),
)
def test_a_slip_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


LEGS = 'track = { start_m = [0, 20, 4], heading_deg = 0, legs = [{ kind = "straight", length_m = 10, climb_m = 3 }] }'


def test_a_file_gives_legs_that_climb_and_reflectors_of_both_kinds(tmp_path):
    (path := tmp_path / "s.toml").write_text(
        f"radars = [{{ position_m = [0, 0] }}]\n{LEGS}\nfmcw.chirps = 4\nfaults.reflectors = ["
        "{ position_m = [1, 9], cross_section_m2 = 2 }, { position_m = [0, 8, 6], relative_amplitude = 0 }]"
    )
    scene = load_scenario(path)
    assert scene.states[-1] == pytest.approx([10, 20, 7, 10, 0, 0]) and scene.waveform == Fmcw(chirps=4)
    assert scene.faults.reflectors == ((1, 9, 0, 2), (0, 8, 6, 0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{LEGS}\nfmcw.chirps = 4\nwaveform.pulse_rate_hz = 5", "Keep one"),
        (f"{LEGS}\nfaults.reflectors = [{{ position_m = [1, 9] }}]", "or else `relative_amplitude`"),
        (LEGS.replace('"straight", length_m = 10', '"stop"'), "of kind stop"),
        ("track = { waypoints = [], speed_m_s = 3 }", "`track.speed_m_s` has no use"),
    ],
    ids=range(4),
)
def test_a_slip_in_a_file_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(f"radars = [{{ position_m = [0, 0] }}]\n{text}")
    with pytest.raises(InputError, match=message):
        load_scenario(tmp_path / "s.toml")
