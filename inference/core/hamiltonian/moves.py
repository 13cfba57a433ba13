"""Hamiltonian moves of many particles, on a path of densities from a wide normal to a `WhiteTarget`.

    log π_β = (1 − β) log q + β log p.

One compiled step serves every β, step size and length, and also evaluates new particles.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.importance import in_chunks
from mrblat.inference.core.targets import CHUNK, WhiteTarget
from mrblat.models.support.programs.program import program

_TRAJECTORY = 1.6  # a quarter turn, after which a standard normal has forgotten its start
_MOST_LEAPS = 32
_ACCEPTANCE = 0.8
_STEP_JITTER = (0.5, 1.3)  # small steps get a particle out of a narrow place


class Particles(NamedTuple):
    position: Float[np.ndarray, "particle white"]
    log_density: Float[np.ndarray, " particle"]
    """Of the target."""
    gradient: Float[np.ndarray, "particle white"]

    def take(self, rows: np.ndarray) -> "Particles":
        return Particles(*(part[rows] for part in self))


class Move(NamedTuple):
    beta: float
    step: float
    scale: Float[np.ndarray, " white"]
    """The sds that the momentum is matched to."""

    @classmethod
    def first(cls, size: int, beta: float) -> "Move":
        return cls(beta, size**-0.25, np.ones(size))

    @property
    def leaps(self) -> int:
        return int(min(np.ceil(_TRAJECTORY / self.step), _MOST_LEAPS))

    def tuned(self, acceptance: float, particles: Particles, is_global: np.ndarray) -> "Move":
        """Only the globals get a scale of their own: the state has too many variables for a few particles."""
        step = np.clip(self.step * np.exp(1.5 * (acceptance - _ACCEPTANCE)), 1e-3, 1.0)
        spread = np.sqrt(self.scale * np.maximum(particles.position.std(0), 0.3))
        return Move(self.beta, float(step), np.where(is_global, spread, 1.0))


class Bridge(NamedTuple):
    target: WhiteTarget
    width: Float[np.ndarray, " white"]
    """The sds of q."""

    def log_ratio(self, particles: Particles) -> Float[np.ndarray, " particle"]:
        """log p − log q."""
        log_q = -np.sum((particles.position / self.width) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * self.width), axis=-1)
        return np.nan_to_num(particles.log_density - log_q, nan=-np.inf, neginf=-np.inf)

    def begin(self, count: int, random: np.random.Generator) -> Particles:
        """Draws from q."""
        position = self.width * random.standard_normal((count, len(self.width)))
        standing, zeros = Particles(position, np.zeros(count), np.zeros_like(position)), np.zeros(count)
        return self._leap(standing, np.zeros_like(position), zeros, Move.first(len(self.width), 0.0), 1)[0]

    def move(self, particles: Particles, move: Move, random: np.random.Generator) -> tuple[Particles, float]:
        """One move that leaves π_β as it is, and the mean probability with which it was accepted."""
        momentum = random.standard_normal(particles.position.shape)
        steps = move.step * random.uniform(*_STEP_JITTER, len(momentum))
        proposed, last_momentum = self._leap(particles, momentum, steps, move, move.leaps)

        def energy(points: Particles, momentum: np.ndarray) -> np.ndarray:
            of_q = np.sum((points.position / self.width) ** 2, axis=-1) / 2
            return np.sum(momentum**2, axis=-1) / 2 + (1 - move.beta) * of_q - move.beta * points.log_density

        with np.errstate(all="ignore"):  # a trajectory that diverged is refused
            gain = energy(particles, momentum) - energy(proposed, last_momentum)
            chance = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        refused = ~(random.random(len(chance)) < chance)
        for new, old in zip(proposed, particles, strict=True):
            new[refused] = old[refused]
        return proposed, float(chance.mean())

    def _leap(
        self, particles: Particles, momentum: np.ndarray, steps: np.ndarray, move: Move, leaps: int
    ) -> tuple[Particles, np.ndarray]:
        count_gradients(len(steps) * leaps)
        leapfrog = functools.partial(_leapfrog, self, float(move.beta), move.scale, leaps)
        return in_chunks(leapfrog, (particles, momentum, steps), CHUNK)


@program
def _leapfrog(
    bridge: Bridge, beta: float, scale: Array, leaps: int, batch: tuple[Particles, Array, Array]
) -> tuple[Particles, Array]:
    def trajectory(start: tuple[Particles, Array, Array]) -> tuple[Particles, Array]:
        step = start[2] * scale

        def kick(particles: Particles) -> Array:
            return step / 2 * (beta * particles.gradient - (1 - beta) * particles.position / bridge.width**2)

        def leap(_: int, state: tuple[Particles, Array]) -> tuple[Particles, Array]:
            momentum = state[1] + kick(state[0])
            position = state[0].position + step * momentum
            moved = Particles(position, *jax.value_and_grad(bridge.target.log_density)(position))  # type: ignore[arg-type]
            return moved, momentum + kick(moved)

        return jax.lax.fori_loop(0, leaps, leap, start[:2])

    return jax.lax.map(trajectory, batch)
