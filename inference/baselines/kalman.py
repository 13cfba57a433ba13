"""The paper's baseline: one position per radar and pulse, by (28)-(30), into a Kalman smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from scipy.optimize import minimize

from mrblat.inference.conditionals.track import Sites, condition, smooth_and_draw
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.inference.search.capon import CAPON_CELLS, CAPON_LOADING, measure_positions
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior


class KalmanSettings(DrawSettings):
    measurement_sd: float | None = pydantic.Field(default=None, gt=0)
    """R = sd²·I in m, for every radar and pulse. None: by maximum likelihood."""
    acceleration_sd: float | None = pydantic.Field(default=None, gt=0)
    """Q = sd²·GGᵀ in m/s². None: by maximum likelihood."""
    capon_cells: float = pydantic.Field(default=CAPON_CELLS, ge=0, le=64)
    """Capon's snapshots are the range samples within this many resolution cells of the range estimate."""
    capon_loading: float = pydantic.Field(default=CAPON_LOADING, gt=0)
    """Diagonal loading, as a share of the mean channel power."""


def fit_kalman(problem: Problem, settings: KalmanSettings) -> Result:
    echoes = problem.echoes
    measured = measure_positions(echoes, settings.capon_cells, settings.capon_loading)
    if np.isfinite(measured).any((1, 2)).sum() < 2:
        raise InputError("`kalman` needs bearings in two pulses, so a radar with two or more `element_position`s.")
    measurement_sd, acceleration_sd = _noise_levels(measured, problem, settings)
    arguments = (_sites(measured, measurement_sd), echoes.time, np.full(4, acceleration_sd**-2), problem.prior)
    white = problem.random.standard_normal((settings.draws, len(measured), 4))
    mean, covariance, state = jax.device_get(smooth_and_draw(*arguments, white))
    return Result(
        mean=mean,
        covariance=covariance,
        draws={"state": state[None], "precision": np.full((1, settings.draws, 4), acceleration_sd**-2)},
        diagnostics={"measurement_sd": measurement_sd, "acceleration_sd": acceleration_sd},
    )


@program
def _sites(measured: jax.Array, measurement_sd: jax.Array) -> Sites:
    """Stacking H as in (27) with one R for all is the same as adding the radars' information."""
    weight = ~jnp.isnan(measured[..., :1, None]) * jnp.eye(2) / measurement_sd**2
    return Sites.centred_on(jnp.nan_to_num(measured), weight).combined(1)


@program
@jax.value_and_grad
def _deviance(log_sds: jax.Array, measured: jax.Array, time: jax.Array, prior: Prior) -> jax.Array:
    """Minus the log marginal likelihood of the measurements."""
    measurement_sd, acceleration_sd = jnp.exp(log_sds)
    squares = jnp.nansum(measured**2) / (2 * measurement_sd**2)
    evidence = condition(_sites(measured, measurement_sd), time, jnp.full(4, acceleration_sd**-2), prior).log_evidence
    return squares - evidence + jnp.sum(~jnp.isnan(measured)) * log_sds[0]


def _noise_levels(measured: np.ndarray, problem: Problem, settings: KalmanSettings) -> tuple[float, float]:
    given = (settings.measurement_sd, settings.acceleration_sd)
    if given[0] is not None and given[1] is not None:
        return given[0], given[1]
    time, cell = problem.echoes.time, float(problem.echoes.sensors.resolution.min())
    natural = np.log([cell, cell / np.median(np.diff(time)) ** 2])
    # Wide limits, which only bind where a few pulses leave a level undetermined.
    bounds = [
        (centre - below, centre + 7) if sd is None else (np.log(sd), np.log(sd))
        for centre, below, sd in zip(natural, (7, 14), given, strict=True)
    ]
    starts = (np.clip(natural - offset, *np.transpose(bounds)) for offset in ([0, 6], [2, 3]))
    data = jax.device_put((measured, time, problem.prior))
    fits = (
        minimize(
            lambda point: tuple(map(np.asarray, _deviance(point, *data))),
            start,
            jac=True,
            bounds=bounds,
            method="L-BFGS-B",
        )
        for start in starts
    )
    best = np.exp(min(fits, key=lambda fitted: fitted.fun).x)
    return float(best[0]), float(best[1])
