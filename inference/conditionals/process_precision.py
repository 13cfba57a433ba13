"""log Λ_a given Gaussian sites. The track drops out in closed form, which leaves one variable for each component."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from mrblat.inference.conditionals.track import Sites, condition, pulse_precisions
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.quantile_map import QuantileMap, fit_quantile_map
from mrblat.inference.core.problem import Family
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior

_DIFFERENCE_STEP = 0.02
_FIRST_AGILITY = 0.01  # range cells per pulse²


def _objective(log_precision: Array, sites: Sites, time: Array, prior: Prior, family: Family) -> Float[Array, ""]:
    """The ELBO at the best q(φ) of the family, up to a constant, as a function of log E[Λ_a].

    For `track` it is also the exact log p(log Λ_a | sites), and for `point` the joint log density.
    """
    precision = jnp.exp(log_precision)
    track = condition(sites, time, precision, prior)
    from_prior = jnp.sum(prior.zeta * log_precision - prior.chi * precision) / 2
    if family == "track":
        return track.log_evidence + from_prior
    value = jnp.sum(track.offset**2) / 2 + (len(time) - 1) * log_precision.sum() / 2 + from_prior
    blocks = pulse_precisions(sites, time, precision, prior)
    if family == "pulse":
        return value + jnp.log(sm.diagonal(sm.inverse_root(blocks))).sum()
    return value - jnp.log(sm.diagonal(blocks)).sum() / 2 if family == "component" else value


@functools.partial(program, static_argnames="family")
def _value_and_gradient(
    point: Array, has_gradient: bool, sites: Sites, time: Array, prior: Prior, family: Family
) -> Array:
    """The gradient costs more than the value, and a second program without it would cost a compilation."""
    value, pull_back = jax.vjp(lambda point: _objective(point, sites, time, prior, family), point)
    return jnp.append(value, jax.lax.cond(has_gradient, lambda: pull_back(1.0)[0], lambda: jnp.zeros_like(point)))


def _evaluate(
    points: np.ndarray, sites: Sites, time: Array, prior: Prior, family: Family, has_gradient: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Values and gradients."""
    rows = np.array([_value_and_gradient(point, has_gradient, sites, time, prior, family) for point in points])
    return rows[:, 0], rows[:, 1:]


def first_log_precision(echoes: Echoes, prior: Prior, pace: float = 1.0) -> np.ndarray:
    """Where a search for log Λ_a begins: at `pace` times a modest manoeuvre."""
    return modest_log_precision(np.asarray(echoes.time), echoes.sensors.resolution.min(), prior, pace)


def modest_log_precision(time: np.ndarray, resolution: Any, prior: Prior, pace: float = 1.0) -> np.ndarray:
    acceleration_sd, axes = pace * _FIRST_AGILITY * resolution / np.median(np.diff(time)) ** 2, len(prior.zeta) // 2
    return np.r_[np.log(prior.zeta / prior.chi)[:axes], np.full(axes, -2 * np.log(acceleration_sd))]


def precision_mode(sites: Sites, time: Array, prior: Prior, start: np.ndarray, family: Family = "track") -> np.ndarray:
    """The nearest optimum of log Λ_a, by quasi-Newton steps where coordinate ascent would need thousands."""
    offset = _evaluate(start[None], sites, time, prior, family, False)[0][0]

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _evaluate(point[None], sites, time, prior, family)
        return offset - value[0], -gradient[0]

    options = {"gtol": 1e-3, "ftol": 1e-12, "maxls": 12}
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=np.c_[start - 16, start + 16], options=options).x


def precision_curvature(
    sites: Sites, time: Array, prior: Prior, point: np.ndarray, family: Family = "track"
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian at `point`."""
    offsets = _DIFFERENCE_STEP * np.r_[np.eye(4), -np.eye(4), np.zeros((1, 4))]
    gradients = _evaluate(point + offsets, sites, time, prior, family)[1]
    curvature = (gradients[4:8] - gradients[:4]) / (2 * _DIFFERENCE_STEP)
    return gradients[8], (curvature + curvature.T) / 2


def precision_map(sites: Sites, time: Array, prior: Prior, mode: np.ndarray) -> QuantileMap:
    """q(log Λ_a), from the exact density given `sites` around its `mode`."""
    eigenvalues, axes = np.linalg.eigh(precision_curvature(sites, time, prior, mode)[1])
    curvature = axes * np.maximum(eigenvalues, 0.1) @ axes.T  # the slices measure a flat direction's width
    return fit_quantile_map(lambda points: _evaluate(points, sites, time, prior, "track", False)[0], mode, curvature)
