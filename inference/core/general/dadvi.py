"""`dadvi`: deterministic ADVI, a diagonal normal whose ELBO is estimated from one fixed set of draws.

The objective is then an ordinary function, which L-BFGS maximises with a true test of convergence.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pydantic
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.optimize import minimize

from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.general.common import FlatSettings, labelled, target_for
from mrblat.inference.core.guides import sample_at
from mrblat.inference.core.importance import draw_from
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.core.targets import FlatTarget
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.support.progress import progress_bar

_MOST_GRADIENT = 0.01  # of the ELBO, in a mean in its own sds and in a log sd
_RAW_FIRST_SD = 0.01


class DadviSettings(FlatSettings, DrawSettings):
    fixed_draws: int = pydantic.Field(default=100, ge=2, le=10_000)
    """Each mean is off by about one sd over the root of this number, so the usual 30 would be a fault in `suite`."""
    max_steps: int = pydantic.Field(default=500, ge=1)


def fit_dadvi(problem: MarkovProblem, settings: DadviSettings) -> Result:
    target, competing = target_for(problem, settings)
    unit = 1.0 if settings.variables == "whitened" else _RAW_FIRST_SD
    fixed = jnp.asarray(problem.random.standard_normal((settings.fixed_draws, target.size)))

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        count_gradients(settings.fixed_draws)
        value, gradient = jax.device_get(_loss_and_gradient(parameters, unit, fixed, target))
        return (value, gradient) if np.isfinite(value) and np.isfinite(gradient).all() else (1e300, 0 * parameters)

    with progress_bar("dadvi", settings.max_steps, "step", problem.progress) as bar:
        options = {"gtol": _MOST_GRADIENT / 10, "ftol": 0, "maxiter": settings.max_steps}
        start = np.zeros(2 * target.size)
        fitted = minimize(loss, start, jac=True, method="L-BFGS-B", options=options, callback=lambda _: bar.update())
        bar.total = bar.n
    (mean, log_sd), slopes = fitted.x.reshape(2, -1), np.abs(fitted.jac).reshape(2, -1)
    converged = bool(fitted.fun < 1e300 and max((slopes[0] * np.exp(log_sd)).max(), slopes[1].max()) < _MOST_GRADIENT)
    guide = Partial(_guide, target, problem.density, unit * mean, unit * np.exp(log_sd))
    result = Result.from_draws(draw_from(guide, problem.key, settings.draws, problem.density), guide=guide)
    doubt = Doubt("not-converged", f"L-BFGS did not converge in {fitted.nit} steps. Raise `max_steps`.")
    return labelled(
        result, {"converged": converged, "steps": fitted.nit}, competing if converged else (doubt, *competing)
    )


@program
def _loss_and_gradient(parameters: Array, *arguments: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(_loss)(parameters, *arguments)


def _loss(parameters: Array, unit: float, fixed: Float[Array, "draw variable"], target: FlatTarget) -> Array:
    mean, log_sd = parameters.reshape(2, -1)
    return -jax.lax.map(target.log_density, unit * (mean + jnp.exp(log_sd) * fixed)).mean() - log_sd.sum()


def _guide(target: FlatTarget, density: JointDensity, mean: Array, sd: Array, *_: Any, **__: Any) -> None:
    vector: Any = numpyro.sample("flat_latent", dist.Normal(mean, sd).to_event(1), infer={"is_auxiliary": True})
    sample_at(*target.transport(vector), density.spec)
