"""`linear-response`: MRBLaT's covariances, corrected from its own messages in O(N).

A posterior covariance is the change of a mean under a tilt tᵀφ of the log density. Applying that to the
mean field's fixed point gives

    Σ = P⁻¹ + B K Bᵀ,

where P is the track's precision at E[Λ_a], B is the change of the means with log E[Λ_a], and K⁻¹ is minus
the Hessian of the ELBO in log E[Λ_a] with every other factor at its best.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.conditionals.process_precision import precision_curvature, precision_mode
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.message_passing.batch import pass_messages
from mrblat.inference.message_passing.settings import MessageSettings
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior

_DIFFERENCE_STEP = 1e-3
_MOST_DECREMENT = 0.01  # the squared distance, in sds, that a Newton step would still move log Λ_a


def fit_linear_response(problem: Problem, settings: MessageSettings) -> Result:
    passed = pass_messages(problem, settings)
    factors, arguments = passed.factors, (passed.sites, problem.echoes.time, problem.prior)
    # The theory holds at a fixed point, which a finite number of sweeps does not quite reach.
    log_precision = precision_mode(*arguments, np.log(factors.shape / factors.rate), "pulse")
    gradient, curvature = precision_curvature(*arguments, log_precision, "pulse")
    root = np.asarray(jnp.linalg.cholesky(jnp.linalg.inv(curvature)))
    converged = bool(np.sum((gradient @ root) ** 2) < _MOST_DECREMENT)
    if not converged:
        root = np.zeros((4, 4))

    random, mean = problem.random, np.asarray(factors.mean)
    moves = random.standard_normal((settings.draws, 4)) @ root.T
    white = random.standard_normal((settings.draws, *mean.shape))
    covariance, offsets = jax.device_get(_corrected_covariance(*arguments, log_precision, root, moves, white))
    doubt = Doubt(
        "not-converged",
        "The mean field has no stable fixed point on these data, so the corrected sds leave out the uncertainty of "
        "the process noise. Use `structured`.",
    )
    return Result(
        mean=mean,
        covariance=covariance,
        draws={"state": (mean + offsets)[None], "precision": np.exp(log_precision + moves)[None]},
        diagnostics={"converged": converged},
        warnings=() if converged else (doubt,),
    )


@program
def _corrected_covariance(
    sites: Sites, time: Array, prior: Prior, log_precision: Array, root: Array, moves: Array, white: Array
) -> tuple[Array, Array]:
    """Each pulse's covariance, and draws of the track about zero. `root` is that of K."""
    points = log_precision + _DIFFERENCE_STEP * jnp.concatenate([jnp.eye(4), -jnp.eye(4)])
    means = jax.lax.map(lambda point: condition(sites, time, jnp.exp(point), prior).mean(), points)
    response = (means[:4] - means[4:]) / (2 * _DIFFERENCE_STEP)
    track = condition(sites, time, jnp.exp(log_precision), prior).centred()
    covariance = track.covariance() + jnp.einsum("ani,ab,bnj->nij", response, root @ root.T, response)
    return covariance, jax.lax.map(track.unwhiten, white) + jnp.einsum("da,ani->dni", moves, response)
