"""New readings reuse a model's programs, and always give the density of the readings that it has now."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from mrblat.inference import fit
from mrblat.inference.sources import problem_of
from mrblat.models import StateSpaceModel

pytestmark = pytest.mark.both_pythons
FIRST, SECOND, STATE = np.random.default_rng(0).normal(size=(3, 12))
READINGS = FIRST


def walk(y):
    state = numpyro.sample("state", dist.GaussianRandomWalk(0.5, 12))
    numpyro.sample("y", dist.Normal(state, 1), obs=y)


def of_a_global(y, patch):
    patch.setitem(globals(), "READINGS", y)
    return lambda: walk(READINGS)


def of_an_attribute(y, _):
    log = SimpleNamespace(columns={"y": y})
    return lambda: walk(log.columns["y"])


SHARING = {
    "partial": lambda y, _: functools.partial(walk, y),
    "closure": lambda y, _: lambda: walk(y),
    "global": of_a_global,
    "attribute": of_an_attribute,
    "numpy-call": lambda y, _: lambda: walk(np.where(np.isfinite(y), y, 0.0)),
}
COMPILED_AGAIN = {
    "python-branch": lambda y, _: lambda: walk(y if y[0] < 100 else -y),
    "asks-its-type": lambda y, _: lambda: walk(y if isinstance(y, np.ndarray) else -y),
}


@pytest.mark.quick
@pytest.mark.parametrize("kind", [*SHARING, *COMPILED_AGAIN])
def test_the_density_follows_the_readings_wherever_the_model_keeps_them(float64, monkeypatch, kind):
    specs = []
    for y in (FIRST, SECOND):
        density = problem_of(StateSpaceModel((SHARING | COMPILED_AGAIN)[kind](y, monkeypatch))).density
        expected = stats.norm(0, 0.5).logpdf(np.diff(STATE, prepend=0)).sum() + stats.norm(STATE).logpdf(y).sum()
        assert jax.jit(type(density).log_joint)(density, {"state": STATE[:, None]}) == pytest.approx(expected)
        specs.append(density.spec)
    assert (specs[0] == specs[1]) == (kind in SHARING)


def test_a_refit_compiles_nothing_and_has_the_dense_posterior(caplog):
    readings = FIRST.copy()
    model = StateSpaceModel(walk, args=(readings,))
    with jax.log_compiles():
        fit(model, "structured")
        compiled, readings[:] = caplog.text.count("Compiling"), SECOND
        result = fit(model, "structured")
    assert caplog.text.count("Compiling") == compiled > 0
    steps = np.eye(12) - np.eye(12, k=-1)
    np.testing.assert_allclose(result.mean[:, 0], np.linalg.solve(4 * steps.T @ steps + np.eye(12), SECOND), atol=1e-3)
