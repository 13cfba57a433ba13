"""What every method must cope with."""

import os
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

from mrblat.inference import fit, method_names
from mrblat.inference.problem import Problem
from mrblat.inference.track_search import search_track
from mrblat.models import DoubtfulResultWarning, InputError, Prior, Radar, load_recording, load_scenario, simulate

HALF_A_RANGE_CELL = 3.75
MAP_OFFSET = np.array([563_000.0, 6_320_000.0])


def errors(result, truth):
    return np.linalg.norm(result.mean[:, :2] - truth[:, :2], axis=1)


@pytest.mark.parametrize("method", method_names())
def test_awkward_recordings_in_any_frame_scale_and_float_mode(awkward_recording, method):
    plain = fit(awkward_recording, method)
    assert errors(plain, awkward_recording.truth).max() < HALF_A_RANGE_CELL
    assert np.linalg.eigvalsh(plain.covariance).min() > 0

    moved = replace(
        awkward_recording,
        iq=awkward_recording.iq.astype(complex) * 1e-60,
        radar_position=awkward_recording.radar_position + MAP_OFFSET,
        time=awkward_recording.time + 1e4,
        truth=None,
    )
    with jax.enable_x64(True):
        other = fit(moved, method)
    tolerance = 1e-3 if plain.exact_moments else 0.15
    assert abs((other.mean - np.r_[MAP_OFFSET, 0, 0] - plain.mean) / plain.sd).max() < tolerance
    np.testing.assert_allclose(other.sd, plain.sd, rtol=tolerance)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("method", ["mrblat", "nuts"])
def test_draws_depend_on_the_seed_alone(recording, method):
    first = fit(recording, method, seed=5)
    with jax.enable_x64(True):
        again = fit(replace(recording, truth=recording.truth + 50), method, seed=5)
    assert np.array_equal(first.draws["state"], again.draws["state"])
    assert not np.array_equal(first.draws["state"], fit(recording, method, seed=6).draws["state"])


@pytest.mark.parametrize(
    "radars",
    [
        (Radar((0, 0)), Radar((50, 0)), Radar((100, 0))),
        (Radar((-150, 200), 90), Radar((60, 420), 180), Radar((200, 100), -50)),
        (Radar((0, 100), 180), Radar((200, 200), -90), Radar((-100, 50), 30)),  # behind the first
    ],
)
def test_the_start_is_found_for_any_layout(float64, scenario, radars):
    for seed in range(3):
        problem = Problem.from_recording(simulate(replace(scenario, radars=radars), seed=seed, snr_offset=-3))
        assert np.linalg.norm(problem.start + problem.origin - scenario.states[0, :2]) < 12


@pytest.mark.parametrize("method", ["mrblat", "structured"])
@pytest.mark.parametrize("told_by", ["prior", "start"])
def test_a_prior_or_a_start_puts_the_target_behind_the_arrays(scenario, method, told_by):
    states = scenario.states * [1, -1, 1, -1]
    told = Prior(initial_mean=states[0], initial_sd=3) if told_by == "prior" else states[0, :2]
    result = fit(simulate(replace(scenario, states=states)), method, **{told_by: told})
    assert errors(result, states).max() < HALF_A_RANGE_CELL


def test_the_search_recovers_after_a_blackout_during_a_stop_below_0_db(float64):
    recording = simulate(load_scenario("track-a").select(slice(260, 340)))
    recording.iq[28:46] = np.nan
    path = search_track(Problem.from_recording(recording).echoes, None, 0)
    assert np.nanmax(np.linalg.norm(path - recording.truth[:, :2], axis=1)) < 10


@pytest.mark.parametrize("method", ["mrblat", "kalman"])
def test_noise_alone_is_flagged(scenario, method):
    with pytest.warns(DoubtfulResultWarning):
        result = fit(simulate(replace(scenario, cross_section=0)), method)
    assert "no target" in result.warnings[0]


def test_a_track_that_misses_a_strong_echo_is_flagged(scenario):
    with pytest.warns(DoubtfulResultWarning):
        result = fit(simulate(scenario, snr_offset=10), "mrblat-literal", start=(-60, 150))
    assert any("stronger echo lies elsewhere" in doubt for doubt in result.warnings)


def test_a_wrong_noise_level_flags_the_result(recording):
    with pytest.warns(DoubtfulResultWarning, match="noise_variance"):
        assert fit(replace(recording, noise_variance=recording.noise_variance / 3)).doubtful


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "mrblatt"}, "Did you mean mrblat"),
        ({"settings": {"sweps": 3}}, "Did you mean `sweeps`"),
        ({"settings": {"sweeps": 0}}, "`sweeps` of `mrblat` is 0"),
        ({"start": (0, np.nan)}, "two finite numbers"),
        ({"start": MAP_OFFSET}, "beyond every radar's range"),
        ({"amplitude": "steady"}, "constant or fluctuating"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_refused(recording, arguments, message):
    with pytest.raises(InputError, match=message):
        fit(recording, **arguments)


def test_recordings_that_cannot_define_a_track_are_refused(recording):
    with pytest.raises(InputError, match="data in 1 of its 1 pulses"):
        fit(recording.select(slice(1)))
    iq = np.full_like(recording.iq, np.nan)
    with pytest.raises(InputError, match="data in 0 of"):
        fit(replace(recording, iq=iq))
    iq[:, 0, 0] = recording.iq[:, 0, 0]
    with pytest.raises(InputError, match="no bearing"):
        fit(replace(recording, iq=iq))


@pytest.mark.skipif("MRBLAT_MEASURED_DATA" not in os.environ, reason="the measured recording is not distributed")
def test_a_measured_recording_follows_the_beamformer_peaks():
    folder = Path(os.environ["MRBLAT_MEASURED_DATA"])
    peaks = np.loadtxt(folder / "bench-77ghz-peaks.csv", delimiter=",", skiprows=1)[:, 1:]
    distance = errors(fit(load_recording(folder / "bench-77ghz.npz")), peaks)
    assert np.median(distance) < 0.005
    assert distance.max() < 0.05
