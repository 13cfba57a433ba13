"""What the model says of a result: pointwise log-likelihood, a predictive check, the ELBO and Pareto k."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpyro.infer.util import log_density

from mrblat.inference.core.checks.diagnostics import pareto_k
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.importance import (
    WEIGHT_DRAWS,
    at_draws,
    guide_mismatch,
    has_finite_latents,
    last_states_and_log_q,
    log_weights,
    missing_latent,
    pooled_latents,
)
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.results.guide import Guide, as_pytree
from mrblat.inference.results.result import Result
from mrblat.models.support.programs.program import program
from mrblat.models.support.threads import side_by_side

_BOOTSTRAPS = 50


def with_model_checks(problem: MarkovProblem, result: Result) -> Result:
    """`result` with all that its draws and guide allow. One that lacks a latent of the model gets nothing."""
    density = problem.density
    mismatch, has_density = (None, False) if result.guide is None else guide_mismatch(result.guide, density)
    guide = None if mismatch else result.guide
    if missing_latent(density, result.draws) or not has_finite_latents(density, result.draws):
        return result if guide is None else _with_diagnostics(result, _elbo_of(guide, problem))

    def weighed() -> dict[str, Any]:
        log_joint, pointwise = at_draws(density, result.draws)
        if guide is None:
            return {"log_likelihood": pointwise, "log_weights": None}
        weights = _weights_of_own_draws(problem, result, as_pytree(guide), log_joint, has_density)
        return {"log_likelihood": pointwise, "log_weights": weights}

    # Each has programs of its own, which so compile at the same time.
    elbo, fields = side_by_side(lambda: {} if guide is None else _elbo_of(guide, problem), weighed)
    return problem.with_replicates(_with_diagnostics(dataclasses.replace(result, **fields), elbo))


def with_elbo(problem: MarkovProblem, result: Result) -> Result:
    """`result` with its ELBO and Pareto k alone, if it has a guide on the problem's model."""
    if result.guide is None or guide_mismatch(result.guide, problem.density)[0]:
        return result
    return _with_diagnostics(result, _elbo_of(result.guide, problem))


def evidence_keys(problem: MarkovProblem) -> Array:
    """For the ELBO, and for a predictive check."""
    return jax.random.split(jax.random.fold_in(problem.key, 1))


def _elbo_of(guide: Guide, problem: MarkovProblem) -> dict[str, float]:
    weights = log_weights(guide, evidence_keys(problem)[0], WEIGHT_DRAWS, problem.density)
    return _elbo_and_pareto_k(weights, problem.random)


def _with_diagnostics(result: Result, found: dict[str, float]) -> Result:
    return dataclasses.replace(result, diagnostics=result.diagnostics | found)


def _elbo_and_pareto_k(weights: np.ndarray, random: np.random.Generator) -> dict[str, float]:
    resampled = random.choice(weights, (_BOOTSTRAPS, len(weights)))
    with np.errstate(all="ignore"):
        return {
            "elbo": float(weights.mean()),
            "elbo_mcse": float(weights.std(ddof=1) / np.sqrt(len(weights))),
            "pareto_k": pareto_k(weights),
            "pareto_k_mcse": float(np.std([pareto_k(row) for row in resampled])),
        }


def _weights_of_own_draws(
    problem: MarkovProblem, result: Result, guide: Partial, log_joint: np.ndarray, has_density: bool
) -> np.ndarray | None:
    """Most draws can be made again from the problem's key. For others, the guide must have a plain density."""
    last_states, log_q = last_states_and_log_q(guide, problem.key, log_joint.size, problem.density)
    if np.allclose(last_states, result.draws["state"][:, :, -1].reshape(last_states.shape), rtol=0, atol=1e-6):
        return log_joint - log_q.reshape(log_joint.shape)
    if not has_density:
        return None
    log_q = np.asarray(_guide_density(guide, problem.density, pooled_latents(problem.density, result.draws)))
    return log_joint - log_q.reshape(log_joint.shape)


@program
def _guide_density(guide: Partial, density: JointDensity, draws: dict[str, Array]) -> Float[Array, " draw"]:
    return jax.lax.map(lambda values: log_density(guide, density.arguments, {}, values)[0], draws)
