"""The latents of an extended target: the shape of its echo, and how the echo's centre wanders for each radar.

Successive pulses see the same scatterers, so they err alike, and averaging them gains little. The wander is that
shared error. docs/extended-targets.md gives the reason for each prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from mrblat.models.extended_echo import EchoShape, ExtendedEcho, body_sd
from mrblat.models.likelihood import Amplitude, RadarEcho
from mrblat.models.signals.cells import Cells, range_cells
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.errors import InputError

_KNOT_INTERVAL = 0.5  # s: one step of a walker
_MOST_WANDER_VALUES = 600  # a fit's time grows as their square
_ASPECT_TIME = 4.0  # s: a walker at 1 m/s turns by a radian for a radar 4 m away
_WANDER_LOG_SD, _TIME_LOG_SD = 0.7, 1.0


class Layout(NamedTuple):
    """What follows from the values in a recording, and sets the shapes of arrays."""

    extent: Any
    cells: Cells
    knots: Float[Array, " knot"]
    """The times at which the wander has its values."""
    interpolation: Float[Array, "pulse knot"]
    """From the wander's knots to the pulses."""

    def without_data(self) -> "Layout":
        """For other echoes of the same radars at the same times."""
        return self._replace(cells=self.cells._replace(values=None))


def lay_out(echoes: Echoes, extent: float, amplitude: Amplitude) -> Layout:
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
    count = int(np.clip(np.ceil(np.ptp(time) / _KNOT_INTERVAL) + 1, 2, max(len(time), 2)))
    if (values := count * _axes(echoes) * len(cells.width)) > _MOST_WANDER_VALUES:
        raise InputError(
            f"{np.ptp(time):.3g} s of an extended target need {values:,} values for its wander, and the limit is "
            f"{_MOST_WANDER_VALUES}. Fit fewer pulses at a time."
        )
    knots: Any = np.linspace(time[0], time[-1], count)
    interpolation: Any = np.stack([np.interp(time, knots, row) for row in np.eye(count)], 1)
    return Layout(np.float64(extent), cells, knots, interpolation)


def _axes(echoes: Echoes) -> int:
    """Along the line of sight, and for arrays across it too."""
    return 1 if echoes.channel_share.shape[-1] == 1 else 2


def shape_priors(echoes: Echoes, extent: Any) -> dict[str, tuple[Any, float]]:
    """The median and log sd of each field of `EchoShape`. They are wide: thousands of cells decide each."""
    each = np.ones(len(echoes.sensors.position))
    return {
        "noise_level": (each, 2.0),
        "multipath_share": (0.3 * each, 1.5),
        "multipath_length": (3 * extent * each, 1.0),
        "skirt_share": (0.1, 1.0),
        "gain_log_sd": (0.5, 0.5),
        "texture": (10.0, 1.0),
        "burst_odds": (0.03, 1.0),
        "burst_level": (10 * each, 0.7),
    } | ({"off_beam_share": (0.01, 1.5)} if _axes(echoes) > 1 else {})


def extended(point: RadarEcho, echoes: Echoes, layout: Layout) -> ExtendedEcho:
    """The echo of a target that has its centre where `point` is."""
    latents = {
        name: numpyro.sample(name, dist.LogNormal(jnp.log(median), log_sd).to_event())
        for name, (median, log_sd) in shape_priors(echoes, layout.extent).items()
    }
    seen, wander = point.sighting, _wander(layout, _axes(echoes))
    seen = seen._replace(measured_range=seen.measured_range + wander[0])
    if len(wander) > 1:
        seen = seen._replace(sine=seen.sine + wander[1] / seen.distance)
    phase = point.installation.channel_phase
    return ExtendedEcho(seen, point.strength, layout.extent, EchoShape(**latents), layout.cells, echoes, phase)


def _wander(layout: Layout, axes: int) -> Float[Array, "axis pulse radar"]:
    """In m: a slow part as a radar comes to see another side of the target, and a fast one from limbs and speckle."""
    radars, size = len(layout.cells.width), body_sd(layout.extent, layout.cells.width.min())
    aspect_time = numpyro.sample("aspect_time", dist.LogNormal(np.log(_ASPECT_TIME), _TIME_LOG_SD))
    wander_time = numpyro.sample("wander_time", dist.LogNormal(np.log(_KNOT_INTERVAL), _TIME_LOG_SD))
    sd = numpyro.sample("wander_sd", dist.LogNormal(jnp.log(size / 2), _WANDER_LOG_SD))
    lag = jnp.abs(layout.knots[:, None] - layout.knots)
    covariance = size**2 * jnp.exp(-lag / aspect_time) + sd**2 * jnp.exp(-lag / wander_time)
    wander = numpyro.sample(
        "wander", dist.MultivariateNormal(jnp.zeros(len(lag)), covariance).expand((axes, radars)).to_event()
    )
    return jnp.einsum("nq,akq->ank", layout.interpolation, wander)
