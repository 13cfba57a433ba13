from dataclasses import replace

import numpy as np
import pytest
from conftest import TRACK_A, TRACK_B
from scipy.constants import speed_of_light
from scipy.integrate import cumulative_trapezoid

from mrblat.models import Arc, InputError, Radar, Scenario, Stop, Straight, Track, Waveform, load_scenario, simulate
from mrblat.models.simulation.receivers import received_samples

pytestmark = pytest.mark.quick


def hovering(position, pulses, radars=(Radar((0, 0)),)):  # noqa: B008
    return Scenario(np.arange(pulses) / 10, np.tile([*position, 0, 0], (pulses, 1)), radars)


@pytest.mark.parametrize(("name", "pulses"), [("track-a", 404), ("track-b", 465)])
def test_built_in_tracks_have_their_length_and_reach_minus_one_and_a_half_db(name, pulses):
    scenario = load_scenario(name)
    farthest = max(np.linalg.norm(scenario.states[:, :2] - radar.position, axis=1).max() for radar in scenario.radars)
    assert len(scenario.time) == pulses
    assert -1.6 < 40 * np.log10(300 / farthest) < -0.8


@pytest.mark.parametrize("track", [TRACK_A, TRACK_B, Track((0, 0), 30, (Straight(25), Stop(90), Arc(20, -45)))])
def test_positions_integrate_velocities_within_the_acceleration_limit(track):
    time = np.linspace(0, track.duration, 20001)
    states = track.states(time)
    integrated = track.start + cumulative_trapezoid(states[:, 2:], time, axis=0, initial=0)
    np.testing.assert_allclose(states[:, :2], integrated, atol=1e-3)
    assert np.linalg.norm(np.diff(states[:, 2:], axis=0), axis=1).max() / time[1] == pytest.approx(10)


def test_a_quarter_turn_to_the_left_ends_where_geometry_says():
    track = Track((0, 0), 0, (Arc(20, 90),))
    np.testing.assert_allclose(track.states([track.duration]), [[20, 20, 0, 10]], atol=1e-9)


def test_snr_at_300_m_is_0_db_in_the_time_samples():
    waveform, random, delay = Waveform(), np.random.default_rng(0), 600 / speed_of_light
    gain = np.full((1, 500), np.sqrt(waveform.received_power(300.0, 0.05)))
    matched = waveform.chirp(waveform.sample_times - delay).conj()
    output = np.concatenate(
        [received_samples(waveform, np.array([delay]), gain, random)[0] @ matched for _ in range(8)]
    )
    snr = abs(output.mean()) ** 2 / output.var()
    assert snr == pytest.approx(1, abs=3.5 * np.sqrt(3 / len(output)))


@pytest.mark.parametrize("time_domain", [False, True])
@pytest.mark.parametrize(("distance", "offset", "expected_db"), [(300, 0, 0), (225, 0, 5), (300, 6, 6)])
def test_snr_of_one_channel_in_the_recording(time_domain, distance, offset, expected_db):
    recording = simulate(hovering((0, distance), 400), snr_offset=offset, time_domain=time_domain)
    output = recording.iq.reshape(-1, recording.iq.shape[-1]) @ np.exp(
        4j * np.pi * recording.frequency[0] * distance / speed_of_light
    )
    snr, expected = abs(output.mean()) ** 2 / output.var(), 10 ** (expected_db / 10)
    assert snr == pytest.approx(expected, abs=3.5 * np.sqrt((2 * expected + expected**2) / len(output)))


@pytest.mark.parametrize("time_domain", [False, True])
def test_recording_follows_the_documented_signal_form(time_domain):
    # Facing +x from (10, 20), a target at (110, -5) is 25 m to the right.
    recording = simulate(hovering((110, -5), 1, (Radar((10, 20), 90),)), snr_offset=80, time_domain=time_domain)
    distance, wavelength = np.hypot(100, 25), speed_of_light / 10e9
    np.testing.assert_allclose(recording.element_position[0], np.arange(9) * wavelength / 2)
    expected = np.outer(
        np.exp(2j * np.pi * recording.element_position[0] * (25 / distance) / wavelength),
        recording.template[0] * np.exp(-2j * np.pi * recording.frequency[0] * 2 * distance / speed_of_light),
    )
    expected *= np.sqrt(6.99 * wavelength**2 * 0.05 / (4 * np.pi) ** 3) / distance**2 * 1e4
    assert np.linalg.norm(recording.iq[0, 0] - expected) < 0.005 * np.linalg.norm(expected)


@pytest.mark.parametrize("time_domain", [False, True])
def test_noise_has_the_stated_variance_and_is_independent(time_domain):
    recording = simulate(replace(hovering((0, 100), 200), cross_section=0), time_domain=time_domain)
    white = recording.iq[:, 0] / np.sqrt(recording.noise_variance[0])
    assert np.mean(abs(white) ** 2) == pytest.approx(1, abs=4 / np.sqrt(white.size))
    assert abs(np.mean(abs(white) ** 2, axis=(0, 1)) - 1).max() < 5 / np.sqrt(200 * 9)
    for axis in range(3):
        assert abs(np.mean(white * np.roll(white, 1, axis).conj())) < 4 / np.sqrt(white.size)


def test_the_seed_alone_decides_the_noise():
    first, again, other = (simulate(hovering((0, 100), 2), seed=seed).iq for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_smaller_array_has_missing_channels():
    radars = (Radar((0, 0)), Radar((9, 0), transmitters=(0,), receivers=(0, 0.5)))
    missing = np.isnan(simulate(hovering((0, 100), 2, radars)).iq).all((0, 3))
    assert missing.tolist() == [[False] * 9, [False] * 2 + [True] * 7]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(hovering((0, 500), 2)), "500 m from radar 0.*max_range"),
        (lambda: simulate("track-c"), "track-a, track-b, .* or a TOML"),
        (lambda: simulate("track-a", seed=-1), "seed"),
        (lambda: simulate("track-a", snr_offset=np.nan), "`snr_offset` is nan"),
        (lambda: Waveform(bandwidth=-1), "bandwidth"),
        (lambda: Scenario([0, 1], np.zeros((3, 4))), "states"),
    ],
)
def test_bad_scenarios_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
