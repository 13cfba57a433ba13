from datetime import datetime, timedelta

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import dense_posterior, diagonal_blocks
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

from mrblat.comparisons.benchmarks.transcription import kinematic_matrices
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.core.gaussian.gauss_markov import factorise
from mrblat.models import Prior

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.quick]

PRECISION = np.array([0.5, 2.0, 0.1, 0.03])
PROPER = Prior(initial_mean=[1, 2, 3, 4], initial_sd=[3, 2, 5, 4])


def problem(pulses, gaps=True):
    random = np.random.default_rng(pulses)
    roots = random.normal(size=(pulses, 2, 2))
    if gaps and pulses > 4:
        roots[[0, 3, -1]] = 0
        roots[2, :, 1] = 0  # range without bearing
    sites = Sites.centred_on(random.normal(0, 3, (pulses, 2)), roots @ roots.transpose(0, 2, 1))
    return jax.device_get(sites), np.cumsum(random.integers(2, 9, pulses)) / 10


@jax.jit
def moments(*arguments):
    track = condition(*arguments)
    return track.mean(), track.covariance()


@pytest.mark.parametrize(("pulses", "prior"), [(1, PROPER), (2, Prior()), (9, Prior()), (9, PROPER)])
def test_smoother_equals_a_dense_solve(pulses, prior):
    sites, time = problem(pulses)
    joint, shift = dense_posterior(time, PRECISION, *sites, prior.initial_mean, prior.initial_sd)
    mean, covariance = moments(sites, time, PRECISION, prior)
    np.testing.assert_allclose(mean.ravel(), np.linalg.solve(joint, shift), rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(covariance, diagonal_blocks(np.linalg.inv(joint)), rtol=1e-7, atol=1e-8)


@pytest.mark.slow
def test_unwhitening_is_a_square_root_of_the_dense_covariance():
    sites, time = problem(9)
    track, white = jax.jit(condition)(sites, time, PRECISION, Prior()), np.random.default_rng(0).normal(size=(9, 4))
    root = np.reshape(jax.jacrev(track.unwhiten)(white), (36, 36))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(dense_posterior(time, PRECISION, *sites)[0]), atol=1e-7)
    assert track.log_determinant() == pytest.approx(np.linalg.slogdet(root)[1])
    np.testing.assert_allclose(track.whiten(track.unwhiten(white)), white, atol=1e-9)


def test_evidence_and_hand_written_adjoints_equal_dense_finite_differences():
    (sites, time), weights = problem(9), np.random.default_rng(0).normal(size=(9, 4))

    def dense(log_precision, site_scale):
        joint, shift = dense_posterior(time, np.exp(log_precision), site_scale * sites.precision, sites.shift)
        mean = np.linalg.solve(joint, shift)
        return (shift @ mean - np.linalg.slogdet(joint)[1] + 8 * log_precision.sum()) / 2 + weights.ravel() @ mean

    def ours(log_precision, site_scale):
        scaled = sites._replace(precision=site_scale * sites.precision)
        track = condition(scaled, time, jax.numpy.exp(log_precision), Prior())
        return track.log_evidence + (weights * track.mean()).sum()

    point = np.log(PRECISION)
    by_precision, by_scale = jax.jit(jax.grad(ours, (0, 1)))(point, 1.0)
    expected = [(dense(point + step, 1) - dense(point - step, 1)) / 2e-4 for step in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(by_precision, expected, atol=1e-5)
    assert by_scale == pytest.approx((dense(point, 1 + 1e-5) - dense(point, 1 - 1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("shortest_step", [0.2, 1e-5])
def test_smoother_equals_stone_soup(shortest_step):
    # At 1e-5 s the joint precision has entries of 1e20, which no dense solve survives.
    sites, time = problem(9, gaps=False)
    time[5] = time[4] + shortest_step
    stamps = [datetime(2026, 1, 1) + timedelta(seconds=seconds) for seconds in time]
    track = Track()
    state = GaussianStatePrediction(PROPER.initial_mean, np.diag(PROPER.initial_sd**2), timestamp=stamps[0])
    for n, stamp in enumerate(stamps):
        if n:
            T, G = kinematic_matrices(time[n] - time[n - 1])
            motion = LinearGaussianTimeInvariantTransitionModel(
                transition_matrix=T, covariance_matrix=G @ np.diag(1 / PRECISION) @ G.T
            )
            state = KalmanPredictor(motion).predict(track[-1], timestamp=stamp)
        noise = np.linalg.inv(sites.precision[n])
        detection = Detection(noise @ sites.shift[n], timestamp=stamp)
        updater = KalmanUpdater(LinearGaussian(ndim_state=4, mapping=(0, 1), noise_covar=noise))
        track.append(updater.update(SingleHypothesis(state, detection)))
    smoothed = KalmanSmoother(motion).smooth(track)

    mean, covariance = moments(sites, time, PRECISION, PROPER)
    np.testing.assert_allclose(mean, [np.ravel(state.state_vector) for state in smoothed], atol=1e-8)
    np.testing.assert_allclose(covariance, [state.covar for state in smoothed], atol=1e-8)


def test_a_long_track_compiles_with_its_sites_as_constants(float64):
    # As when a user's jitted function closes over a fitted guide. XLA would abort the process.
    sites, time = Sites(np.tile(np.eye(2), (404, 1, 1)), np.ones((404, 2))), np.arange(404) / 10

    def covariance(sites, precision):
        return condition(sites, time, precision, Prior()).covariance()

    closed = jax.jit(lambda precision: covariance(sites, precision))(np.ones(4))
    np.testing.assert_allclose(closed, jax.jit(covariance)(sites, np.ones(4)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 5])
def test_a_chain_of_any_size_has_the_gradients_of_a_dense_one(size):
    random, steps = np.random.default_rng(size), 4
    roots, weights = random.normal(size=(steps, size, size)), random.normal(size=(steps, size))
    transition = random.normal(size=(size, size, steps)) * (np.arange(steps) > 0)
    terms = (np.moveaxis(roots @ roots.mT, 0, -1), weights.T[::-1], random.uniform(0.5, 2, (size, steps)), transition)

    def dense(information, shift, precision, transition):
        forward, sites = (jax.scipy.linalg.block_diag(*jnp.moveaxis(own, -1, 0)) for own in (transition, information))
        innovation = np.eye(size * steps) - forward @ np.eye(size * steps, k=-size)
        joint = innovation.T * precision.T.ravel() @ innovation + (sites + sites.T) / 2
        return weights.ravel() @ jnp.linalg.solve(joint, shift.T.ravel()) - jnp.linalg.slogdet(joint)[1] / 2

    def ours(*terms):
        chain = factorise(*terms[:3], terms[3] * (np.arange(steps) > 0))
        return (weights * chain.mean()).sum() + chain.log_determinant()

    found, expected = (jax.jit(jax.value_and_grad(own, range(4)))(*terms) for own in (ours, dense))
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-9), found, expected)
