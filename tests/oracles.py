"""Dense versions of the track's Gaussian, which use none of the compiled code."""

import numpy as np

from mrblat.comparisons.benchmarks.transcription import kinematic_matrices


def dense_prior_precision(time, precision):
    """Of the stacked states, with a flat prior on the first."""
    joint = np.zeros((4 * len(time), 4 * len(time)))
    for n in range(1, len(time)):
        T, G = kinematic_matrices(time[n] - time[n - 1])
        rows = np.linalg.solve(G, np.hstack([-T, np.eye(4)]))
        joint[4 * n - 4 : 4 * n + 4, 4 * n - 4 : 4 * n + 4] += rows.T @ np.diag(precision) @ rows
    return joint


def dense_posterior(time, precision, site_precision, site_shift, initial_mean=None, initial_sd=None):
    """The joint precision and shift of all states."""
    joint, shift = dense_prior_precision(time, precision), np.zeros(4 * len(time))
    for n in range(len(time)):
        joint[4 * n : 4 * n + 2, 4 * n : 4 * n + 2] += site_precision[n]
        shift[4 * n : 4 * n + 2] += site_shift[n]
    if initial_mean is not None:
        joint[:4, :4] += np.diag(initial_sd**-2.0)
        shift[:4] += initial_mean / initial_sd**2
    return joint, shift


def diagonal_blocks(matrix):
    return np.array([matrix[n : n + 4, n : n + 4] for n in range(0, len(matrix), 4)])
