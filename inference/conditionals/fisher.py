"""What the echoes say of each position, by their Fisher information along a path."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.inference.conditionals.track import Sites
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.geometry import range_and_sine

ROUGH_SNR = 12.0  # whose echo is as sharp as a search's path


def fisher_information(path: Array, snr: Float[Array, "pulse radar"], echoes: Echoes) -> Float[Array, "pulse 2 2"]:
    """Of each position, for echoes of unknown amplitude and phase."""

    def polar(position: Array) -> Array:
        return jnp.stack(range_and_sine(position, echoes.sensors.position, echoes.sensors.facing), axis=-1)

    jacobian = jax.vmap(jax.jacfwd(polar))(path)
    return jnp.einsum("nk,nkai,nkab,nkbj->nij", 2 * snr, jacobian, echoes.slope_covariance, jacobian)


def sites_along(
    path: Float[Array, "pulse 2"], snr: Float[Array, "pulse radar"], echoes: Echoes, most_snr: Array | float = ROUGH_SNR
) -> Sites:
    """Sites centred on a rough path, for an echo that is no sharper than the path."""
    return Sites.centred_on(path, fisher_information(path, jnp.minimum(snr, most_snr), echoes))
