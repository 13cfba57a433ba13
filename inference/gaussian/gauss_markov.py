"""The Gaussian over a whole track that the kinematics and Gaussian data messages define, in O(N).

Its precision is block-tridiagonal. The factorisation runs backwards, as an information filter, and leaves

    φ_n = A_n φ_{n−1} + C_n (w_n + z_n),   z_n ~ N(0, I).

It never forms G⁻ᵀΛ_aG⁻¹, which grows as Δt⁻⁴ and would swamp the data where two pulses are close.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mrblat.inference.gaussian import small_matrices as sm
from mrblat.inference.gaussian.one_kernel import one_kernel
from mrblat.inference.gaussian.state_algebra import Matrix, following, step_precision
from mrblat.models.kinematics import noise_gain, transition
from mrblat.models.prior import Prior
from mrblat.models.support.programs.program import program

_UPPER_HALF = np.triu(np.ones((4, 4))) - np.eye(4) / 2


class Sites(NamedTuple):
    """What the data say of each position p, in information form: exp(shiftᵀp − ½ pᵀ precision p)."""

    precision: Float[Array, "... 2 2"]
    shift: Float[Array, "... 2"]

    @classmethod
    def centred_on(cls, mean: Array, precision: Array) -> "Sites":
        return cls(precision, jnp.sum(precision * mean[..., None, :], axis=-1))

    def combined(self, axis: int) -> "Sites":
        """The product of the messages along a leading axis, (22) and (23)."""
        return Sites(self.precision.sum(axis), self.shift.sum(axis))


class GaussMarkov(NamedTuple):
    gain: Float[Array, "4 4 pulse"]
    """A_n."""
    root: Float[Array, "4 4 pulse"]
    """C_n, upper triangular."""
    offset: Float[Array, "4 pulse"]
    """w_n."""
    log_evidence: Float[Array, ""]
    """log ∫ p(φ | Λ_a) · sites dφ, up to a constant that depends on neither Λ_a nor the sites."""

    def unwhiten(self, white: Float[Array, "pulse 4"]) -> Float[Array, "pulse 4"]:
        """The track that the standard normal `white` stands for."""
        return sm.affine_recursion(self.gain, sm.apply(self.root, self.offset + white.T)).T

    def whiten(self, track: Float[Array, "pulse 4"]) -> Float[Array, "pulse 4"]:
        """The inverse of `unwhiten`."""
        innovation = track.T - sm.apply(self.gain, sm.shifted(track.T, 1))
        return (sm.solve_upper(self.root, innovation) - self.offset).T

    def log_determinant(self, white: Array | None = None) -> Float[Array, ""]:
        """Of the Jacobian of `unwhiten`, which is the same for any `white`."""
        return jnp.log(sm.diagonal(self.root).prod(0)).sum()

    def centred(self) -> "GaussMarkov":
        """The same covariance about zero, so that `unwhiten` is linear."""
        return self._replace(offset=jnp.zeros_like(self.offset))

    def mean(self) -> Float[Array, "pulse 4"]:
        return self.unwhiten(jnp.zeros_like(self.offset.T))

    def covariance(self) -> Float[Array, "pulse 4 4"]:
        return sm.batch_first(sm.congruence_recursion(self.gain, sm.multiply(self.root, sm.transpose(self.root))))


def state_information(sites: Sites, prior: Prior) -> tuple[Float[Array, "4 4 pulse"], Float[Array, "4 pulse"]]:
    """The sites as 4×4 messages without velocity information, with the prior of φ_0 where it has one."""
    information = jnp.pad(sm.batch_last(sites.precision), ((0, 2), (0, 2), (0, 0)))
    shift = jnp.pad(sites.shift.T, ((0, 2), (0, 0)))
    if prior.initial_mean is None:
        return information, shift
    weight = 1 / prior.initial_sd**2
    return information.at[..., 0].add(jnp.diag(weight)), shift.at[:, 0].add(weight * prior.initial_mean)


def pulse_precisions(sites: Sites, time: Array, process_precision: Array, prior: Prior) -> Float[Array, "4 4 pulse"]:
    """The diagonal blocks of the track's precision, which are the precisions of the best factors q(φ_n)."""
    interval = jnp.diff(time, prepend=time[0] - 1)
    weight, onward = (
        step_precision(process_precision, interval, jnp.arange(len(time)) > 0),
        Matrix.transition(following(interval)),
    )
    return (
        Matrix.of_information(state_information(sites, prior)[0]) + weight + onward.T @ following(weight) @ onward
    ).dense()


def condition(
    sites: Sites, time: Float[Array, " pulse"], process_precision: Float[Array, " 4"], prior: Prior
) -> GaussMarkov:
    """The posterior of the track given diag Λ_a and `sites`: the Kalman smoother's Gaussian."""
    interval, linked = jnp.diff(time, prepend=time[0]), jnp.arange(len(time)) > 0
    return factorise(*state_information(sites, prior), interval, linked, process_precision)


@program
def smooth_and_draw(sites: Sites, time: Array, precision: Array, prior: Prior, white: Array) -> tuple[Array, ...]:
    """The means and covariances of `condition`, and a track for each row of standard normals in `white`."""
    track = condition(sites, time, precision, prior)
    return track.mean(), track.covariance(), jax.lax.map(track.unwhiten, white)


def factorise(
    information: Float[Array, "4 4 pulse"],
    shift: Float[Array, "4 pulse"],
    interval: Float[Array, " pulse"],
    linked: Bool[Array, " pulse"],
    process_precision: Float[Array, " 4"],
) -> GaussMarkov:
    """`condition` for 4×4 messages. A state that is not `linked` to the one before it has a flat prior."""
    scale = jnp.where(linked, (noise_gain(interval) / jnp.sqrt(process_precision)).T, 1.0)
    gain, root = _conditionals(information, linked / scale**2, transition(interval) * linked)
    shift = sm.affine_recursion(sm.shifted(sm.transpose(gain), -1), shift, True)
    offset = sm.apply(sm.transpose(root), shift)
    return GaussMarkov(gain, root, offset, jnp.sum(offset**2) / 2 + jnp.log((sm.diagonal(root) / scale).prod(0)).sum())


@jax.custom_vjp
@one_kernel
def _conditionals(information: Array, process_information: Array, matrix: Array) -> tuple[Array, Array]:
    """A_n and C_n, from the information J_n that pulses n onwards hold on φ_n, which may be singular:

    C_n C_nᵀ = (Q_n⁻¹ + J_n)⁻¹,   A_n = C_n C_nᵀ Q_n⁻¹ T,   J_{n−1} = site_{n−1} + Tᵀ (J_n⁻¹ + Q_n)⁻¹ T.

    Q⁻¹ and T are zero where a state has no predecessor.
    """

    def step(later: Array, terms: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        site, process_information, forward = terms
        blurred, kept, columns = later + site, jnp.eye(4), []
        for i in range(4):  # Q is diagonal, so each component's noise integrates out by a rank-one update
            # Without the barrier, XLA's fusion recomputes each update inside the next.
            blurred, kept = jax.lax.optimization_barrier((blurred, kept))
            variance = 1 / (process_information[i] + blurred[i, i])
            columns.append(kept[:, i] * jnp.sqrt(variance))
            kept = kept - jnp.outer(kept[:, i], blurred[i]) * variance
            blurred = blurred - jnp.outer(blurred[i], blurred[i]) * variance
        passed = jnp.where(forward[0, 0] > 0, sm.multiply(forward.T, blurred, forward), 0)
        return (passed + passed.T) / 2, (sm.multiply(kept, forward), jnp.stack(columns, axis=1))

    terms = jax.tree.map(sm.batch_first, (information, process_information, matrix))
    return jax.tree.map(sm.batch_last, jax.lax.scan(step, jnp.zeros((4, 4)), terms, reverse=True)[1])


def _conditionals_forward(information: Array, process_information: Array, matrix: Array) -> tuple[Any, Any]:
    found = _conditionals(information, process_information, matrix)
    return found, (*found, matrix)


@one_kernel
def _conditionals_adjoint(saved: tuple[Array, ...], cotangents: tuple[Array, ...]) -> tuple[Array, Array, None]:
    """One pass forwards, where autodiff's is many times slower. With W = T − A, and Φ the upper half of a matrix:

    dC = −C Φ(Cᵀ (dJ + dQ⁻¹) C),   dA = C Cᵀ (dQ⁻¹ W − dJ A),   dJ_{n−1} = d site + Aᵀ dJ A + Wᵀ dQ⁻¹ W.
    """

    def times(left: Array, right: Array) -> Array:
        return jax.lax.optimization_barrier(sm.multiply(left, right))

    def step(earlier: Array, terms: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        gain, root, forward, by_gain, by_root = terms
        through_root = -times(root, times(times(root.T, by_root) * _UPPER_HALF, root.T))
        through_gain, lost = times(root, times(root.T, by_gain)), forward - gain
        by_site = through_root + times(times(gain, earlier) - through_gain, gain.T)
        by_site = (by_site + by_site.T) / 2
        by_process = sm.diagonal(through_root) + sm.apply((through_gain + times(lost, earlier)) * lost, jnp.ones(4))
        return by_site, (by_site, by_process)

    found = jax.lax.scan(step, jnp.zeros((4, 4)), jax.tree.map(sm.batch_first, (*saved, *cotangents)))[1]
    return sm.batch_last(found[0]), sm.batch_last(found[1]), None


_conditionals.defvjp(_conditionals_forward, _conditionals_adjoint)
