"""Where the target is at the first recorded pulse, from the data alone.

Candidates lie along the arcs of each radar's strongest peaks. Each is followed for a few pulses, and the
one that collects the most echo power over all radars wins.
"""

import jax
import jax.numpy as jnp
import numpy as np

from mrblat.inference.search.detections import power_map
from mrblat.inference.search.local_search import local_maximum
from mrblat.models.signals.echoes import Echoes, Sensors, pulse_power
from mrblat.models.signals.geometry import to_global, to_local
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior

_PULSES_FOLLOWED = 10
_GAP_STEPS, _GAP_SECONDS = 10, 1.0
_PULSES_SEEDING = 3
_PEAKS_PER_MAP = 6
_POINTS_PER_ARC = 25
_CANDIDATES_FOLLOWED = 384
# A line array cannot tell front from back. Where the data cannot either, the front wins by this much.
_POWER_FOR_BEING_IN_FRONT = 3.0


def find_start(echoes: Echoes, prior: Prior) -> np.ndarray:
    """The position (2) in m."""
    present, pulses = np.asarray(echoes.present), _before_first_gap(echoes)[:_PULSES_FOLLOWED]
    slots = (_PULSES_SEEDING, present.shape[1], _PEAKS_PER_MAP * _POINTS_PER_ARC * 2)
    seeds = [
        _seeds(echoes, pulse, int(radar))
        for pulse in pulses[:_PULSES_SEEDING]
        for radar in np.flatnonzero(present[pulse])
    ]
    # Fixed sizes, so that one compilation serves whatever is missing.
    candidates = np.resize(np.concatenate(seeds), (np.prod(slots), 3, 2))
    profiles = np.zeros((_PULSES_FOLLOWED, *echoes.profiles.shape[1:]))
    profiles[: len(pulses)] = np.asarray(echoes.profiles)[pulses]
    ahead = to_local(candidates[:, None, 0], echoes.sensors.position, echoes.sensors.facing)[1] > 0
    bonus = _POWER_FOR_BEING_IN_FRONT * np.sum(ahead & present[pulses].any(0), axis=1)
    if prior.initial_mean is not None:
        elapsed, cell = echoes.time[pulses[0]] - echoes.time[0], echoes.sensors.resolution.max()
        variance = prior.initial_sd[:2] ** 2 + (elapsed * prior.initial_sd[2:]) ** 2 + cell**2
        offset = candidates[:, 0] - prior.initial_mean[:2] - elapsed * prior.initial_mean[2:]
        bonus -= np.sum(offset**2 / variance, axis=1) / 2
    return np.asarray(_best_candidate(profiles, echoes.sensors, bonus, candidates))


def _before_first_gap(echoes: Echoes) -> np.ndarray:
    """The recorded pulses up to a gap in which the target may have gone anywhere."""
    recorded = np.flatnonzero(np.asarray(echoes.present).any(1))
    steps = np.diff(np.asarray(echoes.time)[recorded])
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) > 2 else 0
    return np.split(recorded, np.flatnonzero(steps > max(_GAP_STEPS * usual, _GAP_SECONDS)) + 1)[0]


def _seeds(echoes: Echoes, pulse: int, radar: int) -> np.ndarray:
    """(candidate, 3, 2): a position, and one step in range and one across it."""
    distances, sines, power = power_map(echoes, pulse, radar)
    cells = _strongest_peaks(power)
    others = [cell for cell in range(min(_PEAKS_PER_MAP, power.size)) if cell not in cells]  # for a tiny map
    row, column = np.unravel_index(np.array([*cells, *others][:_PEAKS_PER_MAP]), power.shape)
    beam_step = sines[1] - sines[0]
    sine = np.clip(sines[column, None] + beam_step * np.linspace(-1.5, 1.5, _POINTS_PER_ARC), -0.999, 0.999)
    sine, side, distance = (
        grid.ravel() for grid in np.broadcast_arrays(sine[..., None], [1, -1], distances[row, None, None])
    )
    cosine = side * np.sqrt(1 - sine**2)
    facing = np.asarray(echoes.sensors.facing[radar])
    outward, across = to_global(sine, cosine, 0, facing), to_global(cosine, -sine, 0, facing)
    step = float(echoes.sensors.resolution[radar]) / 4
    return np.stack(
        [
            np.asarray(echoes.sensors.position[radar]) + distance[:, None] * outward,
            step * outward,
            np.minimum(step, distance * beam_step)[:, None] * across,
        ],
        axis=1,
    )


def _strongest_peaks(power: np.ndarray) -> np.ndarray:
    """The flat indices of the highest cells that none of their eight neighbours exceeds."""
    around = power.copy()
    for view in (around, around.T):
        pairs = np.maximum(view[:-1], view[1:])
        view[:-1] = pairs
        np.maximum(view[1:], pairs, out=view[1:])
    cells = np.flatnonzero(power == around)
    return cells[np.argsort(-power.ravel()[cells], kind="stable")[:_PEAKS_PER_MAP]]


@program
def _best_candidate(profiles: jax.Array, sensors: Sensors, bonus: jax.Array, candidates: jax.Array) -> jax.Array:
    def power(pulse: jax.Array, position: jax.Array) -> jax.Array:
        return jnp.vectorize(lambda point: pulse_power(pulse, sensors, point).sum(), signature="(2)->()")(position)

    early = jax.lax.map(lambda pulse: power(pulse, candidates[:, 0]), profiles[:_PULSES_SEEDING])
    kept = jnp.argsort(-(early.sum(0) + bonus))[:_CANDIDATES_FOLLOWED]
    moves = jnp.array([(out, across) for out in (0, -1, 1) for across in (0, -1, 1)]) @ candidates[kept, 1:]

    def follow(position: jax.Array, pulse: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        powers = power(pulse, position[:, None] + moves)
        position = position + moves[jnp.arange(len(kept)), powers.argmax(1)]
        return position, (position, powers.max(1))

    paths, powers = jax.lax.scan(follow, candidates[kept, 0], profiles)[1]
    winner = jnp.argmax(powers.sum(0) + bonus[kept])

    # One weak pulse could pull the start far along its arc, so the winner's place acts as a prior.
    origin, steps = paths[0, winner], 2 * candidates[kept[winner], 1:]
    offset = local_maximum(lambda w: power(profiles[0], origin + w @ steps) - w @ w, jnp.zeros(2))
    return origin + offset @ steps
