"""One pass of a particle filter that weighs constant-velocity hypotheses by the echo power of all radars.

At every pulse some particles are born anew at strong cells, so it starts without a hint and recovers from a fade.
It is NumPy: at this size that is faster than compiled code, and has no compilation.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mrblat.models.signals.beams import beam_map
from mrblat.models.signals.geometry import range_and_sine, to_global, to_local

_PARTICLES, _BIRTHS = 2048, 256
_KEPT = _PARTICLES - _BIRTHS
_LOG_BIRTH_RATE = -9.0
_NO_WEIGHT = -1e3
# Log-uniform priors in range cells and pulses, so that they suit a drone at 300 m and a hand at 1 m alike.
SPEEDS, _AGILITIES = (0.03, 0.5), (2e-3, 0.1)
_AGILITY_CHANGE_RATE = 0.05
# A weight is exp(β|c|²), as for a fluctuating echo. β is lowered for strong echoes, to keep the cloud wide.
_LARGEST_BETA, _LARGEST_EXPONENT = 0.55, 12.0
_RESAMPLING_EXPONENT = 0.7  # below 1, weak hypotheses survive long enough to prove themselves
_COST_OF_THE_OTHER_SIDE = 0.1  # per radar and pulse; it decides the mirror image that a line array cannot
_COST_OF_BIRTH_THERE = 8.0  # a target that outruns the particles is born at every pulse, and must not swap sides
_MAP_CELLS_AT_A_TIME = 2**17

Particles = Float[np.ndarray, "5 particle"]
"""x, y, vx, vy, and the agility: the acceleration sd in m/s²."""


class Scene(NamedTuple):
    echoes: Any
    steering: np.ndarray
    """(radar, channel, beam)."""
    hidden: Float[np.ndarray, "pulse 2"]
    """Where the echo is blanked, or NaN."""
    cell: float
    """The unit of the priors on motion: a range cell times the pace."""
    interval: float
    """The typical time step."""
    side: Float[np.ndarray, " radar"]
    """+1 where the target is expected in front of the array, and −1 where the start is behind it."""
    keeps_start: bool = False
    """Whether to follow the echo at the start alone, with no births, however strong another is."""


class Ancestry(NamedTuple):
    """Of the best particle at the end."""

    positions: Float[np.ndarray, "pulse 2"]
    scores: Float[np.ndarray, " pulse"]
    last_birth: int


def follow(scene: Scene, pulses: np.ndarray, start: np.ndarray | None, random: np.random.Generator) -> Ancestry:
    """Through recorded `pulses`, in either direction. `start` is a hint for the first of them."""
    time, sensors = scene.echoes.time[pulses], scene.echoes.sensors
    position = sensors.resolution.min() / 2 * random.standard_normal((2, _PARTICLES))
    particles = np.vstack(
        [position if start is None else position + start[:, None], _new_motion(scene, random, _PARTICLES)]
    )
    log_weight, history = np.full(_PARTICLES, _NO_WEIGHT if start is None else 0.0), []
    for interval, (maps, present, born, born_weight) in zip(
        np.diff(time, prepend=time[0]), _maps_and_births(scene, pulses, random), strict=True
    ):
        best = log_weight.argmax()
        parent, inherited = _resampled(log_weight, random)
        particles = np.hstack([_moved(particles.take(parent, axis=1), interval, scene, random), born])
        score = _score(particles[:2], maps, present, scene)
        log_weight = np.concatenate([inherited, born_weight]) + score
        log_weight -= (top := log_weight.max()) + np.log(np.exp(log_weight - top).sum())
        history.append((particles[:2].astype(np.float32), score, parent.astype(np.int16), best))

    positions, scores, last_birth = np.empty((len(pulses), 2)), np.empty(len(pulses)), 0
    particle = log_weight.argmax()
    for index, (position, score, parent, best) in reversed(list(enumerate(history))):
        positions[index], scores[index] = position[:, particle], score[particle]
        if particle >= _KEPT:
            last_birth = max(last_birth, index)
        particle = best if particle >= _KEPT else parent[particle]
    return Ancestry(positions, scores, last_birth)


def _log_uniform(random: np.random.Generator, limits: tuple[float, float], *shape: int) -> np.ndarray:
    return limits[0] * np.exp(np.float32(np.log(limits[1] / limits[0])) * random.random(shape, np.float32))


def _new_agility(scene: Scene, random: np.random.Generator, *shape: int) -> np.ndarray:
    return _log_uniform(random, _AGILITIES, *shape) * scene.cell / scene.interval**2


def _new_motion(scene: Scene, random: np.random.Generator, *shape: int) -> np.ndarray:
    """Velocities and agilities from their priors."""
    speed = _log_uniform(random, SPEEDS, *shape) * scene.cell / scene.interval
    heading = 2 * np.pi * random.random(shape, np.float32)
    return np.stack([speed * np.cos(heading), speed * np.sin(heading), _new_agility(scene, random, *shape)])


def _resampled(log_weight: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Systematic draws of the parents, and the log weights that their children inherit."""
    best = log_weight.max()
    cumulative = np.cumsum(np.exp(_RESAMPLING_EXPONENT * (log_weight - best)))
    passed = np.ceil(cumulative * (_KEPT / cumulative[-1]) - random.random()).astype(int)
    # Draw j takes the first entry whose cumulative count exceeds j.
    parent = np.minimum(np.cumsum(np.bincount(passed, minlength=_KEPT)[:_KEPT]), _PARTICLES - 1)
    return parent, best + np.log(cumulative[-1] / _KEPT) + (1 - _RESAMPLING_EXPONENT) * (log_weight[parent] - best)


def _moved(particles: Particles, interval: float, scene: Scene, random: np.random.Generator) -> Particles:
    """By (3) and (4), in place."""
    changes = np.flatnonzero(random.random(_KEPT, np.float32) < _AGILITY_CHANGE_RATE)
    particles[4, changes] = _new_agility(scene, random, len(changes))
    kick = particles[4] * interval * random.standard_normal((2, _KEPT))
    particles[:2] += interval * (particles[2:4] + kick / 2)
    particles[2:4] += kick
    return particles


def _score(position: np.ndarray, maps: np.ndarray, present: np.ndarray, scene: Scene) -> np.ndarray:
    """The sum over radars of the maps' bilinear interpolation at each position (2, particle)."""
    sensors, (radars, rows, beams) = scene.echoes.sensors, maps.shape
    places, facing, spacing = (part[:, None].astype(np.float32) for part in (*sensors[:2], sensors.spacing))
    right, ahead = to_local(position.astype(np.float32).T, places, facing)
    distance = np.sqrt(right * right + ahead * ahead + 1e-24)
    row = np.fmin(distance / spacing, rows - 2)
    beam = np.fmin(np.fmax((right / distance + 1) * (beams / 2) - 0.5, 0), beams - 1)
    first_row, first_beam = np.floor(row), np.minimum(np.floor(beam), beams - 2)
    corner = (first_row.astype(int) + rows * np.arange(radars)[:, None]) * beams + first_beam.astype(int)
    corners = [maps.ravel()[step:].take(corner, mode="clip") for step in (0, 1, beams, beams + 1)]
    across = beam - first_beam
    near, far = (low + across * (high - low) for low, high in (corners[:2], corners[2:]))
    is_across = ahead * (scene.side * present).astype(np.float32)[:, None] < 0
    return np.sum(near + (row - first_row) * (far - near) - np.float32(_COST_OF_THE_OTHER_SIDE) * is_across, axis=0)


def _maps_and_births(scene: Scene, pulses: np.ndarray, random: np.random.Generator) -> Iterator[tuple[Any, ...]]:
    """Neither depends on the cloud, so they are made for several pulses at a time."""
    echoes = scene.echoes
    step = max(1, _MAP_CELLS_AT_A_TIME // (np.prod(echoes.profiles.shape[1:3]) * scene.steering.shape[-1]))
    for first in range(0, len(pulses), step):
        chunk = pulses[first : first + step]
        maps, present = _exponent_maps(scene, chunk), echoes.channel_share[chunk].sum(-1) > 0
        born, log_weight = _births(np.zeros_like(maps) if scene.keeps_start else maps, present, scene, random)
        log_weight += scene.keeps_start * _NO_WEIGHT
        # Two rows of zeros stand for every range past the maps.
        yield from zip(np.pad(maps, ((0, 0), (0, 0), (0, 2), (0, 0))), present, born, log_weight, strict=True)


def _exponent_maps(scene: Scene, pulses: np.ndarray) -> Float[np.ndarray, "pulse radar range beam"]:
    """β|c|², with the main lobe around a hidden echo at the level of noise."""
    sensors = scene.echoes.sensors
    power = beam_map(scene.echoes.profiles[pulses], scene.steering)
    if np.isfinite(hidden := scene.hidden[pulses]).any():
        distance, sine = (part[..., None] for part in range_and_sine(hidden[:, None], sensors.position, sensors.facing))
        rows, beams = map(np.arange, power.shape[2:])
        in_range = abs(rows * sensors.spacing[:, None] - distance) < sensors.resolution[:, None]
        in_beam = abs((2 * beams + 1) / len(beams) - 1 - sine) * np.ptp(sensors.elements, axis=1)[:, None] < 1
        power[in_range[..., None] & in_beam[..., None, :]] = 1
    if scene.keeps_start:  # scaled by the map's peak, a weaker echo would hardly count
        return _LARGEST_EXPONENT / 2 * np.log1p(power * (2 * _LARGEST_BETA / _LARGEST_EXPONENT))
    power *= _LARGEST_EXPONENT / np.maximum(power.max((2, 3), keepdims=True), _LARGEST_EXPONENT / _LARGEST_BETA)
    return power


def _births(maps: np.ndarray, present: np.ndarray, scene: Scene, random: np.random.Generator) -> tuple[Any, Any]:
    """For each pulse, particles drawn from the radars' maps, and the log weights that make their positions uniform."""
    sensors, (pulses, _, rows, beams) = scene.echoes.sensors, maps.shape
    proposal = np.exp(maps)
    proposal[~present] = 0
    cumulative = np.cumsum(proposal.reshape(pulses, -1), axis=1, dtype=float)
    marks = (np.arange(_BIRTHS) + random.random((pulses, 1))) / _BIRTHS * cumulative[:, -1:]
    cells = np.array([np.searchsorted(sums[:-1], mark, "right") for sums, mark in zip(cumulative, marks, strict=True)])
    radar, row, beam = np.unravel_index(cells, maps.shape[1:])
    along, across, side = random.random((3, pulses, _BIRTHS))
    distance, sine = np.abs(row + along - 0.5) * sensors.spacing[radar], 2 * (beam + across) / beams - 1
    cosine = np.where(side < 0.75, 1, -1) * scene.side[radar] * np.sqrt(np.maximum(1 - sine**2, 0))
    position = to_global(distance * sine, distance * cosine, sensors.position[radar], sensors.facing[radar])

    mean_proposal = cumulative[:, -1] / (present.sum(1) * rows * beams)
    log_weight = np.log(mean_proposal / _BIRTHS)[:, None] - np.take_along_axis(maps.reshape(pulses, -1), cells, 1)
    ahead = to_local(position[:, None], sensors.position[:, None], sensors.facing[:, None])[1]
    share_across = np.mean(ahead * scene.side[:, None] < 0, axis=1, where=present[..., None])
    born = np.concatenate([position.mT, _new_motion(scene, random, pulses, _BIRTHS).swapaxes(0, 1)], axis=1)
    return born, _LOG_BIRTH_RATE + log_weight - _COST_OF_BIRTH_THERE * share_across
