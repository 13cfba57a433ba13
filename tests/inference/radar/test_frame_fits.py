"""Chirps and heights: the search, the fit and its checks, on data that suit the model and on data that break it."""

from dataclasses import replace

import numpy as np
import pytest
from frame_scenes import PLANAR, PULSES, plain_log_ratio, recorded, straight

from mrblat.inference import Problem, diagnose, fit
from mrblat.inference.sources import problem_of
from mrblat.models import InputError, Prior, build_model, load_recording, radar_model

pytestmark = pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")
STATIC = build_model(clutter="static")
TIME, FAST = straight([3, 15, 4, 11])  # 2.4 times the unambiguous rate
CLIMB = straight([20, 50, 25, 3, -2, 4], interval=0.2)
LINE = PLANAR | {"element_position": 0.015 * np.arange(6), "element_height": None, "tilt": None}


def rough(recording, **options):
    problem = problem_of(recording, **options)
    return problem.found.track.state + np.pad(problem.origin, (0, len(problem.origin)))


def errors_in_sds(result, truth):
    return np.abs(result.mean - truth) / result.sd


def reflectors(snr):
    return [(0 * FAST + np.r_[place, 0, 0], snr) for place in ((-4, 12), (3.5, 17), (0, 25))]


@pytest.mark.quick
@pytest.mark.parametrize("rate", [-31.0, -4.9, 0.0, 9.7, 24.0])
def test_the_change_of_range_picks_the_alias_of_the_doppler(rate):
    time, truth = straight([5, 20, 1, rate], interval=0.03)
    assert np.abs(rough(recorded(time, truth)) - truth)[:, [1, 3]].max() < 1.0


@pytest.mark.quick
def test_what_the_data_leave_open_is_warned_of():
    def doubts(*scene, **changes):
        return " ".join(problem_of(recorded(*scene, **changes))._of_geometry)

    brief, narrow = straight([3, 15, 0, 11], interval=0.002), 77e9 + 3e5 * np.arange(64)
    assert "competing modes" in doubts(*brief, frequency=narrow, channel_time=None, chirp_time=2e-4 * np.arange(8))
    sparse = {"element_position": 3.89e-3 * np.arange(4), "channel_time": None}
    assert "competing modes" in doubts(*straight([12, 15, 0, 3]), **sparse) and not doubts(TIME, FAST)
    masts = {"radar_position": [[0, 0, 1.5], [40, 0, 1.5], [20, 60, 1.5]], "boresight": [30.0, -30, 180]}
    assert "up from down" in doubts(*straight([20, 30, 0, 3, -2, 0], interval=0.2), 1000, **LINE | masts)
    half_dead = recorded(*CLIMB, **PLANAR).select_radars([0])
    half_dead.iq[:, :, 3:] = np.nan
    assert "cannot see the target's height" in problem_of(half_dead)._of_geometry[0]


@pytest.mark.quick
def test_the_search_follows_the_target_that_start_names():
    weak = straight([-6, 24, 1, -3])[1]
    recording = recorded(TIME, FAST, 400, others=[(weak, 80)])
    assert (
        np.abs(rough(recording) - FAST)[:, :2].max() < 1 > np.abs(rough(recording, start=[-6, 24]) - weak)[:, :2].max()
    )


@pytest.mark.quick
def test_the_search_passes_over_a_burst_missing_pulses_and_the_sidelobes_of_an_echo_outside_the_gate():
    recording = recorded(TIME, FAST, others=[(straight([0, 6, 0, 1])[1], 1e6)], min_range=10.0)
    iq = recording.iq.copy()
    iq[[0, 7]] = np.nan
    iq[4] += 100 * np.random.default_rng(0).normal(size=iq[4].shape)
    problem = problem_of(replace(recording, iq=iq))
    assert np.abs(problem.found.track.state - FAST)[:, :2].max() < 1
    assert np.flatnonzero(problem.found.weight < 1).tolist() == [4]


@pytest.mark.quick
@pytest.mark.parametrize("clutter", [False, True])
def test_the_noise_is_estimated_beside_strong_echoes(clutter):
    recording = recorded(TIME, FAST, 1e5, others=reflectors(1e7) * clutter, noise_variance=7.0)
    weights = (
        problem_of(replace(recording, noise_variance=None), model=STATIC if clutter else None).receivers[0].weights
    )
    assert 7 * np.sum(np.abs(weights) ** 2) * 24 * 4 == pytest.approx(1, rel=0.05)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"chirp_time": None}, {"model": STATIC}, "at least 2 chirps"),
        ({"element_position": np.zeros(4)}, {}, "dimensions = 1"),
        (PLANAR, {"model": build_model(dimensions=1)}, "range from one radar"),
        ({}, {"model": build_model(extent_m=1)}, "`extent_m` works on range profiles"),
        ({}, {"model": lambda *given: radar_model(*given)}, "function of your own"),
        ({}, {"model": build_model(dimensions=1, dynamics="coordinated-turn")}, "cannot turn"),
        (PLANAR, {"prior": Prior(initial_mean=[1, 2, 3, 4], initial_sd=1)}, "has 4 values, and this track has 6"),
        (PLANAR, {"start": [1, 2]}, "x, y and z"),
    ],
)
def test_what_does_not_suit_a_recording_is_refused_by_its_cause(changes, options, cause):
    with pytest.raises(InputError, match=cause):
        problem_of(recorded(TIME[:3], FAST[:3], **changes), **options)


@pytest.mark.quick
def test_the_papers_methods_refuse_chirps_and_two_dimensions_leave_the_papers_model(recording):
    with pytest.raises(InputError, match="one chirp a pulse"):
        Problem.from_recording(recorded(TIME[:3], FAST[:3]))
    assert problem_of(recording, model=build_model(dimensions=2)).given_model is None
    with pytest.raises(InputError, match="dimensions"):
        build_model(dimensions=4)


def test_a_fast_target_among_reflectors_is_fitted_in_its_own_frame():
    place = np.array([500_000.0, 6_000_000.0, 0, 0])
    shifted = [(track + place, snr) for track, snr in reflectors(1e4)]
    recording = recorded(TIME, FAST + place, others=shifted, radar_position=[place[:2]])
    result = fit(recording, "structured", model=STATIC, evidence=True)
    assert not result.warnings and errors_in_sds(result, recording.truth).max() < 4 and result.sd[:, 1].max() < 0.1
    expected = plain_log_ratio(recording, result.draws["state"][0, 0], result.draws["strength"][0, 0], clutter=True)
    np.testing.assert_allclose(result.log_likelihood[0, 0].ravel(), expected.ravel(), atol=1e-3)


def test_a_blind_stretch_widens_the_posterior():
    def fitted(speed):
        rise = np.r_[0, np.cumsum(speed[1:] + speed[:-1]) / 2 * np.diff(TIME)[0]]
        truth = np.c_[0 * rise, 15 + rise, 0 * rise, speed]
        return fit(recorded(TIME, truth, 1000), "structured", model=STATIC), truth

    hovering = np.interp(range(PULSES), [0, 2, 9, 11], [0.8, 0, 0, 0.8])
    (blind, truth), (seen, _) = fitted(hovering), fitted(hovering + 1)
    assert errors_in_sds(blind, truth).max() < 4 and not {"lost", "no-target"} & set(blind.warning_codes)
    assert (blind.sd[4:8, :2] > 1.3 * seen.sd[4:8, :2]).all()


def test_noise_a_target_that_leaves_and_a_body_are_told_from_a_point():
    def codes(recording):
        return set(fit(recording, "structured", model=STATIC).warning_codes)

    noise = recorded(TIME, FAST, 0)
    assert "no-target" in codes(noise)
    assert "lost" in codes(replace(noise, iq=np.r_[recorded(*straight([3, 15, 4, 14]), 1e3).iq[:4], noise.iq[4:]]))
    body, point = (recorded(TIME, FAST, 1e4, others=[(FAST + np.array([0.1, 0.5, 0, 0]), snr)]) for snr in (5e3, 0))
    for recording in (body, point):
        recording.iq[:, :, 5] = recording.iq[..., 3, :] = np.nan
    assert "not-a-point" in codes(body) and not codes(point)
    frozen = recorded(TIME, FAST)
    frozen.iq[7:] = frozen.iq[6]
    assert codes(frozen) == {"weak-channel"}


def test_reflectors_without_the_key_are_named():
    assert "static-echoes" in fit(recorded(TIME, FAST, others=reflectors(1e4)), "structured").warning_codes


def test_height_is_fitted_with_planar_arrays_and_its_mean_field_is_diagnosed():
    recording = recorded(*CLIMB, **PLANAR)
    result = fit(recording, "structured")
    assert result.names.components == ("x", "y", "z", "vx", "vy", "vz") and result.mean.shape == (PULSES, 6)
    assert not result.warnings and errors_in_sds(result, recording.truth).max() < 4
    narrow = fit(recording, "mrblat")
    np.testing.assert_allclose(diagnose(narrow, recording).sd_ratio, narrow.sd / result.sd, rtol=0.2)
    assert np.median(narrow.sd / result.sd) < 0.5


def test_arrays_that_cannot_see_height_say_so():
    on_a_line = LINE | {"radar_position": [[0.0, 0.0, 0.0], [40.0, 0.0, 0.0]], "boresight": [0.0, 0.0]}
    result = fit(recorded(*CLIMB, **on_a_line), "structured")
    assert any("cannot see the target's height" in doubt for doubt in result.warnings) and np.isfinite(result.sd).all()
    level = fit(recorded(*CLIMB, 1e3, **LINE | {"radar_position": [[0.0, 0.0, 0.0], [40.0, 20.0, 0.0]]}), "structured")
    assert any("up from down" in doubt for doubt in level.warnings) and errors_in_sds(level, CLIMB[1]).max() < 4


def test_the_measured_mover_is_followed_and_doppler_narrows_its_rate(measured_data):
    recording = replace(load_recording(measured_data / "chirps-2ghz.npz"), min_range=17.0)
    result = fit(recording, "structured", model=build_model(dimensions=1, clutter="static"))
    assert abs(result.mean[0, 0] - 22) < 1 and abs(result.mean[-1, 0] - 29) < 1 and 1.2 < result.mean[:, 1].mean() < 1.6
    moving = recording.iq - recording.iq.mean(2, keepdims=True)
    one_chirp = fit(
        replace(recording, iq=moving[:, :, 32], chirp_time=None), "structured", model=build_model(dimensions=1)
    )
    assert (result.sd[:, 1] < one_chirp.sd[:, 1]).all()
