"""What the echoes say of each position, by their Fisher information along a path. In NumPy or JAX."""

from typing import Any

from jaxtyping import Array, Float

from mrblat.inference.conditionals.track import Sites
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.geometry import polar_jacobian

ROUGH_SNR = 12.0  # whose echo is as sharp as a search's path


def fisher_information(path: Any, snr: Any, echoes: Echoes) -> Float[Array, "pulse 2 2"]:
    """Of each position (pulse, 2), for echoes of unknown amplitude and phase that have the `snr` (pulse, radar)."""
    jacobian = polar_jacobian(path[:, None], echoes.sensors.position, echoes.sensors.facing)
    terms = jacobian[..., :, None, :, None] * echoes.slope_covariance[..., None, None] * jacobian[..., None, :, None, :]
    return (2 * snr[..., None, None] * terms.sum((2, 3))).sum(1)


def sites_along(path: Any, snr: Any, echoes: Echoes, most_snr: float = ROUGH_SNR) -> Sites:
    """Sites centred on a rough path, for an echo that is no sharper than the path."""
    return Sites.centred_on(path, fisher_information(path, snr.clip(max=most_snr), echoes))
