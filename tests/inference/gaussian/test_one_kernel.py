"""The loops give the same without XLA's mark."""

import jax
import numpy as np
import pytest

from mrblat.inference.gaussian import one_kernel
from mrblat.inference.gaussian.small_matrices import congruence_recursion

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
