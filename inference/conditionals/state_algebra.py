"""Vectors and matrices of one state, its positions and then its velocities, for every pulse at once, with +, − and @.

The kinematics never couple x with y, and the paper's data couple them in position only. So these types store only the
entries that can differ from zero, each with the axes (x or y, pulse), which compiles to vector code. The
zeros and ones of T and G cost nothing, because they are dropped while JAX traces. Other data need a `Dense` matrix.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.one_kernel import one_kernel

ByAxis = Float[Array, "axis pulse"]
Entry = Any
"""An array, None for 0, or the Python integer 1."""


def _sum(*terms: Entry) -> Entry:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


def _product(left: Entry, right: Entry) -> Entry:
    if left is None or right is None:
        return None
    is_one = [isinstance(entry, int) and entry == 1 for entry in (left, right)]
    return right if is_one[0] else left if is_one[1] else left * right


def previous(value: Any) -> Any:
    """At pulse n, the value of pulse n − 1, or zero."""
    return jax.tree.map(lambda entry: sm.shifted(entry, 1), value)


def following(value: Any) -> Any:
    """At pulse n, the value of pulse n + 1, or zero."""
    return jax.tree.map(lambda entry: sm.shifted(entry, -1), value)


class Vector(NamedTuple):
    position: ByAxis
    velocity: ByAxis

    @classmethod
    def of(cls, stacked: Float[Array, "component ..."]) -> "Vector":
        return cls(stacked[: len(stacked) // 2], stacked[len(stacked) // 2 :])

    def stacked(self) -> Float[Array, "component ..."]:
        return jnp.concatenate(self)

    def __add__(self, other: Any) -> "Vector":  # type: ignore[override]
        return Vector(self.position + other.position, self.velocity + other.velocity)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.position - other.position, self.velocity - other.velocity)

    def __pow__(self, exponent: int) -> "Vector":
        return Vector(self.position**exponent, self.velocity**exponent)

    def total(self) -> Float[Array, " component"]:
        """The sum over pulses."""
        return jnp.concatenate([self.position.sum(1), self.velocity.sum(1)])


class Matrix(NamedTuple):
    """For each axis, a 2×2 block over its position (p) and its velocity (v)."""

    pp: Entry = None
    pv: Entry = None
    vp: Entry = None
    vv: Entry = None
    xy: Entry = None
    """(pulse): between the two positions. A product of two matrices must not have it."""

    @classmethod
    def transition(cls, interval: Float[Array, " pulse"]) -> "Matrix":
        """T of (4)."""
        return cls(pp=1, pv=interval, vv=1)

    @classmethod
    def of_information(cls, dense: Float[Array, "4 4 pulse"]) -> "Matrix":
        """From a precision that is diagonal, apart from the entry between x and y."""
        diagonal = sm.diagonal(dense)
        return cls(pp=diagonal[:2], vv=diagonal[2:], xy=dense[0, 1])

    @classmethod
    def blocks_of(cls, dense: Float[Array, "row column pulse"]) -> "Matrix":
        """A symmetric matrix without what it holds between the axes."""
        axes = len(dense) // 2
        diagonal, cross = sm.diagonal(dense), sm.diagonal(dense[:axes, axes:])
        return cls(diagonal[:axes], cross, cross, diagonal[axes:])

    @property
    def T(self) -> "Matrix":
        return self._replace(pv=self.vp, vp=self.pv)

    def __add__(self, other: Any) -> "Matrix":  # type: ignore[override]
        return Matrix(*map(_sum, self, other))

    def __matmul__(self, other: Any) -> Any:
        def times(position: Entry, velocity: Entry) -> tuple[Entry, Entry]:
            return (
                _sum(_product(self.pp, position), _product(self.pv, velocity)),
                _sum(_product(self.vp, position), _product(self.vv, velocity)),
            )

        if isinstance(other, Vector):
            position, velocity = times(*other)
            return Vector(position if self.xy is None else position + self.xy * other.position[::-1], velocity)
        assert self.xy is None and other.xy is None
        (pp, vp), (pv, vv) = times(other.pp, other.vp), times(other.pv, other.vv)
        return Matrix(pp, pv, vp, vv)

    def diagonal(self) -> Vector:
        return Vector(self.pp, self.vv)

    def dense(self) -> Float[Array, "4 4 pulse"]:
        """Of a symmetric matrix that has every entry."""
        return _dense(self.pp, self.xy, self.pv, self.vv, (0.0, 0.0, 0.0))

    def inverse(self) -> "Covariance":
        """Of a precision. The velocities are eliminated first, which leaves a 2×2 system in the position."""
        conditional_variance = 1 / self.vv
        regression = -self.pv * conditional_variance
        reduced = self.pp + regression * self.pv
        scale = 1 / (reduced[0] * reduced[1] - self.xy**2)
        return Covariance(reduced[::-1] * scale, -self.xy * scale, regression, conditional_variance)


class Covariance(NamedTuple):
    """Given its position p, a velocity has the mean `regression` · p and the `conditional_variance`."""

    pp: ByAxis
    xy: Float[Array, " pulse"]
    regression: ByAxis
    conditional_variance: ByAxis

    def __matmul__(self, vector: Vector) -> Vector:
        reduced = vector.position + self.regression * vector.velocity
        position = self.pp * reduced + self.xy * reduced[::-1]
        return Vector(position, self.conditional_variance * vector.velocity + self.regression * position)

    def blocks(self) -> Matrix:
        """Without what it holds between x and y."""
        cross = self.regression * self.pp
        return Matrix(self.pp, cross, cross, self.conditional_variance + self.regression * cross)

    def dense(self) -> Float[Array, "4 4 pulse"]:
        blocks, (x, y) = self.blocks(), self.regression
        return _dense(self.pp, self.xy, blocks.pv, blocks.vv, (self.xy * y, self.xy * x, self.xy * x * y))


class Dense(NamedTuple):
    """A symmetric matrix in which any entry may differ from zero. It stands for a precision or a `Covariance`."""

    entries: Float[Array, "row column pulse"]

    def __add__(self, other: Matrix) -> "Dense":  # type: ignore[override]
        zero = jnp.zeros_like(self.entries[0, : len(self.entries) // 2])
        pp, pv, vp, vv = (sm.diagonal_matrices(_sum(zero, entry)) for entry in other[:4])
        return Dense(self.entries + jnp.concatenate([jnp.concatenate(row, 1) for row in ((pp, pv), (vp, vv))]))

    def __matmul__(self, vector: Vector) -> Vector:
        return Vector.of(sm.apply(self.entries, vector.stacked()))

    def inverse(self) -> "Dense":
        return Dense(sm.invert(self.entries))

    def blocks(self) -> Matrix:
        return Matrix.blocks_of(self.entries)

    def dense(self) -> Float[Array, "row column pulse"]:
        return self.entries


def _dense(pp: ByAxis, xy: Array, pv: ByAxis, vv: ByAxis, others: tuple) -> Float[Array, "4 4 pulse"]:
    (x_vy, y_vx, vx_vy) = (jnp.broadcast_to(entry, xy.shape) for entry in others)
    return jnp.array(
        [
            [pp[0], xy, pv[0], x_vy],
            [xy, pp[1], y_vx, pv[1]],
            [pv[0], y_vx, vv[0], vx_vy],
            [x_vy, pv[1], vx_vy, vv[1]],
        ]
    )


def step_precision(process_precision: Float[Array, " component"], interval: Array, linked: Array) -> Matrix:
    """G⁻ᵀΛG⁻¹ of the step into each pulse, or zero where it is not `linked` to one before it."""
    rate, (of_position, of_velocity) = linked / interval**2, Vector.of(process_precision[:, None])
    return Matrix(pp=of_position * 4 * rate**2, vv=of_velocity * rate)


def gauss_seidel(
    covariance: Covariance | Dense, gradient: Vector, coupling: Matrix, backward: bool, first: Any = 0
) -> Vector:
    """δ_n = covariance_n (gradient_n + coupling_n δ_{n−1}) from n = `first` on, or back to it. The rest is 0."""
    size, pulses = 2 * len(gradient.position), gradient.position.shape[1]

    @one_kernel
    def run(terms: tuple[Covariance | Dense, Vector, Matrix], first: Array) -> Array:
        def step(count: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            (neighbour, changes), pulse = carry, pulses - 1 - count if backward else first + count
            covariance, gradient, coupling = jax.tree.map(
                lambda term: jax.lax.dynamic_index_in_dim(term, pulse, -1, False, allow_negative_indices=False), terms
            )
            change = covariance @ (gradient + coupling @ neighbour)
            column = change.stacked()
            return change, jax.lax.dynamic_update_index_in_dim(changes, column, pulse, 1, allow_negative_indices=False)

        return jax.lax.fori_loop(0, pulses - first, step, (Vector.of(jnp.zeros(size)), jnp.zeros((size, pulses))))[1]

    return Vector.of(run((covariance, gradient, coupling), jnp.asarray(first)))
