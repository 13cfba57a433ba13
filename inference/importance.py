"""A guide's log importance weights under the model. Their mean is its ELBO."""

import functools
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer.util import log_density

from mrblat.inference.guides import LATENT_SITES, Guide, as_pytree
from mrblat.models.likelihood import Amplitude
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.float64 import in_float64

WEIGHT_DRAWS = 4000


def log_weight(guide: Guide, key: Array, *arguments: Any) -> Float[Array, ""]:
    """log p(Z, θ) − log q(θ) at one draw θ of the guide. Its mean is the ELBO."""
    log_q, trace = log_density(handlers.seed(guide, key), arguments, {}, {})
    return log_density(radar_model, arguments, {}, {name: trace[name]["value"] for name in LATENT_SITES})[0] - log_q


@functools.partial(jax.jit, static_argnames=("count", "amplitude"))
def log_weights(guide: Partial, key: Array, count: int, echoes: Echoes, prior: Prior, amplitude: Amplitude) -> Array:
    return jax.lax.map(lambda part: log_weight(guide, part, echoes, prior, amplitude), jax.random.split(key, count))


@in_float64
def log_importance_weights(
    guide: Guide,
    echoes: Echoes,
    prior: Prior | None = None,
    amplitude: Amplitude = "constant",
    *,
    draws: int = WEIGHT_DRAWS,
    seed: int = 0,
) -> np.ndarray:
    """log p − log q at independent draws of `guide`, for the model with these arguments."""
    return np.asarray(log_weights(as_pytree(guide), jax.random.key(seed), draws, echoes, prior or Prior(), amplitude))
