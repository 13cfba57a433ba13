"""True tracks: arcs, straight lines and full stops, a curve through waypoints, and random departures from any."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from mrblat.models.support.arguments import check_arguments, finite_reals
from mrblat.models.support.errors import InputError
from mrblat.models.support.times import read_times


@dataclass(frozen=True)
class Arc:
    """A leg of a `Track` that follows a circle."""

    radius: float
    """The circle's radius, in m."""
    degrees: float
    """The angle turned, positive to the left."""
    climb: float = 0.0
    """The height gained over the leg, in m."""


@dataclass(frozen=True)
class Straight:
    """A leg of a `Track` that goes straight on at a steady speed."""

    length: float
    """The distance over the ground, in m."""
    climb: float = 0.0
    """The height gained over the leg, in m."""


@dataclass(frozen=True)
class Stop:
    """A leg of a `Track` that brakes to rest in a straight line, turns, and speeds up again."""

    degrees: float = 0.0
    """The angle turned while at rest, positive to the left."""


Leg = Arc | Straight | Stop


@dataclass(frozen=True)
class Track:
    """A flight path made of arcs, straight lines and stops. Give it to `Scenario.from_track`."""

    start: tuple[float, ...]
    """(x, y) or (x, y, z) in m. With a z the legs may climb, and each levels off at its ends."""
    heading: float
    """The first direction of flight, in degrees anticlockwise from +x."""
    legs: tuple[Leg, ...]
    """Each `Arc`, `Straight` or `Stop`, in the order flown."""
    speed: float = 10.0
    """The speed over the ground, in m/s."""
    acceleration: float = 10.0
    """The rate at which a `Stop` brakes and speeds up, in m/s²."""

    def __post_init__(self) -> None:
        start = checked_place("The track's `start`", self.start)
        check_arguments(Track, vars(self))
        object.__setattr__(self, "legs", tuple(self.legs))
        for leg in self.legs:
            check_arguments(type(leg), vars(leg))
        sizes = [leg.radius for leg in self.legs if isinstance(leg, Arc)]
        sizes += [leg.length for leg in self.legs if isinstance(leg, Straight)]
        if not self.legs or not all(value >= 1e-15 for value in (self.speed, self.acceleration, *sizes)):
            raise InputError("A track needs at least one leg, and a positive speed, acceleration and leg sizes.")
        for leg in filter(_climb, self.legs):
            if len(start) == 2 or not self._duration(leg):
                raise InputError("A leg that climbs needs a length, and a track whose start has x, y and z.")

    @property
    def duration(self) -> float:
        """The time that all legs take, in s."""
        return sum(self._duration(leg) for leg in self.legs)

    def states(self, time: np.ndarray) -> np.ndarray:
        """Return the exact positions and velocities at some times.

        Args:
            time: (pulse) in s, from 0 to `duration`.

        Returns:
            An array (pulse, 4 or 6) of the position in m, and then the velocity in m/s.
        """
        time = _within(time, self.duration)
        # Points and directions of the plane are complex numbers, so that turning is multiplying.
        position, velocity = np.zeros((2, len(time)), complex)
        origin, direction = complex(*self.start[:2]), np.exp(1j * np.deg2rad(self.heading))
        begins, order = np.cumsum([0.0, *map(self._duration, self.legs[:-1])]), np.argsort(time)
        pulses = np.split(order, np.searchsorted(time[order], begins[1:]))
        for leg, begin, on_leg in zip(self.legs, begins, pulses, strict=True):
            offset, rate = self._motion(leg, time[on_leg] - begin)
            position[on_leg], velocity[on_leg] = origin + direction * offset, direction * rate
            origin += direction * self._motion(leg, np.array(self._duration(leg)))[0]
            if not isinstance(leg, Straight):
                direction *= np.exp(1j * np.deg2rad(leg.degrees))
        states = np.stack([position.real, position.imag, velocity.real, velocity.imag], axis=-1)
        return states if len(self.start) == 2 else np.insert(states, [2, 4], self._heights(time, begins), axis=1)

    def _heights(self, time: np.ndarray, begins: np.ndarray) -> np.ndarray:
        """(pulse, 2): z and vz."""
        height, rate = np.full_like(time, self.start[2]), np.zeros_like(time)
        for leg, begin in zip(self.legs, begins, strict=True):
            if climb := _climb(leg):
                done = np.clip((time - begin) / self._duration(leg), 0, 1)
                height += climb * done**2 * (3 - 2 * done)
                rate += climb * 6 * done * (1 - done) / self._duration(leg)
        return np.c_[height, rate]

    def _duration(self, leg: Leg) -> float:
        if isinstance(leg, Arc):
            return float(leg.radius * abs(np.deg2rad(leg.degrees)) / self.speed)
        if isinstance(leg, Straight):
            return leg.length / self.speed
        return 2 * self.speed / self.acceleration

    def _motion(self, leg: Leg, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Displacement and velocity for a leg that sets out along +x."""
        if isinstance(leg, Arc):
            radius = np.copysign(leg.radius, leg.degrees)
            turned = np.exp(1j * self.speed * elapsed / radius)
            return 1j * radius * (1 - turned), self.speed * turned
        if isinstance(leg, Straight):
            return self.speed * elapsed, np.full_like(elapsed, self.speed)
        since_rest = elapsed - self.speed / self.acceleration
        direction = np.where(since_rest < 0, -1, np.exp(1j * np.deg2rad(leg.degrees)))
        braking_distance = self.speed**2 / (2 * self.acceleration)
        return (
            braking_distance + direction * self.acceleration * since_rest**2 / 2,
            direction * self.acceleration * since_rest,
        )


@dataclass(frozen=True, eq=False)
class Waypoints:
    """A flight path along the natural cubic spline through some points. Give it to `Scenario.from_track`.

    Two points give a straight line.
    """

    time: ArrayLike
    """(point) in s. The times begin at 0 and increase."""
    positions: ArrayLike
    """(point, 2 or 3) in m."""

    def __post_init__(self) -> None:
        time, positions = finite_reals(self.time), finite_reals(self.positions)
        if time is None or time.ndim != 1 or len(time) < 2 or time[0] != 0 or np.diff(time).min() < 1e-9:
            raise InputError("Waypoints need at least two times, in s, which begin at 0 and increase.")
        if positions is None or positions.shape not in ((len(time), 2), (len(time), 3)):
            raise InputError(f"The {len(time)} waypoints need a position each, in m: all x and y, or all x, y and z.")
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "positions", positions)

    @property
    def duration(self) -> float:
        """The last point's time, in s."""
        return float(np.max(self.time))

    def states(self, time: np.ndarray) -> np.ndarray:
        """Return the positions and velocities at some times.

        Args:
            time: (pulse) in s, from 0 to `duration`.

        Returns:
            An array (pulse, 4 or 6) of the position in m, and then the velocity in m/s.
        """
        curve, time = CubicSpline(self.time, self.positions, bc_type="natural"), _within(time, self.duration)
        return np.c_[curve(time), curve(time, 1)]


def random_departure(time: np.ndarray, accelerations: np.ndarray) -> np.ndarray:
    """What the `accelerations` (step, ...) of the paper's (3) and (4) add to the states (pulse, ...)."""
    interval = np.diff(time).reshape(-1, *[1] * (accelerations.ndim - 1))
    of_position, of_velocity = np.split(accelerations, 2, -1)
    velocity = np.insert(np.cumsum(interval * of_velocity, 0), 0, 0, 0)
    position = np.insert(np.cumsum(interval * velocity[:-1] + interval**2 / 2 * of_position, 0), 0, 0, 0)
    return np.concatenate([position, velocity], -1)


def checked_place(what: str, value: ArrayLike) -> np.ndarray:
    place = finite_reals(value)
    if place is None or place.shape not in ((2,), (3,)):
        raise InputError(f"{what} is {value!r:.60}. Give two finite numbers, x and y in m, or three with z.")
    return place


def in_space(points: ArrayLike) -> np.ndarray:
    """(..., 3): a copy, with z = 0 where none is given."""
    points = np.asarray(points, float)
    return np.concatenate([points, np.zeros((*points.shape[:-1], 3 - points.shape[-1]))], -1)


def _climb(leg: Leg) -> float:
    return 0.0 if isinstance(leg, Stop) else leg.climb


def _within(time: np.ndarray, duration: float) -> np.ndarray:
    time = read_times("time", time).seconds.ravel()
    if not ((time >= 0) & (time <= duration + 1e-9)).all():
        raise InputError(f"The track lasts from 0 to {duration:.6g} s. Keep the times within that.")
    return time
