"""Linear algebra on many tiny matrices, with the matrix axes first and any batch axes last.

Written out element by element, it fuses into vector code. Batched LAPACK and dot calls are over ten
times slower at this size.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.inference.core.gaussian.one_kernel import one_kernel

Matrices = Float[Array, "row column ..."]
Vectors = Float[Array, "row ..."]


def batch_last(array: Array) -> Array:
    return jnp.moveaxis(array, 0, -1)


def batch_first(array: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)


def transpose(matrices: Matrices) -> Matrices:
    return jnp.swapaxes(matrices, 0, 1)


def multiply(*factors: Matrices) -> Matrices:
    def pair(left: Matrices, right: Matrices) -> Matrices:
        return functools.reduce(jnp.add, (left[:, i, None] * right[None, i] for i in range(len(right))))

    return functools.reduce(pair, factors)


def apply(matrices: Matrices, vectors: Vectors) -> Vectors:
    return functools.reduce(jnp.add, (matrices[:, i] * vectors[i] for i in range(len(vectors))))


def diagonal(matrices: Matrices) -> Vectors:
    return jnp.stack([matrices[i, i] for i in range(len(matrices))])


def diagonal_matrices(vectors: Vectors) -> Matrices:
    return jnp.eye(len(vectors))[(..., *(None,) * (vectors.ndim - 1))] * vectors


def _cholesky_entries(matrices: Matrices) -> tuple[list[list[Array]], list[Array]]:
    """The lower factor's entries, and the reciprocals of its diagonal. It reads the lower triangle only."""
    size = len(matrices)
    factor, reciprocals = [[jnp.zeros_like(matrices[0, 0])] * size for _ in range(size)], []
    for i in range(size):
        for j in range(i + 1):
            remainder = matrices[i, j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            if j == i:
                reciprocals.append(jax.lax.rsqrt(remainder))
            factor[i][j] = remainder * reciprocals[j]
    return factor, reciprocals


def cholesky(matrices: Matrices) -> Matrices:
    return jnp.array(_cholesky_entries(matrices)[0])


def inverse_root(matrices: Matrices) -> Matrices:
    """The upper triangular C with C Cᵀ = matrices⁻¹."""
    (factor, reciprocals), size = _cholesky_entries(matrices), len(matrices)
    root = [[jnp.zeros_like(reciprocals[0])] * size for _ in range(size)]
    for i in range(size):
        root[i][i] = reciprocals[i]
        for j in range(i):
            root[j][i] = -reciprocals[i] * sum(factor[i][k] * root[j][k] for k in range(j, i))
    return jnp.array(root)


def invert(matrices: Matrices) -> Matrices:
    """The inverse of positive definite matrices."""
    root = inverse_root(matrices)
    return multiply(root, transpose(root))


def solve_upper(matrices: Matrices, vectors: Vectors) -> Vectors:
    solution: dict[int, Array] = {}
    for i in reversed(range(len(vectors))):
        solution[i] = (vectors[i] - sum(matrices[i, j] * x for j, x in solution.items())) / matrices[i, i]
    return jnp.stack([solution[i] for i in range(len(vectors))])


def shifted(array: Array, steps: int) -> Array:
    """Entry n of the result is entry n − steps along the last axis, or zero past either end."""
    padding = [(0, 0, 0)] * (array.ndim - 1) + [(steps, -steps, 0)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), padding)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
@functools.partial(jax.jit, static_argnums=2)  # traced once for all programs
def affine_recursion(gain: Matrices, offset: Vectors, reverse: bool = False) -> Vectors:
    """x_n = gain_n x_{n−1} + offset_n along the last axis, from zero. With `reverse`, x_{n+1} feeds x_n."""

    def step(previous: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        current = apply(terms[0], previous) + terms[1]
        return current, current

    terms = (batch_first(gain), batch_first(offset))
    return batch_last(jax.lax.scan(step, jnp.zeros(len(offset)), terms, reverse=reverse)[1])


def _affine_forward(gain: Matrices, offset: Vectors, reverse: bool) -> tuple[Vectors, tuple[Array, Array]]:
    solution = affine_recursion(gain, offset, reverse)
    return solution, (gain, solution)


def _affine_adjoint(reverse: bool, saved: tuple[Array, Array], cotangent: Vectors) -> tuple[Array, Array]:
    # The adjoint is the same light loop, run the other way. Autodiff's loop is 50 times slower.
    (gain, solution), direction = saved, -1 if reverse else 1
    adjoint = affine_recursion(shifted(transpose(gain), -direction), cotangent, not reverse)
    return adjoint[:, None] * shifted(solution, direction)[None], adjoint


affine_recursion.defvjp(_affine_forward, _affine_adjoint)


@one_kernel
def congruence_recursion(gain: Matrices, offset: Matrices) -> Matrices:
    """X_n = gain_n X_{n−1} gain_nᵀ + offset_n along the last axis, from zero."""

    def step(previous: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        current = multiply(terms[0], previous, terms[0].T) + terms[1]
        return current, current

    terms = (batch_first(gain), batch_first(offset))
    return batch_last(jax.lax.scan(step, jnp.zeros(offset.shape[:2]), terms)[1])
