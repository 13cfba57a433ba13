from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats
from scipy.special import gammaln, logsumexp

from mrblat.comparisons import compare
from mrblat.inference import Result, fit, load_result, register_method
from mrblat.inference.core.density.joint import Global, ModelSpec
from mrblat.inference.core.samplers.agreement import disagreement, moment_errors
from mrblat.inference.core.samplers.mode_shares import Walls
from mrblat.inference.core.samplers.smc import SmcSettings, temper
from mrblat.inference.core.targets import WhiteTarget
from mrblat.models import DoubtfulResultWarning, Prior, RadarEcho, reduce_recording, simulate
from mrblat.models.terms.kinematics import TRACK

PULSES, SHAPE = 3, 3.0
MEASURED = np.random.default_rng(0).normal(0, 1, (PULSES, 4))


class WrongGuide(NamedTuple):
    centre: float
    sd: float

    @property
    def shapes(self):
        return {"globals": (1,), "state": (PULSES, 4)}

    def transport(self, white):
        values = {"precision": jnp.exp(white["globals"]), "state": self.centre + self.sd * white["state"]}
        return values, white["globals"][0] + 4 * PULSES * jnp.log(self.sd)


def normal_gamma(values):
    precision, state = values["precision"][0], values["state"]
    terms = (jax.scipy.stats.norm.logpdf(own, 0, precision**-0.5).sum() for own in (state, MEASURED - state))
    return jax.scipy.stats.gamma.logpdf(precision, SHAPE) + sum(terms)


def tempered(seed, sd=0.3, **settings):
    return temper([WhiteTarget(Partial(normal_gamma), WrongGuide(0.4, sd))], seed, SmcSettings(**settings))


@pytest.mark.both_pythons
def test_log_z_and_its_error_match_a_closed_form(float64):
    shape, rate = SHAPE + 2 * PULSES, 1 + np.sum(MEASURED**2) / 4
    log_z = gammaln(shape) - gammaln(SHAPE) - shape * np.log(rate) - 2 * PULSES * np.log(4 * np.pi)
    results = [tempered(seed, draws=100) for seed in range(12)]
    assert not any(result.doubtful for result in results)
    misses = [(own.diagnostics["log_z"] - log_z) / own.diagnostics["log_z_mcse"] for own in results]
    # Each is a Student's t with 7 degrees of freedom, whose sd is 1.18.
    assert abs(np.mean(misses)) < 1.2 and 0.5 < np.std(misses) < 2.2

    mean, sd, mean_error, sd_error = moment_errors(np.concatenate([own.draws["state"] for own in results]))
    assert abs((mean - MEASURED / 2) / mean_error).max() < 4
    assert abs((sd - np.sqrt(rate / (shape - 1) / 2)) / sd_error).max() < 4


@pytest.mark.quick
def test_runs_that_disagree_on_log_z_are_no_reference(float64):
    result = tempered(0, sd=0.02, particles=25, draws=25, kept_share=0.1, moves=1, last_moves=0)
    assert result.warning_codes == ("sampler-failed",)
    assert "log Z has an error" in result.warnings[0]


@pytest.mark.quick
def test_the_modes_shares_sum_to_one_and_favour_the_nearest(float64):
    random = np.random.default_rng(0)
    means = random.normal(0, 10, (3, 5, 2))
    walls, points = Walls.between(means, np.tile(np.eye(2), (3, 5, 1, 1))), random.normal(0, 10, (50, 5, 2))
    shares = np.exp(jax.vmap(walls.log_shares)(np.r_[means, points]))
    np.testing.assert_allclose(shares.sum(1), 1)
    np.testing.assert_allclose(shares[:3], np.eye(3), atol=1e-4)
    assert walls.nearest(points).tolist() == shares[3:].argmax(1).tolist()


@pytest.mark.slow
def test_log_z_and_the_weights_of_two_modes_match_a_grid(float64, scenario):
    """The prior leaves the first position alone free, and allows its mirror image behind the arrays."""
    velocity, strength = np.array([8.0, 0.0]), 1.4e5
    states = np.c_[[20, 200] + (scenario.time - scenario.time[0])[:, None] * velocity, np.tile(velocity, (30, 1))]
    recording = simulate(replace(scenario, states=states), seed=3, snr_offset=-6)
    prior = Prior(1e4, 1e-2, [30, 20, *velocity], [30, 100, 1e-3, 1e-3], strength, 1e-3)
    with pytest.warns(DoubtfulResultWarning, match="separate tracks"):
        result = fit(recording, "smc", prior=prior, settings={"draws": 200})

    echoes = jax.device_put(reduce_recording(recording))

    def log_likelihood(shift, side):
        position = (states[:, :2] + shift) * jnp.array([1, side])
        return RadarEcho(position, jnp.full(3, strength), echoes).log_prob(echoes.profiles).sum()

    steps = np.linspace(-5, 5, 61), np.linspace(-2, 2, 61)
    shifts, masses = np.stack(np.meshgrid(*steps), -1).reshape(-1, 2), []
    for side in (1.0, -1.0):
        of_prior = stats.norm.logpdf((states[0, :2] + shifts) * [1, side], [30, 20], [30, 100]).sum(1)
        heights = of_prior + jax.jit(jax.vmap(log_likelihood, (0, None)))(shifts, side)
        assert heights[abs(shifts / [5, 2]).max(1) == 1].max() < heights.max() - 12
        masses.append(logsumexp(heights) + np.log(np.diff(steps)[:, 0].prod()))
    found, in_front = result.diagnostics, np.exp(masses[0] - logsumexp(masses))
    assert result.is_reference
    assert found["log_z"] == pytest.approx(logsumexp(masses), abs=3 * found["log_z_mcse"])
    assert found["mode_weights"][0] == pytest.approx(in_front, abs=3 * found["mode_weights_mcse"][0])
    assert np.mean(result.draws["state"][..., 0, 1] > 0) == pytest.approx(in_front, abs=0.03)
    with pytest.warns(DoubtfulResultWarning, match="competing modes"):
        fit(recording, "structured", prior=prior)
    assert not fit(recording, "structured", prior=prior, start=(20, 200)).doubtful


@pytest.mark.slow
def test_it_agrees_with_nuts_and_gives_a_guides_true_kl(recording, reference, tmp_path):
    done = compare(recording, ["structured", "mrblat", "smc"], reference=reference)
    smc, scores = done.results["smc"], done.metrics["methods"]
    assert smc.is_reference and done.metrics["reference"] == "nuts"
    assert done.metrics["log_z"] == smc.diagnostics["log_z"]
    assert -3 * scores["structured"]["true_kl_mcse"] < scores["structured"]["true_kl"] < 0.2
    assert scores["mrblat"]["true_kl"] > 10
    # Each of 3200 draws follows two moves of several steps.
    assert scores["smc"]["gradients"] > 3200 * 2 * 3 > scores["structured"]["gradients"] > scores["mrblat"]["gradients"]


@pytest.mark.usefixtures("own_registry")
def test_two_references_that_disagree_are_both_refused(recording, reference, tmp_path, monkeypatch):
    # Either sampler could have missed a mode, which its own checks cannot see.
    monkeypatch.setattr("mrblat.inference.core.checks.exactness.stein_scores", lambda *_: np.zeros(1))
    shifted = reference.draws | {"state": reference.draws["state"] + 0.3 * reference.sd}
    register_method("shifted", lambda _: Result.from_draws(shifted), exact=True)
    monkeypatch.setattr("mrblat.comparisons.comparison.write_report", lambda *_: None)
    with pytest.warns(DoubtfulResultWarning, match="disagree, so neither is a reference: the mean of state"):
        done = compare(recording, ["shifted", "mrblat"], tmp_path, reference=reference)
    assert done.metrics["reference"] is None and all("disagree" in text for text in done.metrics["verdict"][:2])
    assert "sd_ratio" not in done.metrics["methods"]["mrblat"]
    assert not any(own.is_reference for own in (*done.results.values(), load_result(tmp_path / "shifted")))


@pytest.mark.quick
@pytest.mark.both_pythons
@pytest.mark.parametrize(("shift", "scale", "found"), [(0, 1, ""), (0.2, 1, "the mean"), (0, 0.8, "the sd")])
def test_agreement_allows_for_monte_carlo_error_and_no_more(shift, scale, found):
    random = np.random.default_rng(0)

    def result(shift, scale):
        positive = {name: random.lognormal(0, 3, (4, 1000, size)) for name, size in (("precision", 4), ("strength", 1))}
        return Result.from_draws(positive | {"state": shift + scale * random.standard_t(9, (4, 1000, 5, 4))})

    sites = (Global("precision", (4,), (4,), True), Global("strength", (1,), (1,), True))
    spec = ModelSpec(print, "any", TRACK, (5, 4), globals=sites)
    text = disagreement(result(0, 1), result(shift, scale), spec).text
    assert text.partition(" of ")[0] == found
