"""A smooth split of the posterior between its modes, so that each can be sampled in variables of its own.

The shares are positive and sum to one everywhere. So the parts' integrals sum to the whole, wherever the walls stand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.targets import Transport, WhiteTarget, central_moments
from mrblat.models.support.float64 import in_float64

_LOG_ODDS_AT_A_MODE = 12.0  # against each other mode


class Walls(NamedTuple):
    """The log odds of each mode against each other one, which are linear in the state's first components."""

    slope: Float[np.ndarray, "mode mode step component"]
    middle: Float[np.ndarray, "mode mode step component"]

    @classmethod
    def between(cls, means: np.ndarray, covariances: np.ndarray) -> "Walls":
        """From the modes' means (mode, step, component) and their covariances."""
        offset = means[:, None] - means
        slope = np.linalg.solve(covariances[:, None] + covariances, offset[..., None])[..., 0]
        height = np.sum(slope * offset, axis=(2, 3), keepdims=True) / 2
        slope *= _LOG_ODDS_AT_A_MODE / np.maximum(height, 1)
        return cls(slope, (means[:, None] + means) / 2)

    @classmethod
    def of(cls, surrogates: Sequence[Transport], scored: int | None) -> "Walls":
        means, covariances = map(np.array, zip(*map(central_moments, surrogates), strict=True))
        return cls.between(means[..., :scored], covariances[..., :scored, :scored])

    def moved(self, offset: np.ndarray) -> "Walls":
        return self._replace(middle=self.middle + offset)

    def nearest(self, positions: Float[np.ndarray, "draw step component"]) -> np.ndarray:
        """The mode with the largest share at each draw."""
        log_odds = np.tensordot(positions, self.slope, ((1, 2), (2, 3))) - np.sum(self.slope * self.middle, (2, 3))
        return np.argmin(np.logaddexp(0, -log_odds).sum(-1), axis=-1)

    def log_shares(self, position: Float[Array, "step component"]) -> Float[Array, " mode"]:
        log_odds = jnp.sum(self.slope * (position - self.middle), axis=(2, 3))
        return jax.nn.log_softmax(jax.nn.log_sigmoid(log_odds).sum(1))


@in_float64
def walls_of(problem: MarkovProblem) -> Walls:
    """Between the modes that `smc` finds."""
    found = problem.approximate("always")
    return Walls.of([found.surrogate, *found.other_modes()], problem.density.spec.names.scored)


def split(targets: Sequence[WhiteTarget], scored: int | None) -> list[WhiteTarget]:
    """Each target, with the share of the posterior that is nearest to its own surrogate."""
    if len(targets) == 1:
        return list(targets)
    walls = Walls.of([target.surrogate for target in targets], scored)
    return [
        target._replace(log_joint=Partial(_log_part, target.log_joint, walls, np.array(mode)))
        for mode, target in enumerate(targets)
    ]


def _log_part(log_joint: Partial, walls: Walls, mode: Array, values: dict[str, Array]) -> Array:
    return log_joint(values) + walls.log_shares(values["state"][:, : walls.middle.shape[-1]])[mode]
