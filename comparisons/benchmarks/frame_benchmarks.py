"""A fit of frames of chirps, against reading their samples and one range-Doppler FFT of them."""

import multiprocessing
import statistics
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mrblat.comparisons.benchmarks.timing import Finding, once, peak_memory
from mrblat.inference.methods import fit
from mrblat.models.formats.recordings.recording_files import load_recording, save_recording
from mrblat.models.simulation.fmcw import Fmcw
from mrblat.models.simulation.scenario import Radar, Scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.support.progress import progress_bar

_PULSES = 640  # 2.0 GB
_METHODS, _REPEATS = ("structured", "mrblat"), 3


def _write(path: Path, pulses: int, chirps: int) -> None:
    """Laps of a circle at 5 m/s, before one radar with 12 channels."""
    seconds, rate = np.arange(pulses) / 20, 1j
    offset = 5 * np.exp(rate * seconds)
    radar = Radar((0.0, 0.0), transmitters=(0.0, 2.0, 4.0), receivers=(0.0, 0.5, 1.0, 1.5))
    waveform = Fmcw(chirps=chirps, chirp_interval=40e-6)
    scenario = Scenario(seconds, np.c_[22j + offset, rate * offset].view(float), (radar,), waveform)
    save_recording(replace(simulate(scenario), noise_variance=None), path)


def _floor(path: Path) -> None:
    iq = load_recording(path).iq
    for pulse in range(len(iq)):
        np.fft.fft2(iq[pulse], axes=(1, 3))


def _fit(path: Path, method: str) -> None:
    fit(load_recording(path), method)


def _costs(path: Path) -> list[Finding]:
    """In a process of its own, so that the peak is this work's."""
    calls = {name: partial(_fit, path, name) for name in _METHODS}
    with peak_memory() as peak, warnings.catch_warnings(action="ignore"):
        for call in calls.values():
            call()
        rounds = [[once(call)[0] for call in (partial(_floor, path), *calls.values())] for _ in range(_REPEATS)]
    floor, *spent = map(statistics.median, zip(*rounds, strict=True))
    return [
        Finding(f"reading {path.stat().st_size / 1e9:.2g} GB, and one range-Doppler FFT", floor, "s"),
        *(Finding(f"that file and a warm {name}", own / floor, "×") for name, own in zip(calls, spent, strict=True)),
        Finding("peak memory of these, with compilation", peak[0], "MB"),
    ]


def frame_speed(quick: bool, progress: bool) -> Iterator[Finding]:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool,
        progress_bar("frames", 2, "stage", progress) as bar,
    ):
        path = Path(folder, "frames.nc")
        pool.submit(_write, path, *((20, 16) if quick else (_PULSES, 128))).result()
        bar.update()
        yield from pool.submit(_costs, path).result()
        bar.update()
