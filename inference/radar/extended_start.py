"""The start of a fit for an extended target, which the paper's search and fit would lose.

Each radar follows the echo on its own. Robust least squares then shares what they disagree on between the track and
the model's globals, so that the fit begins with every radar on its echo.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.ndimage import gaussian_filter1d

from mrblat.inference.conditionals.process_precision import first_log_precision, precision_mode
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.core.density.centres import prior_centre
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.fitter.start import FIRST_WIDTH, Guess
from mrblat.inference.radar.start import probe_size
from mrblat.inference.search.extended.path import bearing_scale, rough_path
from mrblat.inference.search.extended.ranges import EchoTracks, follow_echoes
from mrblat.models.support.programs.program import program
from mrblat.models.terms.extended_echo import body_sd
from mrblat.models.terms.extended_target import Body
from mrblat.models.terms.prior import Prior

if TYPE_CHECKING:
    from mrblat.inference.radar.problem import Problem

_STEPS = 12
_FIRST_WIDTH = 0.5  # of the least squares' sds: the fit widens a guide more safely than it narrows one
_SMOOTHING_PULSES = 2.0


def is_extended(problem: "Problem") -> bool:
    return isinstance(problem.density.prepared, Body)


def search_diagnostics(problem: "Problem") -> dict[str, Any]:
    """As the paper's search gives them. Radars and arrays on one line cannot tell a track from its reflection."""
    sensors, used = problem.echoes.sensors, problem.echoes.present.any(0)
    is_array = problem.echoes.slope_covariance[..., 1, 1].max(0) > 1e-9
    axes = sensors.facing[used & is_array][:, ::-1] * [1, -1]
    spread = np.linalg.svd(np.r_[sensors.position[used] - sensors.position[used][0], axes], compute_uv=False)
    return {"rivals_searched": False, "mirror_image": bool(spread[-1] < 0.01 * sensors.resolution.min())}


def extended_guess(problem: "Problem") -> Guess:
    density, echoes = problem.density, problem.echoes
    seen = follow_echoes(echoes, density.prepared)
    known = seen.latents | {"precision": np.ones(4), "state": np.zeros(density.state_shape)}
    vector, reach = map(np.array, prior_centre(density, known))
    height = density.spec.function.keys.height_m  # type: ignore[attr-defined]
    distance = np.sqrt(np.maximum(seen.measured_range**2 - height**2, echoes.sensors.resolution**2))
    sine = np.clip(seen.sine * seen.measured_range / distance, -1, 1)
    hint = problem.given_start
    if hint is None and problem.prior.initial_mean is not None:
        hint = problem.prior.initial_mean[:2] if problem.prior.initial_sd[:2].max() < distance[0].min() else None
    path = rough_path(echoes, distance, sine, float(density.prepared.extent), hint)

    sites, vector, curvature, weight = _reconciled(problem, seen, path, vector, reach)
    log_precision = precision_mode(sites, echoes.time, problem.prior, first_log_precision(echoes, problem.prior))
    vector[density.spec.places["precision"]] = log_precision
    state = np.asarray(_smoothed(sites, echoes.time, np.exp(log_precision), problem.prior))
    state = np.pad(state, ((0, 0), (0, density.state_shape[1] - state.shape[1])))
    expected, by_globals, by_state = jax.device_get(_linearised(density, vector, state))
    weighted, residual = by_state.mT * weight[:, None], np.hstack([seen.measured_range, seen.sine]) - expected
    information, border = weighted @ by_state, weighted @ by_globals
    moves_track = np.abs(border).sum((0, 1)) > 0
    moves_track[density.spec.places.get("height", slice(0))] = False  # the track follows its square
    moving = np.flatnonzero(moves_track)
    root = np.diag(FIRST_WIDTH * reach)
    root[np.ix_(moving, moving)] = _FIRST_WIDTH * np.linalg.cholesky(np.linalg.inv(curvature[np.ix_(moving, moving)]))
    shift = np.concatenate([information @ state[..., None] + weighted @ residual[..., None], -border * moves_track], -1)
    return Guess(vector, reach, state, probe_size(problem), information, shift, root)


def _reconciled(
    problem: "Problem", seen: EchoTracks, path: Any, centre: np.ndarray, reach: np.ndarray
) -> tuple[Sites, np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Newton steps with Cauchy weights. Each position is eliminated, which leaves a system in the globals."""
    echoes, body = problem.echoes, jax.device_get(problem.density.prepared)
    measured = np.hstack([seen.measured_range, seen.sine])
    range_sd = np.broadcast_to(body_sd(body.extent, body.cells.width), seen.sine.shape)
    scale = np.hstack([range_sd, bearing_scale(echoes, seen.measured_range, body.extent / 4)])
    vector, anchor = centre.copy(), np.eye(2) / body.extent**2  # holds a position that its own pulse leaves open
    for _ in range(_STEPS):
        smooth = gaussian_filter1d(path, _SMOOTHING_PULSES, axis=0, mode="nearest")
        state = np.hstack([path, np.gradient(smooth, axis=0) / np.gradient(echoes.time)[:, None]])
        state = np.pad(state, ((0, 0), (0, problem.density.state_shape[1] - 4)))
        expected, by_globals, by_state = jax.device_get(_linearised(problem.density, vector, state))
        residual, by_position = measured - expected, by_state[..., :2]
        weight = np.tile(echoes.present, 2) / (scale**2 + residual**2)
        weighted = by_position.mT * weight[:, None]
        information = weighted @ by_position
        covariance, border = np.linalg.inv(information + anchor), weighted @ by_globals
        pull = weighted @ residual[..., None] + anchor @ (smooth - path)[..., None]

        rows, ties = by_globals.reshape(-1, len(vector)), border.reshape(-1, len(vector))
        curvature = rows.T * weight.ravel() @ rows - ties.T @ (covariance @ border).reshape(ties.shape)
        gradient = rows.T @ (weight * residual).ravel() - ties.T @ (covariance @ pull).ravel()
        curvature += np.diag(reach**-2)
        step = np.linalg.solve(curvature, gradient - (vector - centre) / reach**2)
        step /= max(1, np.abs(step / reach).max())
        vector, path = vector + step, path + (covariance @ (pull - border @ step[:, None]))[..., 0]
    return Sites.centred_on(path, information), vector, curvature, weight


@program
def _linearised(density: JointDensity, vector: Any, state: Any) -> tuple[Array, ...]:
    """Each radar's range and sinθ, with their slopes in the globals and in the pulse's own state."""

    def sighted(vector: Array, move: Array) -> Array:
        sighting = density.trace(vector, {"state": state + move})["echo"]["fn"].sighting
        return jnp.hstack([sighting.measured_range, sighting.sine])

    still = jnp.zeros(state.shape[1])
    return sighted(vector, still), *jax.jacfwd(sighted, (0, 1))(vector, still)


@program
def _smoothed(sites: Sites, time: Any, precision: Any, prior: Prior) -> Float[Array, "pulse 4"]:
    return condition(sites, time, precision, prior).mean()
