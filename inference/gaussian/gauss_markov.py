"""The Gaussian over a whole track that the kinematics and Gaussian data messages define, in O(N).

Its precision is block-tridiagonal. The factorisation runs backwards, as an information filter, and leaves

    φ_n = A_n φ_{n−1} + C_n (w_n + z_n),   z_n ~ N(0, I).

It never forms G⁻ᵀΛ_aG⁻¹, which grows as Δt⁻⁴ and would swamp the data where two pulses are close.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrblat.inference.gaussian import small_matrices as sm
from mrblat.inference.gaussian.one_kernel import one_kernel
from mrblat.inference.gaussian.state_algebra import Matrix, following, step_precision
from mrblat.models.kinematics import noise_gain, transition
from mrblat.models.prior import Prior
from mrblat.models.support.programs.program import program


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
    matrix = transition(interval) * linked
    information = _future_information(information, scale, matrix)
    gain, root, scaled_root = _conditionals(information, scale, matrix)
    shift = sm.affine_recursion(sm.shifted(sm.transpose(gain), -1), shift, True)
    offset = sm.apply(sm.transpose(root), shift)
    return GaussMarkov(gain, root, offset, jnp.sum(offset**2) / 2 + jnp.log(sm.diagonal(scaled_root).prod(0)).sum())


def _conditionals(information: Array, scale: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """A_n, C_n and C_n over the process noise sd, from the information that pulses n onwards hold on φ_n."""
    linked = jnp.eye(4)[..., None] * matrix[0, 0]  # T is zero where a state has no predecessor
    scaled_root = sm.inverse_root(linked + scale[:, None] * information * scale)
    root = scale[:, None] * scaled_root
    kept = linked - sm.multiply(root, sm.transpose(root), information)
    return sm.multiply(kept, matrix), root, scaled_root


@jax.custom_vjp
@one_kernel
def _future_information(information: Array, scale: Array, matrix: Array) -> Array:
    """J_{n−1} = site_{n−1} + Tᵀ (J_n⁻¹ + Q_n)⁻¹ T, where J_n may be singular."""

    def step(later: Array, terms: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        site, process_information, forward = terms
        here = blurred = later + site
        for i in range(4):  # Q is diagonal, so it is four rank-one updates
            # Without the barrier, XLA's fusion recomputes each update inside the next.
            blurred = jax.lax.optimization_barrier(blurred)
            blurred = blurred - jnp.outer(blurred[i], blurred[i]) / (process_information[i] + blurred[i, i])
        passed = sm.multiply(forward.T, blurred, forward)
        return (passed + passed.T) / 2, here

    terms = jax.tree.map(sm.batch_first, (information, scale**-2, matrix))
    return sm.batch_last(jax.lax.scan(step, jnp.zeros((4, 4)), terms, reverse=True)[1])


def _information_forward(information: Array, scale: Array, matrix: Array) -> tuple[Array, tuple[Array, ...]]:
    future = _future_information(information, scale, matrix)
    return future, (future, scale, matrix)


def _information_adjoint(saved: tuple[Array, ...], cotangent: Array) -> tuple[Array, Array, None]:
    # dJ_{n−1} = d site + A_nᵀ (dJ_n − J_n dQ_n J_n) A_n, so the adjoint is a covariance recursion.
    future, scale, matrix = saved
    gain = _conditionals(future, scale, matrix)[0]
    adjoint = sm.congruence_recursion(gain, (cotangent + sm.transpose(cotangent)) / 2)
    passed = sm.multiply(future, gain)
    by_variance = -sm.diagonal(sm.multiply(passed, sm.shifted(adjoint, 1), sm.transpose(passed)))
    return adjoint, 2 * scale * by_variance, None


_future_information.defvjp(_information_forward, _information_adjoint)
