"""The Markov kinematics of (3) and (4): φ_n = T φ_{n−1} + G a, with a ~ N(0, Λ_a⁻¹)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from mrblat.models.chain import StateNames, Steps
from mrblat.models.support.errors import InputError


def track_names(dimensions: int) -> StateNames:
    """Positions, and then velocities. In one dimension, x is the range."""
    axes = "xyz"[:dimensions]
    units = ("m",) * dimensions + ("m/s",) * dimensions
    return StateNames("state", "pulse", (*axes, *(f"v{axis}" for axis in axes)), units, scored=dimensions)


def targets_names(dimensions: int, targets: int) -> StateNames:
    """All positions, and then all velocities, so that the paper's kinematics hold for the whole."""
    axes = "xyz"[:dimensions]
    components = (f"{rate}{axis}[{target}]" for rate in ("", "v") for target in range(targets) for axis in axes)
    size = dimensions * targets
    return StateNames("state", "pulse", tuple(components), ("m",) * size + ("m/s",) * size, size, targets=targets)


TRACK = track_names(2)
COMPONENTS = TRACK.components
# For a NotImplementedError, which NumPyro's initialisers catch, to fall back on a uniform start.
FLAT_PRIOR = "A flat prior on the first state cannot be sampled. Give Prior(initial_mean=, initial_sd=)."


def advance(state: Array, interval: Array) -> Array:
    """T φ for states (..., positions and velocities) and time steps Δt (...) in s."""
    half = state.shape[-1] // 2
    position = state[..., :half] + jnp.asarray(interval)[..., None] * state[..., half:]
    return jnp.concatenate([position, jnp.broadcast_to(state[..., half:], position.shape)], axis=-1)


def transition(interval: Array, dimensions: int = 2) -> Float[Array, "row column ..."]:
    """T, with the axes of `interval` last."""
    expand = (..., *(None,) * jnp.ndim(interval))
    return jnp.eye(2 * dimensions)[expand] + jnp.eye(2 * dimensions, k=dimensions)[expand] * interval


def noise_gain(interval: Array, dimensions: int = 2) -> Float[Array, "... component"]:
    """The diagonal of G."""
    return jnp.stack([interval**2 / 2] * dimensions + [interval] * dimensions, axis=-1)


def accelerations(state: Array, interval: Array) -> Float[Array, "... step component"]:
    """a_n = G⁻¹(φ_n − T φ_{n−1}) along a track (..., pulse, component), in m/s²."""
    return (state[..., 1:, :] - advance(state[..., :-1, :], interval)) / noise_gain(interval, state.shape[-1] // 2)


class MarkovKinematics(dist.Distribution):
    """The paper's prior on a whole track (pulse, 4), as a NumPyro distribution.

    Each step is φ_n = T φ_{n−1} + G a, with a ~ N(0, Λ_a⁻¹). T moves the position at the velocity, and G is diag(Δt²/2,
    Δt²/2, Δt, Δt).

    Args:
        precision: (4), diag Λ_a in (m/s²)⁻².
        interval: (step), the times Δt between pulses in s.
        initial_mean: (4), the mean of the first state's normal prior. Positions are in its frame. None gives the
            paper's flat prior, which cannot be sampled.
        initial_sd: (4), the sds of that prior. Give it together with `initial_mean`.
        step_scale: (step, 4) or (step, 1), a factor on the sd of each acceleration. A latent one gives heavy tails.
    """

    arg_constraints: ClassVar = {"precision": constraints.independent(constraints.positive, 1)}
    support = constraints.real_matrix
    pytree_data_fields = ("precision", "interval", "initial_mean", "initial_sd", "step_scale")

    def __init__(
        self,
        precision: Float[Array, "... 4"],
        interval: Float[Array, " step"],
        initial_mean: Array | None = None,
        initial_sd: Array | None = None,
        step_scale: Array | None = None,
    ) -> None:
        self.precision, self.interval = precision, interval
        self.initial_mean, self.initial_sd, self.step_scale = initial_mean, initial_sd, step_scale
        if step_scale is not None and jnp.shape(step_scale) not in ((len(interval), 1), (len(interval), 4)):
            raise InputError(
                f"`step_scale` has shape {jnp.shape(step_scale)}. Give ({len(interval)}, 1) or ({len(interval)}, 4)."
            )
        super().__init__(jnp.shape(precision)[:-1], (len(interval) + 1, 4))

    @property
    def _scale(self) -> Any:
        return 1.0 if self.step_scale is None else self.step_scale

    @property
    def step_precision(self) -> Float[Array, "step 4"]:
        # Of each acceleration.
        return jnp.broadcast_to(self.precision / self._scale**2, (len(self.interval), 4))

    def steps_near(self, path: Float[Array, "pulse 4"]) -> Steps:
        is_flat = self.initial_mean is None or self.initial_sd is None
        first: Any = (0.0, path[0]) if is_flat else (self.initial_sd**-2.0, self.initial_mean)  # type: ignore[operator]
        precision = jnp.vstack([jnp.broadcast_to(first[0], 4), self.step_precision / noise_gain(self.interval) ** 2])
        expected = jnp.vstack([jnp.broadcast_to(first[1], 4), advance(path[:-1], self.interval)])
        return Steps(jnp.pad(transition(self.interval), ((0, 0), (0, 0), (1, 0))), precision.T, (expected - path).T)

    def log_prob(self, value: Array) -> Array:
        squares = jnp.sum((accelerations(value, self.interval) / self._scale) ** 2, axis=-2)
        per_component = len(self.interval) * jnp.log(self.precision / (2 * jnp.pi)) - self.precision * squares
        total = per_component.sum(-1) / 2 - jnp.log(noise_gain(self.interval) * self._scale).sum()
        if self.initial_mean is None:
            return total
        return total + dist.Normal(self.initial_mean, self.initial_sd).log_prob(value[..., 0, :]).sum(-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.initial_mean is None or self.initial_sd is None:
            raise NotImplementedError(FLAT_PRIOR)
        white = jax.random.normal(key, self.shape(sample_shape))
        first = self.initial_mean + self.initial_sd * white[..., :1, :]
        kicks = white[..., 1:, :] * noise_gain(self.interval) * self._scale / jnp.sqrt(self.precision)[..., None, :]
        summed = jnp.cumsum(jnp.concatenate([first, kicks], axis=-2), axis=-2)
        drift = jnp.cumsum(summed[..., :-1, 2:] * self.interval[:, None], axis=-2)
        return summed.at[..., 1:, :2].add(drift)
