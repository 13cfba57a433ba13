import numpy as np
import pytest
from scipy import linalg, stats
from scipy.signal import lfilter

from mrblat.comparisons.scoring.conditions import Conditions
from mrblat.comparisons.scoring.moments import Moments
from mrblat.comparisons.scoring.scores import _process_noise, score
from mrblat.comparisons.scoring.truth import true_states
from mrblat.inference import Result
from mrblat.inference.core.diagnosis.distances import against_reference
from mrblat.inference.radar.problem import Problem
from mrblat.models import Arc, Scenario, Stop, Straight, Track, simulate
from mrblat.models.terms.kinematics import TRACK

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]


def gaussian_result(mean, covariance, seed=0, draws=400, exact=True):
    white = np.random.default_rng(seed).normal(size=(1, draws, *mean.shape, 1))
    state = {"state": mean + (np.linalg.cholesky(covariance) @ white)[..., 0]}
    return Result(mean=mean, covariance=covariance, draws=state) if exact else Result.from_draws(state)


def random_moments(seed, pulses=3, size=4):
    random = np.random.default_rng(seed)
    roots = random.normal(size=(pulses, size, 8))
    return random.normal(size=(pulses, size)), roots @ roots.transpose(0, 2, 1) / 8


def test_distances_equal_their_matrix_definitions():
    (mean, covariance), (exact_mean, exact) = random_moments(0), random_moments(1)
    found = against_reference(*(Moments.of(gaussian_result(*random_moments(seed))) for seed in (0, 1)), TRACK)
    for n in range(3):
        offset, own, other = (mean - exact_mean)[n, :2], covariance[n, :2, :2], exact[n, :2, :2]
        cross = linalg.sqrtm(linalg.sqrtm(other) @ own @ linalg.sqrtm(other))
        assert found["wasserstein"][0, n] == pytest.approx(np.sqrt(offset @ offset + np.trace(own + other - 2 * cross)))
        q, p = stats.multivariate_normal(offset, own), stats.multivariate_normal([0, 0], other)
        points = q.rvs(100_000, random_state=0)
        log_ratio = q.logpdf(points) - p.logpdf(points)
        assert found["kl"][0, n] == pytest.approx(log_ratio.mean(), abs=4 * stats.sem(log_ratio))
        assert found["sd_ratio_vx"][0, n] == pytest.approx(np.sqrt(covariance[n, 2, 2] / exact[n, 2, 2]))
        assert found["mean_error_y"][0, n] == pytest.approx(offset[1] / np.sqrt(other[1, 1]))


@pytest.mark.parametrize("scale", [1, 0.5])
def test_coverage_nees_and_log_score_of_a_posterior_with_a_known_width(scale):
    mean, covariance = random_moments(0, pulses=4000)
    mean[:, 0] += 100 * np.arange(4000)  # far apart, so that the band is no more than the ellipse
    truth = gaussian_result(mean, covariance, seed=1, draws=1).draws["state"][0, 0]
    found = score(gaussian_result(mean, scale**2 * covariance, draws=40), truth, None, {})
    assert found["coverage"] == found["coverage_band"] == pytest.approx(1 - 0.05 ** (scale**2), abs=0.025)
    assert found["coverage_x"] == pytest.approx(2 * stats.norm.cdf(1.96 * scale) - 1, abs=0.025)
    assert found["nees"] == pytest.approx(2 / scale**2, rel=0.06)
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean(np.sum((mean - truth)[:, :2] ** 2, axis=1))))
    density = stats.multivariate_normal(mean[7, :2], scale**2 * covariance[7, :2, :2])
    assert found["per_pulse"]["log_score"][7] == pytest.approx(density.logpdf(truth[7, :2]))
    curve = found["coverage_curve"]
    np.testing.assert_allclose(curve["ellipse"], 1 - (1 - curve["level"]) ** (scale**2), atol=0.03)


@pytest.mark.parametrize("dimensions", [1, 3])
def test_scores_are_of_the_whole_position_in_any_dimensions(dimensions):
    mean, covariance = random_moments(0, 2000, 2 * dimensions)
    mean[:, 0] += 100 * np.arange(2000)
    truth, at = gaussian_result(mean, covariance, seed=1, draws=1).draws["state"][0, 0], slice(dimensions)
    found = score(gaussian_result(mean, covariance / 2, draws=40), truth, None, {})
    inside = stats.chi2.cdf(stats.chi2.ppf(0.95, dimensions) / 2, dimensions)
    assert found["coverage"] == found["coverage_band"] == pytest.approx(inside, abs=0.03)  # 3 sds
    axes = {name[-1]: value for name, value in found.items() if name[:-1] == "coverage_"}
    assert axes == pytest.approx(dict.fromkeys("xyz"[at], stats.chi2.cdf(1.96**2 / 2, 1)), abs=0.03)
    assert found["nees"] == pytest.approx(2 * dimensions, rel=0.1)
    squares = np.mean((mean - truth) ** 2, axis=0).reshape(2, -1).sum(1)
    assert [found["rmse"], found["velocity_rmse"]] == pytest.approx(np.sqrt(squares))
    density = stats.multivariate_normal(mean[7, at], covariance[7, at, at] / 2)
    assert found["per_pulse"]["log_score"][7] == pytest.approx(density.logpdf(truth[7, at]))


def test_the_truth_is_brought_to_the_dimensions_of_the_fit():
    flat, high = np.array([[4.0, 6, 1, 2]]), np.array([[4.0, 6, 13, 1, 2, 3]])
    np.testing.assert_array_equal(true_states(high, np.zeros((1, 2)), 2), flat)
    np.testing.assert_array_equal(true_states(flat, np.zeros((1, 3)), 3), [[4, 6, 0, 1, 2, 0]])
    np.testing.assert_allclose(true_states(flat, np.array([[1.0, 2]]), 1), [[5, 11 / 5]])
    np.testing.assert_allclose(true_states(high, np.array([[1.0, 2, 1]]), 1), [[13, 47 / 13]])


def test_the_band_forgives_an_error_along_the_track():
    mean = np.c_[np.arange(50.0), np.zeros((50, 3))]
    result = gaussian_result(mean, np.tile(0.01 * np.eye(4), (50, 1, 1)))
    found = score(result, mean + np.array([5, 0, 0, 0]), None, {})
    assert (found["coverage"], found["coverage_x"], found["coverage_y"], found["coverage_band"]) == (0, 0, 1, 0.9)


def test_monte_carlo_errors_match_the_scatter_of_repeated_autocorrelated_chains():
    mean, covariance = random_moments(0)
    method, found = gaussian_result(mean + 0.5, covariance / 2), []
    for seed in range(150):
        state = gaussian_result(mean, covariance, seed, draws=200).draws["state"]
        reference = Result.from_draws({"state": np.repeat(state, 4, axis=1)})
        found.append(score(method, None, Moments.of(reference), {}))
    for name in ("sd_ratio_x", "mean_error", "kl", "wasserstein"):
        scatter = np.std([entry[name] for entry in found])
        assert np.mean([entry[f"{name}_mcse"] for entry in found]) == pytest.approx(scatter, rel=0.2)


def test_lag_correlation_of_a_random_walk():
    state = np.random.default_rng(0).normal(size=(1, 20000, 3, 4)).cumsum(2)
    lag = Moments.of(Result.from_draws({"state": state})).lag_correlation[0, :, 0]
    np.testing.assert_allclose(lag, [np.nan, np.sqrt(1 / 2), np.sqrt(2 / 3)], atol=0.015)


def test_conditions_measure_the_snr_and_tell_manoeuvres_apart():
    scenario = Scenario.from_track(Track((50, 280), 0, (Straight(30), Stop(180), Arc(40, 60))))
    conditions = Conditions.along(scenario.states, Problem.from_recording(simulate(scenario)))
    assert conditions.snr(np.array([0, np.sqrt(300**2 - 100**2)])) == pytest.approx(0, abs=0.6)
    groups = conditions.groups()
    assert groups["steady"][:29].all()
    assert groups["stop"][32:48].all()
    assert groups["turn"][52:].all()
    assert (groups["steady"].astype(int) + groups["stop"] + groups["turn"] == 1).all()


def test_the_error_of_a_median_equals_its_scatter_for_antithetic_draws():
    white = np.random.default_rng(0).normal(size=(75, 2, 1000, 4))
    summaries = []
    for logs in lfilter([0.1], [1, 0.6], white, axis=2):
        result = Result.from_draws({"state": white[0, :, :, None], "precision": np.exp(logs)})
        summaries += _process_noise(result).values()
    scatter = np.std([own["50%"] for own in summaries])
    assert np.mean([own["50%_mcse"] for own in summaries]) == pytest.approx(scatter, rel=0.15)
