"""Studies and the radar network on real Dask processes, all on loopback."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

from mrblat.comparisons import study
from mrblat.inference import fit, load_result, run_network
from mrblat.inference.network.lossy_link import LossyLink
from mrblat.models import DoubtfulResultWarning

SCENARIO = """
radars = [{ position_m = [0, 0] }, { position_m = [50, 0] }, { position_m = [100, 0] }]
track = { start_m = [40, 190], heading_deg = 30, legs = [{ kind = "straight", length_m = 29 }] }
"""
RUNS = 60


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def started(program, *arguments):
            log = stack.enter_context((tmp_path / f"{program}.log").open("a"))
            command = [Path(sys.executable).with_name(program), *map(str, arguments)]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stdout=log, stderr=log))
            stack.callback(process.kill)
            return process

        yield started


@pytest.fixture
def cluster(tmp_path, start):
    """The address of a `dask scheduler`, and the processes of its two workers."""
    quiet, found = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"), tmp_path / "address"
    start("dask", "scheduler", "--port", 0, "--scheduler-file", found, *quiet)
    wait_until(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
    address = json.loads(found.read_text())["address"]
    return address, [start("dask", "worker", address, "--nthreads", 1, "--no-nanny", *quiet) for _ in range(2)]


@pytest.mark.slow
def test_a_study_survives_a_killed_worker_and_a_killed_driver(tmp_path, start, cluster):
    (address, workers), out = cluster, tmp_path / "killed"
    (tmp_path / "short.toml").write_text(SCENARIO)
    command = ("study", "short.toml", "--methods", "mrblat,kalman", "--runs", RUNS, "-o", out, "--scheduler", address)

    def saved():
        return len(list(out.glob("runs/0*.npz")))

    driver = start("mrblat", *command)
    wait_until(lambda: saved() >= 8 or driver.poll() is not None)
    workers[0].kill()
    before = saved()
    wait_until(lambda: saved() >= before + 16 or driver.poll() is not None)
    driver.kill()
    driver.wait()
    assert before + 16 <= saved() < RUNS
    resumed = start("mrblat", *command, "--batch", 7)
    study(tmp_path / "short.toml", ["mrblat", "kalman"], RUNS, tmp_path / "calm", workers=0)
    assert resumed.wait(300) == 0
    assert (out / "summary.csv").read_text() == (tmp_path / "calm" / "summary.csv").read_text()


def test_network_runs_a_process_for_each_radar_on_loopback(run, monkeypatch, recording):
    listening, broadcast = {}, LossyLink.broadcast

    def watched(link, sender, pulse, message):
        for process in (psutil.Process(), *psutil.Process().children(True)) if pulse == sender == 0 else ():
            listening[process.pid] = {own.laddr.ip for own in process.net_connections() if own.status == "LISTEN"}
        broadcast(link, sender, pulse, message)

    monkeypatch.setattr(LossyLink, "broadcast", watched)
    status, output, _ = run("network short.nc -o live -q")
    assert (status, f"{3 * 30 * 92:,} bytes" in output) == (0, True)
    assert list(filter(None, listening.values())) == [{"127.0.0.1"}] * 4
    live = load_result("live")
    np.testing.assert_allclose(live.mean, fit(recording).mean, rtol=0, atol=1e-9)
    assert live.diagnostics["largest_disagreement"] < 1e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:network. The start had not settled")  # one radar's mean field is too narrow
def test_the_network_outlives_a_radars_process(monkeypatch, cluster, recording):
    (address, workers), broadcast = cluster, LossyLink.broadcast

    def watched(link, sender, pulse, message):
        if pulse == 10:
            workers[0].kill()
        broadcast(link, sender, pulse, message)

    monkeypatch.setattr(LossyLink, "broadcast", watched)
    with pytest.warns(DoubtfulResultWarning, match="ended early"):
        result = run_network(recording.select_radars([0, 2]), scheduler=address)
    assert result.diagnostics["bytes_sent"] == (30 + 11) * 92
    assert np.linalg.norm((result.mean - recording.truth)[:, :2], axis=1).max() < 5
