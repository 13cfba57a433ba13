"""The pulses that a radar holds between updates."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrblat.inference.conditionals.state_algebra import Dense, Matrix
from mrblat.inference.conditionals.track import Sites, linked_track, state_information
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.models.terms.prior import Prior


class Window(NamedTuple):
    """The newest pulse is in the last slot. A fixed size avoids a compilation per pulse."""

    mean: Float[Array, "row slot"]
    covariance: Float[Array, "row column slot"]
    information: Float[Array, "row column slot"]
    """With `shift`, the product of the data messages. The oldest slot also holds what retired pulses say."""
    shift: Float[Array, "row slot"]
    interval: Float[Array, " slot"]
    """The time since the slot before."""
    filled: Bool[Array, " slot"]

    @classmethod
    def empty(cls, slots: int, size: int = 4) -> Self:
        vectors, matrices = jnp.zeros((size, slots)), jnp.zeros((size, size, slots))
        return cls(vectors, matrices, matrices, vectors, jnp.ones(slots), jnp.zeros(slots, bool))

    @classmethod
    def over(cls, time: Array, mean: Float[Array, "pulse 4"], sites: Sites, prior: Prior) -> "Window":
        """A whole track at once, with its covariances still to be found."""
        information, shift = state_information(sites, prior)
        interval = jnp.diff(time, prepend=time[0] - 1)
        return cls(mean.T, jnp.zeros_like(information), information, shift, interval, jnp.ones(len(time), bool))

    @property
    def dimensions(self) -> int:
        return len(self.mean) // 2

    @property
    def data_precision(self) -> Matrix | Dense:
        """`information`, where the messages are the paper's: about the position in a plane."""
        return Matrix.of_information(self.information)

    @property
    def linked(self) -> Bool[Array, " slot"]:
        """Whether the slot has a predecessor in the window."""
        return sm.shifted(self.filled, 1)

    @property
    def empty_slots(self) -> Array:
        """How many there are before the oldest pulse."""
        return jnp.sum(~self.filled)

    def slots(self, chosen: int | slice) -> "Window":
        return jax.tree.map(lambda field: field[..., chosen], self)

    def appended(
        self, sites: Sites, predicted: Array, interval: Array, prior: Prior, carried: tuple[Array, Array]
    ) -> "Window":
        """With a new pulse, and without the oldest slot, whose message to its successor is `carried`."""
        as_track = jax.tree.map(lambda part: part[None], sites)
        as_first, as_later = (state_information(as_track, given, len(predicted)) for given in (prior, Prior()))
        information, shift = (
            jnp.where(self.filled[-1], later, first)[..., 0] for first, later in zip(as_first, as_later, strict=True)
        )
        newest = type(self)(predicted, jnp.zeros_like(information), information, shift, interval, jnp.array(True))
        moved = jax.tree.map(lambda old, new: jnp.concatenate([old[..., 1:], new[..., None]], -1), self, newest)
        return moved._replace(
            information=moved.information.at[..., 0].add(jnp.where(self.filled[0], carried[0], 0)),
            shift=moved.shift.at[:, 0].add(jnp.where(self.filled[0], carried[1], 0)),
        )

    def amended(self, slot: Array | int, sites: Sites) -> "Window":
        """With one more data message, which came late."""
        seen = len(sites.shift)
        return self._replace(
            information=self.information.at[:seen, :seen, slot].add(sites.precision),
            shift=self.shift.at[:seen, slot].add(sites.shift),
        )

    def smoothed(self, process_precision: Array, ridge: Array | float = 0.0) -> GaussMarkov:
        """The joint Gaussian of the slots. `ridge` ties the newest state weakly to its present mean."""
        ridge = ridge * (jnp.arange(len(self.filled)) == len(self.filled) - 1)
        information = self.information + jnp.eye(len(self.mean))[..., None] * (ridge + ~self.filled)
        return linked_track(information, self.shift + ridge * self.mean, self.interval, self.linked, process_precision)


class DenseWindow(Window):
    """For messages that may tie any component to any other, as those with Doppler or height do."""

    @property
    def data_precision(self) -> Dense:
        return Dense(self.information)


def empty_window(slots: int, dimensions: int, seen: int) -> Window:
    """For messages about the first `seen` components of a state."""
    return (Window if dimensions == seen == 2 else DenseWindow).empty(slots, 2 * dimensions)
