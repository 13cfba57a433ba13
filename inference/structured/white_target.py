"""The exact posterior in a surrogate's standard normal variables, as a function of one flat vector."""

import math
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mrblat.inference.density.joint import JointDensity
from mrblat.inference.structured.bordered import BorderedSurrogate
from mrblat.inference.structured.surrogate import Surrogate

AnySurrogate = Surrogate | BorderedSurrogate


class WhiteTarget(NamedTuple):
    """The surrogate shapes the geometry alone. The map's Jacobian keeps the density and its integral exact."""

    log_joint: Partial
    """Of the latent sites."""
    surrogate: AnySurrogate

    @classmethod
    def of(cls, density: JointDensity, surrogate: AnySurrogate) -> "WhiteTarget":
        return cls(Partial(JointDensity.log_joint, density), surrogate)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.surrogate.shapes.values()))

    @property
    def is_global(self) -> np.ndarray:
        """Of each entry of the vector: whether it belongs to a latent other than the track."""
        shapes = sorted(self.surrogate.shapes.items())
        return np.repeat([name != "state" for name, _ in shapes], [math.prod(shape) for _, shape in shapes])

    def transport(self, vector: Float[Array, " white"]) -> tuple[dict[str, Array], Float[Array, ""]]:
        """The latent sites, and the map's log Jacobian."""
        white, first = {}, 0
        for name, shape in sorted(self.surrogate.shapes.items()):
            white[name] = vector[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)
        return self.surrogate.transport(white)

    def values(self, vector: Float[Array, " white"]) -> dict[str, Array]:
        return self.transport(vector)[0]

    def log_density(self, vector: Float[Array, " white"]) -> Float[Array, ""]:
        values, log_jacobian = self.transport(vector)
        return self.log_joint(values) + log_jacobian
