"""`laplace`: the normal at the joint mode of the unconstrained latents, as in NumPyro's AutoLaplaceApproximation.

The search runs in a fixed linear map of those variables, which moves neither the mode nor the normal.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.autoguide import AutoMultivariateNormal
from scipy.optimize import minimize

from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.core.svi.auto_guides import check_dense, dense_result
from mrblat.inference.core.svi.warm_start import WarmStart
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program

_MOST_DECREMENT = 0.01  # the squared distance, in sds, that a Newton step would still move
_LEAST_CURVATURE = 1e-6


@program
@jax.value_and_grad
def _potential(standard: Array, warm_start: WarmStart) -> Array:
    head, white = warm_start.split(warm_start.point(standard))
    return -warm_start.density.log_density(head, warm_start.chain.unwhiten(white))


def fit_laplace(problem: MarkovProblem, settings: DrawSettings) -> Result:
    check_dense(problem, "laplace")
    warm_start = problem.warm_start("point")

    def potential(point: np.ndarray) -> tuple[float, np.ndarray]:
        count_gradients(1)
        return jax.device_get(_potential(point, warm_start))

    options = {"gtol": 1e-6, "ftol": 0, "maxiter": 5000}
    mode = minimize(potential, np.zeros(warm_start.size), jac=True, method="L-BFGS-B", options=options).x
    # The variables have unit scale, so differences of the exact gradient give the Hessian to about 1e-6.
    step = 1e-3
    hessian = np.array(
        [potential(mode + move)[1] - potential(mode - move)[1] for move in step * np.eye(warm_start.size)]
    )
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / (4 * step))
    # Far from any target the curvatures span so many digits that the covariance itself has no Cholesky factor.
    upper = np.linalg.qr((axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))).T).R
    root = upper.T * np.sign(np.diag(upper))
    gradient = potential(mode)[1]
    converged = bool(curvatures[0] > _LEAST_CURVATURE and np.sum((gradient @ root) ** 2) < _MOST_DECREMENT)

    guide = warm_start.auto_guide(AutoMultivariateNormal)
    loc, scale_tril = (
        warm_start.point(jnp.asarray(mode)),
        warm_start.spread(jnp.asarray(root)),
    )
    return dataclasses.replace(
        dense_result(problem, warm_start, guide, loc, scale_tril, settings.draws),
        diagnostics={"converged": converged},
        warnings=()
        if converged
        else (
            Doubt(
                "not-converged",
                "The search did not end at a mode, so this is no Laplace approximation. Use `structured`.",
            ),
        ),
    )
