"""Whether a registered sampler's draws may stand for the exact posterior.

R-hat and ESS show that chains agree, and independent draws from any wrong distribution pass them. So the draws
also meet Stein's identities, which hold for the model's own density p: with s = ∇ log p and any direction v,

    E[vᵀs] = 0,   E[(u_i − c) vᵀs] = −v_i.

Half of the chains give v = Cov(u, u_i), along which a shift or a wrong width of u_i shows best, and the other half
are tested. No local test can see a mode that every chain misses.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.special import ndtri

from mrblat.inference.core.checks.diagnostics import ess, failed_checks, sampler_diagnostics
from mrblat.inference.core.density.centres import cut_opposite, mean_of_draws
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.importance import has_finite_latents, in_chunks, missing_latent, pooled_latents
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program

FALSE_REJECTION_RATE = 1e-4  # of an exact sampler, by the normal approximation
_TESTED_STEPS, _TESTED_GLOBALS = 8, 32
_LEAST_DRAWS = 8


def checked_as_reference(problem: MarkovProblem, method: str, result: Result) -> Result:
    """`result` with the sampler's diagnostics, and with a warning if any fails."""
    density = problem.density
    found: dict[str, Any]
    if (missing := missing_latent(density, result.draws)) is not None:
        found, failed = {}, [f"its draws need `{missing}`, with the axes (chain, draw) before the site's own"]
    elif result.draws["state"].shape[1] < _LEAST_DRAWS or not has_finite_latents(density, result.draws):
        found, failed = {}, ["its draws are too few, or not finite"]
    else:
        # The moments that others are scored against must be those of the draws that were checked.
        moments = Result.from_draws(result.draws)
        result = dataclasses.replace(result, mean=moments.mean, covariance=moments.covariance, exact_moments=False)
        found = sampler_diagnostics(density.spec.to_diagnose(result.draws), result.sample_stats)
        failed = list(failed_checks(found).values())
        if not failed:
            scores = np.abs(stein_scores(density, result.draws))
            found["max_stein_z"], most = float(scores.max()), -ndtri(FALSE_REJECTION_RATE / (2 * scores.size))
            if not found["max_stein_z"] < most:
                failed.append(f"its draws do not follow the model's density (z {scores.max():.1f}, needs < {most:.1f})")
    doubt = Doubt("sampler-failed", f"{method} failed its checks, so it is no reference: {', '.join(failed)}.")
    return dataclasses.replace(
        result,
        diagnostics=result.diagnostics | found | {"exact_sampler": True},
        warnings=(*result.warnings, doubt) if failed else result.warnings,
    )


@program
def _points_and_scores(density: JointDensity, draws: dict[str, Array]) -> tuple[Array, Array]:
    def at(values: dict[str, Array]) -> tuple[Array, Array]:
        point = (density.unconstrain(values), values["state"])
        return ravel_pytree(point)[0], ravel_pytree(jax.grad(density.log_density, (0, 1))(*point))[0]

    return jax.lax.map(at, draws)


def stein_scores(density: JointDensity, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each identity's miss, in its own Monte Carlo errors."""
    (chains, count, steps, width), size = draws["state"].shape, density.spec.size
    density = cut_opposite(density, mean_of_draws(density, draws))
    found = in_chunks(functools.partial(_points_and_scores, density), pooled_latents(density, draws))
    points, scores = (part.reshape(chains, count, -1) for part in found)
    tested = np.r_[
        np.unique(np.linspace(0, size - 1, min(size, _TESTED_GLOBALS)).astype(int)),
        size
        + np.add.outer(width * np.unique(np.linspace(0, steps - 1, _TESTED_STEPS).astype(int)), range(width)).ravel(),
    ]
    misses, first = [], np.arange(chains) < chains // 2
    for half in (first, ~first):
        other = points[~half].reshape(-1, points.shape[-1])
        centre = other.mean(0)
        directions = (other - centre).T @ (other - centre)[:, tested] / len(other)
        along, offsets = scores[half] @ directions, points[half] - centre
        every = np.sum(offsets * scores[half], axis=-1, keepdims=True) + len(centre)  # the second identity's trace
        terms = np.concatenate(
            [along, offsets[..., tested] * along + directions[tested, range(len(tested))], every], -1
        )
        misses.append(terms.mean((0, 1)) / terms.std((0, 1)) * np.sqrt(ess(terms, "mean")))
    return np.concatenate(misses)
