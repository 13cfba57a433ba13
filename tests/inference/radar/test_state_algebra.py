"""The sparse vectors and matrices of Algorithm 1, against dense NumPy."""

import numpy as np
import pytest
from oracles import dense_posterior, diagonal_blocks
from scipy.special import ndtri
from scipy.stats import qmc

from mrblat.inference.conditionals.state_algebra import Matrix, Vector, gauss_seidel, step_precision
from mrblat.inference.conditionals.track import Sites, pulse_precisions
from mrblat.inference.radar import paper_surrogate
from mrblat.models import Prior

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.quick]


def test_the_diagonal_blocks_their_inverse_and_a_gauss_seidel_pass_equal_dense_algebra():
    random, precision = np.random.default_rng(0), np.array([0.5, 2.0, 0.1, 3.0])
    time, roots = np.cumsum(random.uniform(0.5, 1, 5)), random.normal(size=(5, 2, 2))
    sites, gradient = Sites(roots @ roots.mT, np.zeros((5, 2))), random.normal(size=(5, 4))
    joint, _ = dense_posterior(time, precision, *sites)
    blocks = pulse_precisions(sites, time, precision, Prior())
    np.testing.assert_allclose(np.moveaxis(blocks, -1, 0), diagonal_blocks(joint), atol=1e-12)

    covariance = Matrix.blocks_of(blocks)._replace(xy=blocks[0, 1]).inverse()
    np.testing.assert_allclose(np.moveaxis(covariance.dense(), -1, 0), np.linalg.inv(diagonal_blocks(joint)))

    interval = np.diff(time, prepend=0)
    coupling = step_precision(precision, interval, np.arange(5) > 0) @ Matrix.transition(interval)
    block_triangle = joint * np.kron(np.tri(5), np.ones((4, 4)))
    change = gauss_seidel(covariance, Vector.of(gradient.T), coupling, False).stacked().T
    np.testing.assert_allclose(change.ravel(), np.linalg.solve(block_triangle, gradient.ravel()))


@pytest.mark.quick
def test_the_nodes_for_the_process_noise_are_sobols():
    expected = ndtri(qmc.Sobol(4, scramble=False).random(128) + 0.5 / 128)
    np.testing.assert_allclose(np.unique(paper_surrogate._NODES, axis=0), np.unique(expected, axis=0))
