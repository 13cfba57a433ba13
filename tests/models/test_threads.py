"""Jobs on all cores."""

import threading

import jax
import jax.numpy as jnp
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mrblat.models.support import threads

pytestmark = pytest.mark.quick


def blas_threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.mark.parametrize("cores", [1, 3])
def test_jobs_answer_in_order_and_in_double_precision(cores, monkeypatch):
    monkeypatch.setattr(threads, "own_cores", lambda: cores)
    assert threads.in_threads(lambda job: (job, jnp.zeros(()).dtype), 5) == [(job, "float64") for job in range(5)]


def test_jobs_have_the_callers_debugging_settings(monkeypatch):
    monkeypatch.setattr(threads, "own_cores", lambda: 2)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        threads.in_threads(lambda job: jnp.log(-1.0 - job), 2)


def test_jobs_run_at_once_and_the_users_blas_threads_come_back_after_an_error(monkeypatch):
    monkeypatch.setattr(threads, "own_cores", lambda: 2)
    both, seen = threading.Barrier(2, timeout=30), []

    def job(number):
        both.wait()
        threads.in_threads(lambda _: None, 2)
        seen.append(blas_threads())
        raise ValueError(f"job {number}")

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with pytest.raises(ValueError, match="job 0"):
            threads.in_threads(job, 2)
        assert blas_threads() == before
    assert seen == [before and {1}] * 2
