"""`laplace`: the normal at the joint mode of (log Λ_a, log κ, φ), as NumPyro's AutoLaplaceApproximation defines it.

The search runs in a fixed linear map of those variables, which moves neither the mode nor the normal.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.util import potential_energy
from scipy.optimize import minimize

from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import DrawSettings
from mrblat.inference.svi.auto_guides import WarmStart, check_dense, dense_result
from mrblat.models.likelihood import Amplitude
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.errors import Doubt

_MOST_DECREMENT = 0.01  # the squared distance, in sds, that a Newton step would still move
_LEAST_CURVATURE = 1e-6


@functools.partial(jax.jit, static_argnames="amplitude")
@jax.value_and_grad
def _potential(point: Array, warm_start: WarmStart, echoes: Echoes, prior: Prior, amplitude: Amplitude) -> Array:
    head, white = warm_start.split(point)
    head = warm_start.head + warm_start.head_sd * head
    values = {"precision": head[:4], "strength": head[4:], "state": warm_start.track.unwhiten(white)}
    return potential_energy(radar_model, (echoes, prior, amplitude), {}, values)


def fit_laplace(problem: Problem, settings: DrawSettings) -> Result:
    check_dense(problem, "laplace")
    warm_start = WarmStart.find(problem, "point")

    def potential(point: np.ndarray) -> tuple[float, np.ndarray]:
        return jax.device_get(_potential(point, warm_start, *problem.model_args))

    options = {"gtol": 1e-6, "ftol": 0, "maxiter": 5000}
    mode = minimize(potential, np.zeros(warm_start.size), jac=True, method="L-BFGS-B", options=options).x
    # The variables have unit scale, so differences of the exact gradient give the Hessian to about 1e-6.
    step = 1e-3
    hessian = np.array(
        [potential(mode + move)[1] - potential(mode - move)[1] for move in step * np.eye(warm_start.size)]
    )
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / (4 * step))
    covariance = axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T
    gradient = potential(mode)[1]
    converged = bool(curvatures[0] > _LEAST_CURVATURE and gradient @ covariance @ gradient < _MOST_DECREMENT)

    sd = np.r_[warm_start.head_sd, np.ones(warm_start.size - len(warm_start.head))]
    loc = np.r_[warm_start.head, np.zeros(warm_start.size - len(warm_start.head))] + sd * mode
    guide, scale_tril = (
        warm_start.auto_guide(problem, AutoMultivariateNormal),
        sd[:, None] * np.linalg.cholesky(covariance),
    )
    return dataclasses.replace(
        dense_result(problem, warm_start, guide, jnp.asarray(loc), jnp.asarray(scale_tril), settings.draws),
        diagnostics={"converged": converged},
        warnings=()
        if converged
        else (Doubt("not-converged", "The search did not end at a mode, so this is no Laplace approximation."),),
    )
