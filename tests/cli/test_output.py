"""A command replaces its own files only, and a folder describes one run whatever befalls the next."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure
from pages import FIXTURES

from mrblat.comparisons import compare, reproduce
from mrblat.comparisons.reports.authorship import DEMO_TITLE, authors
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.output import write_figure
from mrblat.comparisons.reports.sections import Section
from mrblat.inference import load_result, register_method, save_result
from mrblat.models import (
    DoubtfulResultWarning,
    InputError,
    load_model,
    load_prior,
    load_recording,
    radar_model,
    save_recording,
)
from mrblat.models.signals import sample_file
from mrblat.models.support.files import atomic_path, scratch_folder, write_text

RELEASED = FIXTURES / "release-bfa2e6a" / "files"
SCENARIO = FIXTURES / "version-1" / "scenario.toml"
STUDY = "study track-a --methods kalman --runs 2 --workers 0 -o out"


def held(folder="."):
    """Hidden files and folders too."""
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


@pytest.fixture
def one_figure(monkeypatch):
    """Drawing takes most of a comparison's time. The figure is another one with each number of methods."""

    def sections(metrics, results, *_):
        return [Section("", "", figure=(("track", "errors", "coverage")[len(results) - 1], Figure((1, 1))))]

    monkeypatch.setattr("mrblat.comparisons.comparison.sections", sections)


@contextmanager
def files_up_to(size):
    """The system refuses a longer one, as on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        with mock.patch("sys.dont_write_bytecode", True):  # Python would keep a .pyc that is cut short
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("fit short.nc -o out/walk", "walk.csv"),
        ("network short.nc -o out/walk", "walk.nc"),
        ("simulate track-a -o out/a.mat", "a.mat"),
        ("import short.nc -o out/a.npz", "a.npz"),
        ("clean short.nc --gate 0 300 -o out/a.nc", "a.nc"),
        ("inspect short.nc -o out/site.png", "site.png"),
        *(("compare short.nc -o out", name) for name in ("kalman.csv", "report.html", "metrics.json", "track.png")),
        ("compare short.nc -o out", "sd-ratio.pdf"),
        ("budget short.nc -o out", "budget.json"),
        *((STUDY, name) for name in ("summary.csv", "fingerprints.jsonl")),
        ("faults -o out", "modelled.csv"),
        *(("reproduce -o out", name) for name in ("table.md", "track-b/summary.csv")),
        ("suite --posteriors one-radar -o out", "scores.csv"),
        ("references --posteriors one-radar -o out", "one-radar.reference.npz"),
    ],
)
def test_a_users_file_stops_a_command_before_its_work(run, line, name):
    write_text(path := Path("out", name), "time,x,y\n0,1,2\n")
    status, output, errors = run(line)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert f"{path} is there already" in errors
    assert [content for content in held("out").values() if content] == [b"time,x,y\n0,1,2\n"]


def test_lookalikes_of_our_files_are_the_users(tmp_path):
    with np.load(RELEASED / "simulated.npz") as simulated:
        np.savez(tmp_path / "edited.npz", **dict(sorted(simulated.items())))
    Figure((1, 1)).savefig(tmp_path / "track.png", dpi=110)
    Figure((1, 1)).savefig(tmp_path / "sd-ratio.pdf")
    (tmp_path / "metrics.json").write_text(json.dumps({"title": "mine", "methods": {}}, indent=1))
    (tmp_path / "link.nc").symlink_to(RELEASED / "guide.nc")
    assert [path for path in tmp_path.iterdir() if authors(path)] == []


@pytest.mark.both_pythons
@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
def test_a_recording_is_replaced_by_the_command_that_wrote_it_alone(run, recording, suffix):
    def simulated(seed):
        status, _, errors = run(f"simulate {SCENARIO} -q -o {out} --seed {seed}")
        return errors if status else load_recording(out).iq

    (out := Path(f"a{suffix}")).touch()  # as `mktemp` leaves it
    assert not np.array_equal(simulated(1), simulated(2))
    assert "from mrblat's `simulate`" in run(f"clean short.nc --gate 0 300 -o {out}")[2]
    save_recording(recording, out)
    assert "from mrblat's `save_recording`" in simulated(1)
    assert np.array_equal(load_recording(out).iq, recording.iq)


def test_an_input_is_not_replaced_under_another_name(run):
    assert run("clean short.nc --gate 0 300 -o near.nc")[0] == 0
    Path("link.nc").symlink_to("near.nc")
    before = held()
    for line in ("clean link.nc --gate 0 280 -o near.nc", "clean near.nc --gate 0 280 -o link.nc"):
        assert "one of the inputs" in run(line)[2]
    assert "link.nc is a link" in run("clean short.nc --gate 0 280 -o link.nc")[2]
    assert held() == before


def test_what_a_release_wrote_is_known_by_its_content(run):
    shutil.copytree(RELEASED, "out")
    assert run(f"simulate {SCENARIO} -q -o out/simulated.npz")[0] == 0
    assert run("fit short.nc -q -o out/guide --seed 41")[0] == 0
    assert load_result("out/guide").seed == 41
    assert authors(Path("out/posterior.reference.npz")) == {"references"}
    Destination("study", "out/study", ["study.json", "summary.csv", "fingerprints.jsonl"])
    write_figure(Path("out/study/rmse.png"), Figure((1, 1)))
    assert "rmse.png is there already, from mrblat's `study`" in run("reproduce -o out/study")[2]
    assert "study.json is there already, from mrblat's `study`" in run("calibrate --methods mrblat -o out/study")[2]
    # A release's comparison signed no result, but its metrics list them.
    write_text(
        "out/metrics.json", json.dumps({"format_version": 1, "title": "a", "methods": {"sampler": {}}}, indent=1)
    )
    assert "from mrblat's `compare`" in run("fit short.nc -o out/sampler")[2]


def test_a_refused_reproduction_keeps_its_report(tmp_path):
    shutil.copytree(RELEASED / "study", tmp_path / "track-a")
    write_figure(tmp_path / "rmse.png", Figure((1, 1)))
    with pytest.raises(InputError, match="other settings"):
        reproduce(tmp_path, 3, workers=0)
    assert (tmp_path / "rmse.png").exists()


@pytest.mark.usefixtures("one_figure")
def test_a_rerun_removes_its_stale_files_and_no_others(run, recording):
    assert run("compare short.nc --methods mrblat,kalman -q -o out")[0] == 0
    for line in (
        "fit short.nc -o out/kalman",
        "suite --posteriors one-radar -o out",
        "inspect short.nc -o out/errors.png",
    ):
        assert "replaces only what it wrote itself" in run(line)[2]
    with pytest.raises(InputError, match="from mrblat's `compare`, and `demo`"):
        compare(recording, ["mrblat"], "out", title=DEMO_TITLE)
    assert run("fit short.nc --method kalman -q -o out/mine")[0] == 0
    shutil.copy("out/kalman.nc", "out/kalman-first.nc")
    Path("out/notes.csv").write_text("mine")
    assert run("compare short.nc --methods mrblat --seed 5 -q -o out")[0] == 0
    report = {"mrblat.nc", "mrblat.csv", "metrics.json", "report.html", "track.png", "comparison.tex"}
    report |= {f"{name}.{suffix}" for name in ("sd-ratio", "correlation") for suffix in ("pdf", "csv")}
    assert names("out") == report | {"mine.nc", "mine.csv", "kalman-first.nc", "notes.csv"}
    assert load_result("out/mrblat").seed == 5


@pytest.mark.usefixtures("one_figure")
def test_a_reference_in_the_folder_outlasts_a_rerun(tmp_path, recording, reference):
    with pytest.warns(DoubtfulResultWarning, match="kalman"):
        compare(recording, ["kalman"], tmp_path, reference=reference)
    before = (tmp_path / "nuts.nc").stat().st_ino
    compare(recording, ["mrblat"], tmp_path, reference=tmp_path / "nuts.nc")
    assert {path.stem for path in tmp_path.glob("*.csv")} == {"mrblat", "nuts", "sd-ratio", "correlation"}
    assert (tmp_path / "nuts.nc").stat().st_ino == before


@pytest.mark.usefixtures("one_figure", "own_registry")
def test_an_interruption_spares_a_first_runs_results_and_an_earlier_run(run):
    def interrupted(_):
        raise KeyboardInterrupt

    register_method("stop", interrupted)
    assert run("compare short.nc --methods kalman,stop -q -o out") == (130, "", "Interrupted.\n")
    assert names("out") == {"kalman.nc", "kalman.csv"}
    assert run("compare short.nc --methods mrblat -q -o out")[0] == 0
    before = held()
    assert run("compare short.nc --methods mrblat,stop --seed 5 -q -o out")[0] == 130
    assert held() == before and "kalman.nc" not in names("out")


def write_tables(destination, mark, stems="ab"):
    with destination.staged() as stage:
        for stem in stems:
            (stage / f"{stem}.csv").write_text(f"method,runs,rmse,{mark}")


@pytest.mark.quick
@pytest.mark.parametrize("failing", range(4))
def test_a_failure_at_any_move_puts_the_earlier_run_back(tmp_path, monkeypatch, failing):
    write_tables(Destination("study", tmp_path, []), "old")
    before, moves, move = held(tmp_path), iter(range(9)), Path.replace

    def fallible(*paths):
        move(*paths)
        if next(moves) == failing:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", fallible)
    with pytest.raises(KeyboardInterrupt):
        write_tables(Destination("study", tmp_path, ["a.csv", "b.csv", "c.csv"]), "new", "bc")
    assert held(tmp_path) == before


def test_a_file_that_comes_during_the_work_costs_neither_it_nor_the_work(tmp_path):
    destination = Destination("study", tmp_path, ["a.csv", "b.csv"])
    (tmp_path / "b.csv").write_text("mine")
    with pytest.raises(InputError, match="unplaced"):
        write_tables(destination, "new")
    assert (tmp_path / "b.csv").read_text() == "mine"
    assert names(tmp_path / "unplaced" / "1") == {"a.csv", "b.csv"}


def test_the_scratch_of_a_killed_process_is_cleared_and_that_in_use_is_not(tmp_path):
    code = """
import os, pathlib
from mrblat.models.support.files import atomic_path, scratch_folder
with scratch_folder(pathlib.Path()), atomic_path("a.npz") as scratch:
    scratch.touch()
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    (tmp_path / f".{32 * 'e'}.partial.nc").touch()  # as the releases name it
    (tmp_path / ".notes.partial.txt").touch()
    assert len(names(tmp_path)) == 4
    with scratch_folder(tmp_path) as ours, atomic_path(tmp_path / "b") as scratch:
        scratch.touch()
        running = scratch.with_name(scratch.name.replace(f"-{os.getpid()}-", f"-{os.getppid()}-"))
        running.touch()
        Destination("fit", tmp_path, [])
        assert names(tmp_path) == {".notes.partial.txt", ours.name, scratch.name, running.name}


@pytest.mark.both_pythons
@pytest.mark.parametrize("size", [0, 5000, 30_000])
@pytest.mark.parametrize("name", ["a.nc", "a.npz", "a.mat", "result.nc", "a.png", "a.html"])
def test_a_full_disk_names_its_folder_and_keeps_the_old_file(tmp_path, recording, name, size):
    def write(path):
        if path.suffix == ".png":
            figure = Figure((2, 2))
            figure.figimage(np.random.default_rng(0).random((220, 220)))
            return write_figure(path, figure)
        if path.suffix == ".html":
            return write_text(path, "x" * 40_000)
        return save_result(result, path) if path.stem == "result" else save_recording(recording, path)

    result = load_result(RELEASED / "guide")
    (tmp_path / name).write_text("old")
    with pytest.raises(InputError) as failure, scratch_folder(tmp_path) as stage, files_up_to(size):
        write((stage if size else tmp_path) / name)
    assert str(failure.value).startswith(f"Cannot write {tmp_path / name}: There is no room in the folder {tmp_path} ")
    assert held(tmp_path) == {str(tmp_path / name): b"old"}


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
def test_a_failed_temporary_copy_is_not_blamed_on_the_recording(tmp_path, monkeypatch, recording, suffix):
    save_recording(recording, path := tmp_path / f"long{suffix}")
    monkeypatch.setattr(sample_file, "MOST_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    for cause in ("No such file", "no room"):
        with (
            pytest.raises(InputError, match=f"^Cannot write a temporary copy.*{cause}.*temporary.*TMPDIR"),
            files_up_to(9999),
        ):
            load_recording(path)
        (tmp_path / "temporary").mkdir(exist_ok=True)


@pytest.mark.parametrize("text", ["", " \n\t\n", "\ufeff# clock_sd_s = 0.1\n", "format_version = 1"])
def test_a_file_with_no_keys_is_no_model_or_prior(tmp_path, text):
    (path := tmp_path / "errors.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=r"errors\.toml: It holds no keys"):
        load_model(path)
    path.write_text(f"{text}\n[prior]", encoding="utf-8")
    with pytest.raises(InputError, match="table holds no keys"):
        load_prior(path)
    path.write_text(f"{text}\nclock_sd_s = 0", encoding="utf-8")
    assert load_model(path) is radar_model
