"""`structured`'s guide for any model, with globals θ that move the whole track.

    θ = centre + R · Q(z_θ),   φ = μ(θ) + L(θ)⁻ᵀ z_φ.

The precision of φ given θ is that of Gaussian kinematics plus a 4×4 Gaussian site for each pulse. The sites' shifts
are linear in θ, which is the dense border of a block-tridiagonal matrix, so the cost is linear in the pulses.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.special import ndtri

from mrblat.inference.conditionals.quantile_map import QuantileMap
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.gaussian import small_matrices as sm
from mrblat.inference.gaussian.gauss_markov import GaussMarkov, factorise
from mrblat.inference.guides import sample_at
from mrblat.models.kinematics import MarkovKinematics

_LEAST_NODE_PAIRS = 128


def matched_normals(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """(count, size). With their negatives, they have exactly the mean and covariance of a standard normal."""
    # Each column has one value from each stratum of |z|, so that its tails are about right too.
    sizes = ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    points = random.permuted(np.tile(sizes[:, None], size), axis=0) * random.choice([-1, 1], (count, size))
    left, _, right = np.linalg.svd(points, full_matrices=False)
    return np.sqrt(count) * left @ right


def features(density: JointDensity, vector: Float[Array, " global"]) -> Float[Array, " feature"]:
    """What the track's mean is linear in: a latent's unconstrained value, unless its site says `moves_track_as`."""
    trace = density.trace(vector, {"state": jnp.zeros((len(density.echoes.time), 4))})
    parts = [
        vector[place]
        if (through := trace[name]["infer"].get("moves_track_as")) is None
        else through(trace[name]["value"])
        for name, place in density.spec.places.items()
    ]
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])


class BorderedSurrogate(NamedTuple):
    density: JointDensity
    centre: Float[Array, " global"]
    root: Float[Array, "global global"]
    log_root_determinant: Float[Array, ""]
    skew: QuantileMap
    """Q, one variable at a time."""
    pivot: Float[Array, " feature"]
    """The last axis of `shift` and of `offset` multiplies `terms`, which are zero here but for the first."""
    information: Float[Array, "pulse 4 4"]
    shift: Float[Array, "pulse 4 term"]
    step_weight: Float[Array, "step 4"]
    """Multiplies the precision of each acceleration, where the model's kinematics are not `MarkovKinematics`."""
    offset: Float[Array, "pulse 4 term"] | None
    """Added to z_φ: the pull of the terms that tie pulses together, beyond those kinematics."""

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"globals": self.centre.shape, "state": self.shift.shape[:2]}

    @property
    def nodes(self) -> np.ndarray:
        """Standard normal points for an expectation over θ."""
        half = matched_normals(np.random.default_rng(0), max(_LEAST_NODE_PAIRS, 2 * len(self.centre)), len(self.centre))
        return np.r_[half, -half]

    def step_precision(self, vector: Float[Array, " global"]) -> Float[Array, "step 4"]:
        """The model's own for `MarkovKinematics`. Other kinematics are taken to scale with the site `precision`."""
        trace = self.density.trace(vector, {"state": jnp.zeros(self.shapes["state"])})
        if isinstance(trace["state"]["fn"], MarkovKinematics):
            return trace["state"]["fn"].step_precision * self.step_weight
        follows = "precision" in self.density.spec.shared_with_paper(len(self.density.echoes.sensors.position))
        return self.step_weight * (trace["precision"]["value"] if follows else 1)

    def terms(self, vector: Float[Array, " global"]) -> Float[Array, " term"]:
        return jnp.concatenate([jnp.ones(1), features(self.density, vector) - self.pivot])

    def track_given(self, vector: Float[Array, " global"]) -> GaussMarkov:
        time, terms = self.density.echoes.time, self.terms(vector)
        precision = jnp.concatenate([jnp.ones((1, 4)), self.step_precision(vector)])
        steps = (jnp.diff(time, prepend=time[0]), jnp.arange(len(time)) > 0, precision)
        track = factorise(sm.batch_last(self.information), (self.shift @ terms).T, *steps)
        return track if self.offset is None else track._replace(offset=track.offset + (self.offset @ terms).T)

    def globals_at(self, white: Float[Array, " global"]) -> Float[Array, " global"]:
        return self.centre + self.root @ self.skew.unwhiten(white)

    def track_at(self, node: Array) -> GaussMarkov:
        return self.track_given(self.globals_at(node))

    def transport(self, white: dict[str, Array]) -> tuple[dict[str, Array], Float[Array, ""]]:
        """The model's latent sites for one draw of standard normals with `shapes`, and the map's log Jacobian."""
        vector = self.globals_at(white["globals"])
        track = self.track_given(vector)
        values, jacobians = self.density.constrain(vector, {"state": track.unwhiten(white["state"])})
        of_globals = self.skew.log_determinant(white["globals"]) + self.log_root_determinant
        return values, of_globals + track.log_determinant() + sum(jacobians.values())

    def guide(self, *_: Any, **__: Any) -> None:
        """q(θ) q(φ | θ), as a NumPyro guide."""
        white = {
            name: numpyro.sample(
                f"{name}_white", dist.Normal(jnp.zeros(shape)).to_event(), infer={"is_auxiliary": True}
            )
            for name, shape in self.shapes.items()
        }
        sample_at(*self.transport(white), self.density.spec)
