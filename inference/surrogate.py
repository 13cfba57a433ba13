"""A structured approximation to the posterior, as a map from standard normal variables.

    log Λ_a = Q(z_Λ),   log κ = Q(z_κ),   φ = μ(Λ_a) + L(Λ_a)⁻ᵀ z_φ,

where L Lᵀ is the prior precision given Λ_a plus Gaussian sites. Pushing normal draws through the map gives
a guide. Pulling the model back through it gives NUTS a target that is exact and nearly standard normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.infer.reparam import Reparam

from mrblat.inference.gauss_markov import GaussMarkov, Sites, condition
from mrblat.inference.quantile_map import QuantileMap
from mrblat.models.prior import Prior


class Surrogate(NamedTuple):
    time: Float[Array, " pulse"]
    prior: Prior
    sites: Sites
    log_precision: QuantileMap
    log_strength: QuantileMap

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"precision": (4,), "strength": (len(self.log_strength.values),), "state": (len(self.time), 4)}

    def track_given(self, process_precision: Float[Array, " 4"]) -> GaussMarkov:
        return condition(self.sites, self.time, process_precision, self.prior)

    def colour(self, white: dict[str, Array]) -> dict[str, Array]:
        """The model's latent sites for one draw of standard normals with `shapes`."""
        precision = _positive(self.log_precision, white["precision"])[0]
        return {
            "precision": precision,
            "strength": _positive(self.log_strength, white["strength"])[0],
            "state": self.track_given(precision).colour(white["state"]),
        }

    def whitened(self, model: Callable[..., None]) -> Callable[..., None]:
        """`model` with each latent site NAME computed from a new one, NAME_white. Its posterior is unchanged."""

        def track(white: Array, kinematics: Any) -> tuple[Array, Array]:
            given = self.track_given(kinematics.precision)
            return given.colour(white), given.log_determinant()

        return numpyro.handlers.reparam(
            model,
            config={
                "precision": WhiteningReparam(lambda white, _: _positive(self.log_precision, white)),
                "strength": WhiteningReparam(lambda white, _: _positive(self.log_strength, white)),
                "state": WhiteningReparam(track),
            },
        )


def _positive(log_map: QuantileMap, white: Array) -> tuple[Array, Array]:
    logarithm, log_determinant = log_map.colour(white)
    return jnp.exp(logarithm), log_determinant + logarithm.sum()


class WhiteningReparam(Reparam):
    """Replace a site by a bijection of a new one, and keep its density exact through the Jacobian.

    `colour` takes the new value and the site's distribution, and returns the site's value and log |det|.
    """

    def __init__(self, colour: Callable[[Array, Any], tuple[Array, Array]]) -> None:
        self.colour = colour

    def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Array]:
        white = numpyro.sample(f"{name}_white", dist.ImproperUniform(constraints.real, (), fn.shape()))
        value, log_determinant = self.colour(white, fn)
        numpyro.factor(f"{name}_log_prob", fn.log_prob(value) + log_determinant)
        return None, value


def standard_normal(key: Array, shapes: dict[str, tuple[int, ...]], count: int) -> dict[str, Array]:
    keys = jax.random.split(key, len(shapes))
    return {name: jax.random.normal(part, (count, *shapes[name])) for name, part in zip(shapes, keys, strict=True)}
