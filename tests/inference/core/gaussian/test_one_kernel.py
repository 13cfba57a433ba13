"""The loops give the same without XLA's mark."""

import threading

import jax
import numpy as np
import pytest

from mrblat.inference.core.gaussian import one_kernel
from mrblat.inference.core.gaussian.small_matrices import congruence_recursion
from mrblat.models.support.programs import program, xla_hints

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.quick, pytest.mark.both_pythons]


@pytest.mark.parametrize("case", ["marked", "switched off", "gone from JAX"])
def test_a_loop_equals_numpys_with_and_without_the_mark(case, monkeypatch):
    monkeypatch.setenv("MRBLAT_XLA_HINTS", "off" if case == "switched off" else "on")
    if case == "gone from JAX":
        monkeypatch.setattr(one_kernel, "set_xla_metadata", None)
    gain, offset = np.random.default_rng(0).normal(size=(2, 4, 4, 6))
    expected = np.zeros((4, 4))
    for pulse in range(6):
        expected = gain[..., pulse] @ expected @ gain[..., pulse].T + offset[..., pulse]
    lowered = jax.jit(lambda *terms: congruence_recursion(*terms)).lower(gain, offset)
    assert ("xla_cpu_small_call" in lowered.as_text()) == (case == "marked")
    np.testing.assert_allclose(lowered.compile()(gain, offset)[..., -1], expected)


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("hints", ["on", "off"])
def test_a_repeated_step_with_a_loop_inside_is_one_kernel(count, hints, monkeypatch):
    monkeypatch.setenv("MRBLAT_XLA_HINTS", hints)
    gain, start = np.random.default_rng(0).normal(0, 0.3, size=(2, 4, 4, 6))
    expected = start.copy()
    for index in range(count):
        for pulse in range(1, 6):
            expected[..., pulse] += gain[..., pulse] @ expected[..., pulse - 1] @ gain[..., pulse].T
        expected += index

    def repeated(start):
        return one_kernel.repeat(count, lambda index, own: congruence_recursion(gain, own) + index, start)

    lowered = jax.jit(repeated).lower(start)
    assert lowered.as_text().count("xla_cpu_small_call") == (hints == "on")
    np.testing.assert_allclose(lowered.compile()(start), expected)


def summed_three_times(values):
    return one_kernel.repeat(3, lambda _, own: own + own.sum(1, keepdims=True) / 1e4, values)


@pytest.fixture
def refused(monkeypatch):
    """A refusal ends with the test, and spares the other tests' compilations."""
    monkeypatch.setenv("MRBLAT_XLA_HINTS", "on")
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    event = threading.Event()
    for module in (xla_hints, program):
        monkeypatch.setattr(module, "refused", event)
    return event


@pytest.mark.parametrize("entries", [1024, 1025, 2048, 5000])
def test_a_long_sum_in_a_repeated_step_compiles(entries, refused):
    found = jax.jit(summed_three_times)(np.ones((2, entries)))
    np.testing.assert_allclose(found, (1 + entries / 1e4) ** 3)


COPES = pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="this XLA compiles a long sum under the mark")


@pytest.mark.parametrize("hint", [pytest.param("mark", marks=COPES), "option"])
def test_a_hint_that_the_compiler_refuses_falls_back(hint, refused, monkeypatch):
    if hint == "mark":
        monkeypatch.setattr(one_kernel, "_MOST_REPEATED_ENTRIES", 10**6)
    else:
        monkeypatch.setattr(program, "compiler_options", lambda: {"xla_gone": 1} if xla_hints.uses_hints() else {})
    found = program.Program(summed_three_times, ())(np.ones((2, 6000)))
    np.testing.assert_allclose(found, 1.6**3)
    assert refused.is_set()


def test_a_program_runs_where_jax_cannot_tell_whether_it_is_tracing(monkeypatch):
    monkeypatch.setattr(program, "get_opaque_trace_state", None)
    doubled = program.Program(lambda value: 2 * value, ())
    assert doubled(3.0) == 6 and jax.grad(doubled)(3.0) == 2
