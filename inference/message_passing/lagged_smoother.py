"""The calibrated alternative to the sweeps: a fixed-lag Kalman smoother on the same messages.

A bank of information filters, one for each Λ_a on a grid, carries the evidence of all past pulses in
constant memory. The smoother runs at the posterior mean of log Λ_a.

Late messages revise the track, but not that bank.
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

# Acceleration sds of the position and the velocity, over the prior's √(χ/ζ). All axes share them.
_SDS = np.stack(np.meshgrid(2.0 ** np.arange(-1, 7), 2 ** (np.arange(-5, 19) / 2))).reshape(2, -1)
_RIDGE = 1e-10  # of the window's information: it makes a velocity that no data determine merely vague


class LaggedSmoother(NamedTuple):
    window: Window
    information: Float[Array, "row column grid"]
    """With `shift`, each filter's belief about the newest state."""
    shift: Float[Array, "row grid"]
    log_scale: Float[Array, " grid"]
    """The evidence of the states that are integrated out."""
    precision: Float[Array, " row"]

    @classmethod
    def beginning_with(cls, window: Window) -> "LaggedSmoother":
        size, grid = len(window.mean), _SDS.shape[1]
        return cls(window, jnp.zeros((size, size, grid)), jnp.zeros((size, grid)), jnp.zeros(grid), jnp.ones(size))

    def grid_posterior(self, prior: Prior) -> tuple[Float[Array, "row grid"], Float[Array, " grid"]]:
        """The grid of log Λ_a, and each point's probability."""
        log_grid = _log_grid(prior)
        root = sm.inverse_root(self.information)
        evidence = jnp.sum(sm.apply(sm.transpose(root), self.shift) ** 2 / 2 + jnp.log(sm.diagonal(root)), axis=0)
        # There are two variables, and each fills one row for every axis.
        from_prior = (prior.zeta @ log_grid - prior.chi @ jnp.exp(log_grid)) / len(log_grid)
        # Until two pulses determine the velocity, the filters are singular and say nothing of Λ_a.
        is_determined = jnp.isfinite(evidence).all() & (self.window.filled.sum() > 2)
        return log_grid, jax.nn.softmax(from_prior + jnp.where(is_determined, evidence + self.log_scale, 0))


def _log_grid(prior: Prior) -> Float[Array, "row grid"]:
    return np.repeat(-2 * np.log(_SDS), len(prior.zeta) // 2, axis=0) + jnp.log(prior.zeta / prior.chi)[:, None]


def pass_forward(
    information: Float[Array, "row column ..."],
    shift: Float[Array, "row ..."],
    interval: Array,
    process_precision: Array,
) -> tuple[Array, Array, Array]:
    """The prediction step of an information filter, which may be singular, and the log factor that it sheds."""
    batch, axes = (..., *(None,) * (shift.ndim - 1)), len(shift) // 2
    backward, weights = transition(-interval, axes)[batch], process_precision / noise_gain(interval, axes)[batch] ** 2
    information, shift = (
        sm.multiply(sm.transpose(backward), information, backward),
        sm.apply(sm.transpose(backward), shift),
    )
    log_factor = jnp.zeros(shift.shape[1:])
    for i in range(len(shift)):  # Q is diagonal, so each component is a rank-one update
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
