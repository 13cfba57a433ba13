"""How a target moves: the `Dynamics` protocol, the paper's own, and the distribution of a track that follows any."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from mrblat.models.chain import StateNames, Steps
from mrblat.models.support.errors import InputError
from mrblat.models.terms.kinematics import FLAT_PRIOR, advance, noise_gain, track_names
from mrblat.models.terms.prior import Prior


class Component(NamedTuple):
    """One entry of the state beyond the position and the velocity, for `Dynamics.further`."""

    name: str
    """Its label in results and tables. It must differ from the other components' names, and from `time`."""
    unit: str
    """Its unit as text, such as `m/s`."""
    initial_sd: float
    """The sd of its normal prior about zero, at the first pulse."""


@runtime_checkable
class Dynamics(Protocol):
    """The protocol for how a target moves, which is a Gaussian step from one pulse's state to the next.

    A state is the position, the velocity and the `further` components: x, y, vx, vy, … in two dimensions.

    Give an object with these members to `build_model` as `dynamics`. Its class need not inherit from this one. The
    methods are compiled, so use `jax.numpy` on their arguments.
    """

    @property
    def further(self) -> Sequence[Component]:
        """A `Component` for each entry of the state after the position and the velocity. It may be empty."""
        ...

    def latents(self, prior: Prior) -> Any:
        """Sample, with `numpyro.sample`, what all steps share.

        Args:
            prior: the one that the fit was given.

        Returns:
            The values that `step` gets as `latents`.
        """
        ...

    def step(self, state: Float[Array, " component"], interval: Float[Array, ""], latents: Any) -> tuple[Array, Array]:
        """Return the next state's mean and covariance.

        Args:
            state: (component), the state at one pulse. The mean may be any smooth function of it.
            interval: the time to the next pulse, in s.
            latents: what `latents` returned.

        Returns:
            mean: the next state's mean (component).
            covariance: each component's positive variance (component), which is faster, or a positive definite matrix.
        """
        ...


class ConstantVelocity:
    """The paper's `Dynamics`, its (3) and (4): a constant velocity, disturbed by random accelerations.

    Subclass it to build on it.
    """

    further: Sequence[Component] = ()
    """Empty, since the state is the position and the velocity alone."""

    def latents(self, prior: Prior) -> Any:
        """Sample the site `precision`, which is diag Λ_a in (m/s²)⁻².

        Args:
            prior: its `zeta` and `chi` give the Gamma prior.

        Returns:
            The precision of the random acceleration, for each position and velocity.
        """
        return numpyro.sample("precision", dist.Gamma(prior.zeta / 2, prior.chi / 2).to_event(1))

    def step(self, state: Array, interval: Array, latents: Any) -> tuple[Array, Array]:
        """Return the next state's mean and variances.

        Args:
            state: the position and then the velocity at one pulse, with no further components.
            interval: the time to the next pulse, in s.
            latents: diag Λ_a, as `latents` returns it.
        """
        return advance(state, interval), noise_gain(interval, len(state) // 2) ** 2 / latents


def state_names(dynamics: Dynamics, dimensions: int = 2) -> StateNames:
    track, further = track_names(dimensions), list(dynamics.further)
    if not all(
        isinstance(part, Component) and isinstance(part.name, str) and 0 < part.initial_sd < np.inf for part in further
    ):
        raise InputError("`further` must be a list of Component(name, unit, initial_sd), each with a positive sd.")
    names = (*track.components, *(part.name for part in further))
    return track._replace(components=names, units=(*track.units, *(part.unit for part in further))).checked()


def checked_step(dynamics: Dynamics, latents: Any, size: int) -> bool:
    """Whether the step's covariance is a matrix."""
    found = jax.eval_shape(lambda state, interval: dynamics.step(state, interval, latents), jnp.zeros(size), 1.0)
    shapes = [getattr(part, "shape", None) for part in found] if isinstance(found, tuple | list) else None
    if shapes not in ([(size,), (size,)], [(size,), (size, size)]):
        raise InputError(
            f"`{type(dynamics).__name__}.step` must return two arrays: a mean of shape ({size},), and variances of "
            f"that shape or a covariance of shape ({size}, {size}). It returns the shapes {shapes}."
        )
    return len(found[1].shape) == 2


class Flight(dist.Distribution):
    """A whole track (pulse, component). Its position and velocity have the size of `prior`, and begin as that says."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_matrix
    pytree_data_fields = ("latents", "interval", "prior")
    pytree_aux_fields = ("dynamics",)
    has_normal_steps = True

    def __init__(self, dynamics: Dynamics, latents: Any, interval: Float[Array, " step"], prior: Prior) -> None:
        self.dynamics, self.latents, self.interval, self.prior = dynamics, latents, interval, prior
        super().__init__((), (len(interval) + 1, len(prior.zeta) + len(dynamics.further)))

    @property
    def _first(self) -> tuple[Array, Array]:
        """The mean and precision of the first state."""
        mean, sd, further = self.prior.initial_mean, self.prior.initial_sd, self.dynamics.further
        mean, precision = np.zeros((2, len(self.prior.zeta))) if mean is None else (mean, sd**-2.0)
        return jnp.pad(mean, (0, len(further))), jnp.append(
            precision, jnp.array([part.initial_sd for part in further], float) ** -2.0
        )

    def _step(self, state: Array, interval: Array) -> tuple[Array, Array]:
        return self.dynamics.step(state, interval, self.latents)

    @staticmethod
    def _next(mean: Array, covariance: Array) -> dist.Distribution:
        return dist.MultivariateNormal(mean, covariance, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        def of_one(track: Array) -> Array:
            mean, precision = self._first
            first = jnp.log(jnp.where(precision > 0, precision / (2 * jnp.pi), 1)) - precision * (track[0] - mean) ** 2
            return (
                first.sum() / 2 + self._next(*jax.vmap(self._step)(track[:-1], self.interval)).log_prob(track[1:]).sum()
            )

        return jnp.vectorize(of_one, signature="(n,d)->()")(value)

    def onward(self, key: Array, first: Float[Array, " component"]) -> Float[Array, "pulse component"]:
        """A draw of the track that begins at `first`."""

        def draw(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            return (following := self._next(*self._step(state, inputs[1])).sample(inputs[0])), following

        keys = jax.random.split(key, len(self.interval))
        return jnp.vstack([first, jax.lax.scan(draw, first, (keys, self.interval))[1]])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.prior.initial_mean is None:
            raise NotImplementedError(FLAT_PRIOR)

        def draw(key: Array) -> Array:
            (first_key, later_key), (mean, precision) = jax.random.split(key), self._first
            return self.onward(later_key, mean + jax.random.normal(first_key, mean.shape) / jnp.sqrt(precision))

        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.vmap(draw)(keys).reshape(self.shape(sample_shape))


class UncorrelatedFlight(Flight):
    """One whose steps have variances alone, so that it can state them to the fitter."""

    @staticmethod
    def _next(mean: Array, covariance: Array) -> dist.Distribution:
        return dist.Normal(mean, jnp.sqrt(covariance), validate_args=False).to_event(1)

    def steps_near(self, path: Float[Array, "pulse component"]) -> Steps:
        expected, variance = jax.vmap(self._step)(path[:-1], self.interval)
        slopes = jax.vmap(jax.jacfwd(lambda *args: self._step(*args)[0]), out_axes=-1)(path[:-1], self.interval)
        mean, precision = self._first
        residual = jnp.vstack([jnp.where(precision > 0, mean, path[0]), expected]) - path
        return Steps(jnp.pad(slopes, ((0, 0), (0, 0), (1, 0))), jnp.vstack([precision, 1 / variance]).T, residual.T)


def flight(dynamics: Dynamics, latents: Any, time: Float[Array, " pulse"], prior: Prior) -> Flight:
    is_correlated = checked_step(dynamics, latents, len(prior.zeta) + len(dynamics.further))
    return (Flight if is_correlated else UncorrelatedFlight)(dynamics, latents, jnp.diff(time), prior)
