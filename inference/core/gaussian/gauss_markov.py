"""The Gaussian over a whole chain that Gaussian steps and Gaussian data messages define, in O(N).

Its precision is block-tridiagonal. The factorisation runs backwards, as an information filter, and leaves

    x_n = A_n x_{n−1} + C_n (w_n + z_n),   z_n ~ N(0, I).

It never adds a step's precision to its neighbour's. For close times that can grow as Δt⁻⁴, and would swamp the data.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.one_kernel import one_kernel

_LEAST_PIVOT = 1e-14  # of a step's precision


class GaussMarkov(NamedTuple):
    gain: Float[Array, "row column step"]
    """A_n."""
    root: Float[Array, "row column step"]
    """C_n, upper triangular."""
    offset: Float[Array, "row step"]
    """w_n."""
    log_evidence: Float[Array, ""]
    """The log integral of the steps and the messages, up to a constant that depends on neither."""
    anchor: Float[Array, "step row"] | None = None
    """The path from which x is measured, if not from zero."""

    def unwhiten(self, white: Float[Array, "step row"]) -> Float[Array, "step row"]:
        """The states that the standard normal `white` stands for."""
        states = sm.affine_recursion(self.gain, sm.apply(self.root, self.offset + white.T)).T
        return states if self.anchor is None else states + self.anchor

    def whiten(self, states: Float[Array, "step row"]) -> Float[Array, "step row"]:
        """The inverse of `unwhiten`."""
        departure = (states if self.anchor is None else states - self.anchor).T
        innovation = departure - sm.apply(self.gain, sm.shifted(departure, 1))
        return (sm.solve_upper(self.root, innovation) - self.offset).T

    def log_determinant(self, white: Array | None = None) -> Float[Array, ""]:
        """Of the Jacobian of `unwhiten`, which is the same for any `white`."""
        return _sum_of_logs(sm.diagonal(self.root))

    def centred(self) -> "GaussMarkov":
        """The same covariance about zero, so that `unwhiten` is linear."""
        return self._replace(offset=jnp.zeros_like(self.offset), anchor=None)

    def mean(self) -> Float[Array, "step row"]:
        return self.unwhiten(jnp.zeros_like(self.offset.T))

    def precision_blocks(self) -> Float[Array, "row column step"]:
        """The diagonal blocks of the precision, which are the precisions of the best factors q(x_n)."""
        identity = sm.diagonal_matrices(jnp.ones_like(self.offset))
        inverse, onward = (sm.solve_upper(self.root, part) for part in (identity, self.gain))
        return sm.multiply(sm.transpose(inverse), inverse) + sm.shifted(sm.multiply(sm.transpose(onward), onward), -1)

    def covariance(self) -> Float[Array, "step row column"]:
        return sm.batch_first(sm.congruence_recursion(self.gain, sm.multiply(self.root, sm.transpose(self.root))))


@functools.partial(jax.jit, static_argnames="may_be_indefinite")  # traced once for all programs
def factorise(
    information: Float[Array, "row column step"],
    shift: Float[Array, "row step"],
    step_precision: Float[Array, "row step"],
    transition: Float[Array, "row column step"],
    may_be_indefinite: bool = False,
) -> GaussMarkov:
    """The Gaussian ∝ ∏ N(x_n; T_n x_{n−1}, diag(step_precision_n)⁻¹) · exp(shift_nᵀx_n − ½ x_nᵀ information_n x_n).

    A state with no predecessor has a `transition` of zero, and a flat prior where its `step_precision` is zero too.
    If it `may_be_indefinite`, each pivot counts by its size, so there is a Gaussian even where that product is none.
    """
    gain, root = _conditionals(information, step_precision, transition, may_be_indefinite)
    shift = sm.affine_recursion(sm.shifted(sm.transpose(gain), -1), shift, True)
    offset = sm.apply(sm.transpose(root), shift)
    relative = sm.diagonal(root) * jnp.sqrt(jnp.where(step_precision > 0, step_precision, 1))
    return GaussMarkov(gain, root, offset, jnp.sum(offset**2) / 2 + _sum_of_logs(relative))


def _sum_of_logs(values: Float[Array, "row step"]) -> Float[Array, ""]:
    """Logarithms are slow, so up to four rows share one. The product of more could overflow."""
    return jnp.asarray(sum(jnp.log(values[row : row + 4].prod(0)).sum() for row in range(0, len(values), 4)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _conditionals(information: Array, step_precision: Array, transition: Array, guarded: bool) -> tuple[Array, Array]:
    """A_n and C_n, from the information J_n that steps n onwards hold on x_n, which may be singular:

    C_n C_nᵀ = (Q_n⁻¹ + J_n)⁻¹,   A_n = C_n C_nᵀ Q_n⁻¹ T,   J_{n−1} = site_{n−1} + Tᵀ (J_n⁻¹ + Q_n)⁻¹ T.
    """
    size = len(step_precision)

    def step(later: Array, terms: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        site, precision, forward = terms
        blurred, kept, columns = later + site, jnp.eye(size), []
        for i in range(size):  # Q is diagonal, so each component's noise integrates out by a rank-one update
            # Without the barrier, XLA's fusion recomputes each update inside the next.
            blurred, kept = jax.lax.optimization_barrier((blurred, kept))
            pivot = precision[i] + blurred[i, i]
            variance = 1 / (jnp.maximum(jnp.abs(pivot), _LEAST_PIVOT * precision[i]) if guarded else pivot)
            columns.append(kept[:, i] * jnp.sqrt(variance))
            kept = kept - jnp.outer(kept[:, i], blurred[i]) * variance
            blurred = blurred - jnp.outer(blurred[i], blurred[i]) * variance
        passed = jnp.where(precision[0] > 0, sm.multiply(forward.T, blurred, forward), 0)
        return (passed + passed.T) / 2, (sm.multiply(kept, forward), jnp.stack(columns, axis=1))

    @one_kernel
    def backwards(*terms: Array) -> tuple[Array, Array]:
        found = jax.lax.scan(step, jnp.zeros((size, size)), jax.tree.map(sm.batch_first, terms), reverse=True)[1]
        return jax.tree.map(sm.batch_last, found)

    return backwards(information, step_precision, transition)


def _conditionals_forward(information: Array, step_precision: Array, transition: Array, guarded: bool) -> Any:
    found = _conditionals(information, step_precision, transition, guarded)
    return found, (*found, transition, step_precision)


def _conditionals_adjoint(_: bool, saved: tuple[Array, ...], cotangents: tuple[Array, ...]) -> tuple[Array, ...]:
    """One pass forwards, where autodiff's is many times slower. With W = T − A, and Φ the upper half of a matrix:

    dC = −C Φ(Cᵀ (dJ + dQ⁻¹) C),   dA = C Cᵀ (dQ⁻¹ W − dJ A + Q⁻¹ dT),
    dJ_{n−1} = d site + Aᵀ dJ A + Wᵀ dQ⁻¹ W + dTᵀ Q⁻¹ W + Wᵀ Q⁻¹ dT.
    """
    gain, root, transition, step_precision = saved
    by_site, by_precision = _adjoint_pass(gain, root, transition, *cotangents)
    # Outside the loop, so that it costs nothing where T is a constant.
    through_gain = sm.multiply(root, sm.multiply(sm.transpose(root), cotangents[0]))
    through_site = 2 * sm.multiply(transition - gain, sm.shifted(by_site, 1))
    return by_site, by_precision, step_precision[:, None] * (through_gain + through_site)


@one_kernel
def _adjoint_pass(*terms: Array) -> tuple[Array, Array]:
    size = len(terms[0])
    upper_half = np.triu(np.ones((size, size))) - np.eye(size) / 2

    def times(left: Array, right: Array) -> Array:
        return jax.lax.optimization_barrier(sm.multiply(left, right))

    def step(earlier: Array, terms: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        gain, root, forward, by_gain, by_root = terms
        through_root = -times(root, times(times(root.T, by_root) * upper_half, root.T))
        through_gain, lost = times(root, times(root.T, by_gain)), forward - gain
        by_site = through_root + times(times(gain, earlier) - through_gain, gain.T)
        by_site = (by_site + by_site.T) / 2
        by_precision = sm.apply((through_gain + times(lost, earlier)) * lost, jnp.ones(size))
        return by_site, (by_site, sm.diagonal(through_root) + by_precision)

    found = jax.lax.scan(step, jnp.zeros((size, size)), jax.tree.map(sm.batch_first, terms))[1]
    return sm.batch_last(found[0]), sm.batch_last(found[1])


_conditionals.defvjp(_conditionals_forward, _conditionals_adjoint)
