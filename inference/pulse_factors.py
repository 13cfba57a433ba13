"""The factors q(φ_n) of (22) and (23), in the sparse form that the kinematics give them.

Only the data couple x with y, and only in position. So each 4×4 system reduces to a 2×2 one, and every
array here has the axes (x or y, slot), which compiles to vector code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.inference import small_matrices as sm
from mrblat.inference.one_kernel import one_kernel
from mrblat.inference.window import Window

ByAxis = Float[Array, "2 slot"]


class Pair(NamedTuple):
    position: ByAxis
    velocity: ByAxis


def step_precisions(window: Window, process_precision: Array) -> Pair:
    """G⁻ᵀΛG⁻¹ of the step into each slot, or zero where there is none."""
    rate = window.linked / window.interval**2
    return Pair(process_precision[:2, None] * 4 * rate**2, process_precision[2:, None] * rate)


def _joined(position: ByAxis, between: Array, cross: ByAxis, velocity: ByAxis, others: tuple) -> Array:
    (x_vy, y_vx, vx_vy) = (jnp.broadcast_to(entry, between.shape) for entry in others)
    return jnp.array(
        [
            [position[0], between, cross[0], x_vy],
            [between, position[1], y_vx, cross[1]],
            [cross[0], y_vx, velocity[0], vx_vy],
            [x_vy, cross[1], vx_vy, velocity[1]],
        ]
    )


class Precisions(NamedTuple):
    position: ByAxis
    between: Float[Array, " slot"]
    """Of x with y."""
    cross: ByAxis
    """Of a position with its own velocity."""
    velocity: ByAxis

    @classmethod
    def of(cls, window: Window, earlier: Pair, later: Pair) -> "Precisions":
        """(22), from the precisions of the step into each slot and of the step out of it."""
        own, interval = sm.diagonal(window.information), sm.shifted(window.interval, -1)
        return cls(
            own[:2] + earlier.position + later.position,
            window.information[0, 1],
            later.position * interval,
            own[2:] + earlier.velocity + later.velocity + later.position * interval**2,
        )

    def matrices(self) -> Float[Array, "4 4 slot"]:
        return _joined(*self, (0.0, 0.0, 0.0))

    def inverse(self) -> "Covariances":
        conditional = 1 / self.velocity
        lean = self.cross * conditional
        reduced = self.position - lean * self.cross
        scale = 1 / (reduced[0] * reduced[1] - self.between**2)
        return Covariances(reduced[::-1] * scale, -self.between * scale, lean, conditional)


class Covariances(NamedTuple):
    """Given the position, a velocity has the mean −`lean` · position and the variance `conditional`."""

    position: ByAxis
    between: Float[Array, " slot"]
    lean: ByAxis
    conditional: ByAxis

    @property
    def cross(self) -> ByAxis:
        return -self.lean * self.position

    @property
    def velocity(self) -> ByAxis:
        return self.conditional + self.lean**2 * self.position

    def times(self, vector: Pair) -> Pair:
        reduced = vector.position - self.lean * vector.velocity
        position = self.position * reduced + self.between * reduced[::-1]
        return Pair(position, self.conditional * vector.velocity - self.lean * position)

    def matrices(self) -> Float[Array, "4 4 slot"]:
        others = (-self.between * self.lean[1], -self.between * self.lean[0], self.between * self.lean.prod(0))
        return _joined(self.position, self.between, self.cross, self.velocity, others)


def propagate(covariances: Covariances, force: Pair, coupling: Pair, interval: Array, backward: bool) -> Pair:
    """Each mean's change, which is linear in the change of the neighbour that was updated just before it."""
    slots = len(interval)

    @one_kernel
    def run(terms: tuple[Covariances, Pair, Pair, Array]) -> Array:
        def step(count: Array, carry: tuple[Pair, Array]) -> tuple[Pair, Array]:
            (neighbour, changes), slot = carry, slots - 1 - count if backward else count
            own, push, weight, elapsed = jax.tree.map(
                lambda term: jax.lax.dynamic_index_in_dim(term, slot, -1, False, allow_negative_indices=False), terms
            )
            if backward:
                pull = weight.position * neighbour.position
                passed = Pair(pull, elapsed * pull + weight.velocity * neighbour.velocity)
            else:
                advanced = neighbour.position + elapsed * neighbour.velocity
                passed = Pair(weight.position * advanced, weight.velocity * neighbour.velocity)
            change = own.times(jax.tree.map(jnp.add, push, passed))
            column = jnp.concatenate(change)
            return change, jax.lax.dynamic_update_index_in_dim(changes, column, slot, 1, allow_negative_indices=False)

        return jax.lax.fori_loop(0, slots, step, (Pair(jnp.zeros(2), jnp.zeros(2)), jnp.zeros((4, slots))))[1]

    changes = run((covariances, force, coupling, interval))
    return Pair(changes[:2], changes[2:])
