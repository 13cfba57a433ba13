import gc
import os
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

from mrblat.cli import main
from mrblat.comparisons.reports.authorship import authors
from mrblat.inference import fit, methods
from mrblat.models import Scenario, load_scenario, save_recording, simulate
from mrblat.models.simulation.scenario_files import load_scenario_and_track
from mrblat.models.support.programs.compilation_cache import keep_compilations

gc.set_threshold(100_000)  # as the commands do: tracing makes millions of objects that last

# Most recordings here have this length, so that they share compilations.
PULSES = 30
TRACK_A, TRACK_B = (load_scenario_and_track(name)[1] for name in ("track-a", "track-b"))


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    parts = Path(__file__).with_name("thorough.txt").read_text(encoding="utf-8").splitlines()[1:]
    for item in items:
        if any(part in item.nodeid for part in parts):
            item.add_marker("thorough")


@pytest.fixture(autouse=True, scope="session")
def shared_compilations(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    directory = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    directory = directory or str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = directory
    jax.config.update("jax_compilation_cache_dir", directory)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # Most of what tests compile runs once. The package's own programs still get the level that they ask for.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    keep_compilations()  # or the tests before the first command would keep theirs apart


@pytest.fixture
def float64():
    """For tests that call JAX-level code. The public functions are tested with JAX's default."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def measured_data():
    if "MRBLAT_MEASURED_DATA" not in os.environ:
        pytest.skip("the measured recordings are not distributed")
    return Path(os.environ["MRBLAT_MEASURED_DATA"])


@pytest.fixture
def own_registry(monkeypatch):
    """Methods that a test registers end with it."""
    monkeypatch.setattr(methods, "_METHODS", dict(methods._METHODS))


@pytest.fixture(scope="session")
def scenario():
    """Three seconds of a turn on track A, at about 5 dB."""
    return load_scenario("track-a").select(slice(180, 180 + PULSES))


@pytest.fixture(scope="session")
def recording(scenario):
    return simulate(scenario, seed=1)


@pytest.fixture(scope="session")
def awkward_recording():
    """Uneven steps, two nearly simultaneous pulses, missing ones, a radar that dies, and no noise level."""
    time = 9 + np.cumsum(np.random.default_rng(0).uniform(0.04, 0.2, PULSES))
    time[20] = time[19] + 1e-3
    recording = simulate(Scenario(time, TRACK_A.states(time)), seed=2)
    iq = recording.iq.copy()
    iq[[0, 1, 9, 10, 11, PULSES - 1]] = np.nan
    iq[15:, 1] = np.nan
    iq[:6, 2] = 0
    iq[:, 0, 4] = np.nan
    return replace(recording, iq=iq, noise_variance=None)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, recording):
    """Runs a command beside short.nc, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    save_recording(recording, "short.nc")

    def command(line, *more):
        with pytest.raises(SystemExit) as stopped:
            main([*line.split(), *more])
        return stopped.value.code, *capsys.readouterr()

    return command


@pytest.fixture(scope="session")
def reference(recording):
    return fit(recording, "nuts")


def not_known_to(command, folder):
    """The files in `folder` that a rerun of `command` would not take for its own."""
    return [path.name for path in folder.iterdir() if path.is_file() and command not in authors(path)]


def errors(result, truth):
    return np.linalg.norm(result.mean[:, :2] - truth[:, :2], axis=1)


@pytest.fixture
def mutations():
    """Seeded copies of some bytes, each with a few pieces changed, dropped, repeated or replaced."""
    pieces = [
        b"",
        b"0",
        b"-",
        b"1e308",
        b"nan",
        b"99999999999",
        b"1e-300",
        *(bytes([c]) for c in b',;.:"\n\0[]{=\xff '),
    ]

    def mutated(original, count):
        random = np.random.default_rng(0)
        for _ in range(count):
            changed = bytearray(original)
            for first in random.integers(len(original), size=random.integers(1, 4)):
                choices = [pieces[random.integers(len(pieces))], random.bytes(1), 2 * changed[first : first + 9]]
                changed[first : first + random.integers(4)] = choices[random.choice(3, p=[0.7, 0.2, 0.1])]
            yield bytes(changed)

    return mutated
