"""Whether the echoes are those of one point target. If not, the posterior's width means little.

Around a clear peak, three range cells of every channel hold the echo and noise. Once the best-fitting point
target is taken out, the energy that is left is a gamma variable if the model holds.
"""

from typing import Any

import jax
import numpy as np
from scipy.special import gammainccinv

from mrblat.inference.search.detections import Peaks
from mrblat.inference.search.local_search import summits
from mrblat.models.signals.echoes import Echoes, spline_at
from mrblat.models.signals.readout import power_at
from mrblat.models.support.errors import Doubt

FALSE_MISFIT_RATE = 1e-6
_MOST_EXCESS = 1.5  # over the noise; less would hardly widen an interval
_CHECKED_PULSES = 48
_PROBES = (0.2, 0.01)
_CELLS = np.array([-1.0, 0.0, 1.0])


def misfit_doubts(echoes: Echoes, peaks: Peaks) -> tuple[str, ...]:
    """Radars with no clear peak in whole channels are not checked: any misfit is then below the noise."""
    echoes = jax.device_get(echoes)
    share, channels = np.asarray(echoes.channel_share), echoes.channel_share.shape[-1]
    is_whole = ((share == 0) | np.isclose(share * channels, 1)).all(-1)
    ratios = {}
    for radar, clear in enumerate((is_whole & (peaks.power > peaks.threshold)).T):
        pulses = np.flatnonzero(clear)
        if not len(pulses):
            continue
        at = pulses[:: -(-len(pulses) // _CHECKED_PULSES)], radar
        sensor = jax.tree.map(lambda field, radar=radar: field[radar], echoes.sensors)
        starts, recorded = np.stack([peaks.distance[at], peaks.sine[at]], axis=-1), np.sum(share[at] > 0, axis=1)
        energy = _left_over(np.asarray(echoes.profiles)[at], starts, recorded, sensor)
        # Each pulse spends one complex amplitude, and a real number each on the range and on any bearing.
        freedom = np.sum(len(_CELLS) * recorded - 1 - np.minimum(recorded, 2) / 2)
        if energy.sum() > max(_MOST_EXCESS * freedom, gammainccinv(freedom, FALSE_MISFIT_RATE / share.shape[1])):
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


def _left_over(profiles: np.ndarray, starts: np.ndarray, recorded: np.ndarray, sensor: Any) -> np.ndarray:
    """The whitened energy of each pulse's three cells, less its point target's."""

    def power(polar: np.ndarray) -> np.ndarray:
        values = spline_at(profiles, polar[..., 0].T / sensor.spacing)
        return power_at(values.swapaxes(0, 1), sensor.elements, polar[..., 1])

    best = summits(power, starts, np.array([sensor.resolution, 1 / (np.ptp(sensor.elements) + 0.5)]), _PROBES)
    distance, offsets = best[:, 0], _CELLS * sensor.resolution
    overlap = np.exp(1j * (offsets[:, None] - offsets)[..., None] * sensor.wavenumber) @ sensor.spectrum
    values = spline_at(profiles, (distance[:, None] + offsets) / sensor.spacing)
    energy = recorded * np.sum(abs(np.linalg.inv(np.linalg.cholesky(overlap)) @ values) ** 2, (1, 2))
    is_inside = (distance > 3 * sensor.resolution) & (distance < sensor.max_range - sensor.resolution)
    return np.where(is_inside, energy - power(best[None])[0], 0)
