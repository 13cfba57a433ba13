"""Where each radar on its own sees an extended target: Viterbi paths over range, in turn with the echo's shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize

from mrblat.models.signals.beams import steering_grid
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.programs.program import program
from mrblat.models.terms.extended_echo import EchoShape, cell_log_ratio, delay_profile, spreading, total_power
from mrblat.models.terms.extended_target import Body, shape_priors

_ROUNDS, _SHAPE_STEPS = 2, 60
_QUIET_SHARE = 0.2  # of the cells, taken to hold noise alone for a first guess of its level
_BEAMS_PER_BEAMWIDTH, _BEARING_PULSES = 16, 5
_STEP_TAIL = 3.0  # a step of s cells costs this times log(1 + s²): a Student-t, since the speed is not known


class EchoTracks(NamedTuple):
    measured_range: Float[np.ndarray, "pulse radar"]
    sine: Float[np.ndarray, "pulse radar"]
    latents: dict[str, np.ndarray]
    """The echo's shape and `strength`."""


class _Powers(NamedTuple):
    beam: Any
    total: Any
    channels: Any
    share: Any


def best_path(scores: np.ndarray, step_scores: Any) -> np.ndarray:
    """The Viterbi path through `scores` (pulse, node). `step_scores(n)` is (node at n, node at n − 1)."""
    best, sources = scores[0], []
    for pulse in range(1, len(scores)):
        arrivals = best + step_scores(pulse)
        sources.append(arrivals.argmax(1))
        best = arrivals.max(1) + scores[pulse]
    path = [best.argmax()]
    for source in sources[::-1]:
        path.append(source[path[-1]])
    return np.array(path[::-1])


def step_score(cells: np.ndarray) -> np.ndarray:
    return -_STEP_TAIL * np.log1p(cells**2)


def follow_echoes(echoes: Echoes, body: Body) -> EchoTracks:
    cells: Any = jax.device_get(body.cells)
    share, total = np.asarray(echoes.channel_share), total_power(cells.values, np.asarray(echoes.channel_share))
    sine, beam = _bearings(echoes, cells.values, np.ones_like(total))
    powers = _Powers(beam, total, (share > 0).sum(-1), share.sum(-1))
    priors = jax.device_get(shape_priors(echoes, body.extent))
    logs = {name: np.log(median) for name, (median, _) in priors.items()} | _first_levels(powers, cells)

    last = np.sum(cells.in_gate, 1) - 1
    grid = cells.distance[:, 0] + np.linspace(0, 1, 2 * int(last.max()) + 1)[:, None] * last * cells.width
    steps = step_score((grid[:, None] - grid) / cells.width)
    for _ in range(_ROUNDS):
        table = np.asarray(_table(logs, grid, powers, body))
        paths = [best_path(table[..., k].T, lambda _, k=k: steps[..., k]) for k in range(grid.shape[1])]
        found = np.take_along_axis(grid, np.stack(paths, 1), 0)
        sine, beam = _bearings(echoes, cells.values, np.abs(cells.distance - found[..., None]) < body.extent)
        powers = powers._replace(beam=beam)
        logs = _best_shape(logs, priors, found, powers, body)
    return EchoTracks(found, sine, {name: np.exp(value) for name, value in logs.items()})


def _bearings(echoes: Echoes, values: np.ndarray, counted: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sinθ at which the `counted` cells are strongest over a few pulses, and each cell's power there."""
    values, sines = values[:, :, 0] + 1j * values[:, :, 1], []
    for radar, elements in enumerate(np.asarray(echoes.sensors.elements)):
        grid, steering = steering_grid(elements, _BEAMS_PER_BEAMWIDTH)
        outputs = values[:, radar] * np.asarray(counted[:, radar])[:, None]
        power = np.sum(steering.conj() * (outputs @ outputs.conj().mT @ steering), 1).real
        sines.append(grid[uniform_filter1d(power, _BEARING_PULSES, 0).argmax(1)])
    sine = np.stack(sines, 1)
    steering = np.exp(-2j * np.pi * np.asarray(echoes.sensors.elements) * sine[..., None])
    return sine, np.abs(np.sum(values * steering[..., None], 2)) ** 2


def _first_levels(powers: _Powers, cells: Any) -> dict[str, np.ndarray]:
    noise, strength = np.ones((2, len(cells.width)))
    for radar in np.flatnonzero(powers.channels.any(0)):
        gate = cells.in_gate[radar] > 0
        gated = powers.beam[powers.channels[:, radar] > 0, radar][:, gate]
        noise[radar] = np.quantile(gated, _QUIET_SHARE) / -np.log1p(-_QUIET_SHARE)
        excess = np.maximum(gated.sum(1) - gate.sum() * noise[radar], gated.max(1))
        strength[radar] = np.median(np.sqrt(excess) * cells.distance[radar, gated.argmax(1)] ** 2)
    return {"noise_level": np.log(noise), "strength": np.log(strength)}


def _log_ratio(logs: dict[str, Any], ranges: Array, powers: _Powers, body: Body) -> Array:
    shape = EchoShape(**{name: jnp.exp(value) for name, value in logs.items() if name != "strength"})
    snr = jnp.exp(2 * logs["strength"]) * spreading(ranges, body.extent) * powers.share
    echo = snr[..., None] * delay_profile(ranges, body.extent, shape, body.cells)
    return cell_log_ratio(powers.beam, powers.total, powers.channels, echo, shape, body.cells)


@program
def _table(logs: dict[str, Any], grid: Any, powers: _Powers, body: Body) -> Float[Array, "range pulse radar"]:
    return jax.lax.map(lambda ranges: _log_ratio(logs, ranges, powers, body), grid)


@program
@jax.value_and_grad
def _loss(logs: dict[str, Any], priors: Any, ranges: Any, powers: _Powers, body: Body) -> Array:
    penalty = sum(jnp.sum(((logs[name] - jnp.log(median)) / sd) ** 2) / 2 for name, (median, sd) in priors.items())
    return (penalty - jnp.sum(_log_ratio(logs, ranges, powers, body) - powers.total.sum(-1))) / len(ranges)


def _best_shape(logs: dict[str, Any], priors: Any, ranges: np.ndarray, powers: _Powers, body: Body) -> dict:
    unravel: Any
    first, unravel = ravel_pytree(logs)

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(_loss(unravel(vector), priors, ranges, powers, body))
        return value, np.concatenate([np.ravel(part) for part in jax.tree.leaves(gradient)])

    bounds = np.asarray(first)[:, None] + [-10, 10]
    found = minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": _SHAPE_STEPS})
    return jax.device_get(unravel(found.x))
