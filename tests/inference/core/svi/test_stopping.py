"""SVI's stopping rule, in the flat valley of a mean field's ELBO."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from mrblat.inference import first_guess, fit, register_guide
from mrblat.inference.core.svi import training
from mrblat.models import DoubtfulResultWarning


def make_guide(problem):
    guess = first_guess(problem)

    def guide(*_):
        for site, unit, log_sd in (("precision", 1, -2.0), ("strength", 1, -2.0), ("state", 0.2, -3.0)):
            shift = unit * numpyro.param(f"{site}_shift", jnp.zeros(guess[site].shape))
            sd = jnp.exp(numpyro.param(f"{site}_log_sd", jnp.full(guess[site].shape, log_sd)))
            own = (
                dist.Normal(guess[site] + shift, sd)
                if site == "state"
                else dist.LogNormal(np.log(guess[site]) + shift, sd)
            )
            numpyro.sample(site, own.to_event())

    return guide


@pytest.mark.slow
@pytest.mark.usefixtures("own_registry")
def test_a_guide_whose_sds_still_grow_has_not_converged(recording, monkeypatch):
    register_guide("diagonal", make_guide)
    settings = {"max_steps": 3000, "tolerance": 0.01}
    with pytest.warns(DoubtfulResultWarning, match="did not converge"):
        fit(recording, "diagonal", settings=settings)
    monkeypatch.setattr(training, "_MOST_DRIFT", np.inf)  # the ELBO alone is content with a tenth of the sd
    assert np.median(fit(recording, "diagonal", settings=settings).sd[:, 0] / fit(recording).sd[:, 0]) < 0.1
