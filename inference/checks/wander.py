"""A score test for an echo centre that wanders, and differently for each radar.

It pulls a radar the same way for several pulses, so the radars' disagreements are correlated over time. Those of
noise are independent, whatever its level.
"""

import itertools

import numpy as np
from scipy.special import gammaincc

from mrblat.inference.checks.linearised import Linearised

_LAGS = 8
_LEAST_SKEW = 1e-4
_MEMORY = 0.8  # of the wander from one pulse to the next; the test keeps most of its power for others


def wander_p_value(measured: Linearised) -> float:
    jacobian, pulses = measured.geometry.by_position, len(measured.score)
    pull = np.einsum("nkai,nka->nki", jacobian, measured.disagreement).reshape(pulses, -1)
    left = jacobian.mT @ (measured.information - measured.explained @ measured.explained.mT) @ jacobian
    size, whole = np.einsum("nkii->n", left), np.einsum("nkai,nkab,nkbi->n", jacobian, measured.information, jacobian)
    if pulses <= 2 * _LAGS or size.sum() <= 1e-6 * whole.sum():  # one radar cannot disagree
        return 1.0
    lags = range(1, _LAGS + 1)
    products = np.concatenate([_MEMORY**lag * np.sum(pull[lag:] * pull[:-lag], 1) for lag in lags])
    # The sum is a quadratic form, skewed as if each pulse had one degree of freedom, which errs on the safe side.
    second = 2 * sum(_MEMORY ** (2 * lag) * size[lag:] @ size[:-lag] for lag in lags)
    third = 6 * sum(
        _MEMORY ** (2 * far) * np.sum(size[:-far] * size[near : near - far] * size[far:])
        for near, far in itertools.combinations(lags, 2)
    )
    score, shape = products.sum() / np.linalg.norm(products), 4 / max(8**0.5 * third / second**1.5, _LEAST_SKEW) ** 2
    return float(gammaincc(shape, max(shape + score * shape**0.5, 0)))  # the gamma variable with that skew
