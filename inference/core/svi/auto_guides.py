"""NumPyro's Gaussian guides on the unconstrained latents: `svi-meanfield`, `svi-lowrank` and `svi-fullrank`.

Each starts at its family's optimum for the structured fit's sites, and Adam works in scaled coordinates
of the guide's parameters. The full-rank guide also sees the state through one fixed linear map. None of
this changes a family.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pydantic
import scipy.linalg
from jax.tree_util import Partial
from jaxtyping import Array
from numpyro.infer.autoguide import AutoDiagonalNormal, AutoLowRankMultivariateNormal, AutoMultivariateNormal

from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.inference.core.guides import Unwhitening, with_parameters
from mrblat.inference.core.importance import draw_from
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.svi.training import Coordinates, SviSettings, train
from mrblat.inference.core.svi.warm_start import WarmStart, on_the_model
from mrblat.inference.results.guide import Guide, transformed_guide
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program

MOST_DENSE_VALUES = 4000


class LowRankSettings(SviSettings):
    rank: int | None = pydantic.Field(default=None, ge=1)
    """None is NumPyro's default, the square root of the number of latent variables."""


def check_dense(problem: MarkovProblem, method: str) -> None:
    (steps, size), word = problem.density.state_shape, problem.density.spec.names.step
    if steps * size > MOST_DENSE_VALUES:
        raise InputError(
            f"`{method}` holds dense matrices, and takes up to {MOST_DENSE_VALUES // size} {word}s, not {steps}. "
            "Select fewer, or use `structured`."
        )


def _result(problem: MarkovProblem, guide: Partial, mean: Any, covariance: Any, count: int) -> Result:
    draws = draw_from(guide, problem.key, count, problem.density)
    return Result(mean=np.asarray(mean), covariance=np.asarray(covariance), draws=draws, guide=guide)


def _sparse_parameters(warm_start: WarmStart, coordinates: Coordinates) -> dict[str, Array]:
    """Means and scales that follow the globals, and any low-rank factor in units of the start's own spread."""
    head, white = warm_start.split(coordinates["loc"])
    head = warm_start.head + warm_start.head_step * head
    chain, diagonal = warm_start.given(head)
    scale = jnp.concatenate([warm_start.head_sd, diagonal.T.ravel() ** -0.5])
    parameters = {
        "auto_loc": jnp.concatenate([head, chain.unwhiten(white).ravel()]),
        "auto_scale": scale * jnp.exp(coordinates["scale"]),
    }
    if "factor" in coordinates:
        white = coordinates["factor"] / np.sqrt(warm_start.size)  # a column of unit entries has unit length
        rows = [
            warm_start.head_sd[:, None] * white[: len(head)],
            warm_start.unwhiten_columns(white).reshape(-1, white.shape[1]),
        ]
        parameters["auto_cov_factor"] = jnp.concatenate(rows) / parameters["auto_scale"][:, None]
    return parameters


def _sparse_guide(guide: Guide, warm_start: WarmStart, coordinates: Coordinates) -> Partial:
    return Partial(
        on_the_model, with_parameters(guide, _sparse_parameters(warm_start, coordinates)), warm_start.density
    )


def _fit_sparse(
    problem: MarkovProblem, warm_start: WarmStart, guide: Partial, factor: Coordinates, settings: SviSettings, name: str
) -> Result:
    start = {"loc": jnp.zeros(warm_start.size), "scale": jnp.zeros(warm_start.size)} | factor
    training = train(problem, Partial(_sparse_guide, guide, warm_start), start, settings, name)
    parameters = program(_sparse_parameters)(warm_start, training.coordinates)
    scale = warm_start.split(parameters["auto_scale"])[1]
    columns = parameters.get("auto_cov_factor", jnp.zeros((warm_start.size, 1)))[len(warm_start.head) :]
    columns = columns.reshape(*scale.shape, -1)
    covariance = scale[..., None] * (np.eye(scale.shape[1]) + columns @ columns.mT) * scale[:, None]
    mean = warm_start.split(parameters["auto_loc"])[1]
    return training.label(
        _result(
            problem,
            Partial(on_the_model, with_parameters(guide, parameters), warm_start.density),
            mean,
            covariance,
            settings.draws,
        )
    )


def fit_svi_meanfield(problem: MarkovProblem, settings: SviSettings) -> Result:
    warm_start = problem.warm_start("component")
    return _fit_sparse(problem, warm_start, warm_start.auto_guide(AutoDiagonalNormal), {}, settings, "svi-meanfield")


def fit_svi_lowrank(problem: MarkovProblem, settings: LowRankSettings) -> Result:
    check_dense(problem, "svi-lowrank")
    warm_start = problem.warm_start("component")
    size, states = warm_start.size, len(warm_start.response)
    rank = min(settings.rank or round(size**0.5), states)
    # The factor starts on the directions whose variance the diagonal guide understates the most.
    scale = program(_sparse_parameters)(warm_start, {"loc": jnp.zeros(size), "scale": jnp.zeros(size)})["auto_scale"]
    root = (
        np.reshape(program(WarmStart.unwhiten_columns)(warm_start, jnp.eye(size)), (states, size))
        / scale[-states:, None]
    )
    excess, directions = scipy.linalg.eigh(root.T @ root, subset_by_index=(size - rank, size - 1))
    factor = jnp.asarray(directions * np.sqrt(size * np.maximum(1 - 1 / excess, 0.01)))
    guide = warm_start.auto_guide(AutoLowRankMultivariateNormal, rank=rank)
    return _fit_sparse(problem, warm_start, guide, {"factor": factor}, settings, "svi-lowrank")


def _dense_guide(guide: Guide, warm_start: WarmStart, loc: Array, scale_tril: Array) -> Partial:
    fixed = with_parameters(guide, {"auto_loc": loc, "auto_scale_tril": scale_tril})
    return Partial(on_the_model, transformed_guide(fixed, Unwhitening(warm_start.chain, 2)), warm_start.density)


def dense_result(
    problem: MarkovProblem, warm_start: WarmStart, guide: Partial, loc: Array, scale_tril: Array, count: int
) -> Result:
    """For a normal over the head and the whitened state."""
    mean = program(GaussMarkov.unwhiten)(warm_start.chain, warm_start.split(loc)[1])
    columns = np.asarray(program(WarmStart.unwhiten_columns)(warm_start, scale_tril))
    return _result(problem, _dense_guide(guide, warm_start, loc, scale_tril), mean, columns @ columns.mT, count)


def _dense_parameters(warm_start: WarmStart, coordinates: Coordinates) -> tuple[Array, Array]:
    # Adam moves every entry by about the step size, and there are size² of these.
    lower = jnp.tril(coordinates["lower"], -1) / warm_start.size + jnp.eye(warm_start.size)
    return warm_start.point(coordinates["loc"]), warm_start.spread(jnp.exp(coordinates["scale"])[:, None] * lower)


def _full_rank_guide(guide: Guide, warm_start: WarmStart, coordinates: Coordinates) -> Guide:
    return _dense_guide(guide, warm_start, *_dense_parameters(warm_start, coordinates))


def fit_svi_fullrank(problem: MarkovProblem, settings: SviSettings) -> Result:
    check_dense(problem, "svi-fullrank")
    warm_start = problem.warm_start("track")
    guide, size = warm_start.auto_guide(AutoMultivariateNormal), warm_start.size
    start = {"loc": jnp.zeros(size), "scale": jnp.zeros(size), "lower": jnp.zeros((size, size))}
    training = train(problem, Partial(_full_rank_guide, guide, warm_start), start, settings, "svi-fullrank")
    loc, scale_tril = _dense_parameters(warm_start, training.coordinates)
    return training.label(dense_result(problem, warm_start, guide, loc, scale_tril, settings.draws))
