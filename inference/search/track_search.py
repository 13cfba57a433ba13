"""Track before detect: a rough path through the whole recording, for the methods that refine one.

A particle filter weighs constant-velocity hypotheses by the echo power of all radars. At every pulse some
particles are born anew at strong cells, so the filter starts without a hint and recovers from a fade. It
takes some pulses to lock on, so a second pass runs backwards over all that came before its last lock.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from mrblat.inference.search.detections import beam_map, steering_grid
from mrblat.models.kinematics import advance, noise_gain
from mrblat.models.signals.echoes import Echoes, Sensors
from mrblat.models.signals.geometry import range_and_sine, to_global, to_local
from mrblat.models.support.programs.program import program

_PARTICLES, _BIRTHS = 2048, 256
_LOG_BIRTH_RATE = -9.0
_NO_WEIGHT = -1e3
_PULSES_TO_LOCK_ON = 30
_JUMP_COST = 16.0  # of a birth to a path: its rate, and one cell out of about a thousand
# Log-uniform priors in range cells and pulses, so that they suit a drone at 300 m and a hand at 1 m alike.
SPEEDS, _AGILITIES = (0.03, 0.5), (2e-3, 0.1)
_AGILITY_CHANGE_RATE = 0.05
# A weight is exp(β|c|²), as for a fluctuating echo. β is lowered for strong echoes, to keep the cloud wide.
_LARGEST_BETA, _LARGEST_EXPONENT = 0.55, 12.0
_RESAMPLING_EXPONENT = 0.7  # below 1, weak hypotheses survive long enough to prove themselves
_COST_OF_THE_OTHER_SIDE = 0.1  # per radar and pulse; it decides the mirror image that a line array cannot
_COST_OF_BIRTH_THERE = 8.0  # a target that outruns the particles is born at every pulse, and must not swap sides


class _Cloud(NamedTuple):
    state: Float[Array, "particle 4"]
    agility: Float[Array, " particle"]
    """The acceleration sd in m/s²."""
    log_weight: Float[Array, " particle"]


class _History(NamedTuple):
    position: Float[Array, "particle 2"]
    score: Float[Array, " particle"]
    parent: Array


class _Scene(NamedTuple):
    sensors: Sensors
    steering: Array
    """(radar, channel, beam)."""
    cell: Array
    """The unit of the priors on motion: a range cell times the pace."""
    interval: Array
    """The typical time step."""
    side: Float[Array, " radar"]
    """+1 where the target is expected in front of the array, and −1 where the start is behind it."""


def search_track(
    echoes: Echoes,
    start: np.ndarray | None,
    seed: int | list[int],
    hidden: np.ndarray | None = None,
    pace: float = 1.0,
) -> Float[np.ndarray, "pulse 2"]:
    """Positions at the recorded pulses, and NaN at the others. `start` is a hint for the first of them.

    The echo along the path `hidden` is blanked, so that the next best track shows. `pace` multiplies the
    speeds and agilities that are tried.
    """
    hidden = np.full((len(echoes.time), 2), np.nan) if hidden is None else hidden
    recorded = np.flatnonzero(echoes.present.any(1))
    time, sensors = echoes.time[recorded], echoes.sensors
    sines = steering_grid(max(sensors.elements, key=np.ptp))[0]
    steering = jnp.asarray(np.exp(2j * np.pi * sensors.elements[..., None] * sines))
    ahead = np.ones(len(steering)) if start is None else to_local(start, sensors.position, sensors.facing)[1]
    side = jnp.asarray(np.where(ahead < 0, -1.0, 1.0))
    scene = jax.device_put(_Scene(sensors, steering, pace * sensors.resolution.min(), np.median(np.diff(time)), side))
    random = np.random.default_rng(seed)

    def follow(order: np.ndarray, position: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, int]:
        hint = (np.zeros(2), _NO_WEIGHT) if position is None else (position, 0.0)
        cloud, history = _first_cloud(random.integers(2**32), *hint, scene), []
        for pulse, interval in zip(recorded[order], np.diff(time[order], prepend=time[order[0]]), strict=True):
            data = (echoes.profiles[pulse], echoes.channel_share[pulse], hidden[pulse])
            cloud, record = _filter_step(cloud, random.integers(2**32), interval, *data, scene)
            history.append(record)
        return _ancestral_path(history, int(np.argmax(np.asarray(cloud.log_weight))))

    path, scores, last_birth = follow(np.arange(len(time)), start)
    if last_birth > 0:
        turn = min(last_birth + _PULSES_TO_LOCK_ON, len(time) - 1)
        back_path, back_scores, _ = follow(np.arange(turn, -1, -1), path[turn])
        positions = np.stack([path[: turn + 1], back_path[::-1]])
        path[: turn + 1] = _splice(positions, np.stack([scores[: turn + 1], back_scores[::-1]]), float(scene.cell))

    track = np.full((len(echoes.time), 2), np.nan)
    track[recorded] = path
    return track


def _log_uniform(uniform: Array, limits: tuple[float, float]) -> Array:
    return limits[0] * (limits[1] / limits[0]) ** uniform


def _new_motion(key: Array, count: int, scene: _Scene) -> tuple[Array, Array]:
    """Velocities and agilities from their priors."""
    speed, heading, agility = jax.random.uniform(key, (3, count), jnp.float32)
    direction = jnp.stack([jnp.cos(2 * jnp.pi * heading), jnp.sin(2 * jnp.pi * heading)], axis=-1)
    velocity = _log_uniform(speed, SPEEDS)[:, None] * direction * scene.cell / scene.interval
    return velocity, _log_uniform(agility, _AGILITIES) * scene.cell / scene.interval**2


@program
def _first_cloud(seed: Array, position: Array, log_weight: Array, scene: _Scene) -> _Cloud:
    motion_key, position_key = jax.random.split(jax.random.key(seed))
    velocity, agility = _new_motion(motion_key, _PARTICLES, scene)
    position = position + scene.sensors.resolution.min() / 2 * jax.random.normal(position_key, velocity.shape)
    return _Cloud(jnp.hstack([position, velocity]), agility, jnp.full(_PARTICLES, log_weight, float))


def _exponent_map(profile: Array, steering: Array, sensor: Sensors, hidden: Array) -> Float[Array, "range beam"]:
    """β|c|² of one radar, with the main lobe around `hidden` at the level of noise."""
    power = beam_map(profile, steering)
    distance, sine = range_and_sine(hidden, sensor.position, sensor.facing)
    in_range = abs(jnp.arange(len(power)) * sensor.spacing - distance) < sensor.resolution
    in_beam = abs((2 * jnp.arange(power.shape[1]) + 1) / power.shape[1] - 1 - sine) * jnp.ptp(sensor.elements) < 1
    power = jnp.where(in_range[:, None] & in_beam, 1, power)
    return power * jnp.minimum(_LARGEST_BETA, _LARGEST_EXPONENT / power.max())


def _systematic_draws(key: Array, weights: Array, count: int) -> Array:
    cumulative = jnp.cumsum(weights)
    passed = jnp.ceil(cumulative / cumulative[-1] * count - jax.random.uniform(key, dtype=weights.dtype))
    # Draw j takes the first entry whose cumulative count exceeds j.
    return jnp.minimum(jnp.cumsum(jnp.zeros(count + 1, int).at[passed.astype(int)].add(1))[:count], len(weights) - 1)


def _births(key: Array, maps: Array, present: Array, scene: _Scene) -> tuple[Array, Array]:
    """Positions drawn from the radars' maps, and the log weights that make them uniform."""
    cell_key, jitter_key = jax.random.split(key)
    proposal = jnp.exp(maps) * present[:, None, None]
    radar, row, beam = jnp.unravel_index(_systematic_draws(cell_key, proposal.ravel(), _BIRTHS), maps.shape)
    along, across, side = jax.random.uniform(jitter_key, (3, _BIRTHS), jnp.float32)
    distance = jnp.abs(row + along - 0.5) * scene.sensors.spacing[radar]
    sine = 2 * (beam + across) / maps.shape[2] - 1
    cosine = jnp.where(side < 0.75, 1, -1) * scene.side[radar] * jnp.sqrt(jnp.maximum(1 - sine**2, 0))
    position = to_global(distance * sine, distance * cosine, scene.sensors.position[radar], scene.sensors.facing[radar])
    mean_proposal = proposal.sum() / (present.sum() * maps[0].size)
    return position, jnp.log(mean_proposal / _BIRTHS) - maps[radar, row, beam]


@program
def _filter_step(
    cloud: _Cloud, seed: Array, interval: Array, profiles: Array, channel_share: Array, hidden: Array, scene: _Scene
) -> tuple[_Cloud, _History]:
    resample_key, kick_key, change_key, motion_key, birth_key = jax.random.split(jax.random.key(seed), 5)
    sensors, present, kept = scene.sensors, channel_share.sum(-1) > 0, _PARTICLES - _BIRTHS
    maps = jax.vmap(_exponent_map, (0, 0, 0, None))(profiles, scene.steering, sensors, hidden)

    best = cloud.log_weight.max()
    sampling_weight = jnp.exp(_RESAMPLING_EXPONENT * (cloud.log_weight - best))
    parent = _systematic_draws(resample_key, sampling_weight, kept)
    inherited = (
        best + (1 - _RESAMPLING_EXPONENT) * (cloud.log_weight[parent] - best) + jnp.log(sampling_weight.sum() / kept)
    )

    new_velocity, new_agility = _new_motion(motion_key, _PARTICLES, scene)
    changes = jax.random.uniform(change_key, (kept,), jnp.float32) < _AGILITY_CHANGE_RATE
    agility = jnp.where(changes, new_agility[:kept], cloud.agility[parent])
    kick = jnp.tile(agility[:, None] * jax.random.normal(kick_key, (kept, 2), jnp.float32), 2)
    moved = advance(cloud.state[parent], interval) + noise_gain(interval) * kick

    born_at, born_weight = _births(birth_key, maps, present, scene)
    state = jnp.vstack([moved, jnp.hstack([born_at, new_velocity[kept:]])])
    distance, sine = range_and_sine(state[:, :2], sensors.position[:, None], sensors.facing[:, None])
    beam = jnp.clip((sine + 1) * maps.shape[2] / 2 - 0.5, 0, maps.shape[2] - 1)
    exponents = jax.vmap(lambda *args: map_coordinates(args[0], args[1:], 1))(
        maps, distance / sensors.spacing[:, None], beam
    )
    is_across = to_local(state[:, :2], sensors.position[:, None], sensors.facing[:, None])[1] * scene.side[:, None] < 0
    score = jnp.sum(exponents - _COST_OF_THE_OTHER_SIDE * (is_across & present[:, None]), axis=0)

    born_weight -= _COST_OF_BIRTH_THERE * jnp.mean(is_across[:, kept:], axis=0, where=present[:, None])
    log_weight = jnp.concatenate([inherited, _LOG_BIRTH_RATE + born_weight]) + score
    parent = jnp.concatenate([parent, jnp.full(_BIRTHS, jnp.argmax(cloud.log_weight))])
    return (
        _Cloud(state, jnp.concatenate([agility, new_agility[kept:]]), log_weight - jax.nn.logsumexp(log_weight)),
        _History(state[:, :2].astype(jnp.float32), score.astype(jnp.float32), parent.astype(jnp.int16)),
    )


def _ancestral_path(history: list[_History], particle: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Positions and scores along one particle's ancestry, and the index of its latest birth."""
    positions, scores, last_birth = np.empty((len(history), 2)), np.empty(len(history)), 0
    for index in reversed(range(len(history))):
        if particle >= _PARTICLES - _BIRTHS:
            last_birth = max(last_birth, index)
        position, score, parent = (np.asarray(part)[particle] for part in history[index])
        positions[index], scores[index], particle = position, score, parent
    return positions, scores, last_birth


def _splice(positions: np.ndarray, scores: np.ndarray, cell: float) -> np.ndarray:
    """The best way through the paths (path, pulse, 2), by dynamic programming. Leaps cost up to a birth."""
    leaps = np.linalg.norm(positions[:, None, 1:] - positions[None, :, :-1], axis=-1) / cell
    costs = np.minimum(_JUMP_COST, 2 * leaps**2) + 1 - np.eye(len(positions))[..., None]
    total, came_from = scores[:, 0], []
    for pulse in range(1, scores.shape[1]):
        options = total - costs[..., pulse - 1]
        came_from.append(options.argmax(1))
        total = options.max(1) + scores[:, pulse]
    chosen = [total.argmax()]
    for step in reversed(came_from):
        chosen.append(step[chosen[-1]])
    return positions[chosen[::-1], np.arange(len(chosen))]
