"""The calibrated alternative to the sweeps: a fixed-lag Kalman smoother on the same messages.

A bank of information filters, one for each Λ_a on a grid, carries the evidence of all past pulses in
constant memory. The smoother runs at the posterior mean of log Λ_a.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.conditionals.track import Sites
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.message_passing.window import Window
from mrblat.models.terms.kinematics import noise_gain, transition
from mrblat.models.terms.prior import Prior

# Acceleration sds of the position and the velocity, over the prior's √(χ/ζ). Both axes share them.
_SDS = np.stack(np.meshgrid(2.0 ** np.arange(-1, 7), 2 ** (np.arange(-5, 19) / 2))).reshape(2, -1)
_LOG_GRID = np.repeat(-2 * np.log(_SDS), 2, axis=0)
_RIDGE = 1e-10  # of the window's information: it makes a velocity that no data determine merely vague


class LaggedSmoother(NamedTuple):
    window: Window
    information: Float[Array, "4 4 grid"]
    """With `shift`, each filter's belief about the newest state."""
    shift: Float[Array, "4 grid"]
    log_scale: Float[Array, " grid"]
    """The evidence of the states that are integrated out."""
    precision: Float[Array, " 4"]

    @classmethod
    def empty(cls, slots: int) -> "LaggedSmoother":
        size = _LOG_GRID.shape[1]
        return cls(Window.empty(slots), jnp.zeros((4, 4, size)), jnp.zeros((4, size)), jnp.zeros(size), jnp.ones(4))

    def grid_posterior(self, prior: Prior) -> tuple[Float[Array, "4 grid"], Float[Array, " grid"]]:
        """The grid of log Λ_a, and each point's probability."""
        log_grid = _log_grid(prior)
        root = sm.inverse_root(self.information)
        evidence = jnp.sum(sm.apply(sm.transpose(root), self.shift) ** 2 / 2 + jnp.log(sm.diagonal(root)), axis=0)
        from_prior = (prior.zeta @ log_grid - prior.chi @ jnp.exp(log_grid)) / 4  # two variables, each in two rows
        # Until two pulses determine the velocity, the filters are singular and say nothing of Λ_a.
        is_determined = jnp.isfinite(evidence).all() & (self.window.filled.sum() > 2)
        return log_grid, jax.nn.softmax(from_prior + jnp.where(is_determined, evidence + self.log_scale, 0))


def _log_grid(prior: Prior) -> Float[Array, "4 grid"]:
    return _LOG_GRID + jnp.log(prior.zeta / prior.chi)[:, None]


def pass_forward(
    information: Float[Array, "4 4 ..."], shift: Float[Array, "4 ..."], interval: Array, process_precision: Array
) -> tuple[Array, Array, Array]:
    """The prediction step of an information filter, which may be singular, and the log factor that it sheds."""
    batch = (..., *(None,) * (shift.ndim - 1))
    backward, weights = transition(-interval)[batch], process_precision / noise_gain(interval)[batch] ** 2
    information, shift = (
        sm.multiply(sm.transpose(backward), information, backward),
        sm.apply(sm.transpose(backward), shift),
    )
    log_factor = jnp.zeros(shift.shape[1:])
    for i in range(4):  # Q is diagonal, so it is four rank-one updates
        information, shift = jax.lax.optimization_barrier((information, shift))
        row, total = information[i], weights[i] + information[i, i]
        log_factor += (shift[i] ** 2 / total + jnp.log(weights[i] / total)) / 2
        information, shift = information - row[:, None] * row / total, shift - row * shift[i] / total
    return (information + sm.transpose(information)) / 2, shift, log_factor


def absorb_smoothly(
    smoother: LaggedSmoother, sites: Sites, predicted: Array, interval: Array, prior: Prior
) -> LaggedSmoother:
    """Append one pulse, with the product of its radars' messages, and smooth the window."""
    oldest = smoother.window.slots(0)
    carried = pass_forward(oldest.information, oldest.shift, smoother.window.interval[1], smoother.precision)[:2]
    window = smoother.window.appended(sites, predicted, interval, prior, carried)

    information, shift, log_factor = pass_forward(
        smoother.information, smoother.shift, interval, jnp.exp(_log_grid(prior))
    )
    log_scale = smoother.log_scale + log_factor
    smoother = smoother._replace(
        window=window,
        information=information + window.information[..., -1:],
        shift=shift + window.shift[:, -1:],
        log_scale=log_scale - log_scale.max(),
    )
    precision = jnp.exp(jnp.matmul(*smoother.grid_posterior(prior)))
    track = window.smoothed(precision, _RIDGE * sm.diagonal(window.information).sum() / window.filled.sum() + 1e-30)
    window = window._replace(mean=track.mean().T, covariance=sm.batch_last(track.covariance()))
    return smoother._replace(window=window, precision=precision)
