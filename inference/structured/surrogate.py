"""A structured approximation to the posterior, as a map from standard normal variables.

    log Λ_a = Q(z_Λ),   log κ = Q(z_κ),   φ = μ(Λ_a) + L(Λ_a)⁻ᵀ z_φ,

where L Lᵀ is the prior precision given Λ_a plus Gaussian sites. Pushing normal draws through the map gives
a guide. Pulling the model back through it gives NUTS a target that is exact and nearly standard normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ComposeTransform, ExpTransform, Transform
from numpyro.infer.reparam import Reparam

from mrblat.inference.conditionals.quantile_map import QuantileMap
from mrblat.inference.gaussian.gauss_markov import GaussMarkov, Sites, condition
from mrblat.inference.guides import Unwhitening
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

    def transform(self, site: str, process_precision: Array | None = None) -> Transform:
        """From standard normal to the site. That of `state` depends on diag Λ_a."""
        if process_precision is not None:
            return Unwhitening(self.track_given(process_precision), 2)
        log_map = self.log_precision if site == "precision" else self.log_strength
        return ComposeTransform([Unwhitening(log_map, 1), ExpTransform()])

    def unwhiten(self, white: dict[str, Array]) -> dict[str, Array]:
        """The model's latent sites for one draw of standard normals with `shapes`."""
        values = {site: self.transform(site)(white[site]) for site in ("precision", "strength")}
        return values | {"state": self.transform("state", values["precision"])(white["state"])}

    def guide(self, *_: Any, **__: Any) -> None:
        """q(Λ_a) q(κ) q(φ | Λ_a), as a NumPyro guide."""

        def sample(site: str, given: Array | None = None) -> Array:
            white = dist.Normal(jnp.zeros(self.shapes[site])).to_event()
            return numpyro.sample(site, dist.TransformedDistribution(white, self.transform(site, given)))

        precision = sample("precision")
        sample("strength")
        sample("state", precision)

    def whitened(self, model: Callable[..., None]) -> Callable[..., None]:
        """`model` with each latent site NAME computed from a new one, NAME_white. Its posterior is unchanged."""
        return numpyro.handlers.reparam(model, config=dict.fromkeys(self.shapes, WhiteningReparam(self)))


class WhiteningReparam(Reparam):
    """Replace a site by the surrogate's transform of a new one, and keep its density exact by the Jacobian."""

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate = surrogate

    def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Array]:
        white = numpyro.sample(f"{name}_white", dist.ImproperUniform(constraints.real, (), fn.shape()))
        transform = self.surrogate.transform(name, fn.precision if name == "state" else None)
        value = transform(white)
        numpyro.factor(f"{name}_log_prob", fn.log_prob(value) + transform.log_abs_det_jacobian(white, value))
        return None, value
