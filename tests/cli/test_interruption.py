"""Ctrl-C and `kill`, as a terminal and a batch system send them to a real process."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs process groups")

# The command waits where no KeyboardInterrupt would reach it, as it does in XLA, with files and a worker under way.
BUSY = """
import pathlib, signal, subprocess, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
from mrblat.cli import entry, main
from mrblat.models.support.files import atomic_path, scratch_folder

def busy(*_, **__):
    time.sleep(0.02)
    worker = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"], start_new_session=True)
    with scratch_folder(pathlib.Path()) as stage, atomic_path("a.csv") as scratch:
        (stage / "b.csv").touch(), scratch.touch()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        print(worker.pid, flush=True)
        time.sleep(60)

entry.app = busy
main()
"""


@pytest.mark.quick
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_busy_command_with_one_line_and_nothing_left(tmp_path, number):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", BUSY], cwd=tmp_path, **pipes) as process:
        worker = psutil.Process(int(process.stdout.readline()))
        assert len(list(tmp_path.iterdir())) == 2 and worker.is_running()
        process.send_signal(number)
        # The worker holds the pipes too, so they close only if it has ended.
        assert process.communicate(timeout=30) == ("", "Interrupted.\n")
    assert (process.returncode, list(tmp_path.iterdir())) == (128 + number, [])


@pytest.mark.slow
def test_ctrl_c_does_not_reach_a_clusters_workers():
    from mrblat.inference.cluster import dask_client

    with dask_client(1, None) as client:
        (blocked,) = client.run(signal.pthread_sigmask, signal.SIG_BLOCK, ()).values()
    assert signal.SIGINT in blocked - signal.pthread_sigmask(signal.SIG_BLOCK, ())
