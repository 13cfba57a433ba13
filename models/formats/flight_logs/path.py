"""The path through a log's rows: a cubic spline, but straight across any step where the spline's bend is made up.

A spline carries the slope of a short step far into a long one. So it flies on through a pause, and it magnifies the
noise of close rows. A bend is believed where the rows on either side go on with it, as they do in a smooth turn.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import CubicHermiteSpline, CubicSpline

_UNEVEN = 1.5  # a step over its neighbour
_SLOW = 0.1  # a step's mean speed over its neighbour's
_SHORTEST_STOP = 0.5  # s
_CLOSE, _MOST_CLOSE_STEPS = 0.15, 4  # a step over the longer ones around it; how many such may follow each other
_MOST_MISS, _MOST_MISS_IN_A_PAUSE = 0.65, 0.2  # of a step's bend, at the rows beyond it
_LEAST_HEADWAY = 0.6  # a step's mean speed over that at its ends; a steady half turn has 0.64
_LEEWAY = 1.2  # so that noise in the speed beyond a long step does not slow its ends
_BRAKING = (1e-4, 1.0)  # s, at the least and the most


def states_along(time: np.ndarray, position: np.ndarray, velocity: np.ndarray | None, at: np.ndarray) -> np.ndarray:
    """Positions, then velocities, `at` those times. The path meets every row, and its velocity if it has one."""
    apart = ~_follows_closely(time)
    if velocity is None:
        path, rows = _from_positions(time[apart], position[apart]), position
    else:
        path, rows = _from_states(time[apart], position[apart], velocity[apart]), np.c_[position, velocity]
    states = np.c_[path(at), path(at, 1)]
    # What a close row differs by is noise, which must not turn into velocity.
    for column, noise in enumerate((rows - np.c_[path(time), path(time, 1)][:, : rows.shape[1]]).T):
        states[:, column] += np.interp(at, time, noise)
    return states


def _follows_closely(time: np.ndarray) -> np.ndarray:
    step = np.diff(time)
    if len(step) < 2:
        return np.zeros(len(time), bool)
    longest = sliding_window_view(np.pad(step, _MOST_CLOSE_STEPS, "reflect"), _MOST_CLOSE_STEPS).max(1)
    around = np.minimum(longest[: len(step)], longest[-len(step) :])
    return np.r_[False, step < _CLOSE * np.minimum(around, 2 * _SHORTEST_STOP)]


def _from_positions(time: np.ndarray, position: np.ndarray) -> CubicHermiteSpline:
    velocity = CubicSpline(time, position)(time, 1)
    steps = _unfounded_steps(time, position, velocity)
    for first, end in zip(np.r_[0, steps + 1], np.r_[steps + 1, len(time)], strict=True):
        if end - first > 1:  # each stretch on its own, so that none rings with the next
            velocity[first:end] = CubicSpline(time[first:end], position[first:end])(time[first:end], 1)
    # At its ends a straight step has its own mean velocity, as far as the flight beyond shares that. So the target
    # rests at a pause or a sharp corner. Where two such steps meet, the slower counts.
    chord = _mean_velocity(time, position, steps, steps + 1)
    reach = np.minimum(np.diff(time)[steps] / 4, _SHORTEST_STOP)
    velocity[steps] = velocity[steps + 1] = np.inf
    for row, outer in zip((steps, steps + 1), _rows_beyond(time, steps, reach, 1), strict=True):
        beyond = np.where((outer == row)[:, None], chord, _mean_velocity(time, position, row, outer))
        share = np.clip(_LEEWAY * (beyond * chord).sum(1) / np.maximum(_size(chord) ** 2, 1e-30), 0, 1)
        is_slower = share * _size(chord) < _size(velocity[row])
        velocity[row[is_slower]] = (share[:, None] * chord)[is_slower]
    return CubicHermiteSpline(time, position, velocity)


def _from_states(time: np.ndarray, position: np.ndarray, velocity: np.ndarray) -> CubicHermiteSpline:
    """Where the rows lie too near for their speed, the target brakes after the first and speeds up before the next."""
    steps = _unfounded_steps(time, position, velocity)
    steps = steps[_is_held_up(time, position, velocity, steps)]
    speed = _end_speed(velocity, steps)
    duration, moved = np.diff(time)[steps], np.diff(position, axis=0)[steps]
    braking = np.minimum(np.clip(_size(moved) / speed / 4, *_BRAKING), duration / 3)
    half, early, late = braking[:, None] / 2, velocity[steps], velocity[steps + 1]
    between = (moved - half * (early + late)) / (duration - braking)[:, None]
    knots, order = np.unique(np.r_[time, time[steps] + braking, time[steps + 1] - braking], return_index=True)
    places = np.r_[position, position[steps] + half * (early + between), position[steps + 1] - half * (late + between)]
    return CubicHermiteSpline(knots, places[order], np.r_[velocity, between, between][order])


def _unfounded_steps(time: np.ndarray, position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The long steps and the stops whose cubic, continued past their ends, bends where the rows there do not."""
    duration = np.diff(time)
    speed = _size(np.diff(position, axis=0)) / duration
    durations, speeds = (sliding_window_view(np.pad(series, 1, "edge"), 3) for series in (duration, speed))
    is_stop = (speed < _SLOW * speeds.max(1)) & (duration >= _SHORTEST_STOP)
    is_long = duration > _UNEVEN * durations.min(1)
    steps = np.flatnonzero(is_long | is_stop)
    if len(time) < 5:  # one cubic meets any four rows
        return steps
    cubic = CubicHermiteSpline(time, position, velocity).c[:, steps]
    # A turn need only go on roughly, and is judged from afar, where noise counts less. What may be a pause must match
    # the second row already: the spline's slope is fitted to the first.
    is_held_up = _is_held_up(time, position, velocity, steps)
    reach, bends, misses = np.where(is_held_up, 0, duration[steps] / 4), [], []
    for row, outer in zip((steps, steps + 1), _rows_beyond(time, steps, reach, 2), strict=True):
        continued = np.polynomial.polynomial.polyval((time[outer] - time[steps])[:, None], cubic[::-1], tensor=False)
        straight_on = position[row] + (time[outer] - time[row])[:, None] * velocity[row]
        counts = (abs(outer - row) >= 2)[:, None]
        bends.append(counts * (continued - straight_on))
        misses.append(counts * (continued - position[outer]))
    bend, miss = np.hstack(bends), np.hstack(misses)
    size = np.linalg.norm(bend, axis=1)
    off = np.where(is_held_up, np.linalg.norm(miss, axis=1) * size, abs((miss * bend).sum(1)))
    return steps[off >= np.where(is_held_up & is_long[steps], _MOST_MISS_IN_A_PAUSE, _MOST_MISS) * size**2]


def _is_held_up(time: np.ndarray, position: np.ndarray, velocity: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return _size(_mean_velocity(time, position, steps, steps + 1)) < _LEAST_HEADWAY * _end_speed(velocity, steps)


def _end_speed(velocity: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return (_size(velocity[steps]) + _size(velocity[steps + 1])) / 2


def _rows_beyond(time: np.ndarray, steps: np.ndarray, seconds: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The nearest that lie so many seconds and rows before and after each step, or else the log's ends."""
    before = np.minimum(np.searchsorted(time, time[steps] - seconds, "right") - 1, steps - rows)
    after = np.maximum(np.searchsorted(time, time[steps + 1] + seconds), steps + 1 + rows)
    return np.maximum(before, 0), np.minimum(after, len(time) - 1)


def _mean_velocity(time: np.ndarray, position: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (position[end] - position[start]) / np.where(start == end, 1, time[end] - time[start])[:, None]


def _size(vectors: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(vectors, axis=1, initial=0)
