"""Studies and calibrations that go through raw samples: with chirps, with height, and of range alone."""

import json
from dataclasses import replace

import numpy as np
import pytest
from frame_scenes import response
from scipy import stats

from mrblat.comparisons import calibrate, load_study, study
from mrblat.comparisons.studies.cases import RecordedFlight
from mrblat.comparisons.studies.prior_draws import PULSES, SampleDraws
from mrblat.comparisons.studies.runs import run_seed, scenario_plan
from mrblat.inference import fit
from mrblat.models import InputError, Prior, build_model, load_scenario, simulate


def small(name, **changes):
    scenario = load_scenario(name).select(slice(PULSES))
    few = {"samples": 32, "bandwidth": scenario.waveform.bandwidth * 32 / scenario.waveform.samples, "chirps": 4}
    gain = scenario.waveform.samples * scenario.waveform.chirps / (32 * 4)
    return replace(
        scenario, waveform=replace(scenario.waveform, **few, power=gain * scenario.waveform.power), **changes
    )


def matched_strength(recording, states):
    """(pulse, radar): κ as the plain matched filter along `states` has it."""
    found = np.zeros(recording.iq.shape[:2])
    for pulse, radar in np.ndindex(found.shape):
        echo, distance = response(recording, radar, states[pulse])
        output = np.vdot(echo, recording.iq[pulse, radar]) / np.linalg.norm(echo)
        found[pulse, radar] = abs(output) * distance**2 / np.sqrt(recording.noise_variance[radar, 0])
    return found


@pytest.mark.parametrize(("name", "dimensions"), [("climb", None), ("doppler", 1)])
def test_a_calibrations_samples_hold_its_own_truth(float64, name, dimensions):
    source = SampleDraws.of(small(name), 60, "constant", build_model(dimensions=dimensions))
    (truth, problem), other = source.draw(1), source.draw(2)[0]
    states = truth["state"][0] if dimensions is None else np.insert(truth["state"][0], [0, 1], 0, axis=1)
    np.testing.assert_allclose(matched_strength(problem.recording, states) / truth["strength"], 1, atol=1e-3)
    assert problem.recording.truth is None and all((truth[site] != other[site]).all() for site in truth)


def test_a_fluctuating_studys_echo_is_rayleigh_and_its_truth_is_the_runs_own():
    scenario = small("climb")
    steady, fading = (RecordedFlight(scenario, 60, Prior(), kind, None).draw(7) for kind in ("constant", "fluctuating"))
    np.testing.assert_array_equal(fading.truth, scenario.flown(7).states)
    ratio = np.divide(*(matched_strength(each.problem.recording, each.truth) for each in (fading, steady)))
    assert stats.kstest(ratio.ravel() ** 2, "expon").pvalue > 0.002


@pytest.mark.quick
def test_a_plan_of_the_papers_kind_has_the_entries_that_released_ones_have():
    plan = scenario_plan(load_scenario("track-a"))
    assert list(plan) == ["time", "states", "radars", "waveform", "cross_section"]
    assert list(plan["radars"][0]) == ["position", "boresight", "transmitters", "receivers"]
    assert scenario_plan(climb := load_scenario("climb"))["radars"][0]["tilt"] == 15
    assert scenario_plan(climb)["random_acceleration"] == 1


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda out: calibrate(out, model=build_model(clutter="static")), "Give a `scenario`"),
        (lambda out: calibrate(out, scenario=small("doppler").select(slice(9))), "needs 16 pulses"),
        (lambda out: calibrate(out, scenario="doppler", model=build_model(clock_sd_s=1)), "`clock_sd_s`"),
        (lambda out: study("track-a", ["structured"], 1, out, model=build_model(clutter="static")), "2 chirps"),
    ],
    ids=range(4),
)
def test_what_cannot_work_is_refused_before_anything_is_written(tmp_path, call, message):
    with pytest.raises(InputError, match=message):
        call(tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "keys", "axes"), [("climb", {}, "xyz"), ("doppler", {"dimensions": 1}, "x")])
def test_a_recorded_studys_summary_equals_a_plain_loop_and_resumes(tmp_path, name, keys, axes):
    scenario, model, size = small(name), build_model(**keys), len(axes)
    (row,) = study(scenario, ["structured"], 2, tmp_path, model=model, workers=0).rows
    errors, distances, scores = [], [], []
    for seed in (run_seed(0, run) for run in range(2)):
        recording = simulate(scenario, seed=seed)
        result = fit(recording, "structured", seed=seed, model=model)
        truth = recording.truth[:, :3] if size == 3 else np.linalg.norm(recording.truth[:, :2], axis=1)[:, None]
        errors.append(error := result.mean[:, :size] - truth)
        distances.append(np.einsum("ni,nij,nj->n", error, np.linalg.inv(result.covariance[:, :size, :size]), error))
        scores.append(error / result.sd[:, :size])
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors).sum(-1))), rel=1e-6)
    assert row["coverage"] == pytest.approx(np.mean(np.less(distances, stats.chi2.ppf(0.95, size))))
    assert row[f"coverage_{axes[-1]}"] == pytest.approx(np.mean(np.abs(scores)[..., -1] < 1.959964))
    assert [axis for axis in "xyz" if f"coverage_{axis}" in row] == list(axes)
    assert 0.5 < row["rmse_bound"] / np.linalg.norm(result.sd[:, :size]) * np.sqrt(PULSES) < 2
    next((tmp_path / "runs").iterdir()).unlink()
    study(scenario, ["structured"], 2, tmp_path, model=model, workers=0)
    assert load_study(tmp_path).rows[0]["rmse"] == pytest.approx(row["rmse"], rel=1e-9)


@pytest.mark.slow
def test_calibration_with_height_passes_structured_and_rejects_the_mean_field(tmp_path):
    structured, mean_field = calibrate(tmp_path, ["structured", "mrblat"], 30, scenario=small("climb"), workers=0).rows
    assert structured["verdict"] == "passed" and {"z", "mean z"} <= set(mean_field["failed"].split("; "))
    quantities = json.loads((tmp_path / "calibration.json").read_text(encoding="utf-8"))["quantities"]
    assert len(quantities) == 16 and None not in [structured[f"p {name}"] for name in quantities]
