"""A scan over all steps at once, against NumPyro's own loop."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

from mrblat.inference.core.density.scans import StepsAtOnce

pytestmark = [pytest.mark.quick, pytest.mark.both_pythons, pytest.mark.usefixtures("float64")]
Y = np.array([0.3, np.nan, -1.0, 2.0, 0.5])


def markov(previous, reading):
    with numpyro.plate("site", 2):
        state = numpyro.sample("state", dist.Normal(jnp.sin(previous), 0.5))
    numpyro.sample("y", dist.Normal(state.sum(), 1).mask(jnp.isfinite(reading)), obs=reading)
    return state, state[0]


def remembering(total, reading):
    state = numpyro.sample("state", dist.Normal(total, 0.5).to_event(1))
    return total + state, state[0]


def branching(previous, reading):
    state = numpyro.sample("state", dist.Normal(previous, 0.5).to_event(1))
    numpyro.factor("y", jax.lax.cond(jnp.isnan(reading), lambda: 0.0, lambda: -((state[0] - reading) ** 2)))
    return state, state[0]


@pytest.mark.parametrize(
    ("step", "reverse", "loops"),
    [(markov, False, False), (markov, True, True), (remembering, False, True), (branching, False, True)],
)
def test_the_density_and_its_gradient_are_those_of_the_loop(step, reverse, loops):
    def model():
        with handlers.scale(scale=0.7):
            last, firsts = scan(step, jnp.array([0.2, -0.4]), Y, reverse=reverse)
        numpyro.factor("after", last[1] * (firsts @ np.arange(5.0)))

    def height(model):
        return jax.value_and_grad(lambda state: log_density(model, (), {}, {"state": state})[0])

    state = np.random.default_rng(0).normal(size=(5, 2))
    for found, expected in zip(*(jax.jit(height(own))(state) for own in (StepsAtOnce(model), model)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, equal_nan=False)
    assert ("scan[" in str(jax.make_jaxpr(height(StepsAtOnce(model)))(state))) == loops
