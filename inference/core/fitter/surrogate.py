"""The guide q(θ) q(x | θ), as a map from standard normal variables:

    θ = centre + R · Q(M(z_θ)),   x = μ(θ) + L(θ)⁻ᵀ z_x.

The precision L Lᵀ is block-tridiagonal, so the cost is linear in the steps. It is the model's own `expansion` at θ,
plus a Gaussian site for each step that stands for the other terms there. Pushing normal draws through the map gives a
guide. Pulling the model back through it gives a sampler a target that is exact, and nearly standard normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.special import ndtri

from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.fitter.expansion import Expansion, Quadratic
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov, factorise
from mrblat.inference.core.gaussian.mixture_map import MixtureMap
from mrblat.inference.core.gaussian.quantile_map import QuantileMap
from mrblat.inference.core.guides import sample_at
from mrblat.inference.core.importance import draw_from
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.targets import mixture_moments
from mrblat.inference.results.result import Result

_LEAST_NODE_PAIRS = 128
MOST_LOG_SCALE = 5.0
PRODUCTS = 3  # the last of the regressors


def matched_normals(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """(count, size). With their negatives, they have exactly the mean and covariance of a standard normal."""
    # Each column has one value from each stratum of |z|, so that its tails are about right too.
    sizes = ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    points = random.permuted(np.tile(sizes[:, None], size), axis=0) * random.choice([-1, 1], (count, size))
    left, _, right = np.linalg.svd(points, full_matrices=False)
    return np.sqrt(count) * left @ right


def features(density: JointDensity, vector: Float[Array, " global"]) -> Float[Array, " feature"]:
    """What the sites' shifts are linear in: a latent's unconstrained value, unless its site says `moves_track_as`."""
    trace = density.trace(vector, {"state": jnp.zeros(density.state_shape)})
    parts = [
        vector[place]
        if (through := trace[name]["infer"].get("moves_track_as")) is None
        else through(trace[name]["value"])
        for name, place in density.spec.places.items()
    ]
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])


class Sites(NamedTuple):
    """For each step, the log density e · ((shift · t)ᵀx − ½ xᵀ information x), with t the surrogate's `regressors`."""

    information: Float[Array, "step row column"]
    shift: Float[Array, "step row regressor"]
    log_scale: Float[Array, " regressor"]
    """Times t it is log e, by which all sites grow together, as with a noise level that is unknown."""

    def scale(self, regressors: Array) -> Array:
        return jnp.exp(MOST_LOG_SCALE * jnp.tanh(regressors @ self.log_scale / MOST_LOG_SCALE))


class Correction(NamedTuple):
    """What steps that are not linear or not Gaussian add to the expansion. The z_n of `GaussMarkov` becomes

    root_n (z_n + offset_n · t) + gain_n (x_{n−1} − μ_{n−1}),

    which is a valid Gaussian at any θ. A correction that was added to the precision would not be.
    """

    gain: Float[Array, "step row column"]
    root: Float[Array, "step row column"]
    """Upper triangular."""
    offset: Float[Array, "step row regressor"]

    def applied(self, chain: GaussMarkov, regressors: Array) -> GaussMarkov:
        gain, root = (sm.multiply(chain.root, sm.batch_last(part)) for part in (self.gain, self.root))
        return GaussMarkov(chain.gain + gain, root, (self.offset @ regressors).T, chain.log_evidence, chain.mean())


class Surrogate(NamedTuple):
    density: JointDensity
    centre: Float[Array, " global"]
    root: Float[Array, "global global"]
    log_root_determinant: Float[Array, ""]
    skew: QuantileMap
    """Q, one variable at a time."""
    pivot: Float[Array, " feature"]
    """Where all `regressors` but the first are zero."""
    swing: Float[Array, "2 feature"]
    """Two mixtures of the features, whose products let the state follow θ along a curve. Zero where it does not."""
    expansion: Expansion
    anchor: Float[Array, "step component"]
    """The path about which the model is expanded."""
    sites: Sites
    correction: Correction | None
    mixture: MixtureMap | None = None
    """M, where Q is not enough."""
    conditional: Partial | None = None
    """From this surrogate and θ to q(x | θ), for a family that keeps less than the whole chain."""

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"globals": self.centre.shape, "state": self.anchor.shape}

    @property
    def nodes(self) -> np.ndarray:
        half = matched_normals(np.random.default_rng(0), max(_LEAST_NODE_PAIRS, 2 * len(self.centre)), len(self.centre))
        return np.r_[half, -half]

    def regressors(self, vector: Float[Array, " global"]) -> Float[Array, " regressor"]:
        first, second = self.swing @ (moved := features(self.density, vector) - self.pivot)
        return jnp.concatenate([jnp.ones(1), moved, jnp.stack([first**2, first * second, second**2])])

    def quadratic(self, vector: Float[Array, " global"]) -> Quadratic:
        """The expansion with the sites, in the departure from `anchor`."""
        regressors, base = self.regressors(vector), self.expansion(self.density, vector, self.anchor)
        scale, information = self.sites.scale(regressors), sm.batch_last(self.sites.information)
        shift = (self.sites.shift @ regressors).T - sm.apply(information, self.anchor.T)
        return base._replace(information=base.information + scale * information, shift=base.shift + scale * shift)

    def chain_given(self, vector: Float[Array, " global"]) -> GaussMarkov:
        if self.conditional is not None:
            return self.conditional(self, vector)
        chain = factorise(*self.quadratic(vector), self.expansion.may_be_indefinite)._replace(anchor=self.anchor)
        return chain if self.correction is None else self.correction.applied(chain, self.regressors(vector))

    def globals_at(self, white: Float[Array, " global"]) -> tuple[Float[Array, " global"], Float[Array, ""]]:
        """θ, and the log determinant of the Jacobian."""
        white, log_determinant = (white, 0.0) if self.mixture is None else self.mixture.transport(white)
        log_determinant += self.skew.log_determinant(white) + self.log_root_determinant
        return self.centre + self.root @ self.skew.unwhiten(white), jnp.asarray(log_determinant)

    def chain_at(self, node: Array) -> GaussMarkov:
        return self.chain_given(self.globals_at(node)[0])

    def transport(self, white: dict[str, Array]) -> tuple[dict[str, Array], Float[Array, ""]]:
        vector, of_globals = self.globals_at(white["globals"])
        chain = self.chain_given(vector)
        values, jacobians = self.density.constrain(vector, {"state": chain.unwhiten(white["state"])})
        return values, of_globals + chain.log_determinant() + sum(jacobians.values())

    def guide(self, *_: Any, **__: Any) -> None:
        white = {
            name: numpyro.sample(
                f"{name}_white", dist.Normal(jnp.zeros(shape)).to_event(), infer={"is_auxiliary": True}
            )
            for name, shape in self.shapes.items()
        }
        sample_at(*self.transport(white), self.density.spec)

    def result(self, problem: MarkovProblem, count: int) -> Result:
        guide, (mean, covariance) = Partial(Surrogate.guide, self), jax.device_get(mixture_moments(self, self.nodes))
        draws = draw_from(guide, problem.key, count, problem.density)
        return Result(mean=mean, covariance=covariance, draws=draws, guide=guide)
