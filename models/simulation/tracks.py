"""True tracks: arcs and straight lines at constant speed, and full stops."""

from dataclasses import dataclass

import numpy as np

from mrblat.models.support.arguments import check_arguments, checked_point
from mrblat.models.support.errors import InputError
from mrblat.models.support.times import read_times


@dataclass(frozen=True)
class Arc:
    """A circle segment: `radius` in m, `degrees` positive to the left."""

    radius: float
    degrees: float


@dataclass(frozen=True)
class Straight:
    """Steady flight over `length` in m."""

    length: float


@dataclass(frozen=True)
class Stop:
    """Brake to rest in a straight line, turn `degrees` to the left, and speed up again."""

    degrees: float = 0.0


Leg = Arc | Straight | Stop


@dataclass(frozen=True)
class Track:
    """`start` in m, `heading` in degrees anticlockwise from +x, `speed` in m/s, `acceleration` in m/s²."""

    start: tuple[float, float]
    heading: float
    legs: tuple[Leg, ...]
    speed: float = 10.0
    acceleration: float = 10.0

    def __post_init__(self) -> None:
        checked_point("The track's `start`", self.start)
        check_arguments(Track, vars(self))
        object.__setattr__(self, "legs", tuple(self.legs))
        for leg in self.legs:
            check_arguments(type(leg), vars(leg))
        sizes = [leg.radius for leg in self.legs if isinstance(leg, Arc)]
        sizes += [leg.length for leg in self.legs if isinstance(leg, Straight)]
        if not self.legs or not all(value >= 1e-15 for value in (self.speed, self.acceleration, *sizes)):
            raise InputError("A track needs at least one leg, and a positive speed, acceleration and leg sizes.")

    @property
    def duration(self) -> float:
        return sum(self._duration(leg) for leg in self.legs)

    def states(self, time: np.ndarray) -> np.ndarray:
        """(pulse, 4) exact x, y, vx, vy at `time`, in s from the start."""
        time = read_times("time", time).seconds.ravel()
        if not ((time >= 0) & (time <= self.duration + 1e-9)).all():
            raise InputError(f"The track lasts from 0 to {self.duration:.6g} s. Keep the times within that.")
        # Points and directions of the plane are complex numbers, so that turning is multiplying.
        position, velocity = np.zeros((2, len(time)), complex)
        origin, direction = complex(*self.start), np.exp(1j * np.deg2rad(self.heading))
        begins, order = np.cumsum([0.0, *map(self._duration, self.legs[:-1])]), np.argsort(time)
        pulses = np.split(order, np.searchsorted(time[order], begins[1:]))
        for leg, begin, on_leg in zip(self.legs, begins, pulses, strict=True):
            offset, rate = self._motion(leg, time[on_leg] - begin)
            position[on_leg], velocity[on_leg] = origin + direction * offset, direction * rate
            origin += direction * self._motion(leg, np.array(self._duration(leg)))[0]
            if not isinstance(leg, Straight):
                direction *= np.exp(1j * np.deg2rad(leg.degrees))
        return np.stack([position.real, position.imag, velocity.real, velocity.imag], axis=-1)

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
