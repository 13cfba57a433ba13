from dataclasses import replace

import jax
import numpy as np
import pytest

from mrblat.inference import Result, fit, load_result, register_guide, register_method, save_result
from mrblat.inference.core.cost import _covered, count_gradients, measured

pytestmark = pytest.mark.quick


@pytest.mark.both_pythons
def test_compilation_is_told_from_work_and_blocks_nest():
    function, argument = jax.jit(lambda x: jax.numpy.sin(x) + 1), np.ones(7)
    with measured() as outer:
        with measured() as first:
            function(argument)
            count_gradients(3)
        with measured() as again:
            function(argument)
            count_gradients(4)
    assert again.compile_seconds == 0 < first.compile_seconds == outer.compile_seconds <= outer.seconds
    assert (first.gradients, again.gradients, outer.gradients) == (3, 4, 7)
    assert _covered([(5, 6), (1, 4), (2, 3), (3.5, 4.5)]) == 4.5


def test_a_fits_cost_is_saved(recording, tmp_path):
    result = fit(recording, "structured")
    assert result.gradients == 7 * result.diagnostics["steps"]  # a step integrates over seven nodes
    stored = load_result(save_result(result, tmp_path / "fit")[0])
    assert (stored.gradients, stored.compile_seconds) == (result.gradients, result.compile_seconds)
    unknown = load_result(save_result(replace(result, gradients=None, compile_seconds=None), tmp_path / "fit")[0])
    assert (unknown.gradients, unknown.compile_seconds) == (None, None)


@pytest.mark.usefixtures("own_registry")
def test_a_users_method_reports_only_the_gradients_that_it_declares(recording):
    known = fit(recording, "structured")
    estimates = {"silent": Result.from_draws(known.draws), "told": Result.from_draws(known.draws, gradients=12)}
    for name, result in (estimates | {"borrowed": known}).items():
        register_method(name, lambda _, result=result: result)
    assert [fit(recording, name).gradients for name in ("silent", "told", "borrowed")] == [None, 12, None]


@pytest.mark.slow
@pytest.mark.usefixtures("own_registry")
def test_a_program_may_still_register_a_name_that_became_built_in(recording):
    known = fit(recording, "structured")
    register_method("smc", lambda _: known)
    register_guide("svi-flow", lambda _: known.guide)
    assert np.array_equal(fit(recording, "smc").mean, known.mean)
