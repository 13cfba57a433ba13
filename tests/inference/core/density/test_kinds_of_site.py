"""Angles, constant entries, deterministic sites and missing readings in a user's model, against closed forms."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.reparam import CircularReparam
from oracles import dense_posterior
from scipy import stats

from mrblat.comparisons.scoring.scores import latent_scores
from mrblat.inference import Problem, fit, load_result, save_result
from mrblat.inference.core.checks.diagnostics import ess, failed_checks, sampler_diagnostics
from mrblat.inference.core.checks.exactness import stein_scores
from mrblat.inference.core.density.centres import latents_at, with_angles_at_mode
from mrblat.inference.core.fitter.start import start_at, turned_start
from mrblat.inference.core.samplers.agreement import disagreement
from mrblat.inference.radar.modes import first_mode
from mrblat.inference.radar.start import guess_from
from mrblat.models import DoubtfulResultWarning, MarkovKinematics

PRECISION, OFFSET = np.array([0.01, 0.02, 0.05, 0.1]), np.array([4000.0, -900.0])
COMPASS = -3.09
RESULTANT = 2 * np.exp(0.3j) + 12 * np.exp(1j * COMPASS)  # its angle is within 0.01 of π, far from the prior's


def model_of(fixes, more):
    def model(echoes, prior=None, amplitude="constant", observed=True):
        state = numpyro.sample("state", MarkovKinematics(PRECISION, jnp.diff(echoes.time)))
        numpyro.sample("fixes", dist.Normal(state[:, :2], 0.5).mask(np.isfinite(fixes)).to_event(), obs=fixes)
        more(state)

    return model


def every_kind(state):
    heading = numpyro.sample("heading", dist.VonMises(0.3, 2.0))
    numpyro.sample("compass", dist.VonMises(heading, 12.0), obs=COMPASS)
    # LKJ(2, 3) and Dirichlet([1]), without the seconds that their samplers take to compile.
    correlation = numpyro.sample("correlation", dist.ImproperUniform(constraints.corr_matrix, (), (2, 2)))
    numpyro.factor("lkj", 2 * jnp.log1p(-(correlation[0, 1] ** 2)))
    numpyro.sample("share", dist.ImproperUniform(constraints.simplex, (), (1,)))
    numpyro.deterministic("east", state[:, 0])
    numpyro.deterministic("ahead", jnp.cos(heading) > 0)
    numpyro.deterministic("unknown", jnp.nan)


@pytest.fixture(scope="module")
def scene(recording):
    fixes = recording.truth[:, :2] + OFFSET
    fixes[[4, 5, 29]] = fixes[11, 1] = np.nan
    moved = replace(recording, radar_position=recording.radar_position + OFFSET, truth=None)
    return moved, model_of(fixes, every_kind), fixes


@pytest.fixture(scope="module")
def sampled(scene):
    return fit(scene[0], "nuts", model=scene[1])


@pytest.fixture(scope="module")
def guided(scene):
    return fit(scene[0], "structured", model=scene[1], settings={"draws": 4000})


def from_the_mode(result):
    return np.angle(np.exp(1j * result.draws["heading"]) / RESULTANT)


def test_an_angle_at_pi_keeps_its_whole_mass(sampled, guided):
    exact = stats.vonmises(abs(RESULTANT))
    for result in (sampled, guided):
        assert abs(result.draws["heading"]).max() <= np.pi
        error = ess(from_the_mode(result), "tail") ** -0.5
        assert stats.ks_1samp(from_the_mode(result).ravel(), exact.cdf).statistic < 2 * error + 0.01
    assert sampled.is_reference


def test_masked_readings_count_for_nothing(scene, guided):
    recording, _, fixes = scene
    weights = np.pad(np.isfinite(fixes) / 0.25, ((0, 0), (0, 2))).ravel()
    joint = dense_posterior(recording.time, PRECISION, *np.zeros((2, len(fixes))))[0] + np.diag(weights)
    mean = np.linalg.solve(joint, weights * np.pad(np.nan_to_num(fixes - OFFSET), ((0, 0), (0, 2))).ravel())
    sd = np.sqrt(np.diag(np.linalg.inv(joint)))
    assert abs(((guided.mean - np.r_[OFFSET, 0, 0]).ravel() - mean) / sd).max() < 0.05
    np.testing.assert_allclose(guided.sd.ravel(), sd, rtol=0.02)


def test_constant_entries_pass_the_checks_and_a_stuck_latent_does_not(scene, sampled):
    rho, spec = sampled.draws["correlation"][..., 0, 1], Problem.from_recording(scene[0], model=scene[1]).density.spec
    assert stats.ks_1samp(rho.ravel(), stats.beta(3, 3, -1, 2).cdf).statistic < 2 * ess(rho, "tail") ** -0.5
    assert set(sampled.diagnostics["by_site"]) == {"heading", "correlation", "state"}
    stuck = sampled.draws | {"correlation": np.broadcast_to(sampled.draws["correlation"][0, 0], (*rho.shape, 2, 2))}
    assert "max_rhat" in failed_checks(sampler_diagnostics(spec.to_diagnose(stuck), {}))

    halves = [replace(sampled, draws={name: own[part::2] for name, own in sampled.draws.items()}) for part in (0, 1)]
    assert not disagreement(*halves, spec).text
    scores = latent_scores(halves[0], spec.globals, halves[1])
    assert set(scores) == {"heading", "correlation[0, 1]", "correlation[1, 0]"}
    assert scores["heading"]["sd"] == pytest.approx(stats.vonmises(abs(RESULTANT)).std(), rel=0.1)


def test_a_sampler_that_has_one_side_of_an_angle_is_found_out(float64, scene, sampled):
    problem = Problem.from_recording(scene[0], model=scene[1])
    draws = sampled.draws | {"state": sampled.draws["state"] - np.r_[problem.origin, 0, 0]}
    assert abs(stein_scores(problem.density, draws)).max() < 5
    assert abs(stein_scores(problem.density, draws | {"heading": abs(draws["heading"])})).max() > 10


def test_deterministic_sites_reach_the_draws_the_views_and_the_files(scene, sampled, guided, tmp_path):
    with pytest.warns(DoubtfulResultWarning, match="assumed the paper's model"):
        passed = fit(scene[0], "linear-response", model=scene[1])
    assert "ahead" not in passed.draws  # it needs a latent that this method lacks
    for result in (sampled, guided, passed, pickle.loads(pickle.dumps(guided))):
        np.testing.assert_allclose(result.draws["east"], result.draws["state"][..., 0], rtol=1e-14)
    saved = load_result(save_result(sampled, tmp_path / "nuts")[0])
    assert np.array_equal(saved.to_arviz().posterior["ahead"], np.cos(sampled.draws["heading"]) > 0)


def test_an_angle_that_strays_to_its_cut_gets_another_start(float64, scene):
    problem = Problem.from_recording(scene[0], model=scene[1])
    start = start_at(problem.density, guess_from(problem, first_mode(problem).fit), problem.random)
    assert turned_start(start, start.surrogate) is None
    density = replace(start.surrogate.density, turns={"heading": np.array(0.4)})
    strayed = start.surrogate._replace(density=density, centre=start.surrogate.centre + np.array([2.5, 0]))
    turned = turned_start(start, strayed).surrogate
    assert (turned.density.turns["heading"], turned.centre[0]) == pytest.approx((np.angle(RESULTANT), 0), abs=1e-3)


def in_degrees(_):
    numpyro.factor("pull", 9 * jnp.cos(jnp.deg2rad(numpyro.sample("angle", dist.Uniform(0, 360)) + 2)))


def reparameterised(_):
    with handlers.reparam(config={"angle": CircularReparam()}):
        numpyro.sample("angle", dist.VonMises(np.pi, 9.0))


def not_periodic(_):
    numpyro.sample("reading", dist.Normal(numpyro.sample("angle", dist.VonMises(0.0, 0.1)), 0.1), obs=3.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("more", "low", "high"),
    [(in_degrees, 178, 178), (reparameterised, 0, 0), (not_periodic, -np.pi, np.pi)],
)
def test_the_cut_lies_opposite_the_mode_or_where_the_model_has_its_own(float64, recording, more, low, high):
    density = Problem.from_recording(recording, model=model_of(recording.truth[:, :2], more)).density
    density = with_angles_at_mode(density, np.zeros(1), recording.truth)[0]
    ends = [latents_at(density, np.array([far]), recording.truth)[density.spec.latents[0]] for far in (-20.0, 20.0)]
    np.testing.assert_allclose(ends, [low, high], atol=1e-2)


@pytest.mark.quick
def test_an_imputed_reading_leaves_a_proper_posterior(float64, recording):
    def imputed(state):
        readings = np.array([1.0, np.nan])
        numpyro.sample("speed", dist.Normal(state[:2, 2], 2.0), obs=readings, obs_mask=np.isfinite(readings))

    density = Problem.from_recording(recording, model=model_of(recording.truth[:, :2], imputed)).density
    trace = density.trace(None, {"state": recording.truth, "speed_unobserved": np.array([5.0, 7.0])})
    found = trace["speed_unobserved"]["fn"].log_prob(np.array([5.0, 7.0]))
    np.testing.assert_allclose(found, stats.norm(recording.truth[:2, 2], 2).logpdf([5, 7]))
    np.testing.assert_array_equal(trace["speed"]["value"], [1, 7])
