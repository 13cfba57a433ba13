"""The local message passing of Algorithm 1: sweeps over q(φ_n), each followed by the update of q(Λ_a)."""

from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import pydantic
from jaxtyping import Array, Float

from mrblat.inference import small_matrices as sm
from mrblat.inference.gauss_markov import Sites
from mrblat.inference.pulse_factors import Covariances, Pair, Precisions, propagate, step_precisions
from mrblat.inference.settings import Settings
from mrblat.inference.window import Window
from mrblat.models.kinematics import advance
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


class Retired(NamedTuple):
    """What the steps that have left a fixed-lag window add to ΣV: `squares` + `share`/Λ_a.

    The covariances' part of V scales as 1/Λ_a. Frozen at its old value, it would hold the process noise down.
    """

    steps: Array
    squares: Float[Array, " 4"]
    share: Float[Array, " 4"]


class Belief(NamedTuple):
    """Everything that the mean field keeps between pulses."""

    window: Window
    shape: Float[Array, " 4"]
    """With `rate`, the gamma factor q(Λ_a)."""
    rate: Float[Array, " 4"]
    retired: Retired

    @property
    def precision(self) -> Float[Array, " 4"]:
        """E[Λ_a]."""
        return self.shape / self.rate

    @classmethod
    def empty(cls, slots: int, settings: SweepSettings) -> "Belief":
        nothing = Retired(jnp.zeros(()), jnp.zeros(4), jnp.zeros(4))
        return cls(Window.empty(slots), jnp.ones(4), jnp.ones(4) / settings.initial_precision, nothing)


class _Iterate(NamedTuple):
    mean: Pair
    swept_at: Float[Array, " 4"]
    """The E[Λ_a] of the latest sweep."""
    shape: Float[Array, " 4"]
    rate: Float[Array, " 4"]


def _retire(belief: Belief, settings: SweepSettings) -> tuple[Retired, tuple[Array, Array]]:
    """The totals with the oldest step in them, and the oldest pulse's last message (19) to its successor."""
    pair, precision = belief.window.slots(slice(2)), belief.precision
    squares, spread = (part[:, 1] for part in expected_squares(pair, settings))
    retired = jax.tree.map(jnp.add, belief.retired, Retired(pair.filled[0] * 1.0, squares, precision * spread))
    weight = jnp.concatenate(_couplings(pair, precision, settings)[0])[:, 1]
    return retired, (jnp.diag(weight), weight * advance(pair.mean[:, 0], pair.interval[1]))


def absorb(
    belief: Belief,
    sites: Sites,
    predicted: Array,
    interval: Array,
    prior: Prior,
    settings: SweepSettings,
    solve_means: Array | None,
) -> Belief:
    """Append one pulse, with the product of its radars' messages and its predicted state, and run the sweeps.

    With `solve_means`, the sweeps start from the means that they would converge to at the present Λ_a.
    None is False, and spares the compilation.
    """
    steps = belief.window.filled.sum() + belief.retired.steps  # the paper's N
    retired, carried = _retire(belief, settings)
    window = belief.window.appended(sites, predicted, interval, prior, carried)
    if solve_means is not None:
        mean = jax.lax.cond(solve_means, _converged_means, lambda *_: window.mean, window, belief.precision)
        window = window._replace(mean=mean)

    def iterate(carry: _Iterate, backward: bool) -> _Iterate:
        precision = carry.shape / carry.rate
        mean, covariances = _sweep(window, carry.mean, precision, settings, backward)
        squares = jnp.concatenate(jax.tree.map(_total, *_square_parts(window, mean, covariances, settings)))
        squares += retired.squares + retired.share / precision
        if settings.gamma_update == "text":
            shape, rate = (steps + prior.zeta) / 2, (prior.chi + squares) / 2
        else:
            shape, rate = steps + 1, squares
        shape, rate = (jnp.where(steps > 1, *pair) for pair in ((shape, carry.shape), (rate, carry.rate)))
        return _Iterate(mean, precision, shape, rate)

    def numbered(index: Array, carry: _Iterate) -> _Iterate:
        if settings.sweep_order == "forward":
            return iterate(carry, False)
        return jax.lax.cond(index % 2, lambda c: iterate(c, True), lambda c: iterate(c, False), carry)

    first = _Iterate(Pair(window.mean[:2], window.mean[2:]), belief.precision, belief.shape, belief.rate)
    last = jax.lax.fori_loop(0, settings.sweeps, numbered, first)
    covariance = factor_covariances(window, last.swept_at, settings)
    return Belief(
        window._replace(mean=jnp.concatenate(last.mean), covariance=covariance), last.shape, last.rate, retired
    )


def _total(squares: Array, spread: Array) -> Array:
    return (squares + spread).sum(1)


def _converged_means(window: Window, process_precision: Array) -> Float[Array, "4 slot"]:
    """The smoother's means, which are the sweeps' fixed point, once two pulses determine the velocity."""
    mean = window.smoothed(process_precision).mean().T
    is_determined = (jnp.sum(window.information[0, 0] + window.information[1, 1] > 0) > 1) & jnp.isfinite(mean).all()
    return jnp.where(is_determined, mean, window.mean)


def _couplings(window: Window, process_precision: Array, settings: SweepSettings) -> tuple[Pair, Pair]:
    """The precisions of the messages from the earlier state and from the later one."""
    earlier = step_precisions(window, process_precision)
    later = jax.tree.map(lambda part: sm.shifted(part, -1), earlier)
    if settings.forward_precision == "printed":
        earlier = Pair(*jnp.split(process_precision[:, None] * window.linked, 2))
    return earlier, later


def factor_precisions(window: Window, process_precision: Array, settings: SweepSettings) -> Precisions:
    return Precisions.of(window, *_couplings(window, process_precision, settings))


def _covariances(window: Window, precisions: Precisions) -> Covariances:
    # The first pulse alone says nothing of velocity. A vanishing ridge leaves that at its starting value.
    alone = ~window.linked & ~sm.shifted(window.linked, -1)
    ridge = alone * (1e-12 * sm.diagonal(window.information).sum(0) + 1e-30) + ~window.filled
    return precisions._replace(position=precisions.position + ridge, velocity=precisions.velocity + ridge).inverse()


def factor_covariances(window: Window, process_precision: Array, settings: SweepSettings) -> Float[Array, "4 4 slot"]:
    """(22). The covariances do not depend on the means."""
    return _covariances(window, factor_precisions(window, process_precision, settings)).matrices() * window.filled


def _residuals(window: Window, mean: Pair) -> Pair:
    """φ̄_n − T φ̄_{n−1}."""
    position, velocity = (sm.shifted(part, 1) for part in mean)
    return Pair(mean.position - position - window.interval * velocity, mean.velocity - velocity)


def _sweep(
    window: Window, mean: Pair, process_precision: Array, settings: SweepSettings, backward: bool
) -> tuple[Pair, Covariances]:
    """Update each q(φ_n) in turn, by (22) and (23)."""
    earlier, later = _couplings(window, process_precision, settings)
    covariances = _covariances(window, Precisions.of(window, earlier, later))
    residual, own = _residuals(window, mean), sm.diagonal(window.information)
    ahead = Pair(*(weight * sm.shifted(part, -1) for weight, part in zip(later, residual, strict=True)))
    next_interval = sm.shifted(window.interval, -1)
    from_data = window.shift[:2] - own[:2] * mean.position - window.information[0, 1] * mean.position[::-1]
    force = Pair(
        from_data - earlier.position * residual.position + ahead.position,
        window.shift[2:]
        - own[2:] * mean.velocity
        - earlier.velocity * residual.velocity
        + next_interval * ahead.position
        + ahead.velocity,
    )
    coupling, interval = (later, next_interval) if backward else (earlier, window.interval)
    return jax.tree.map(jnp.add, mean, propagate(covariances, force, coupling, interval, backward)), covariances


def _square_parts(window: Window, mean: Pair, covariances: Any, settings: SweepSettings) -> tuple[Pair, Pair]:
    """V of (26), E[a²] of the step into each slot: its part from the means, and that from the covariances."""
    unit, interval = step_precisions(window, jnp.ones(4)), window.interval
    squares = jax.tree.map(lambda weight, part: weight * part**2, unit, _residuals(window, mean))
    if settings.residual == "norm":
        norm = jnp.broadcast_to((squares.position + squares.velocity).sum(0), squares.position.shape)
        squares = Pair(norm, norm)
    position, cross, velocity = (
        sm.shifted(part, 1) for part in (covariances.position, covariances.cross, covariances.velocity)
    )
    advanced = position + interval * (2 * cross + interval * velocity)
    return squares, Pair(
        unit.position * (covariances.position + advanced), unit.velocity * (covariances.velocity + velocity)
    )


def expected_squares(window: Window, settings: SweepSettings) -> tuple[Float[Array, "4 slot"], Float[Array, "4 slot"]]:
    """The two parts of V, from the window's own means and covariances."""
    variance, cross = sm.diagonal(window.covariance), sm.diagonal(window.covariance[:2, 2:])
    entries = SimpleNamespace(position=variance[:2], cross=cross, velocity=variance[2:])
    squares, spread = _square_parts(window, Pair(window.mean[:2], window.mean[2:]), entries, settings)
    return jnp.concatenate(squares), jnp.concatenate(spread)
