"""Each rival on a posterior that is known in closed form, and whose gradient compiles in a moment."""

import functools
import pickle
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

from mrblat.inference import Problem, fit
from mrblat.inference.flat_density import RawTarget
from mrblat.models import InputError

MEAN, SD = np.array([0.5, -0.5, 0.3, 0.0]), np.array([0.7, 1.4, 1.0, 1.2])
LOG_Z = 1e6  # as for a clear echo


def known(echoes, prior=None, amplitude="constant", observed=True, sd=SD):
    numpyro.sample("gain", dist.LogNormal(0.3, 0.8))
    numpyro.sample("state", dist.Normal(jnp.tile(MEAN, (len(echoes.time), 1)), sd).to_event(2))
    numpyro.factor("level", LOG_Z)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")  # this track is not on the echo
@pytest.mark.parametrize(
    ("method", "settings", "gradients"),
    [
        ("pathfinder", {"max_steps": 30}, (4 * 5, 4 * 200)),
        ("mclmc", {}, (4 * 2 * 3600, 4 * 2 * 3700)),
        ("dadvi", {"fixed_draws": 1000}, (5000, 100_000)),
        ("svi-flow", {"layers": 4, "step_size": 0.002}, (3000, 40_000)),
    ],
)
def test_it_finds_a_known_posterior_and_counts_its_gradients(recording, monkeypatch, method, settings, gradients):
    def unfitted(problem, _):
        return SimpleNamespace(competing=(), flat_target=lambda _: RawTarget(problem.density, jnp.zeros(121)))

    monkeypatch.setattr(Problem, "approximate", unfitted)
    # Pathfinder's few steps can learn one scale, and not 121.
    sd = np.full(4, 0.8) if method == "pathfinder" else SD
    result = fit(recording, method, model=functools.partial(known, sd=sd), settings=settings, evidence=True)
    assert np.sqrt(np.mean(((result.mean - MEAN) / sd) ** 2)) < 0.1
    np.testing.assert_allclose(result.sd.mean(0), sd, rtol=0.05)
    log_gain = np.log(result.draws["gain"])
    assert (log_gain.mean(), log_gain.std()) == pytest.approx((0.3, 0.8), abs=0.12)
    assert gradients[0] < result.gradients < gradients[1]
    assert "not-converged" not in result.warning_codes and not result.is_reference
    assert {"dadvi": "scipy", "svi-flow": "flowjax"}.get(method, "blackjax") in result.versions
    if result.guide is not None:
        with jax.enable_x64(True):
            sent = handlers.seed(pickle.loads(pickle.dumps(result)).guide, 0)
            assert jax.eval_shape(lambda: handlers.trace(sent).get_trace()["state"]["value"]).dtype == "float64"
        assert LOG_Z - 0.5 < result.diagnostics["elbo"] < LOG_Z + 3 * result.diagnostics["elbo_mcse"]


@pytest.mark.quick
@pytest.mark.parametrize(("method", "package"), [("mclmc", "blackjax"), ("svi-flow", "flowjax")])
def test_a_missing_library_is_named(recording, monkeypatch, method, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"needs the package {package}.*mrblat\[rivals\]"):
        fit(recording, method)
