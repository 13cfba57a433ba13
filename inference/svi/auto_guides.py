"""NumPyro's Gaussian guides on (log Λ_a, log κ, φ): `svi-meanfield`, `svi-lowrank` and `svi-fullrank`.

Each starts at its family's optimum for the structured fit's sites, and Adam works in scaled coordinates
of the guide's parameters. The full-rank guide also sees the track through one fixed linear map. None of
this changes a family.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
import scipy.linalg
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer import init_to_value
from numpyro.infer.autoguide import AutoDiagonalNormal, AutoLowRankMultivariateNormal, AutoMultivariateNormal

from mrblat.inference.conditionals.process_precision import Family, precision_mode
from mrblat.inference.conditionals.strength import fit_log_strength
from mrblat.inference.gaussian import small_matrices as sm
from mrblat.inference.gaussian.gauss_markov import GaussMarkov, Sites, condition, pulse_precisions
from mrblat.inference.guides import Guide, Unwhitening, draw_from, transformed_guide, with_parameters
from mrblat.inference.message_passing.mean_field import gamma_shape
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.structured.natural_gradient import fit_surrogate
from mrblat.inference.svi.training import Coordinates, SviSettings, train
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.support.errors import InputError

MOST_DENSE_PULSES = 1000


class LowRankSettings(SviSettings):
    rank: int | None = pydantic.Field(default=None, ge=1)
    """None is NumPyro's default, the square root of the number of latent variables."""


class WarmStart(NamedTuple):
    """Where a family starts. NumPyro's latent vector is log Λ_a and log κ, here `head`, and then the track."""

    sites: Sites
    time: Float[Array, " pulse"]
    prior: Prior
    head: Float[Array, " head"]
    head_sd: Float[Array, " head"]
    track: GaussMarkov

    @classmethod
    def find(cls, problem: Problem, family: Family) -> "WarmStart":
        fitted, time, prior = fit_surrogate(problem), problem.device_echoes.time, problem.prior
        sites = fitted.surrogate.sites
        log_precision = precision_mode(sites, time, prior, fitted.log_precision, family)
        track = jax.jit(condition)(sites, time, np.exp(log_precision), prior)
        log_strength, strength_sd = fit_log_strength(jax.jit(GaussMarkov.mean)(track)[:, :2], *problem.model_args)
        head, head_sd = np.r_[log_precision, log_strength], np.r_[gamma_shape(time, prior) ** -0.5, strength_sd]
        return cls(sites, time, prior, jnp.asarray(head), jnp.asarray(head_sd), track)

    @property
    def size(self) -> int:
        return len(self.head) + 4 * len(self.time)

    def split(self, vector: Array) -> tuple[Array, Float[Array, "pulse 4"]]:
        return vector[: len(self.head)], vector[len(self.head) :].reshape(-1, 4)

    def head_at(self, coordinates: Array) -> Array:
        """A unit moves log Λ_a by 1, since its mean has far to go while its sd is small, and log κ by one sd."""
        return self.head + self.head_sd.at[:4].set(1.0) * coordinates

    def unwhiten_columns(self, columns: Float[Array, "latent column"]) -> Float[Array, "pulse 4 column"]:
        """The track's rows of `columns`, mapped from white to metres by the linear part of the start."""
        return jax.vmap(lambda column: self.track.centred().unwhiten(self.split(column)[1]), 1, 2)(columns)

    def auto_guide(self, problem: Problem, kind: type, **options: Any) -> Partial:
        """A NumPyro autoguide that has seen the model, so that compiled code can call it."""
        values = {"precision": jnp.exp(self.head[:4]), "strength": jnp.exp(self.head[4:])}
        values["state"] = jax.jit(GaussMarkov.mean)(self.track)
        guide = kind(radar_model, init_loc_fn=init_to_value(values=values), **options)
        handlers.seed(guide, 0)(*problem.model_args)
        return Partial(guide)


def check_dense(problem: Problem, method: str) -> None:
    if (pulses := len(problem.echoes.time)) > MOST_DENSE_PULSES:
        raise InputError(
            f"`{method}` holds dense matrices, and takes up to {MOST_DENSE_PULSES} pulses, not {pulses}. "
            "Select fewer, or use `structured`."
        )


def _result(problem: Problem, guide: Partial, mean: Any, covariance: Any, count: int) -> Result:
    draws = jax.device_get(draw_from(guide, problem.key, count, *problem.model_args))
    return Result(mean=np.asarray(mean), covariance=np.asarray(covariance), draws=draws, guide=guide)


def _sparse_parameters(warm_start: WarmStart, coordinates: Coordinates) -> dict[str, Array]:
    """Means and scales that follow Λ_a, and any low-rank factor in units of the start's own spread."""
    head, white = warm_start.split(coordinates["loc"])
    head = warm_start.head_at(head)
    given = (warm_start.sites, warm_start.time, jnp.exp(head[:4]), warm_start.prior)
    scale = jnp.concatenate([warm_start.head_sd, sm.diagonal(pulse_precisions(*given)).T.ravel() ** -0.5])
    parameters = {
        "auto_loc": jnp.concatenate([head, condition(*given).unwhiten(white).ravel()]),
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


def _sparse_guide(guide: Guide, warm_start: WarmStart, coordinates: Coordinates) -> Guide:
    return with_parameters(guide, _sparse_parameters(warm_start, coordinates))


def _fit_sparse(
    problem: Problem, warm_start: WarmStart, guide: Partial, factor: Coordinates, settings: SviSettings, name: str
) -> Result:
    start = {"loc": jnp.zeros(warm_start.size), "scale": jnp.zeros(warm_start.size)} | factor
    training = train(problem, Partial(_sparse_guide, guide, warm_start), start, settings, name)
    parameters = jax.jit(_sparse_parameters)(warm_start, training.coordinates)
    scale = warm_start.split(parameters["auto_scale"])[1]
    columns = parameters.get("auto_cov_factor", jnp.zeros((warm_start.size, 1)))[len(warm_start.head) :]
    columns = columns.reshape(len(scale), 4, -1)
    covariance = scale[..., None] * (np.eye(4) + columns @ columns.mT) * scale[:, None]
    mean = warm_start.split(parameters["auto_loc"])[1]
    return training.label(_result(problem, with_parameters(guide, parameters), mean, covariance, settings.draws))


def fit_svi_meanfield(problem: Problem, settings: SviSettings) -> Result:
    warm_start = WarmStart.find(problem, "component")
    return _fit_sparse(
        problem, warm_start, warm_start.auto_guide(problem, AutoDiagonalNormal), {}, settings, "svi-meanfield"
    )


def fit_svi_lowrank(problem: Problem, settings: LowRankSettings) -> Result:
    check_dense(problem, "svi-lowrank")
    warm_start = WarmStart.find(problem, "component")
    size, states = warm_start.size, 4 * len(warm_start.time)
    rank = min(settings.rank or round(size**0.5), states)
    # The factor starts on the directions whose variance the diagonal guide understates the most.
    scale = jax.jit(_sparse_parameters)(warm_start, {"loc": jnp.zeros(size), "scale": jnp.zeros(size)})["auto_scale"]
    root = (
        np.reshape(jax.jit(WarmStart.unwhiten_columns)(warm_start, jnp.eye(size)), (states, size))
        / scale[-states:, None]
    )
    excess, directions = scipy.linalg.eigh(root.T @ root, subset_by_index=(size - rank, size - 1))
    factor = jnp.asarray(directions * np.sqrt(size * np.maximum(1 - 1 / excess, 0.01)))
    guide = warm_start.auto_guide(problem, AutoLowRankMultivariateNormal, rank=rank)
    return _fit_sparse(problem, warm_start, guide, {"factor": factor}, settings, "svi-lowrank")


def _dense_guide(guide: Guide, warm_start: WarmStart, loc: Array, scale_tril: Array) -> Partial:
    fixed = with_parameters(guide, {"auto_loc": loc, "auto_scale_tril": scale_tril})
    return transformed_guide(fixed, Unwhitening(warm_start.track, 2))


def dense_result(
    problem: Problem, warm_start: WarmStart, guide: Partial, loc: Array, scale_tril: Array, count: int
) -> Result:
    """For a normal over the head and the whitened track."""
    mean = jax.jit(GaussMarkov.unwhiten)(warm_start.track, warm_start.split(loc)[1])
    columns = np.asarray(jax.jit(WarmStart.unwhiten_columns)(warm_start, scale_tril))
    return _result(problem, _dense_guide(guide, warm_start, loc, scale_tril), mean, columns @ columns.mT, count)


def _dense_parameters(warm_start: WarmStart, coordinates: Coordinates) -> tuple[Array, Array]:
    head, white = warm_start.split(coordinates["loc"])
    sd = jnp.concatenate([warm_start.head_sd, jnp.ones(white.size)])
    # Adam moves every entry by about the step size, and there are size² of these.
    lower = jnp.tril(coordinates["lower"], -1) / warm_start.size + jnp.eye(warm_start.size)
    loc = jnp.concatenate([warm_start.head + warm_start.head_sd * head, white.ravel()])
    return loc, (sd * jnp.exp(coordinates["scale"]))[:, None] * lower


def _full_rank_guide(guide: Guide, warm_start: WarmStart, coordinates: Coordinates) -> Guide:
    return _dense_guide(guide, warm_start, *_dense_parameters(warm_start, coordinates))


def fit_svi_fullrank(problem: Problem, settings: SviSettings) -> Result:
    check_dense(problem, "svi-fullrank")
    warm_start = WarmStart.find(problem, "track")
    guide, size = warm_start.auto_guide(problem, AutoMultivariateNormal), warm_start.size
    start = {"loc": jnp.zeros(size), "scale": jnp.zeros(size), "lower": jnp.zeros((size, size))}
    training = train(problem, Partial(_full_rank_guide, guide, warm_start), start, settings, "svi-fullrank")
    loc, scale_tril = _dense_parameters(warm_start, training.coordinates)
    return training.label(dense_result(problem, warm_start, guide, loc, scale_tril, settings.draws))
