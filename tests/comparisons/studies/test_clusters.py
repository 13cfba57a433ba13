"""Studies and the radar network on real Dask processes, all on loopback."""

import json
import os
import platform
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import dask
import distributed
import numpy as np
import psutil
import pytest

from mrblat.comparisons import study
from mrblat.comparisons.studies.execution.shared_cluster import SharedCluster
from mrblat.comparisons.studies.execution.workers import Workers
from mrblat.inference import fit, load_result, run_network
from mrblat.inference.cluster import dask_client
from mrblat.inference.network.lossy_link import LossyLink
from mrblat.models import DoubtfulResultWarning, InputError

SCENARIO = """
radars = [{ position_m = [0, 0] }, { position_m = [50, 0] }, { position_m = [100, 0] }]
track = { start_m = [40, 190], heading_deg = 30, legs = [{ kind = "straight", length_m = 29 }] }
"""
RUNS = 60
ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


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
def scheduler(tmp_path, start):
    """The address and the process of a `dask scheduler`."""
    found = tmp_path / "address"
    process = start("dask", "scheduler", "--port", 0, "--scheduler-file", found, *ON_LOOPBACK)
    wait_until(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
    return json.loads(found.read_text())["address"], process


@pytest.fixture
def cluster(start, scheduler):
    """The scheduler's address, and the processes of its two workers."""
    address = scheduler[0]
    return address, [start("dask", "worker", address, "--nthreads", 1, "--no-nanny", *ON_LOOPBACK) for _ in range(2)]


def test_a_study_says_that_its_scheduler_has_no_workers_or_has_gone(scheduler, scenario, tmp_path, monkeypatch, capsys):
    address, process = scheduler
    with dask.config.set({"mrblat.wait-for-workers": "0.5s"}), pytest.raises(InputError, match="had no workers"):
        study(scenario, ["kalman"], 2, tmp_path / "out", scheduler=address)
    assert f"{address} has no workers. Waiting" in capsys.readouterr().err

    submit = distributed.Client.submit

    def last_submission(*arguments, **options):
        future = submit(*arguments, **options)
        process.kill()
        return future

    monkeypatch.setattr(distributed.Client, "submit", last_submission)
    monkeypatch.setattr("mrblat.inference.cluster._SECONDS_TO_CONNECT", 2)
    with pytest.raises(InputError, match="has gone away"):
        study(scenario, ["kalman"], 2, tmp_path / "out", scheduler=address)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are those of glibc's malloc")
def test_a_local_worker_keeps_its_compilations_and_its_freed_memory(monkeypatch):
    def look():
        import resource

        import jax

        faults = []
        for _ in range(4):
            bytearray(2**22)
            faults.append(resource.getrusage(resource.RUSAGE_THREAD).ru_minflt)
        return jax.config.values["jax_compilation_cache_dir"], faults[-1] - faults[0]

    directory = os.environ["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")  # as in a script that calls jax.config.update
    before = dict(os.environ)
    with dask_client(1, None) as client:
        found, page_faults = client.submit(look).result()
    assert found == directory
    assert page_faults < 100  # 3000 if the memory goes back to the system each time
    assert dict(os.environ) == before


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


def test_studies_in_a_row_share_their_workers_and_leave_them_the_chores():
    def process_of_a_run():
        with Workers([lambda run: os.getpid()], 1, None) as pool:
            return [done.record for done in pool.do([(0, 0)], 1)]

    with SharedCluster([os.getpid]) as cluster:
        assert cluster.result(0) == os.getpid()
        assert process_of_a_run() == process_of_a_run() == [worker := cluster.result(0)]
    assert worker != os.getpid() and not psutil.pid_exists(worker)
