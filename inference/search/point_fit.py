"""Whether the echoes are those of one point target. If not, the posterior's width means little.

Around a clear peak, three range cells of every channel hold the echo and noise. Once the best-fitting point
target is taken out, the energy that is left is a gamma variable if the model holds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.stats import gamma

from mrblat.inference.search.detections import Peaks
from mrblat.inference.search.local_search import local_maximum
from mrblat.models.signals.echoes import Echoes, Sensors, beam_power, channel_values
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program

FALSE_MISFIT_RATE = 1e-6
_MOST_EXCESS = 1.5  # over the noise; less would hardly widen an interval
_CHECKED_PULSES = 48
_CELLS = np.array([-1.0, 0.0, 1.0])


def misfit_doubts(echoes: Echoes, peaks: Peaks) -> tuple[str, ...]:
    """Radars with no clear peak in whole channels are not checked: any misfit is then below the noise."""
    share, channels = np.asarray(echoes.channel_share), echoes.channel_share.shape[-1]
    is_whole = ((share == 0) | np.isclose(share * channels, 1)).all(-1)
    ratios = {}
    for radar, clear in enumerate((is_whole & (peaks.power > peaks.threshold)).T):
        pulses = np.flatnonzero(clear)
        if not len(pulses):
            continue
        pulses = pulses[:: -(-len(pulses) // _CHECKED_PULSES)]
        at = (np.resize(pulses, _CHECKED_PULSES), radar)  # one size, so one compilation
        sensor = jax.tree.map(lambda field, radar=radar: field[radar], echoes.sensors)
        starts = np.stack([peaks.distance[at], peaks.sine[at]], axis=-1)
        energy = np.asarray(
            _left_over(np.asarray(echoes.profiles)[at], starts, share[at] > 0, sensor, _whitener(sensor))
        )[: len(pulses)]
        # Each pulse spends one complex amplitude, and a real number each on the range and on any bearing.
        recorded = np.sum(share[pulses, radar] > 0, axis=1)
        freedom = np.sum(len(_CELLS) * recorded - 1 - np.minimum(recorded, 2) / 2)
        if energy.sum() > max(_MOST_EXCESS * freedom, gamma.isf(FALSE_MISFIT_RATE / share.shape[1], freedom)):
            ratios[radar] = energy.sum() / freedom
    if not ratios:
        return ()
    worst = max(ratios, key=lambda radar: ratios[radar])
    return (
        Doubt(
            "not-a-point",
            f"A point target does not fit radar {', '.join(map(str, ratios))}: what it leaves of the echo is "
            f"up to {ratios[worst]:.3g} times the noise, so the sds are too small. The cause may be clutter, an "
            "extended target, uncalibrated channels, or a wrong `element_position`, `frequency` or `template`.",
        ),
    )


def _whitener(sensor: Sensors) -> np.ndarray:
    """Of the noise in the three cells."""
    on_host = jax.device_get(sensor)
    offsets = _CELLS * on_host.resolution
    overlap = np.exp(1j * (offsets[:, None] - offsets)[..., None] * on_host.wavenumber) @ on_host.spectrum
    return np.linalg.inv(np.linalg.cholesky(overlap))


@program
def _left_over(profiles: Array, starts: Array, recorded: Array, sensor: Sensors, whitener: Array) -> Array:
    offsets = _CELLS * sensor.resolution
    lobe = jnp.stack([sensor.resolution, 1 / (jnp.ptp(sensor.elements) + 0.5)]) / 2

    def one(profile: Array, start: Array, recorded: Array) -> Array:
        def power(offset: Array) -> Array:
            return beam_power(profile, sensor, *(start + lobe * offset))

        best = local_maximum(lambda offset: jnp.log(power(offset)), jnp.zeros(2))
        distance = start[0] + lobe[0] * best[0]
        values = jax.vmap(lambda offset: channel_values(profile, sensor, distance + offset))(offsets)
        is_inside = (distance > 3 * sensor.resolution) & (distance < sensor.max_range - sensor.resolution)
        return jnp.where(is_inside, recorded.sum() * jnp.sum(abs(whitener @ values) ** 2) - power(best), 0)

    return jax.vmap(one)(profiles, starts, recorded)
