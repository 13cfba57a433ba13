"""The posterior as a function of one vector, for methods and libraries that know nothing of NumPyro."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from mrblat.inference.density.joint import JointDensity
from mrblat.inference.problem import Problem, as_problem
from mrblat.inference.structured.bordered_start import centre_of
from mrblat.inference.structured.hamiltonian import values_at
from mrblat.inference.structured.method import approximate
from mrblat.inference.structured.white_target import WhiteTarget
from mrblat.models.signals.recording import Recording
from mrblat.models.support.arguments import numbers
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import Sendable, in_float64, require_float64


class RawTarget(NamedTuple):
    """The posterior in the unconstrained globals and then the track, less `centre`."""

    density: JointDensity
    centre: Float[Array, " latent"]

    @property
    def size(self) -> int:
        return len(self.centre)

    def transport(self, vector: Float[Array, " latent"]) -> tuple[dict[str, Array], Float[Array, ""]]:
        """The latent sites, and the map's log Jacobian."""
        head, state = jnp.split(self.centre + vector, [self.density.spec.size])
        values, jacobians = self.density.constrain(head, {"state": state.reshape(-1, 4)})
        return values, jnp.asarray(sum(jacobians.values()), float)

    def values(self, vector: Float[Array, " latent"]) -> dict[str, Array]:
        return self.transport(vector)[0]

    def log_density(self, vector: Float[Array, " latent"]) -> Float[Array, ""]:
        values, log_jacobian = self.transport(vector)
        return self.density.log_joint(values) + log_jacobian


FlatTarget = WhiteTarget | RawTarget


def flat_target(problem: Problem, whitened: bool) -> tuple[FlatTarget, tuple[str, ...]]:
    """With zero near the best mode's centre. Also returns any warning of another mode."""
    found = approximate(problem, "if-doubtful")
    if whitened:
        return WhiteTarget.of(problem.density, found.surrogate), found.competing
    values = centre_of(found.surrogate)
    density = getattr(found.surrogate, "density", problem.density)  # with its angles' circles turned
    centre = jnp.concatenate([density.unconstrain(values), values["state"].ravel()])
    return RawTarget(density, centre), found.competing


class FlatDensity(Sendable):
    """The exact log density of a posterior over one real vector, with a `start`, and the way back to named sites.

    It is made from a `Recording`, with `fit`'s `model`, `prior`, `amplitude`, `start` and `seed` as `options`, or from
    a `Problem`, and its sites are in the frame of that source. If `whitened`, the variables are those in which
    `structured`'s guide is standard normal. Otherwise they are the unconstrained latents, with the track last.
    """

    @in_float64
    def __init__(self, source: Recording | Problem, *, whitened: bool = True, **options: Any) -> None:
        problem, origin = as_problem(source, options)
        self._target, self._shift = flat_target(problem, whitened)[0], np.r_[origin, 0, 0]
        self.start = np.zeros(self._target.size)
        """Near the centre of the best mode that the search finds."""
        if isinstance(self._target, RawTarget):
            of_track = np.tile(self._shift, len(problem.echoes.time))
            self.start = np.asarray(self._target.centre) + np.r_[np.zeros(problem.density.spec.size), of_track]
        self._zero = self.start.copy()

    def log_density(self, vector: Float[Array, " latent"]) -> Float[Array, ""]:
        """With every Jacobian, so that its integral is the evidence Z. JAX can compile, batch and differentiate it."""
        require_float64()
        self._check(jnp.shape(vector), 1)
        return self._target.log_density(vector - self._zero)

    @in_float64
    def constrain(self, vectors: ArrayLike) -> dict[str, np.ndarray]:
        """The model's latent sites. Leading axes, such as (chain, draw), are kept."""
        vectors = numbers("vectors", vectors).astype(float)
        self._check(vectors.shape, max(vectors.ndim, 1))
        values = values_at(self._target, (vectors - self._zero).reshape(-1, len(self._zero)))
        values["state"] = values["state"] + self._shift
        return {name: own.reshape(*vectors.shape[:-1], *own.shape[1:]) for name, own in values.items()}

    def _check(self, shape: tuple[int, ...], axes: int) -> None:
        if len(shape) != axes or shape[-1] != len(self._zero):
            raise InputError(f"A vector of this density has {len(self._zero)} entries. Its shape here is {shape}.")
