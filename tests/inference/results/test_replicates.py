"""Predictive checks, at made-up draws. The oracles are SciPy's distributions, and whole sampled range profiles."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

from mrblat.comparisons.reports.check_figures import predictive_figure
from mrblat.comparisons.scoring.scores import score
from mrblat.inference import Problem, Result, load_result, save_result
from mrblat.inference.core.checks import predictive
from mrblat.inference.core.state_space import StateSpaceProblem
from mrblat.models import RadarEcho, StateSpaceModel, build_model

pytestmark = pytest.mark.usefixtures("float64")
STEPS = 12
GAPS = np.isin(np.arange(STEPS), [2, 7])
LEVELS = np.where(GAPS, np.nan, np.arange(1.0, STEPS + 1))


class DensityOnly(dist.Distribution):
    support = dist.constraints.real

    def log_prob(self, value):
        return -(value**2)


def many_readings():
    sd = numpyro.sample("sd", dist.HalfNormal())

    def step(carry, level):
        state = numpyro.sample("state", dist.Normal(carry[0], 1.0))
        numpyro.sample("level", dist.LogNormal(state, sd).mask(jnp.isfinite(level)), obs=level)
        count = numpyro.sample("count", dist.Poisson(jnp.exp(state) + carry[1]), obs=jnp.array(3.0))
        return (state, count), state

    state = scan(step, (0.0, 0.0), LEVELS)[1]
    numpyro.sample("a/pair", dist.Normal(state[:, None], jnp.array([1.0, 2.0])).to_event(1), obs=np.ones((STEPS, 2)))
    numpyro.sample("survey", dist.Normal(sd, 1.0), obs=np.zeros(3))
    numpyro.sample("unsampled", DensityOnly(), obs=np.zeros(STEPS))
    numpyro.sample("residual", dist.Normal(), obs=state - 1)
    numpyro.factor("penalty", -sd)


@pytest.fixture(scope="module")
def problem():
    return StateSpaceProblem(StateSpaceModel(many_readings))


def replicated(problem):
    random = np.random.default_rng(0)
    draws = {"sd": random.uniform(0.2, 2, (2, 500)), "state": random.normal(size=(2, 500, STEPS, 1))}
    return problem.outward(problem.with_replicates(Result.from_draws(draws, time=problem.time)))


def test_each_site_is_replicated_from_its_own_distribution_at_its_own_draw(problem, tmp_path):
    result = replicated(problem)
    state, sd, found = result.draws["state"], result.draws["sd"][..., None], result.replicates
    assert set(found) == set(result.observed) == {"level", "count", "a/pair", "survey"}
    np.testing.assert_array_equal(result.observed["level"], LEVELS)
    assert (np.isnan(found["level"]) == GAPS).all()
    assert result.observed["count"].dtype.kind == found["count"].dtype.kind == "i"

    counts = stats.poisson(np.exp(state) + 3 * (np.arange(STEPS) > 0))  # given the count before, as it was read
    ranks = counts.cdf(found["count"]) - np.random.default_rng(1).random(state.shape) * counts.pmf(found["count"])
    white = [
        ((np.log(found["level"]) - state) / sd)[..., ~GAPS],
        stats.norm.ppf(ranks),
        (found["a/pair"] - state[..., None]) / [1, 2],
        found["survey"] - sd,
    ]
    white = [own.reshape(1000, -1) for own in white]
    assert all(stats.kstest(own.ravel(), "norm").pvalue > 1e-3 for own in white)
    correlation = np.corrcoef(np.hstack(white).T)
    assert np.abs(correlation - np.eye(len(correlation))).max() < 4.5 / np.sqrt(1000)  # no noise is shared

    loaded = load_result(save_result(result, tmp_path / "many")[0])
    np.testing.assert_equal((loaded.observed, loaded.replicates), (result.observed, found))
    labels = [axes.get_ylabel() for axes in predictive_figure(loaded).axes]
    assert sorted(labels) == ["a/pair[0]", "a/pair[1]", "count", "level", "survey"]


def test_replicates_that_would_be_too_large_are_of_fewer_draws_and_say_which(problem, monkeypatch):
    monkeypatch.setattr(predictive, "_MOST_BYTES", 0)
    data = replicated(problem).to_arviz()
    pair = data.posterior_predictive["a_pair"]
    assert pair.sizes["chain"] == 2 and 100 <= pair.sizes["draw"] < 200
    noise = (pair - data.posterior["state"]).isel(a_pair_dim_1=0)  # xarray pairs the draws by their coordinate
    assert abs(noise.std() - 1) < 4 / np.sqrt(2 * noise.size)


@pytest.mark.parametrize(("chance", "share"), [(0.3, 0.9), (0.01, 0.7 * 0.9 / 0.99)])
def test_tied_readings_are_inside_the_band_as_often_as_their_model_implies(chance, share):
    random = np.random.default_rng(0)
    result = replace(
        Result.from_draws({"state": random.normal(size=(1, 400, 100))}),
        observed={"y": 1 * (np.arange(100) < 30)},
        replicates={"y": random.binomial(1, chance, (1, 400, 100))},
    )
    assert score(result, None, None, {})["predictive_share"] == pytest.approx(share, abs=0.01)


class Echo:
    def __init__(self, kind):
        self.distribution = kind


class Sampled(RadarEcho):
    """The same law, which the check cannot know."""


class OtherLaw(RadarEcho):
    def log_prob(self, value):
        return self.power(value) * self.snr / (1 + self.snr) - jnp.log1p(self.snr)


def test_a_points_shortcut_agrees_with_sampled_profiles_under_installation_errors(recording):
    recording = recording.select(slice(4))
    iq = recording.iq.copy()
    iq[1], iq[2, 0] = np.nan, np.nan

    def checked(kind):
        model = build_model(range_bias_sd_m=1, boresight_sd_deg=1, channel_phase_sd_deg=1, echo=Echo(kind))
        problem = Problem.from_recording(replace(recording, iq=iq), model=model)
        cell, truth = problem.echoes.sensors.resolution[0], recording.truth - problem.state_origin
        centres = {"precision": 1, "strength": 1e6, "state": truth}
        sds = {"range_bias": 0.3 * cell, "boresight_error": 3, "channel_phase": 30}
        draws = {
            name: centres.get(name, 0) + sds.get(name, 0) * np.random.default_rng(1).normal(size=(2, 100, *shape))
            for name, shape in problem.density.shapes.items()
        }
        return problem.with_replicates(Result.from_draws(draws))

    quick, whole = checked(RadarEcho), checked(Sampled)
    np.testing.assert_allclose(quick.observed_echo, whole.observed_echo)
    assert (np.isnan(quick.predicted_echo) == np.isnan(iq).all((2, 3))).all()
    # The draws are the same, so the two differ by their noise alone. Each has the variance 1/2 along a strong echo.
    apart = (quick.predicted_echo - whole.predicted_echo)[~np.isnan(quick.predicted_echo)]
    assert quick.predicted_echo[:, 0].std(0).min() > 3  # so the mismatch counts
    assert stats.kstest(apart, "norm").pvalue > 1e-3
    totals = np.linalg.norm(np.nan_to_num(quick.predicted_echo), axis=-1) * [1, np.nan, 1, 1]
    np.testing.assert_allclose(quick.replicates["echo"].reshape(200, 4), totals)
    assert not checked(OtherLaw).replicates  # it inherits the sampler of another law
