"""The log importance weights of a user's guide on a model of the track."""

import jax
import numpy as np

from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.importance import WEIGHT_DRAWS, check_guide, log_weights
from mrblat.inference.radar.density import bind
from mrblat.inference.results.guide import Guide, as_new_pytree
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import in_float64
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior


@in_float64
def log_importance_weights(
    guide: Guide,
    echoes: Echoes,
    prior: Prior | None = None,
    amplitude: Amplitude = "constant",
    *,
    draws: int = WEIGHT_DRAWS,
    seed: int = 0,
    model: Model | None = None,
) -> np.ndarray:
    """Return log p − log q at independent draws of a guide.

    Args:
        guide: q, a NumPyro guide that takes `echoes`, `prior` and `amplitude`, such as a result's `guide`.
        echoes: the data, from `reduce_recording`. The guide must work in their frame.
        prior: as in `fit`.
        amplitude: as in `fit`.
        draws: the number of draws.
        seed: the seed of the draws.
        model: p, with the same arguments as the guide. None is the paper's.

    Returns:
        An array (draw). Its mean estimates the ELBO.
    """
    check_arguments(log_importance_weights, locals())
    if draws < 1:
        raise InputError(f"`draws` is {draws}. Give 1 or more.")
    density = bind(model, echoes, prior or Prior(), amplitude, np.zeros(2))
    check_guide(as_new_pytree(guide), density)
    return log_weights(as_new_pytree(guide), jax.random.key(seed), draws, density)
