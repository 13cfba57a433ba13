"""The commands, and the files that they write."""

import json
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import not_known_to
from matplotlib.figure import Figure

from mrblat.comparisons import compare
from mrblat.comparisons.reports.output import write_figure
from mrblat.inference import Result, fit, load_result, save_result
from mrblat.inference.results.arviz_versions import arviz
from mrblat.models import DoubtfulResultWarning, InputError, load_recording, simulate

pytestmark = pytest.mark.both_pythons


def test_simulate_writes_what_the_function_returns(run):
    assert run("simulate track-b -o new/b.npz --seed 3 --snr-offset -2")[0] == 0
    assert np.array_equal(load_recording("new/b.npz").iq, simulate("track-b", seed=3, snr_offset=-2).iq)


@pytest.mark.parametrize("out", ["run.1", "run.1.nc"])
@pytest.mark.quick
def test_fit_writes_files_that_arviz_and_a_csv_reader_open(run, recording, out):
    start = recording.truth[0, :2]
    assert run(f"fit short.nc --method mrblat -o {out} --seed 2 --start {start[0]} {start[1]} --set draws=50")[0] == 0
    expected = fit(recording, seed=2, start=start, settings={"draws": 50})

    posterior = arviz().from_netcdf("run.1.nc").posterior
    assert posterior["state"].dims == ("chain", "draw", "pulse", "component")
    assert posterior["precision"].dims == ("chain", "draw", "component")
    assert list(posterior["component"].values) == ["x", "y", "vx", "vy"]
    assert np.array_equal(posterior["state"], expected.draws["state"])

    table = np.genfromtxt("run.1.csv", delimiter=",", names=True)
    assert ",".join(table.dtype.names) == "time,x,y,vx,vy,sd_x,sd_y,sd_vx,sd_vy,cov_xy"
    assert np.array_equal(table["vy"], expected.mean[:, 3])
    assert np.array_equal(table["sd_y"], np.sqrt(expected.covariance[:, 1, 1]))
    assert np.array_equal(table["cov_xy"], expected.covariance[:, 0, 1])


def test_a_doubtful_result_is_written_with_a_warning_and_a_flag(run):
    status, _, errors = run("fit short.nc --method nuts -o few --set draws=50 --set extensions=0 -q")
    assert status == 0
    assert errors.startswith("Warning: nuts: NUTS failed its checks")
    with h5py.File("few.nc") as file:
        assert (file.attrs["doubtful"], file.attrs["is_reference"]) == (1, 0)


def test_a_saved_result_comes_back_whole(tmp_path, reference):
    result = reference
    save_result(result, tmp_path / "nuts")
    loaded = load_result(tmp_path / "nuts")
    for field in fields(Result):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(result, field.name))
    with h5py.File(tmp_path / "nuts.nc", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="Upgrade"):
        load_result(tmp_path / "nuts.nc")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.nc -o out", "absent.nc is not there"),
        ("fit short.nc -o short", "short.nc is a recording"),
        ("fit short.nc -o short.nc/out", "Cannot create the folder"),
        ("fit short.nc -o out --method ukf", "no method 'ukf'"),
        ("fit short.nc -o out --set sweeps", "Cannot read --set"),
        ("fit short.nc -o out --seed x", "--seed"),
        ("compare short.nc -o out --methods mrblat,ukf", "no method 'ukf'"),
        ("compare short.nc -o out --methods mrblat --set nuts.draws=50", "not among the methods"),
        ("simulate track-c -o out.nc", "track-a, track-b, climb, doppler, clutter, crossing, traffic or a TOML file"),
        ("simulate track-a -o out.txt", ".nc or .npz"),
        ("fit short.nc -o out --prior 1,-1", "`chi`"),
        ("fit short.nc -o out --method nuts --set draws=100000 --set chains=64", "Lower the setting `draws`"),
        ("study track-a --methods kalman --runs 0 -o out", "0 runs"),
        ("study track-a --methods kalman --runs 2 -o out --sweeps 5,10", "has sweeps to vary"),
        ("study track-a --methods kalman --runs 2 -o out --snr-offset low", "Cannot read --snr-offset"),
        ("study track-a --methods kalman --runs 2 -o out --workers 2 --scheduler 127.0.0.1:1", "not both"),
        ("network short.nc -o out --set dead_radar=3", "`dead_radar` is 3"),
        ("clean short.nc -o short.nc --remove-background", "would be lost"),
        ("clean short.nc -o out.nc --reflector 0 1", "together"),
        ("import short.nc --config absent.cfg -o out.nc", "absent.cfg is not there"),
        ("bench --only ukf", "no benchmark 'ukf'"),
        ("bench --only help", "needs a baseline"),
        ("bench --baseline nowhere", "no checkout of mrblat"),
    ],
)
@pytest.mark.quick
def test_bad_input_exits_with_2_and_one_message(run, line, message):
    status, output, errors = run(line)
    assert (status, output, errors.count("Error")) == (2, "", 1)
    assert message in errors
    assert not Path("out/mrblat.nc").exists()
    assert load_recording("short.nc").iq.shape[0] == 30


def test_compare_writes_its_folder_and_keeps_a_users_name_as_text(run, recording):
    name = "<img src=x onerror=alert(1)> $a_&.nc"
    Path("short.nc").rename(name)
    status, output, _ = run("compare -o out --set nuts.draws=500", name)
    assert status == 0
    assert {"mrblat.nc", "kalman.nc", "nuts.nc", "track.png", "errors.png", "sd-ratio.png"} <= {
        path.name for path in Path("out").iterdir()
    }

    assert not not_known_to("compare", Path("out"))

    scores = json.loads(Path("out/metrics.json").read_text())["methods"]["mrblat"]
    mrblat, nuts = load_result("out/mrblat"), load_result("out/nuts")
    assert scores["sd_ratio_x"] == pytest.approx(np.exp(np.log(mrblat.sd / nuts.sd)[:, 0].mean()))
    assert scores["diagnostics"]["elbo"] < nuts.log_likelihood.sum(-1).mean()
    assert scores["rmse"] == pytest.approx(np.sqrt(2 * np.mean((mrblat.mean - recording.truth)[:, :2] ** 2)))
    assert f"{scores['sd_ratio_x']:.3f}" in output

    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;img src=x onerror=alert(1)&gt; $a_&amp;.nc" in page
    assert page.count("<img") == page.count('src="data:image/png') > 2
    assert page.index("Verdict") < page.index('<p id="finding">For the position, ') < page.index("<table")
    assert json.loads(Path("out/metrics.json").read_text())["verdict"][0] in output.splitlines()


def test_nothing_is_scored_against_a_failed_reference(tmp_path, recording):
    write_figure(tmp_path / "sd-ratio.png", Figure((1, 1)))  # as an earlier run left it
    with pytest.warns(DoubtfulResultWarning):
        found = compare(
            replace(recording, truth=None),
            ["mrblat", "nuts"],
            tmp_path,
            settings={"nuts": {"draws": 50, "extensions": 0}},
        )
    assert found.metrics["reference"] is None
    assert not {"sd_ratio", "rmse"} & set(found.metrics["methods"]["mrblat"])
    assert "no reference" in str(found)
    assert not (tmp_path / "sd-ratio.png").exists()


def test_the_installed_command_runs_and_importing_changes_no_jax_setting(tmp_path):
    command = subprocess.run([Path(sys.executable).with_name("mrblat"), "--help"], cwd=tmp_path, capture_output=True)
    assert b"simulate" in command.stdout
    code = "import jax, mrblat.cli; assert not jax.config.jax_enable_x64; import models"
    imported = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert b"No module named 'models'" in imported.stderr
