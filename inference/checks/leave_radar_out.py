"""Each radar against what the others predict for it, over stretches of the recording."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from mrblat.inference.checks.linearised import Linearised, pseudo_inverse_root
from mrblat.models.support.plain_values import plain

_MOST_STRETCHES, _LEAST_PULSES = 12, 8


class LeftOut(NamedTuple):
    time: Float[np.ndarray, " stretch"]
    offset: Float[np.ndarray, "stretch radar 2"]
    """Measured minus predicted: the range in m, and sin θ. NaN where the others cannot predict it."""
    sd: Float[np.ndarray, "stretch radar 2"]
    p_value: Float[np.ndarray, " radar"]

    @property
    def freedom_of_drift(self) -> int:
        """Halved, since the radars' offsets are not independent of each other."""
        return int(np.maximum(np.isfinite(self.offset).sum(0) - 1, 0).sum()) // 2

    @property
    def drift(self) -> float:
        """The variance of the offsets about each radar's own mean, over what the noise explains."""
        weight, offset = np.nan_to_num(self.sd**-2.0), np.nan_to_num(self.offset)
        mean = np.sum(weight * offset, 0) / np.maximum(weight.sum(0), 1e-300)
        return float(np.sum(weight * (offset - mean) ** 2) / (2 * self.freedom_of_drift))

    def described(self) -> dict[str, Any]:
        """For a result's diagnostics. The bearings are in degrees at boresight."""
        offset, sd = (part * [1, 180 / np.pi] for part in (self.offset, self.sd))
        names = {
            "range_m": offset[..., 0],
            "range_sd_m": sd[..., 0],
            "bearing_deg": offset[..., 1],
            "bearing_sd_deg": sd[..., 1],
        }
        return plain({"time": self.time, "p_value": self.p_value} | names)


def leave_each_radar_out(measured: Linearised, echoes: Any) -> LeftOut:
    """The others fix each pulse's position, and the weighted mean of the radar's misses is its offset."""
    pulses = len(echoes.time)
    edges = np.linspace(0, pulses, 1 + int(np.clip(pulses // _LEAST_PULSES, 1, _MOST_STRETCHES))).astype(int)
    lobe = lobe_widths(echoes.sensors)
    left = measured.information - measured.explained @ measured.explained.mT
    score, information = (np.add.reduceat(part, edges[:-1]) for part in (measured.disagreement, left))
    # An offset that is not known to within a lobe is beyond the linearisation.
    root = lobe[..., None] * pseudo_inverse_root(information * lobe[..., None] * lobe[:, None], 1.0)
    standard, freedom = np.einsum("bkai,bka->bki", root, score), np.any(root != 0, axis=2).sum((0, 2))
    p_value = np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), np.sum(standard**2, (0, 2))), 1.0)
    is_known = np.einsum("bkai,bkci,bkca->bka", root, root, information) > 0.9
    offset, sd = (
        np.where(is_known, part, np.nan)
        for part in (np.einsum("bkai,bki->bka", root, standard), np.linalg.norm(root, axis=-1))
    )
    return LeftOut(np.add.reduceat(echoes.time, edges[:-1]) / np.diff(edges), offset, sd, p_value)


def lobe_widths(sensors: Any) -> Float[np.ndarray, "radar 2"]:
    """In range and in sin θ."""
    return np.stack([sensors.resolution, 1 / (np.ptp(sensors.elements, axis=1) + 0.5)], -1)
