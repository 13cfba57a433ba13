"""A global of a long series that is not Gaussian, against a filter on a grid."""

import numpy as np
import pytest
from markov_models import population, population_readings
from numpyro import handlers
from scipy import special, stats

from mrblat.inference import fit
from mrblat.inference.core.fitter import fitting, recentring
from mrblat.models import DoubtfulResultWarning, StateSpaceModel

pytestmark = pytest.mark.slow

COUNTS, SHOCK_SD = population_readings(800), 0.3


def with_known_shocks(counts):
    handlers.condition(population, {"shock_sd": SHOCK_SD})(counts)


POSTERIOR = StateSpaceModel(with_known_shocks, (COUNTS,))


@pytest.fixture(scope="module")
def exact_growth():
    grid, growths = np.linspace(-5, 2.5, 151), np.linspace(1.2, 1.8, 41)
    heights, likelihoods = stats.lognorm.logpdf(growths, 0.5), stats.poisson.pmf(COUNTS[:, None], 10 * np.exp(grid))
    for index, growth in enumerate(growths):
        moves = stats.norm.pdf(grid, (grid + growth * (1 - np.exp(grid)))[:, None], SHOCK_SD)
        predicted = stats.norm.pdf(grid, 0, SHOCK_SD)
        for likelihood in likelihoods:
            heights[index] += np.log(total := predicted @ likelihood)
            predicted = predicted * likelihood / total @ moves
    weights = special.softmax(heights)
    return weights @ growths, np.sqrt(weights @ (growths - weights @ growths) ** 2)


def test_the_global_is_where_the_posterior_has_it_and_not_where_the_elbo_does(exact_growth, monkeypatch):
    (mean, sd), drawn = exact_growth, fit(POSTERIOR, "structured").draws["growth"]
    assert abs(drawn.mean() - mean) < 0.25 * sd and drawn.std() == pytest.approx(sd, rel=0.15)
    monkeypatch.setattr(fitting, "is_pulled", lambda *_: False)
    assert abs(fit(POSTERIOR, "structured").draws["growth"].mean() - mean) > 0.7 * sd


@pytest.mark.parametrize("limits", [{"_LEAST_ACCEPTANCE": 1, "_MOST_LEAPS": 4}, {"_MOST_SCATTER": 0}])
def test_moves_that_fail_give_a_warning(limits, monkeypatch):
    for name, limit in limits.items():
        monkeypatch.setattr(recentring, name, limit)
    with pytest.warns(DoubtfulResultWarning, match="the other latents have mass where it has none"):
        fit(POSTERIOR, "structured")
