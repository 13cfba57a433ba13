"""Several targets: scenarios, the search, the fits and their files, on data that suit the model and that break it."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mrblat.comparisons import compare, study
from mrblat.comparisons.scoring.targets import target_scores, true_targets
from mrblat.inference import fit, load_result, save_result
from mrblat.inference.baselines.cfar import detections
from mrblat.inference.sources import problem_of
from mrblat.models import (
    Faults,
    InputError,
    Scenario,
    build_model,
    load_recording,
    load_scenario,
    save_recording,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")
TWO, UNKNOWN = build_model(targets=2), build_model(max_targets=3)
TIME, PLACE = np.arange(40) / 10, np.array([500_000.0, 6_000_000.0])


def straight(*firsts, **more):
    first = np.array(firsts, float)
    return Scenario(TIME, first + TIME[:, None, None] * np.pad(first[:, 2:], ((0, 0), (0, 2))), **more)


def coming_and_going():
    scenario = straight([0, 200, 10, 0], [80, 260, -5, 5])
    scenario.states[25:, 0] = scenario.states[:10, 1] = np.nan
    return scenario


@pytest.fixture(scope="module")
def crossing():
    recording = simulate("crossing")
    return replace(
        recording, radar_position=recording.radar_position + PLACE, truth=recording.truth + np.r_[PLACE, 0, 0]
    )


@pytest.mark.quick
@pytest.mark.parametrize("suffix", ["nc", "npz", "mat"])
def test_targets_enter_and_leave_in_a_scenario_and_its_files(tmp_path, suffix):
    recording = simulate(load_scenario("traffic").select(slice(5, None, 20)), snr_offset=40)
    assert np.isfinite(recording.truth[..., 0]).sum(1).tolist() == [0, 2, 4, 4, 3, 1]
    assert np.var(recording.iq[0]) < 0.1 * np.var(recording.iq[-1])
    save_recording(recording, tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(load_recording(tmp_path / f"a.{suffix}").truth, recording.truth)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda _: build_model(max_targets=13), "12"),
        (lambda _: build_model(targets=2, max_targets=3), "not both"),
        (lambda _: build_model(targets=2, clock_sd_s=1), "`clock_sd_s` works for one target only"),
        (lambda _: fit(simulate(load_scenario("doppler").select(slice(2))), model=TWO), "one chirp a pulse"),
        (lambda _: fit(simulate(straight([0, 200, 0, 0])), model=TWO, start=[0, 200]), "names one target"),
        (lambda _: straight([0, 200, 0, 0], [0, 250, 0, 0], cross_section=(1, 2, 3)), "one for each target"),
        (lambda _: straight([0, 200, 0, 0], [np.nan, 250, 0, 0]), "finite"),
        (lambda out: study("crossing", ["structured"], 1, out), "several targets"),
    ],
)
def test_what_cannot_work_is_refused_by_its_cause(tmp_path, call, cause):
    with pytest.raises(InputError, match=cause):
        call(tmp_path)


@pytest.mark.parametrize(
    ("scenario", "count", "is_misfit"),
    [
        (straight([0, 200, 10, 0], cross_section=0), 0, False),
        (straight([0, 200, 10, 0], cross_section=50), 1, False),
        (straight([0, 200, 10, 0], [0, 240, 10, 0], cross_section=(50, 0.05)), 2, False),
        (straight([0, 150, 10, 0], faults=Faults(extent_m=10), cross_section=1), 1, True),
    ],
    ids=["noise", "strong", "weak beside strong", "extended"],
)
def test_noise_sidelobes_and_extent_are_no_targets(scenario, count, is_misfit):
    found = problem_of(simulate(scenario), model=UNKNOWN).found
    assert (len(found.targets) - found.unfound, found.scene.signals.haze is not None) == (count, is_misfit)


def test_many_targets_do_not_count_as_noise():
    recording = simulate(straight(*([10, 100 + 25 * index, 8, 0] for index in range(5))).select(slice(12)))
    stated, estimated = (
        problem_of(own, model=build_model(targets=5)) for own in (recording, replace(recording, noise_variance=None))
    )
    sizes = [np.std(scene.signals.echoes.profiles) for scene in (stated.scene, estimated.point_scene, estimated.scene)]
    assert not stated._of_noise and sizes[1] < 0.85 * sizes[0] and sizes[2] == pytest.approx(sizes[0], rel=0.06)
    assert problem_of(
        replace(recording, noise_variance=2 * recording.noise_variance), model=build_model(targets=5)
    )._of_noise


def test_targets_keep_their_labels_through_an_outage_and_their_side_through_a_pause():
    recording = simulate(straight([33, 214, 9, 8], [33, 246, 9, -8], cross_section=0.1))
    recording.iq[11:30] = np.nan
    problem = problem_of(recording, model=TWO)
    assert sorted(round((own.state[-1, 1] - own.state[0, 1]) / 31) for own in problem.found.targets) == [-1, 1]
    time, first = np.r_[TIME[:20], TIME[20:] + 30], np.array([[0, 200, 3, 0], [80, 260, -2, 2.0]])
    paused = simulate(Scenario(time, first + time[:, None, None] * np.pad(first[:, 2:], ((0, 0), (0, 2)))))
    problem = problem_of(paused, model=TWO)
    assert min(own.state[:, 1].min() for own in problem.found.targets) > 190 and problem._grouping[0] == [(0, 1)]


def test_slow_pulses_are_no_sign_of_an_extended_target():
    scenario = straight([0, 200, 50, 0], [80, 260, -30, 30]).select(slice(20))
    slow = simulate(Scenario(10 * scenario.time, scenario.states * [1, 1, 0.1, 0.1]))
    assert problem_of(slow, model=TWO).scene.signals.haze is None


def test_the_detector_has_its_false_alarm_rate_with_no_bearing():
    noise = simulate(straight([0, 200, 0, 0], cross_section=0)).select_radars([0])
    found = detections(problem_of(noise, model=build_model(max_targets=1, dimensions=1)).point_scene, 0.01)
    assert 0.3 < sum(len(scans[0]) for scans in found) / (0.01 * 40 * 60) < 3


def test_targets_that_turn_back_are_told_from_those_that_cross():
    states, side = straight([33, 230, 9, 0], [33, 230, 9, 0]).states, np.array([-1, 1])
    states[..., 1] += side * (0.5 + 2 * (TIME[:, None] - 2) ** 2)
    found = problem_of(simulate(Scenario(TIME, states, cross_section=(0.2, 0.02))), model=TWO).found
    assert (
        sorted(round((own.state[-1, 1] - own.state[0, 1]) / 5) for own in found.targets) == [0, 0] and not found.unfound
    )


def test_one_targets_model_names_the_key_for_a_second_one_and_for_a_stretch(scenario):
    both = np.stack([scenario.states, scenario.states + np.array([30, -40, 0, 0])], 1)
    (doubt,) = fit(simulate(replace(scenario, states=both, cross_section=(0.05, 0.0125)))).warnings
    assert doubt.code == "more-targets" and "`targets = 2`" in doubt
    both[15:] = np.nan
    left = fit(simulate(replace(scenario, states=both[:, :1])), "structured")
    assert "`max_targets = 1`" in " ".join(left.warnings) and "more-targets" not in left.warning_codes


def test_a_crossing_is_fitted_jointly_in_its_own_frame_and_saved(crossing, tmp_path):
    result = fit(crossing, "structured", model=TWO)
    (approach,), scores = result.diagnostics["crossings"], target_scores(result, true_targets(crossing, 2), 7.5)
    assert not result.warnings and approach["crossed"] > 0.99 and scores["rmse"] < 0.8 and scores["coverage"] > 0.85
    assert result.diagnostics["groups"] == [[0, 1]]
    table = pd.read_csv(save_result(result, tmp_path / "two")[1])
    assert table["target"].tolist() == [0, 1] * 40 and table["target"].dtype == int and (table["exists"] == 1).all()
    np.testing.assert_allclose(table[table["target"] == 1][["x", "sd_vy"]], np.c_[result.mean[:, 2], result.sd[:, 7]])
    for copy in (load_result(tmp_path / "two"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(copy.to_dataframe(), result.to_dataframe())
    assert result.target(1).predict([4.5]).mean[0, 0] == pytest.approx(result.mean[-1, 2] + 0.6 * result.mean[-1, 6])


def test_targets_that_come_and_go_are_counted_and_the_baseline_finds_them_too():
    recording = simulate(coming_and_going())
    ours, theirs = (fit(recording, method, model=UNKNOWN) for method in ("structured", "jpda"))
    scores = [target_scores(result, true_targets(recording, 2), 7.5) for result in (ours, theirs)]
    assert not ours.warnings and ours.diagnostics["groups"] == [[0], [1]] and scores[0]["right_count"] > 0.97
    assert scores[0]["gospa"] < scores[1]["gospa"] < 4 and scores[0]["coverage"] > 0.85 and not scores[1]["lost"]
    assert "more-targets" in fit(recording, "structured", model=build_model(max_targets=1)).warning_codes
    assert "lost" in fit(recording, "structured", model=TWO).warning_codes


@pytest.mark.slow
def test_a_comparison_of_targets_that_come_and_go_has_a_reference_and_a_report(tmp_path):
    methods, settings = ["structured", "mrblat", "jpda", "nuts"], {"nuts": {"draws": 300}}
    done = compare(simulate(coming_and_going()), methods, tmp_path, model=UNKNOWN, settings=settings)
    scores, results = done.metrics["methods"], done.results
    assert done.metrics["reference"] == "nuts" and scores["structured"]["sd_ratio"] == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(results["structured"].exists, results["nuts"].exists, atol=0.3)
    assert "GOSPA" in (tmp_path / "report.html").read_text(encoding="utf-8") and scores["jpda"].get("sd_ratio") is None


@pytest.mark.slow
def test_a_study_of_targets_has_the_scores_of_its_runs(tmp_path):
    (row,) = study(coming_and_going(), ["structured"], 2, tmp_path, model=UNKNOWN, workers=0).rows
    assert row["right_count"] > 0.95 and row["worst_delay"] <= 2 and row["gospa"] < 1.5 and row["lost"] == 0


def test_measured_movers_keep_their_labels(measured_data):
    result = fit(
        load_recording(measured_data / "two-movers.npz"), "structured", model=build_model(max_targets=3, dimensions=1)
    )
    ranges = np.array([np.interp([4, 8.7, 13], result.time, own) for own in result.mean.T[:2]])
    assert result.exists.shape[1] == 2 and "not-a-point" in result.warning_codes
    assert abs(ranges[0] - [3, 8, 12]).max() < 1.5 and abs(ranges[1, :2] - [21, 3]).max() < 1.5
