"""p(Z | φ) for a target that fills several range cells, with multipath behind it.

The echo is a sum over many scatterers, so it is complex normal. In the white cells of `signals/cells.py`, cell j of
one pulse of one radar has, over the channels, the covariance

    τ_j · noise · [(1 + ε S_j) I + S_j a aᴴ],   S_j = g · κ²/r⁴ · profile(ρ_j − r) / noise,

where a is the unit steering vector. Now and then a burst raises the noise of a whole pulse. Bursts, the pulse's
gain g and each cell's texture τ_j are integrated out.

The cells count as independent given those, which leaves out the correlation that a smooth body puts between neighbours.
Multipath is taken to come from the target's bearing.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from mrblat.models.signals.cells import CELL_GROUP, Cells
from mrblat.models.signals.echoes import SPLINE_TAPS, Echoes, cos_sin_of_turns, spline_weights
from mrblat.models.terms.sensor import Sighting

# log g takes three values, which have a normal's first five moments.
_GAIN_LEVELS, _GAIN_WEIGHTS = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6
_LOGISTIC_SLOPE = 1.7  # with it, the logistic function is closest to the normal one
_TAIL_LENGTHS = 3.0  # hold 95% of the multipath
_LARGEST_EXPONENT = 100.0


class EchoShape(NamedTuple):
    """The latents of the echo's covariance. Shares are of the body's power."""

    noise_level: Float[Array, " radar"]
    """Over the stated or estimated level, which counts multipath as noise."""
    multipath_share: Float[Array, " radar"]
    multipath_length: Float[Array, " radar"]
    """The mean lag, in m."""
    skirt_share: Float[Array, ""]
    """Range sidelobes and limbs, which fall as the inverse square on both sides."""
    gain_log_sd: Float[Array, ""]
    texture: Float[Array, ""]
    """ν: 1/τ is Gamma(ν, ν), so a cell is Student-t with 2ν degrees of freedom."""
    burst_odds: Float[Array, ""]
    """That interference or a moving reflector raises a pulse's noise."""
    burst_level: Float[Array, " radar"]
    """What it adds, over `noise_level`."""
    off_beam_share: Any = None
    """ε, for arrays: what each other beam receives."""


def body_sd(extent: Any, width: Any) -> Any:
    """Of the range of scatterers in a disc of diameter `extent`, as cells of this `width` record it."""
    return (extent**2 / 16 + width**2 / 12) ** 0.5


def spreading(measured_range: Any, extent: Any) -> Any:
    """1/r⁴, at the echo's own range and not at the target's.

    The power of a body drifts with its aspect, and with the antennas' patterns. If it told the true range apart from
    a range bias or the wander, that drift would move the track.
    """
    return (measured_range**2 + extent**2 / 4) ** -2


def delay_profile(measured_range: Array, extent: Any, shape: EchoShape, cells: Cells) -> Float[Array, "... radar cell"]:
    """Each cell's mean power, for a body of unit power at `measured_range` (..., radar)."""
    sd, length = body_sd(extent, cells.width)[:, None], shape.multipath_length[:, None]
    lag = (cells.distance - measured_range[..., None]) * (1 / sd)
    body = jnp.exp(-(lag**2) / 2) / np.sqrt(2 * np.pi) + shape.skirt_share / np.pi / (1 + lag**2)
    rise, decay = (jnp.exp(jnp.minimum(rate * lag, _LARGEST_EXPONENT)) for rate in (-_LOGISTIC_SLOPE, sd / length))
    tail = shape.multipath_share[:, None] * sd / length / (rise + decay)
    return (body + tail) * (cells.in_gate * cells.width[:, None] / sd)


@jax.custom_jvp
def _sum_of_logs(values: Array) -> Array:
    """Over the last axis. Logarithms are the main cost, so a group of cells shares one."""
    return jnp.log(functools.reduce(jnp.multiply, jnp.split(values, CELL_GROUP, -1))).sum(-1)


@_sum_of_logs.defjvp
def _sum_of_logs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Differentiating the products would cost twice as much.
    return _sum_of_logs(primals[0]), jnp.sum(tangents[0] / primals[0], -1)


def _pulse_states(shape: EchoShape) -> tuple[Float[Array, " state"], Float[Array, "state radar"], Array]:
    """The gain, noise level and probability of three quiet states and a burst."""
    gains = jnp.exp(shape.gain_log_sd * np.r_[_GAIN_LEVELS, 0])
    noises = shape.noise_level * (1 + np.array([0, 0, 0, 1])[:, None] * shape.burst_level)
    return gains, noises, jnp.append(_GAIN_WEIGHTS, shape.burst_odds) / (1 + shape.burst_odds)


def cell_log_ratio(beam: Array, total: Array, channels: Array, echo: Array, shape: EchoShape, cells: Cells) -> Array:
    """log p(cells | target) − log p(cells | noise as stated), (..., radar).

    `beam` is |aᴴy|², `total` is |y|² over the recorded `channels`, and `echo` is the mean power, each by cell.
    """
    texture, (gains, noises, weights) = shape.texture, _pulse_states(shape)

    def given(gain: Array, noise: Array) -> Array:
        unit = 1 / noise[:, None]
        snr, in_beam, beside = echo * (gain * unit), beam * (unit / texture), (total - beam) * (unit / texture)
        if shape.off_beam_share is None:
            return texture * _sum_of_logs(1 + snr) - (texture + 1) * _sum_of_logs(1 + snr + in_beam)
        floor = 1 + shape.off_beam_share * snr
        log_determinant = _sum_of_logs(floor + snr) + (channels - 1) * _sum_of_logs(floor)
        return -log_determinant - (texture + channels) * _sum_of_logs(1 + in_beam / (floor + snr) + beside / floor)

    count, states = cells.in_gate.sum(-1), jnp.stack(list(map(given, gains, noises)), -1)
    states += jnp.log(weights) - (channels * count)[..., None] * jnp.log(texture * noises.T)
    ratio = logsumexp(states, -1) + (gammaln(texture + channels) - gammaln(texture)) * count + total.sum(-1)
    return jnp.where(channels > 0, ratio, 0.0)


def channel_weights(channel_share: Any) -> Any:
    """The variance that noise gives each channel's profile."""
    return channel_share / channel_share.sum(-1, keepdims=True).clip(1e-300)


def total_power(values: Any, channel_share: Any) -> Any:
    """|y|² (..., pulse, radar, cell) of the cells' `values`."""
    weight = channel_weights(channel_share)
    return ((values**2).sum(-3) * ((weight > 0) / weight.clip(1e-300))[..., None]).sum(-2)


class ExtendedEcho(dist.Distribution):
    """`RadarEcho`'s counterpart for a target of diameter `extent`, whose echo has its centre at `sighting`.

    It has the same axes, and its density too is relative to that of noise alone.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.real, 3)
    pytree_data_fields = ("sighting", "strength", "extent", "echo_shape", "cells", "echoes")

    def __init__(
        self,
        sighting: Sighting,
        strength: Float[Array, " radar"],
        extent: Any,
        echo_shape: EchoShape,
        cells: Cells,
        echoes: Echoes,
    ) -> None:
        self.sighting, self.strength, self.extent, self.echo_shape = sighting, strength, extent, echo_shape
        self.cells, self.echoes = cells, echoes
        super().__init__(echoes.channel_share.shape[:2], echoes.profiles.shape[-3:])

    @property
    def snr(self) -> Float[Array, "... pulse radar"]:
        """The body's, κ²/r⁴, summed over cells and channels."""
        unit = spreading(self.sighting.measured_range, self.extent) * self.echoes.channel_share.sum(-1)
        return self.strength[..., None, :] ** 2 * unit

    @property
    def _echo(self) -> Float[Array, "... pulse radar cell"]:
        profile = delay_profile(self.sighting.measured_range, self.extent, self.echo_shape, self.cells)
        return self.snr[..., None] * profile

    @property
    def _steering(self) -> tuple[Array, Array]:
        turns = self.echoes.sensors.elements * self.sighting.sine[..., None]
        phase = self.sighting.channel_phase
        cos, sin = cos_sin_of_turns(turns if phase is None else turns + phase / 360)
        return cos[..., None], sin[..., None]

    def _beam(self, values: Array) -> Array:
        """|c|² at the echo's bearing, of `values` (..., 2, channel, range)."""
        (cos, sin), real, imaginary = self._steering, values[..., 0, :, :], values[..., 1, :, :]
        return jnp.sum(real * cos + imaginary * sin, -2) ** 2 + jnp.sum(imaginary * cos - real * sin, -2) ** 2

    def power(self, profiles: Array) -> Float[Array, "... pulse radar"]:
        """The largest |c|² over the ranges that the body and its multipath occupy."""
        rows, taps = profiles.shape[-3] - SPLINE_TAPS + 1, enumerate(spline_weights(np.zeros(1))[0])
        values: Any = sum(weight * profiles[..., tap : tap + rows, :, :] for tap, weight in taps)
        lag = np.arange(rows) * self.echoes.sensors.spacing[:, None] - self.sighting.measured_range[..., None]
        reach = self.extent + _TAIL_LENGTHS * self.echo_shape.multipath_length[:, None]
        return jnp.max(self._beam(jnp.moveaxis(values, -3, -1)) * ((lag > -self.extent) & (lag < reach)), -1)

    def log_prob(self, value: Array) -> Array:
        share, values = self.echoes.channel_share, self.cells.values
        if values is None or value is not self.echoes.profiles:
            values = self.cells.of(value)
        total = total_power(values, share)
        beam = total if self.echo_shape.off_beam_share is None else self._beam(values)
        return cell_log_ratio(beam, total, (share > 0).sum(-1), self._echo, self.echo_shape, self.cells)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Profiles that are exact at the cells. Between them they are not band-limited."""
        keys, shape, batch = jax.random.split(key, 4), self.echo_shape, (*sample_shape, *self.batch_shape)
        gains, noises, weights = _pulse_states(shape)
        state = jax.random.choice(keys[0], len(weights), batch, p=weights)
        echo = (gains[state][..., None] * self._echo)[..., None, :]
        floor = noises[state, np.arange(batch[-1])][..., None, None]
        floor = floor if shape.off_beam_share is None else floor + shape.off_beam_share * echo
        (cos, sin), weight = self._steering, channel_weights(self.echoes.channel_share)[..., None]
        direct = weight * (cos + 1j * sin) * jnp.sqrt(echo) * jax.random.normal(keys[1], echo.shape, complex)
        values = direct + jnp.sqrt(weight * floor) * jax.random.normal(keys[2], direct.shape, complex)
        values *= jnp.sqrt(shape.texture / jax.random.gamma(keys[3], shape.texture, echo.shape))
        profiles = self.cells.synthesis @ jnp.swapaxes(values, -1, -2)
        return jnp.stack([profiles.real, profiles.imag], axis=-2)
