"""The track given Λ_a and Gaussian messages on its states, under the paper's kinematics."""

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
    """What the data say of each state, in information form: exp(shiftᵀp − ½ pᵀ precision p).

    p is the state's first components: the position, or that and the velocity.
    """

    precision: Float[Array, "... seen seen"]
    shift: Float[Array, "... seen"]

    @classmethod
    def centred_on(cls, mean: Array, precision: Array) -> "Sites":
        return cls(precision, (precision * mean[..., None, :]).sum(-1))

    def combined(self, axis: int) -> "Sites":
        """The product of the messages along a leading axis, (22) and (23)."""
        return Sites(self.precision.sum(axis), self.shift.sum(axis))


def state_information(
    sites: Sites, prior: Prior, size: int = 4
) -> tuple[Float[Array, "row column pulse"], Float[Array, "row pulse"]]:
    """The sites as messages on a whole state of `size` components, with the prior of φ_0 where it has one."""
    unseen = (0, size - sites.shift.shape[-1])
    information = jnp.pad(sm.batch_last(sites.precision), (unseen, unseen, (0, 0)))
    shift = jnp.pad(sites.shift.T, (unseen, (0, 0)))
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
    sites: Sites, time: Float[Array, " pulse"], process_precision: Float[Array, " component"], prior: Prior
) -> GaussMarkov:
    """The posterior of the track given diag Λ_a and `sites`: the Kalman smoother's Gaussian."""
    interval, linked = jnp.diff(time, prepend=time[0]), jnp.arange(len(time)) > 0
    return linked_track(*state_information(sites, prior, len(process_precision)), interval, linked, process_precision)


@program
def smooth_and_draw(sites: Sites, time: Array, precision: Array, prior: Prior, white: Array) -> tuple[Array, ...]:
    """The means and covariances of `condition`, and a track for each row of standard normals in `white`."""
    track = condition(sites, time, precision, prior)
    return track.mean(), track.covariance(), jax.lax.map(track.unwhiten, white)


def linked_track(
    information: Float[Array, "row column pulse"],
    shift: Float[Array, "row pulse"],
    interval: Float[Array, " pulse"],
    linked: Bool[Array, " pulse"],
    process_precision: Float[Array, " row"],
) -> GaussMarkov:
    """`condition` for messages on whole states. A state that is not `linked` to the one before it has a flat prior."""
    dimensions = len(shift) // 2
    gain, forward = jnp.where(linked, noise_gain(interval, dimensions).T, 1.0), transition(interval, dimensions)
    return factorise(information, shift, linked * process_precision[:, None] / gain**2, forward * linked)
