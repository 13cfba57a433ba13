"""Mistakes that compiled code would pass in silence, and valid models that look like them."""

import sys

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from mrblat.inference import fit
from mrblat.inference.core.density.slips import check_slips
from mrblat.inference.radar.density import bind
from mrblat.models import InputError, Prior, radar_model, reduce_recording

pytestmark = pytest.mark.quick
ROWS, READINGS = np.array([2, 9, 17, 22, 29]), np.array([3.0, 1.0, 4.0, 1.5, 9.0])
GAPPED = np.where(ROWS == 17, np.nan, READINGS)
ROUNDED = jnp.asarray(READINGS + 6.3e6, "float32")


def seen(distribution, readings=READINGS, name="log"):
    numpyro.sample(name, distribution, obs=readings)


@pytest.fixture(scope="module")
def check(recording):
    echoes = reduce_recording(recording)

    def checked(term):
        def model(echoes, prior=None, amplitude="constant", observed=True):
            term(numpyro.sample("state", dist.Normal(jnp.zeros((30, 4)), 99).to_event()))
            numpyro.factor("nothing", 0.0)

        with jax.enable_x64(True):
            check_slips(bind(model, echoes, Prior(), "constant", np.zeros(2)), {"state": recording.truth})

    return checked


def in_a_plate(state):
    with numpyro.plate("row", 5):
        seen(dist.Normal(state[ROWS, :1]))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda s: seen(dist.Normal(s[ROWS, 0]), GAPPED), r"`log` observes NaN at \[2\].*`\.mask`"),
        (lambda s: seen(dist.Normal(s[ROWS, 0]).mask(ROWS > 9), jnp.asarray(GAPPED)), r"NaN at \[2\].*`\.mask`"),
        (lambda s: seen(dist.Normal(s[ROWS, 0]), np.ma.masked_invalid(GAPPED)), r"masked array.*NaN"),
        (lambda s: seen(dist.Normal(s[ROWS + 1, 0])), r"line \d+ of test_slips.py.*index 30 is out of bounds"),
        (lambda s: seen(dist.Normal(s[ROWS, 0].at[5].add(1.0))), "index 5 is out of bounds"),
        (lambda s: seen(dist.Normal(jax.lax.fori_loop(0, 5, lambda i, t: t + s[0, i], 0.0))), "index 4 is out of"),
        (lambda s: seen(dist.Normal(jnp.take(s[:, 0], ROWS + 3))), r"`loc` that is NaN at \[4\].*index 32"),
        (lambda s: seen(dist.Normal(s[ROWS, 0]), READINGS[:, None]), r"shape \(5, 1\) under .* \(5,\)"),
        (in_a_plate, r"shape \(5,\) under .* \(5, 5\)"),
        (lambda s: seen(dist.Poisson(s[ROWS, 0])), r"at \[3\] outside the support of Poisson"),
        (lambda s: seen(dist.VonMises(s[0, 0], 2.0), 200.0), "outside the support of VonMises.*radians"),
        (lambda s: seen(dist.Bernoulli(s[0, 0]), 1), "a `probs` that is invalid"),
        (lambda s: seen(dist.Normal(s[ROWS, 0] + 6.3e6), ROUNDED), "float32"),
    ],
)
def test_a_slip_is_named(check, term, message):
    with pytest.raises(InputError, match=message):
        check(term)


def test_valid_models_pass(check):
    def habits(state):
        east = state[ROWS, 0]
        seen(dist.Normal(east, jnp.asarray(GAPPED) * 1).mask(np.isfinite(GAPPED)), GAPPED, "masked")
        seen(dist.Normal(state[:2, :2]), READINGS[:2], "one place for two pulses")
        seen(dist.Normal(state[:, 2]), 0.0, "soft bound")
        seen(dist.Normal(state[-5:, 0] + 6.3e6, 30), ROUNDED, "coarse")
        seen(dist.Poisson(east, validate_args=False), name="fractional counts")
        seen(dist.Uniform(-east, east).mask(np.isfinite(GAPPED)), GAPPED, "latent bounds")
        seen(dist.Normal(state[-ROWS, 0]), name="from the end")

    check(habits)
    check(lambda s: seen(dist.Normal(s[ROWS, 0].at[5].add(1.0, mode="drop") + s.at[ROWS + 1, 0].get(mode="clip"))))
    check(lambda s: seen(dist.Normal(jnp.repeat(s[:2, 0], np.array([5, 0])))))


def test_the_other_checks_need_no_checkify(check, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.checkify", None)
    monkeypatch.delattr(jax.experimental, "checkify", raising=False)
    with pytest.raises(InputError, match="a `scale` that is invalid"):
        check(lambda s: seen(dist.Normal(0, -s[40, 0])))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["structured", "mrblat"])
def test_a_fit_refuses_an_index_beyond_the_track(recording, method):
    def model(echoes, prior=None, amplitude="constant", observed=True):
        numpyro.deterministic("last", radar_model(echoes, prior, amplitude, observed)[len(echoes.time)])

    with pytest.raises(InputError, match="index 30 is out of bounds"):
        fit(recording, method, model=model)
