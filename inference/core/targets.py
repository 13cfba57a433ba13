"""The exact posterior as a function of one vector: of a guide's standard normal variables, or of the model's own."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.inference.core.importance import in_chunks
from mrblat.inference.results.result import Result
from mrblat.models.support.programs.program import program

CHUNK = 25  # vectors in one compiled call


class Transport(Protocol):
    """A fitted q(θ) q(state | θ), as a pytree that maps standard normal variables to the latents."""

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the standard normal variables. The chain's are `state`."""
        ...

    @property
    def nodes(self) -> np.ndarray:
        """Standard normal points for an expectation over θ."""
        ...

    def transport(self, white: dict[str, Array]) -> tuple[dict[str, Array], Float[Array, ""]]:
        """The model's latent sites for one draw of standard normals with `shapes`, and the map's log Jacobian."""
        ...

    def chain_at(self, node: Array) -> GaussMarkov:
        """q(state | θ) at one of `nodes`."""
        ...

    def result(self, problem: Any, count: int) -> Result:
        """The moments, `count` draws and the NumPyro guide, for the problem that it was fitted to."""
        ...


@program
def centre_of(surrogate: Transport) -> dict[str, Array]:
    """The latent sites at its middle."""
    return surrogate.transport({site: jnp.zeros(shape) for site, shape in surrogate.shapes.items()})[0]


@program
def central_moments(surrogate: Transport) -> tuple[Array, Array]:
    """The state's means and covariances, given θ at its middle."""
    chain = surrogate.chain_at(jnp.zeros(surrogate.nodes.shape[1]))
    return chain.mean(), chain.covariance()


@program
def mixture_moments(surrogate: Transport, nodes: Array) -> tuple[Array, Array]:
    """The state's means and covariances, over θ at `nodes`."""

    def given(node: Array) -> tuple[Array, Array]:
        chain = surrogate.chain_at(node)
        return chain.mean(), chain.covariance()

    means, covariances = jax.lax.map(given, nodes)
    offsets = means - means.mean(0)
    return means.mean(0), covariances.mean(0) + jnp.einsum("qni,qnj->nij", offsets, offsets) / len(nodes)


class WhiteTarget(NamedTuple):
    """The surrogate shapes the geometry alone. The map's Jacobian keeps the density and its integral exact."""

    log_joint: Partial
    """Of the latent sites."""
    surrogate: Transport

    @classmethod
    def of(cls, density: JointDensity, surrogate: Transport) -> "WhiteTarget":
        return cls(Partial(JointDensity.log_joint, density), surrogate)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.surrogate.shapes.values()))

    @property
    def is_global(self) -> np.ndarray:
        """Of each entry of the vector: whether it belongs to a latent other than the state."""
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


class RawTarget(NamedTuple):
    """The posterior in the unconstrained globals and then the state, less `centre`."""

    density: JointDensity
    centre: Float[Array, " latent"]

    @property
    def size(self) -> int:
        return len(self.centre)

    def transport(self, vector: Float[Array, " latent"]) -> tuple[dict[str, Array], Float[Array, ""]]:
        """The latent sites, and the map's log Jacobian."""
        head, state = jnp.split(self.centre + vector, [self.density.spec.size])
        values, jacobians = self.density.constrain(head, {"state": state.reshape(self.density.state_shape)})
        return values, jnp.asarray(sum(jacobians.values()), float)

    def values(self, vector: Float[Array, " latent"]) -> dict[str, Array]:
        return self.transport(vector)[0]

    def log_density(self, vector: Float[Array, " latent"]) -> Float[Array, ""]:
        values, log_jacobian = self.transport(vector)
        return self.density.log_joint(values) + log_jacobian


FlatTarget = WhiteTarget | RawTarget


def values_at(target: FlatTarget, positions: Float[np.ndarray, "draw variable"]) -> dict[str, np.ndarray]:
    """The latent sites."""
    return in_chunks(functools.partial(_values, target), positions, CHUNK)


@program
def _values(target: FlatTarget, positions: Array) -> dict[str, Array]:
    return jax.lax.map(target.values, positions)
