"""Move q(θ) from the ELBO's optimum to the posterior's centre.

The ELBO favours the θ at which a Gaussian fits the state best. That pull grows with the steps, so a long series can end
several sds off. The gradient in θ has no such pull at draws of the state's exact posterior (Fisher's identity), which
Hamiltonian moves at fixed θ provide.
"""

from typing import Any

import numpy as np

from mrblat.inference.core.fitter.evaluation import Evaluation, evaluate, globals_at
from mrblat.inference.core.fitter.surrogate import Surrogate, matched_normals

_MISFIT_A_NAT = 6.0  # a skewed density's squared misfit over its KL divergence
_LEAST_PULL = 0.1  # sds
_SETTLING_MOVES, _KEPT_MOVES = 5, 4
_FIRST_LEAPS, _MOST_LEAPS = 4, 32
_LEAST_ACCEPTANCE = 0.5
_LEAST_PAIRS = 32
_MOST_SCATTER = 0.5  # sds, among the centres that the kept moves aim at


def is_pulled(surrogate: Any, draws: Evaluation, design: np.ndarray) -> bool:
    """From how the misfit changes with θ, at `draws` whose standard normals are `design`."""
    pull = surrogate.root @ design.T @ np.sum(draws.misfit**2, (1, 2)) / (_MISFIT_A_NAT * len(design))
    return bool((abs(pull) > _LEAST_PULL * np.linalg.norm(surrogate.root, axis=1)).any())


def recentred(surrogate: Any, local: tuple[str, ...], random: np.random.Generator) -> tuple[Surrogate, bool]:
    """Also returns whether the moves settled. If not, the surrogate is as it was."""
    size = len(surrogate.centre)
    half = matched_normals(random, max(_LEAST_PAIRS, 8 * (size // 8 + 1)), size)
    offsets, centre = globals_at(surrogate, np.r_[half, -half])[0] - surrogate.centre, surrogate.centre
    white = random.standard_normal((len(offsets), *surrogate.shapes["state"]))
    leaps, aims = _FIRST_LEAPS, list[np.ndarray]()
    while len(aims) < _SETTLING_MOVES + _KEPT_MOVES:
        white, gradient, acceptance = _moved(surrogate, local, centre + offsets, white, leaps, random)
        if acceptance > _LEAST_ACCEPTANCE and np.isfinite(gradient).all():
            aims.append(centre := centre + surrogate.root @ (gradient @ surrogate.root))
        elif (leaps := 2 * leaps) > _MOST_LEAPS:
            return surrogate, False
    kept = np.array(aims[-_KEPT_MOVES:])
    if (kept.std(0) > _MOST_SCATTER * offsets.std(0)).any():
        return surrogate, False
    return surrogate._replace(centre=kept.mean(0)), True


def _moved(
    surrogate: Surrogate,
    local: tuple[str, ...],
    vectors: np.ndarray,
    white: np.ndarray,
    leaps: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The states after a quarter turn, the mean gradient in θ there, and the mean chance of acceptance.

    The turn is exact for the guide, so only the misfit kicks.
    """
    angle, momentum = np.pi / 2 / leaps, random.standard_normal(white.shape)
    position, first = white, evaluate(surrogate, local, vectors, white)
    last, gain = first, np.sum(momentum**2, (1, 2)) / 2 - first.log_density
    with np.errstate(all="ignore"):  # a trajectory that diverged is refused
        for _ in range(leaps):
            turned = np.exp(-1j * angle) * (position + 1j * (momentum + angle / 2 * last.misfit))
            position, last = turned.real, evaluate(surrogate, local, vectors, turned.real)
            momentum = turned.imag + angle / 2 * last.misfit
        chance = np.nan_to_num(np.exp(np.minimum(gain + last.log_density - np.sum(momentum**2, (1, 2)) / 2, 0)))
    taken = random.random(len(chance)) < chance
    gradient = np.where(taken[:, None], last.by_globals, first.by_globals).mean(0)
    return np.where(taken[:, None, None], position, white), gradient, float(chance.mean())
