"""The paper's family (6), q(Λ_a) ∏ q(φ_n), as a NumPyro guide."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mrblat.inference.conditionals.strength import fit_log_strength
from mrblat.inference.conditionals.track import Sites, condition, pulse_precisions
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior


class MeanField(NamedTuple):
    """A 4×4 Gaussian for each pulse, a gamma for each entry of Λ_a, and a log-normal for each κ."""

    mean: Float[Array, "pulse 4"]
    covariance: Float[Array, "pulse 4 4"]
    shape: Float[Array, " 4"]
    rate: Float[Array, " 4"]
    log_strength: Float[Array, " radar"]
    log_strength_sd: Float[Array, " radar"]

    @classmethod
    def with_strength(cls, problem: Problem, mean: Any, covariance: Any, shape: Any, rate: Any) -> "MeanField":
        """Message passing has no factor for κ, and the model's ELBO needs one, so fit it along the track."""
        return cls(mean, covariance, shape, rate, *fit_log_strength(mean[:, :2], *problem.model_args))

    def distributions(self) -> dict[str, dist.Distribution]:
        root = sm.batch_first(sm.cholesky(sm.batch_last(jnp.asarray(self.covariance))))
        return {
            "precision": dist.Gamma(self.shape, self.rate).to_event(1),
            "strength": dist.LogNormal(self.log_strength, self.log_strength_sd).to_event(1),
            "state": dist.MultivariateNormal(self.mean, scale_tril=root, validate_args=False).to_event(1),
        }

    def guide(self, *_: Any, **__: Any) -> None:
        for name, factor in self.distributions().items():
            numpyro.sample(name, factor)


def pulse_draws(mean: np.ndarray, covariance: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """(draw, pulse, 4), independent from pulse to pulse."""
    root = np.asarray(jnp.linalg.cholesky(covariance))  # NaN for a diverged fit, where NumPy would raise
    return mean + (root @ random.standard_normal((*mean.shape, count))).transpose(2, 0, 1)


def mean_field_result(problem: Problem, factors: MeanField, count: int) -> Result:
    random = problem.random
    mean, covariance, shape, rate, log_strength, log_strength_sd = map(np.asarray, factors)
    with np.errstate(all="ignore"):
        draws = {
            "precision": random.standard_gamma(shape, (count, 4)) / rate,
            "strength": np.exp(log_strength + log_strength_sd * random.standard_normal((count, len(log_strength)))),
            "state": pulse_draws(mean, covariance, count, random),
        }
    return Result(
        mean=mean,
        covariance=covariance,
        draws={name: values[None] for name, values in draws.items()},
        diagnostics={"precision_shape": shape.tolist(), "precision_rate": rate.tolist()},
        guide=Partial(MeanField.guide, factors),
    )


def gamma_shape(time: Array, prior: Prior) -> Float[Array, " 4"]:
    """(N + ζ)/2, the shape of the best q(Λ_a) whatever the other factors are."""
    return (len(time) - 1 + prior.zeta) / 2


@program
def best_pulse_factors(sites: Sites, time: Array, process_precision: Array, prior: Prior) -> tuple[Array, Array]:
    """The means and covariances that sweeps converge to, for a fixed E[Λ_a]."""
    covariance = sm.invert(pulse_precisions(sites, time, process_precision, prior))
    return condition(sites, time, process_precision, prior).mean(), sm.batch_first(covariance)
