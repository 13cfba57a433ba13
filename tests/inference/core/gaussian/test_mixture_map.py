import jax
import numpy as np
import pytest
from scipy import special, stats

from mrblat.inference.core.gaussian.mixture_map import MixtureMap, fit_mixture

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("float64")]
WEIGHT = np.array([0.8, 0.2])
MIXTURE = MixtureMap(
    np.log(WEIGHT), np.array([[0, 0], [-2, 3.0]]), np.array([[[1, 0], [0.5, 0.3]], [[0.4, 0], [-1, 2]]])
)


@pytest.mark.slow
def test_the_map_pushes_a_normal_to_the_mixtures_density_far_into_both_tails():
    white = np.r_[np.random.default_rng(0).normal(size=(20, 2)), [[9, -9], [-9, 9], [0, 0]]]
    values, log_determinant = jax.jit(jax.vmap(MIXTURE.transport))(white)
    parts = [
        stats.multivariate_normal(mean, root @ root.T).logpdf(values) for mean, root in zip(*MIXTURE[1:], strict=True)
    ]
    expected = special.logsumexp(parts, 0, WEIGHT[:, None])
    np.testing.assert_allclose(MIXTURE.log_density(np.asarray(values)), expected)
    np.testing.assert_allclose(stats.norm.logpdf(white).sum(1) - log_determinant, expected)
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda own: MIXTURE.transport(own)[0])))(white)
    np.testing.assert_allclose(np.linalg.slogdet(slopes)[1], log_determinant, atol=1e-6)


def test_weighted_points_give_the_mixture_back():
    points = np.random.default_rng(0).normal(0, 3, (20_000, 2))
    weights = special.softmax(MIXTURE.log_density(points) - stats.norm.logpdf(points, 0, 3).sum(1))
    found = fit_mixture(points, weights, 3, np.random.default_rng(1))
    assert abs(weights @ (MIXTURE.log_density(points) - found.log_density(points))) < 0.02
