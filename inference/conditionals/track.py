"""The track given Λ_a and Gaussian messages on its positions, under the paper's kinematics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrblat.inference.conditionals.state_algebra import Matrix, following, step_precision
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov, factorise
from mrblat.models.support.programs.program import program
from mrblat.models.terms.kinematics import noise_gain, transition
from mrblat.models.terms.prior import Prior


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
    return linked_track(*state_information(sites, prior), interval, linked, process_precision)


@program
def smooth_and_draw(sites: Sites, time: Array, precision: Array, prior: Prior, white: Array) -> tuple[Array, ...]:
    """The means and covariances of `condition`, and a track for each row of standard normals in `white`."""
    track = condition(sites, time, precision, prior)
    return track.mean(), track.covariance(), jax.lax.map(track.unwhiten, white)


def linked_track(
    information: Float[Array, "4 4 pulse"],
    shift: Float[Array, "4 pulse"],
    interval: Float[Array, " pulse"],
    linked: Bool[Array, " pulse"],
    process_precision: Float[Array, " 4"],
) -> GaussMarkov:
    """`condition` for 4×4 messages. A state that is not `linked` to the one before it has a flat prior."""
    gain = jnp.where(linked, noise_gain(interval).T, 1.0)
    return factorise(information, shift, linked * process_precision[:, None] / gain**2, transition(interval) * linked)
