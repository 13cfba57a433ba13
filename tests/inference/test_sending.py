"""Results in pickles and copies, fits in threads, and the versions that a result records."""

import copy
import importlib.metadata
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import psutil
import pytest
from numpyro import handlers

from mrblat.inference import Problem, fit, load_result, register_method, save_result
from mrblat.models import InputError, radar_model
from mrblat.models.signals.sample_file import SampleFile
from mrblat.models.support.errors import Doubt, warnings_of_thread

pytestmark = [pytest.mark.quick, pytest.mark.both_pythons]
COPIES = {"pickle": lambda own: pickle.loads(pickle.dumps(own)), "deepcopy": copy.deepcopy}


@pytest.fixture(scope="module")
def result(recording):
    return fit(recording)


def guided_by(result, held):
    with jax.enable_x64(True):
        mean = jax.numpy.asarray(result.mean) + 6e6
    guide = lambda: (held, numpyro.sample("state", dist.Normal(mean, 1e-9).to_event()))  # noqa: E731
    return replace(result, guide=guide, warnings=(Doubt("lost", "Gone."),)).moved(np.array([1.0, 2.0]))


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_keeps_its_closures_and_every_digit(result, recording, how):
    twin = COPIES[how](guided_by(result, None))
    with jax.enable_x64(True):
        state = handlers.trace(handlers.seed(twin.guide, 0)).get_trace()["state"]["value"]
    np.testing.assert_allclose(np.asarray(state) - 6e6, result.mean + np.array([1, 2, 0, 0]), rtol=0, atol=1e-7)
    assert twin.warning_codes == ("lost",)

    problem = Problem.from_recording(recording, model=lambda *arguments: radar_model(*arguments))
    time = np.asarray(problem.density.echoes.time)
    assert np.array_equal(COPIES[how](problem).density.echoes.time, time)


@pytest.mark.parametrize("how", COPIES)
def test_a_recording_that_is_kept_on_disk_can_be_sent(recording, how):
    large = replace(recording, iq=SampleFile([recording.iq], recording.iq.shape, recording.iq.dtype))
    assert np.array_equal(COPIES[how](large).iq, recording.iq)


def test_a_result_arrives_even_if_its_guide_cannot(result):
    twin = COPIES["pickle"](guided_by(result, threading.Lock()))
    assert np.array_equal(twin.covariance, result.covariance)
    with pytest.raises(InputError, match=r"without its guide.*lock"):
        COPIES["pickle"](twin).guide()


def test_models_that_run_at_once_keep_their_own_sites():
    both = threading.Barrier(2, timeout=30)

    def model(name):
        both.wait()
        numpyro.deterministic(name, 0.0)
        both.wait()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda name: list(handlers.trace(model).get_trace(name)), "ab")) == [["a"], ["b"]]


def test_ignoring_warnings_leaves_other_threads_alone():
    before = list(warnings.filters)
    with warnings_of_thread("ignore"), ThreadPoolExecutor(1) as pool:
        warnings.warn("mine", stacklevel=1)
        assert isinstance(pool.submit(warnings.warn, "theirs").exception(), UserWarning)
    assert warnings.filters == before


def test_fits_in_threads_are_the_serial_ones(recording):
    def fitted(job):
        return fit(recording, ("mrblat", "structured")[job % 2], seed=job)

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fitted, range(4)))
    for job, own in enumerate(together):
        alone = fitted(job)
        assert np.array_equal(own.draws["state"], alone.draws["state"])
        assert own.gradients == alone.gradients


@pytest.mark.usefixtures("own_registry")
def test_a_result_and_its_file_name_every_library_that_made_them(recording, result, tmp_path):
    register_method("mine", lambda _: psutil.cpu_count() and replace(result, versions={"inner": "1.2"}))
    versions = load_result(save_result(fit(recording, "mine"), tmp_path / "mine")[0]).versions
    for name in ("jax", "jaxlib", "numpyro", "numpy", "scipy", "arviz", "psutil"):
        assert versions[name] == importlib.metadata.version(name)
    assert (versions["inner"], "psutil" in result.versions) == ("1.2", False)
