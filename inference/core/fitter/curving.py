"""Let the state follow θ along a curve.

The sites move the state in proportion to θ. If the globals can swing it far, as along an arc, a guide on the tangent
leaves the posterior, and makes up for that by being too narrow in θ. The products of two directions of θ mend that.
"""

from typing import Any

import numpy as np

from mrblat.inference.core.fitter.evaluation import Evaluation
from mrblat.inference.core.fitter.surrogate import PRODUCTS, Surrogate

_LEAST_MISFIT = 0.02  # squared, over the whole state, that the products explain. It narrows a guide by about 2%
_LEAST_SWING = 3.0  # the RMS of the state's move with one sd of θ, in its sds given θ


def curved(surrogate: Any, draws: Evaluation) -> Surrogate | None:
    """With the two directions in which θ moves the state by the most sds, if their products explain some misfit."""
    features, count = draws.regressors[:, 1:-PRODUCTS], len(draws.state)
    spread = features.std(0) + (features.std(0) == 0)
    whitened, sizes, axes = np.linalg.svd((features - features.mean(0)) / spread, full_matrices=False)
    if not len(sizes) or sizes[-1] < 1e-9:
        return None
    response = whitened.T @ ((draws.state - draws.departure) / draws.departure.std(0)).reshape(count, -1)
    squares, directions = np.linalg.eigh(response @ response.T / (count * response.shape[1]))
    leading = directions[:, :-3:-1].T
    swing = np.pad(np.sqrt(count) * leading / sizes @ axes / spread, ((0, 2 - len(leading)), (0, 0)))

    first, second = swing @ (features - features.mean(0)).T
    products = np.stack([first**2, first * second, second**2], -1)
    centred, misfit = products - products.mean(0), draws.misfit.reshape(count, -1)
    explained = np.sum((centred @ (np.linalg.pinv(centred) @ misfit)) ** 2) / count
    noise = PRODUCTS / (count / 2) * misfit.var(0).sum()  # both signs of θ give the same products
    is_curved = squares[-1] > _LEAST_SWING**2 and explained - 2 * noise > _LEAST_MISFIT
    return surrogate._replace(swing=swing) if is_curved else None
