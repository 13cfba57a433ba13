"""The posterior as a function of one vector, for methods and libraries that know nothing of NumPyro."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.targets import RawTarget, values_at
from mrblat.inference.sources import Source, as_problem
from mrblat.models.support.arguments import numbers
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import Sendable, in_float64, require_float64


class FlatDensity(Sendable):
    """The exact log density of a posterior over one real vector, for libraries that know nothing of NumPyro.

    Making one fits `structured`. Positions are in the frame of `source`.

    Args:
        source: a `Recording`, a `StateSpaceModel`, or the problem that a registered method is given.
        whitened: whether to use variables in which `structured`'s guide is standard normal. Otherwise they are the
            unconstrained latents, with the state last.
        **options: `fit`'s `model`, `prior`, `amplitude`, `start` and `seed`. A problem has its own, and takes none.
    """

    @in_float64
    def __init__(self, source: Source | MarkovProblem, *, whitened: bool = True, **options: Any) -> None:
        problem, self._shift = as_problem(source, options)
        self._target, self._density = problem.approximate("if-doubtful").flat_target(whitened), problem.density
        self.start = np.zeros(self._target.size)
        """(latent): a vector to start from, near the centre of the best mode that the search finds."""
        if isinstance(self._target, RawTarget):
            of_state = np.tile(self._shift, len(problem.time))
            self.start = np.asarray(self._target.centre) + np.r_[np.zeros(problem.density.spec.size), of_state]
        self._zero = self.start.copy()

    def log_density(self, vector: Float[Array, " latent"]) -> Float[Array, ""]:
        """Return the log density, with every Jacobian, so that the density's integral is the evidence Z.

        JAX can compile, batch and differentiate it. Call `numpyro.enable_x64()` first.

        Args:
            vector: one point, shaped as `start`.
        """
        require_float64()
        self._check(jnp.shape(vector), 1)
        return self._target.log_density(vector - self._zero)

    @in_float64
    def constrain(self, vectors: ArrayLike) -> dict[str, np.ndarray]:
        """Convert vectors to the model's latent sites.

        Args:
            vectors: (..., latent), such as a sampler's draws.

        Returns:
            Each site's values by name. Leading axes, such as (chain, draw), are kept.
        """
        vectors = numbers("vectors", vectors).astype(float)
        self._check(vectors.shape, max(vectors.ndim, 1))
        values = values_at(self._target, (vectors - self._zero).reshape(-1, len(self._zero)))
        values = self._density.outward(values | {"state": values["state"] + self._shift})
        return {name: value.reshape(vectors.shape[:-1] + value.shape[1:]) for name, value in values.items()}

    def _check(self, shape: tuple[int, ...], axes: int) -> None:
        if len(shape) != axes or shape[-1] != len(self._zero):
            raise InputError(f"A vector of this density has {len(self._zero)} entries. Its shape here is {shape}.")
