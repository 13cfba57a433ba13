"""`structured`: the Gauss-Markov guide, which keeps the correlation over time and the uncertainty of Λ_a."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array
from scipy.special import ndtri
from scipy.stats import qmc

from mrblat.inference.guides import draw_from
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import DrawSettings
from mrblat.inference.structured.modes import ModeSearch, best_mode
from mrblat.inference.structured.natural_gradient import fit_surrogate
from mrblat.inference.structured.surrogate import Surrogate
from mrblat.models.support.errors import Doubt
from mrblat.models.support.float64 import in_float64

_QUADRATURE_POINTS = 128
# Sobol points, moved to the middles of their cells, for the expectation over Λ_a.
_NODES = ndtri(qmc.Sobol(4, scramble=False).random(_QUADRATURE_POINTS) + 0.5 / _QUADRATURE_POINTS)


class StructuredSettings(DrawSettings):
    rivals: ModeSearch = "if-doubtful"
    """When to search for competing modes. Doubtful means a faint stretch, or clear peaks off the track."""


def fit_structured(problem: Problem, settings: StructuredSettings) -> Result:
    fitted, found, competing = best_mode(problem, settings.rivals)
    moves = f"still moves by {fitted.remaining_change:.2g} sd" if np.isfinite(fitted.remaining_change) else "ran away"
    doubt = Doubt("not-converged", f"The fit did not converge: after {fitted.steps} steps it {moves}.")
    return dataclasses.replace(
        surrogate_result(problem, fitted.surrogate, settings.draws),
        diagnostics={"converged": fitted.converged, "steps": fitted.steps} | found,
        warnings=competing if fitted.converged else (doubt, *competing),
    )


def surrogate_result(problem: Problem, surrogate: Surrogate, count: int) -> Result:
    guide = Partial(Surrogate.guide, surrogate)
    mean, covariance = jax.device_get(_mixture_moments(surrogate))
    draws = jax.device_get(draw_from(guide, problem.key, count, *problem.model_args))
    return Result(mean=mean, covariance=covariance, draws=draws, guide=guide)


@jax.jit
def _mixture_moments(surrogate: Surrogate) -> tuple[Array, Array]:
    def given(node: Array) -> tuple[Array, Array]:
        track = surrogate.track_given(surrogate.transform("precision")(node))
        return track.mean(), track.covariance()

    means, covariances = jax.lax.map(given, _NODES)
    offsets = means - means.mean(0)
    return means.mean(0), covariances.mean(0) + jnp.einsum("qni,qnj->nij", offsets, offsets) / len(_NODES)


@in_float64
def first_guess(problem: Problem) -> dict[str, np.ndarray]:
    """A value for each latent site near the posterior's centre, found from the data, to start a method from."""
    surrogate = fit_surrogate(problem).surrogate
    centre = {site: np.zeros(shape) for site, shape in surrogate.shapes.items()}
    return jax.device_get(jax.jit(Surrogate.unwhiten)(surrogate, centre))
