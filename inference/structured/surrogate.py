"""A structured approximation to the posterior, as a map from standard normal variables.

    log Λ_a = Q(z_Λ),   log κ = Q(z_κ),   φ = μ(Λ_a) + L(Λ_a)⁻ᵀ z_φ,

where L Lᵀ is the prior precision given Λ_a plus Gaussian sites. Pushing normal draws through the map gives
a guide. Pulling the model back through it gives NUTS a target that is exact and nearly standard normal.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import ComposeTransform, ExpTransform, Transform
from scipy.special import ndtri
from scipy.stats import qmc

from mrblat.inference.conditionals.quantile_map import QuantileMap
from mrblat.inference.gaussian.gauss_markov import GaussMarkov, Sites, condition
from mrblat.inference.guides import Unwhitening
from mrblat.models.prior import Prior

_QUADRATURE_POINTS = 128
# Sobol points, moved to the middles of their cells, for the expectation over Λ_a.
_NODES = ndtri(qmc.Sobol(4, scramble=False).random(_QUADRATURE_POINTS) + 0.5 / _QUADRATURE_POINTS)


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

    def transport(self, white: dict[str, Array]) -> tuple[dict[str, Array], Float[Array, ""]]:
        """The model's latent sites for one draw of standard normals with `shapes`, and the map's log Jacobian."""
        values: dict[str, Array] = {}
        log_jacobian = jnp.zeros(())
        for site in self.shapes:
            transform = self.transform(site, values["precision"] if site == "state" else None)
            values[site] = transform(white[site])
            log_jacobian += transform.log_abs_det_jacobian(white[site], values[site])
        return values, log_jacobian

    @property
    def nodes(self) -> np.ndarray:
        """Standard normal points for an expectation over Λ_a."""
        return _NODES

    def track_at(self, node: Array) -> GaussMarkov:
        return self.track_given(self.transform("precision")(node))

    def guide(self, *_: Any, **__: Any) -> None:
        """q(Λ_a) q(κ) q(φ | Λ_a), as a NumPyro guide."""

        def sample(site: str, given: Array | None = None) -> Array:
            white = dist.Normal(jnp.zeros(self.shapes[site])).to_event()
            return numpyro.sample(site, dist.TransformedDistribution(white, self.transform(site, given)))

        precision = sample("precision")
        sample("strength")
        sample("state", precision)
