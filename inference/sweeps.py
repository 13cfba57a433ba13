"""The local message passing of Algorithm 1: sweeps over q(φ_n), each followed by the update of q(Λ_a)."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import pydantic
from jaxtyping import Array, Bool, Float

from mrblat.inference import small_matrices as sm
from mrblat.inference.gauss_markov import Sites, factorise, state_information
from mrblat.inference.settings import Settings
from mrblat.models.kinematics import accelerations, noise_gain, transition
from mrblat.models.prior import Prior


class SweepSettings(Settings):
    sweeps: int = pydantic.Field(default=30, ge=1)
    """N_ite, for each new pulse."""
    sweep_order: Literal["forward", "alternating"] = "forward"
    """Oldest pulse first, as in Algorithm 1, or forward and backward in turn."""
    initial_precision: float = pydantic.Field(default=1.0, gt=0)
    """Λ_a^(init) in (m/s²)⁻², used until there are two steps."""
    gamma_update: Literal["text", "algorithm"] = "text"
    """(N + ζ)/(χ + ΣV), or Algorithm 1's (N + 1)/ΣV."""
    residual: Literal["component", "norm"] = "component"
    """V of (26) from each component's own residual, or from the norm of all four."""
    forward_precision: Literal["corrected", "printed"] = "corrected"
    """G⁻ᵀΛG⁻¹ as in (19), or (20)'s G⁻ᵀΛG."""


class Window(NamedTuple):
    """The pulses so far, with the newest in the last slot. A fixed size avoids a compilation per pulse."""

    mean: Float[Array, "4 slot"]
    covariance: Float[Array, "4 4 slot"]
    information: Float[Array, "4 4 slot"]
    """With `shift`, the product of the data messages."""
    shift: Float[Array, "4 slot"]
    interval: Float[Array, " slot"]
    """The time since the slot before."""
    filled: Bool[Array, " slot"]

    @classmethod
    def empty(cls, slots: int) -> "Window":
        vectors, matrices = jnp.zeros((4, slots)), jnp.zeros((4, 4, slots))
        return cls(vectors, matrices, matrices, vectors, jnp.ones(slots), jnp.zeros(slots, bool))

    @classmethod
    def over(cls, time: Array, mean: Float[Array, "pulse 4"], sites: Sites, prior: Prior) -> "Window":
        """A whole track at once, with its covariances still to be found."""
        information, shift = state_information(sites, prior)
        interval = jnp.diff(time, prepend=time[0] - 1)
        return cls(mean.T, jnp.zeros_like(information), information, shift, interval, jnp.ones(len(time), bool))

    @property
    def linked(self) -> Bool[Array, " slot"]:
        """Whether the slot has a predecessor in the window."""
        return sm.shifted(self.filled, 1)


class Belief(NamedTuple):
    """Everything that a radar keeps between pulses."""

    window: Window
    shape: Float[Array, " 4"]
    """With `rate`, the gamma factor q(Λ_a)."""
    rate: Float[Array, " 4"]

    @classmethod
    def empty(cls, slots: int, settings: SweepSettings) -> "Belief":
        rate = jnp.ones(4) / settings.initial_precision
        return cls(Window.empty(slots), jnp.ones(4), rate)


@functools.partial(jax.jit, static_argnames=("settings", "solve_means"))
def absorb(
    belief: Belief,
    messages: Sites,
    predicted: Array,
    interval: Array,
    prior: Prior,
    settings: SweepSettings,
    solve_means: bool,
) -> Belief:
    """Append one pulse, with its radars' messages and its predicted state, and run the sweeps.

    With `solve_means`, the sweeps start from the means that they would converge to at the present Λ_a.
    """
    steps = belief.window.filled.sum()  # the paper's N
    as_track = jax.tree.map(lambda part: part[None], messages.combined(0))
    information, shift = (
        jnp.where(steps == 0, first, later)[..., 0]
        for first, later in zip(state_information(as_track, prior), state_information(as_track, Prior()), strict=True)
    )
    newest = Window(predicted, jnp.zeros((4, 4)), information, shift, interval, jnp.array(True))
    window = jax.tree.map(lambda old, new: jnp.concatenate([old[..., 1:], new[..., None]], -1), belief.window, newest)
    if solve_means:
        window = window._replace(mean=_converged_means(window, belief.shape / belief.rate))
    belief = belief._replace(window=window)

    def iterate(belief: Belief, backward: bool) -> Belief:
        window = sweep(belief.window, belief.shape / belief.rate, settings, backward)
        squares = expected_squares(window, settings).sum(1)
        if settings.gamma_update == "text":
            shape, rate = (steps + prior.zeta) / 2, (prior.chi + squares) / 2
        else:
            shape, rate = steps + 1, squares
        shape, rate = (jnp.where(steps > 1, *pair) for pair in ((shape, belief.shape), (rate, belief.rate)))
        return belief._replace(window=window, shape=shape, rate=rate)

    def numbered(index: Array, belief: Belief) -> Belief:
        if settings.sweep_order == "forward":
            return iterate(belief, False)
        return jax.lax.cond(index % 2, lambda b: iterate(b, True), lambda b: iterate(b, False), belief)

    return jax.lax.fori_loop(0, settings.sweeps, numbered, belief)


def _converged_means(window: Window, process_precision: Array) -> Float[Array, "4 slot"]:
    """The smoother's means, which are the sweeps' fixed point, once two pulses determine the velocity."""
    information = window.information + jnp.eye(4)[..., None] * ~window.filled
    mean = factorise(information, window.shift, window.interval, window.linked, process_precision).mean().T
    is_determined = (jnp.sum(window.information[0, 0] + window.information[1, 1] > 0) > 1) & jnp.isfinite(mean).all()
    return jnp.where(is_determined, mean, window.mean)


def node_precisions(
    window: Window, process_precision: Array, settings: SweepSettings
) -> tuple[Float[Array, "4 4 slot"], Float[Array, "4 slot"], Float[Array, "4 4 slot"]]:
    """The precision of each q(φ_n), and its couplings to the earlier and to the later state."""
    gain, matrix = noise_gain(window.interval).T, transition(window.interval)
    step_precision = process_precision[:, None] / gain**2 * window.linked
    from_earlier = step_precision if settings.forward_precision == "corrected" else step_precision * gain**2
    from_later = sm.shifted(sm.transpose(matrix) * step_precision, -1)  # Tᵀ G⁻ᵀΛG⁻¹ of the next step
    precision = (
        window.information + sm.diagonal_matrices(from_earlier) + sm.multiply(from_later, sm.shifted(matrix, -1))
    )
    return precision, from_earlier, from_later


def sweep(window: Window, process_precision: Array, settings: SweepSettings, backward: bool = False) -> Window:
    """Update each q(φ_n) in turn, by (22) and (23).

    The covariances do not depend on the means, so they are found at once. Each mean's change is then
    linear in the change of the neighbour that was updated just before it.
    """
    precision, from_earlier, from_later = node_precisions(window, process_precision, settings)
    matrix = transition(window.interval)
    # The first pulse alone says nothing of velocity. A vanishing ridge leaves that at its starting value.
    alone = ~window.linked & ~sm.shifted(window.linked, -1)
    ridge = alone * (1e-12 * sm.diagonal(window.information).sum(0) + 1e-30)
    covariance = sm.invert(precision + jnp.eye(4)[..., None] * (ridge + ~window.filled)) * window.filled

    residual = window.mean - sm.apply(matrix, sm.shifted(window.mean, 1))
    force = (
        window.shift
        - sm.apply(window.information, window.mean)
        - from_earlier * residual
        + sm.apply(from_later, sm.shifted(residual, -1))
    )
    coupling = from_later if backward else from_earlier[:, None] * matrix
    change = sm.affine_recursion(sm.multiply(covariance, coupling), sm.apply(covariance, force), backward)
    return window._replace(mean=window.mean + change, covariance=covariance)


def expected_squares(window: Window, settings: SweepSettings) -> Float[Array, "4 step"]:
    """V of (26): E[a²] of each step between two slots, or zero where the earlier slot is empty."""
    interval = window.interval[1:]
    squares = accelerations(window.mean.T, interval).T ** 2
    if settings.residual == "norm":
        squares = squares.sum(0, keepdims=True)
    matrix = transition(interval)
    advanced = sm.multiply(matrix, window.covariance[..., :-1], sm.transpose(matrix))
    spread = sm.diagonal(window.covariance[..., 1:] + advanced) / noise_gain(interval).T ** 2
    return jnp.where(window.linked[1:], squares + spread, 0)
