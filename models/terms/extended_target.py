"""An extended target, as a dynamics, a sensor and an echo.

Successive pulses see the same scatterers, so they err alike, and averaging them gains little. The wander is that
shared error. It is Markov too, so it joins the state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from mrblat.models.signals.cells import Cells, range_cells
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.errors import InputError
from mrblat.models.terms.dynamics import Component, Dynamics
from mrblat.models.terms.extended_echo import EchoShape, ExtendedEcho, body_sd
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.terms.sensor import Sensor, Sighting

_STRIDE_TIME = 0.5  # s: one step of a walker
_ASPECT_TIME = 4.0  # s: a walker at 1 m/s turns by a radian for a radar 4 m away
_WANDER_LOG_SD, _TIME_LOG_SD = 0.7, 1.0


class Body(NamedTuple):
    """The `Echo` of a target that fills several range cells. The values in a recording set the shapes of its arrays."""

    extent: Any
    cells: Cells
    strides: Float[Array, " stride"]
    """The times at which results give the wander."""

    @classmethod
    def seen_in(cls, echoes: Echoes, extent: float, amplitude: Amplitude) -> "Body":
        if amplitude != "fluctuating":
            raise InputError("the echo of many scatterers fluctuates, so `extent_m` needs the amplitude `fluctuating`.")
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(echoes)):
            raise InputError(
                "`extent_m` lays out its range cells before compilation, so another function cannot call this model. "
                "Give `build_model`'s result itself as `model=`."
            )
        cells, time = range_cells(echoes), np.asarray(echoes.time)
        if extent < cells.width.min():
            raise InputError(
                f"`extent_m` is less than a range cell of {cells.width.min():.3g} m, so the target is a point. "
                "Leave it out."
            )
        count = int(np.clip(np.ceil(np.ptp(time) / _STRIDE_TIME) + 1, 2, max(len(time), 2)))
        return cls(np.float64(extent), cells, np.linspace(time[0], time[-1], count))  # type: ignore[arg-type]

    def without_data(self) -> "Body":
        """For other echoes of the same radars at the same times."""
        return self._replace(cells=self.cells._replace(values=None))

    def distribution(self, sighting: Sighting, strength: Array, echoes: Echoes, amplitude: Amplitude) -> ExtendedEcho:
        latents = {
            name: numpyro.sample(name, dist.LogNormal(jnp.log(median), log_sd).to_event())
            for name, (median, log_sd) in shape_priors(echoes, self.extent).items()
        }
        return ExtendedEcho(sighting, strength, self.extent, EchoShape(**latents), self.cells, echoes)


def _axes(echoes: Echoes) -> int:
    """Along the line of sight, and for arrays across it too."""
    return 1 if echoes.channel_share.shape[-1] == 1 else 2


def shape_priors(echoes: Echoes, extent: Any) -> dict[str, tuple[Any, float]]:
    """The median and log sd of each field of `EchoShape`. They are wide: thousands of cells decide each."""
    each = np.ones(len(echoes.sensors.position))
    return {
        "noise_level": (each, 2.0),  # an estimated level counts multipath as noise, so it may be far too high
        "multipath_share": (0.3 * each, 1.5),  # an exponential tail, as in a room
        "multipath_length": (3 * extent * each, 1.0),
        "skirt_share": (0.1, 1.0),  # a flat band's sidelobes hold a tenth of its power
        "gain_log_sd": (0.5, 0.5),  # about 2 dB from pulse to pulse, beyond speckle
        "texture": (10.0, 1.0),  # near normal, unless single paths stand out
        "burst_odds": (0.03, 1.0),  # bursts are rare,
        "burst_level": (10 * each, 0.7),  # and have about 10 dB more noise
    } | ({"off_beam_share": (0.01, 1.5)} if _axes(echoes) > 1 else {})  # the target is wider than one bearing


class Wander:
    """A `Dynamics` and a `Sensor`, each with the wander of the echo's centre added, in m.

    For each radar and axis it has two Ornstein-Uhlenbeck parts: a slow one as the radar comes to see another side of
    the target, and a fast one from limbs and speckle. They are the last components of the state.

    The slow part's sd is the body's own in range, since the echo may come from any part of the body. The fast part's is
    half of that at the first pulse, and a latent with that median afterwards.
    """

    def __init__(self, dynamics: Dynamics, sensor: Sensor, body: Body, echoes: Echoes) -> None:
        self.dynamics, self.sensor, self.body = dynamics, sensor, body
        self.shape = (2, _axes(echoes), len(echoes.sensors.position))
        self.count, self.size = int(np.prod(self.shape)), body_sd(body.extent, body.cells.width.min())
        parts = zip(np.ndindex(self.shape), self._each(self.size, self.size / 2), strict=True)
        self.further = (*dynamics.further, *(Component(f"wander{list(index)}", "m", sd) for index, sd in parts))

    def _each(self, slow: Any, fast: Any) -> Array:
        return jnp.repeat(jnp.stack([slow, fast]), self.count // 2)

    def latents(self, prior: Prior) -> Any:
        inner = self.dynamics.latents(prior)
        aspect_time = numpyro.sample("aspect_time", dist.LogNormal(np.log(_ASPECT_TIME), _TIME_LOG_SD))
        wander_time = numpyro.sample("wander_time", dist.LogNormal(np.log(_STRIDE_TIME), _TIME_LOG_SD))
        sd = numpyro.sample("wander_sd", dist.LogNormal(jnp.log(self.size / 2), _WANDER_LOG_SD))
        return inner, self._each(aspect_time, wander_time), self._each(self.size, sd)

    def step(self, state: Array, interval: Array, latents: Any) -> tuple[Array, Array]:
        inner, memory, sd = latents
        mean, covariance = self.dynamics.step(state[: -self.count], interval, inner)
        variance = -(sd**2) * jnp.expm1(-2 * interval / memory)
        if covariance.ndim == 2:
            covariance = jax.scipy.linalg.block_diag(covariance, jnp.diag(variance))
        else:
            covariance = jnp.append(covariance, variance)
        return jnp.append(mean, state[-self.count :] * jnp.exp(-interval / memory)), covariance

    def sighting(self, state: Array, echoes: Echoes) -> Sighting:
        centre = self.sensor.sighting(state[:, : -self.count], echoes)
        wander = state[:, -self.count :].reshape(-1, *self.shape).sum(1)
        at_strides = jnp.vectorize(lambda path: jnp.interp(self.body.strides, echoes.time, path), signature="(n)->(s)")
        numpyro.deterministic("wander", at_strides(jnp.moveaxis(wander, 0, -1)))
        across = wander[:, 1] / centre.distance if self.shape[1] > 1 else 0.0
        return centre._replace(measured_range=centre.measured_range + wander[:, 0], sine=centre.sine + across)
