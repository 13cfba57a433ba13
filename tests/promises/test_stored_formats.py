"""Files of every format version and release still open, whole. The files in fixtures/ are never written again."""

import csv
import json
import shutil
from dataclasses import fields

import h5py
import numpy as np
import pytest
import scipy.io
from pages import FIXTURES

from mrblat.comparisons import load_posterior, load_study
from mrblat.inference import RadarNode, fit, load_result
from mrblat.inference.fingerprint import check_reference
from mrblat.models import (
    InputError,
    Recording,
    build_model,
    load_model,
    load_recording,
    load_scenario,
    save_recording,
    simulate,
)

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]

FIRST, SECOND = FIXTURES / "version-1", FIXTURES / "release-bfa2e6a" / "files"
each_folder = pytest.mark.parametrize("folder", [FIRST, SECOND], ids=["064450a", "bfa2e6a"])


def counted_recording():
    """What the recording fixtures hold: every field, and no two values alike."""
    iq = np.arange(2 * 2 * 3 * 8).reshape(2, 2, 3, 8) * (1 - 2j) + 1
    iq[1, 0, 2, 5] = np.nan
    row = np.arange(16.0).reshape(2, 8)
    return Recording(
        iq=iq,
        time=[0.5, 0.75],
        frequency=1e10 + 1e5 * row,
        radar_position=[[1, 2], [30, 4]],
        boresight=[5, -6],
        element_position=[[0, 0.01, 0.03], [0, 0.02, 0.05]],
        template=1 + 1j * row,
        noise_variance=2 + row,
        carrier_frequency=[1.0001e10, 1.0002e10],
        min_range=[7, 8],
        max_range=[900, 1000],
        truth=np.arange(8.0).reshape(2, 4),
    )


@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
@pytest.mark.parametrize(("first", "step", "unit"), [(1.8e18, 1e8, "ns since 1970"), (739000.5, 1e-6, "count days")])
def test_a_recording_saved_with_times_in_another_unit_opens_and_a_fit_names_it(tmp_path, suffix, first, step, unit):
    recording, time = counted_recording(), first + step * np.arange(2)
    object.__setattr__(recording, "time", time)  # the releases took such times
    save_recording(recording, tmp_path / f"old{suffix}")
    opened = load_recording(tmp_path / f"old{suffix}")
    assert np.array_equal(opened.time, time) and np.array_equal(opened.iq, recording.iq, equal_nan=True)
    with pytest.raises(InputError, match=unit):
        fit(opened)


def csv_rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def assert_holds(value, noted, place=""):
    """`noted` is what the release held as it saved. An array stands there as its shape and Σ (place + 1) · entry."""
    if isinstance(noted, dict) and set(noted) == {"shape", "sum"}:
        total = np.nansum(np.ravel(value) * np.arange(1, np.size(value) + 1))
        assert (list(np.shape(value)), total) == (noted["shape"], pytest.approx(noted["sum"], rel=1e-12)), place
    elif isinstance(noted, dict):
        for name, part in noted.items():
            assert_holds(value[name] if isinstance(value, dict) else getattr(value, name), part, f"{place}.{name}")
    else:
        np.testing.assert_equal(value, noted, place)


@each_folder
@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
def test_recording(folder, suffix):
    loaded, expected = load_recording(folder / f"recording{suffix}"), counted_recording()
    for field in fields(Recording):
        np.testing.assert_array_equal(getattr(loaded, field.name), getattr(expected, field.name), field.name)


def test_scenario():
    scenario = load_scenario(FIRST / "scenario.toml")
    np.testing.assert_allclose(scenario.states[[0, -1]], [[40, 120, 10, 0], [45, 120, 10, 0]], atol=1e-9)
    assert [radar.boresight for radar in scenario.radars] == [0, -25]
    assert scenario.prior.chi.tolist() == [9] * 4


def test_a_scenario_with_faults_gives_the_released_samples_for_a_seed():
    released, again = (
        load_recording(SECOND / "simulated.npz"),
        simulate(load_scenario(SECOND / "scenario.toml"), seed=5),
    )
    np.testing.assert_allclose(again.iq, released.iq, rtol=0, atol=1e-6 * abs(released.iq).max())
    np.testing.assert_allclose(again.truth, released.truth, atol=1e-9)


def test_result():
    result, rows = load_result(FIRST / "result"), csv_rows(FIRST / "result.csv")
    table = np.c_[result.time, result.mean, result.sd, result.covariance[:, 0, 1]]
    np.testing.assert_allclose(table, [[float(cell) for cell in row.values()] for row in rows], rtol=1e-5)
    assert (result.method, result.seed, result.settings["chains"], result.is_reference) == ("nuts", 3, 2, False)
    assert "no reference" in result.warnings[0]
    shapes = {site: draws.shape for site, draws in result.draws.items()}
    assert shapes == {"state": (2, 50, 6, 4), "precision": (2, 50, 4), "strength": (2, 50, 2)}
    assert (result.sample_stats["energy"].shape, result.log_likelihood.shape) == ((2, 50), (2, 50, 6))
    np.testing.assert_allclose(result.draws["state"].mean((0, 1)), result.mean)


@pytest.mark.parametrize("name", ["guide", "sampler"])
def test_every_field_of_a_result(name):
    result, rows = load_result(SECOND / name), csv_rows(SECOND / f"{name}.csv")
    assert_holds(result, json.loads((SECOND / f"{name}.json").read_text()))
    table = result.to_dataframe()[list(rows[0])].to_numpy()
    np.testing.assert_allclose(table, [[float(cell) for cell in row.values()] for row in rows], rtol=1e-12)


def test_a_posterior_and_its_model():
    posterior = load_posterior(SECOND / "posterior.toml")
    assert posterior.model == load_model(SECOND / "model.toml") == build_model(range_bias_sd_m=0.1)
    assert posterior.prior.initial_sd.tolist() == [5, 5, 10, 10]
    assert_holds(posterior.reference, json.loads((SECOND / "posterior.json").read_text()))


def test_stored_references_still_count_for_their_posterior():
    posterior = load_posterior(SECOND / "posterior.toml")
    assert check_reference(load_result(SECOND / "sampler"), posterior.recording, posterior.checked_problem()) == ()


@each_folder
def test_study(folder):
    rows, saved = load_study(folder / "study").rows, csv_rows(folder / "study" / "summary.csv")
    assert [row["method"] for row in rows] == [row["method"] for row in saved] == ["mrblat", "kalman"]
    for name in ("runs", "rmse", "max_rmse", "coverage", "coverage_band", "lost", "flagged"):
        assert [row[name] for row in rows] == pytest.approx([float(row[name]) for row in saved], rel=1e-5)


@pytest.mark.slow
@each_folder
@pytest.mark.parametrize("kind", ["mean-field", "calibrated"])
def test_node_and_message(folder, kind):
    node, saved = RadarNode.load(folder / f"node-{kind}.npz"), json.loads((folder / f"node-{kind}.json").read_text())
    node.receive(bytes.fromhex(saved["next_message"]))
    assert node.counts == saved["counts"]
    np.testing.assert_allclose(node.track().mean, saved["mean"], atol=1e-6)
    np.testing.assert_allclose(node.track().covariance, saved["covariance"], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "load"),
    [
        *((f"recording{suffix}", load_recording) for suffix in (".nc", ".npz", ".mat")),
        ("scenario.toml", load_scenario),
        ("result.nc", load_result),
        ("study/study.json", lambda path: load_study(path.parent)),
        ("node-calibrated.npz", RadarNode.load),
    ],
)
def test_a_newer_version_is_refused(tmp_path, name, load):
    path = shutil.copytree(FIRST, tmp_path / "copy") / name
    if path.suffix == ".nc":
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99
    elif path.suffix == ".npz":
        with np.load(FIRST / name) as archive:
            np.savez(path, **{**archive, "format_version": 99})
    elif path.suffix == ".mat":
        arrays = {key: value for key, value in scipy.io.loadmat(path).items() if not key.startswith("_")}
        scipy.io.savemat(path, arrays | {"format_version": 99})
    else:
        path.write_text(path.read_text().replace('version": 1', 'version": 99').replace("version = 1", "version = 99"))
    with pytest.raises(InputError, match=r"version.* 99.*[Uu]pgrade"):
        load(path)
