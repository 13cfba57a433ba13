"""The guide for the paper's model, as a map from standard normal variables.

    log Λ_a = Q(z_Λ),   log κ = Q(z_κ),   φ = μ(Λ_a) + L(Λ_a)⁻ᵀ z_φ,

where L Lᵀ is the prior precision given Λ_a plus Gaussian sites. Pushing normal draws through the map gives
a guide. Pulling the model back through it gives NUTS a target that is exact and nearly standard normal.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpyro.distributions.transforms import ComposeTransform, ExpTransform, Transform
from scipy.special import ndtri

from mrblat.inference.checks.narrowness import narrowness_doubts
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.inference.core.gaussian.quantile_map import QuantileMap
from mrblat.inference.core.guides import Unwhitening
from mrblat.inference.core.targets import mixture_moments
from mrblat.inference.results.result import Result
from mrblat.models.signals.padding import with_zeros
from mrblat.models.support.programs.program import program
from mrblat.models.support.threads import side_by_side
from mrblat.models.terms.prior import Prior

_CHUNK = 50  # draws in one compiled call
# Sobol's first 128 points, mid-cell, for the expectation over Λ_a. SciPy's would cost a slow import.
_DIRECTIONS = np.array([[1] * 7, [1, 3, 5, 15, 17, 51, 85], [1, 3, 3, 9, 29, 23, 71], [1, 3, 1, 5, 31, 29, 81]])
_BITS = (np.arange(128)[:, None, None] >> np.arange(7)) & 1
_NODES = ndtri((np.bitwise_xor.reduce(_BITS * (_DIRECTIONS << np.arange(7)[::-1]), axis=-1) + 0.5) / 128)


class PaperSurrogate(NamedTuple):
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

    def chain_at(self, node: Array) -> GaussMarkov:
        return self.track_given(self.transform("precision")(node))

    def guide(self, *_: Any, **__: Any) -> None:
        """q(Λ_a) q(κ) q(φ | Λ_a), as a NumPyro guide."""

        def sample(site: str, given: Array | None = None) -> Array:
            white = dist.Normal(jnp.zeros(self.shapes[site])).to_event()
            return numpyro.sample(site, dist.TransformedDistribution(white, self.transform(site, given)))

        precision = sample("precision")
        sample("strength")
        sample("state", precision)

    def result(self, problem: Any, count: int) -> Result:
        result = self.unchecked_result(problem, count)
        return dataclasses.replace(result, warnings=narrowness_doubts(problem.echoes, result))

    def unchecked_result(self, problem: Any, count: int) -> Result:
        """The track is padded to a length that many recordings share, so that they share compilations too."""
        time, pulses, randoms = problem.padded_echoes.time, len(self.time), problem.random.spawn(-(-count // _CHUNK))
        sites = jax.tree.map(lambda part: with_zeros(part, len(time)), self.sites)
        padded = jax.device_put(self._replace(time=time, sites=sites))

        def drawn(random: np.random.Generator) -> dict[str, np.ndarray]:
            white = {site: random.standard_normal((_CHUNK, *shape)) for site, shape in self.shapes.items()}
            state = np.pad(white["state"], ((0, 0), (0, len(time) - pulses), (0, 0)))
            values = jax.device_get(_transported(padded, white | {"state": state}))
            return values | {"state": values["state"][:, :pulses]}

        def moments() -> list[np.ndarray]:
            return [np.asarray(part)[:pulses] for part in mixture_moments(padded, self.nodes)]

        (mean, covariance), *chunks = side_by_side(moments, *(functools.partial(drawn, random) for random in randoms))
        draws = {site: np.concatenate([chunk[site] for chunk in chunks])[None, :count] for site in chunks[0]}
        return Result(mean=mean, covariance=covariance, draws=draws, guide=Partial(PaperSurrogate.guide, self))


@program
def _transported(surrogate: PaperSurrogate, white: dict[str, Array]) -> dict[str, Array]:
    return jax.lax.map(lambda normals: surrogate.transport(normals)[0], white)
