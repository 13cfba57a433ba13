"""A mixture of Gaussians over a few variables: as a density, as a fit to weighted points, and as a map from normals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from scipy.special import logsumexp

_GRID, _NARROWINGS = np.linspace(0, 1, 17), 3
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
_EM_STEPS = 60
_PRIOR_POINTS = 3.0  # each part is fitted as if it also held this many points of a narrow normal
_PRIOR_VARIANCE = 0.5


class MixtureMap(NamedTuple):
    """The map is Rosenblatt's: each variable in turn takes the quantile of its normal, given the earlier ones."""

    log_weight: Float[Array, " part"]
    mean: Float[Array, "part variable"]
    root: Float[Array, "part variable variable"]
    """Lower triangular."""

    def transport(self, white: Float[Array, " variable"]) -> tuple[Float[Array, " variable"], Float[Array, ""]]:
        """The variables, and the log determinant of the Jacobian."""

        def next_variable(earlier: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
            (log_weight, centres), (normal, column, index) = earlier, inputs
            centre, sd = centres[:, index], column[:, index]
            value = _quantile(jax.nn.softmax(log_weight), centre, sd, normal)
            standard = (value - centre) / sd
            return (log_weight - standard**2 / 2 - jnp.log(sd), centres + column * standard[:, None]), value

        inputs = (white, jnp.moveaxis(self.root, -1, 0), jnp.arange(len(white)))
        (log_weight, _), values = jax.lax.scan(next_variable, (self.log_weight, self.mean), inputs)
        return values, -white @ white / 2 - jax.nn.logsumexp(log_weight)

    def log_parts(self, points: Float[np.ndarray, "point variable"]) -> Float[np.ndarray, "part point"]:
        """Each part's weight times its density."""
        standard = np.linalg.solve(self.root, (points - self.mean[:, None]).mT)
        size = np.linalg.slogdet(self.root)[1] + points.shape[1] * _LOG_ROOT_TWO_PI
        return (self.log_weight - size)[:, None] - np.sum(standard**2, 1) / 2

    def log_density(self, points: Float[np.ndarray, "point variable"]) -> Float[np.ndarray, " point"]:
        return logsumexp(self.log_parts(points), 0)

    def draw(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "point variable"]:
        part = np.searchsorted(np.cumsum(np.exp(self.log_weight)), (np.arange(count) + 0.5) / count)
        white = random.standard_normal((count, self.mean.shape[1], 1))
        return np.asarray(self.mean[part] + (self.root[part] @ white)[..., 0])


def _quantile(weight: Array, centre: Array, sd: Array, normal: Array) -> Array:
    """Of a mixture of normals. An upper tail is mirrored, since only a lower one keeps its digits."""
    side = jnp.where(normal > 0, -1.0, 1.0)
    centre, normal = side * centre, side * normal

    def excess(value: Array) -> Array:
        return ndtr((value[..., None] - centre) / sd) @ weight - ndtr(normal)

    each = centre + sd * normal
    low, width = each.min(), each.max() - each.min()
    for _ in range(_NARROWINGS):
        low += width * _GRID[1] * jnp.sum(excess(low + width * _GRID[1:-1]) < 0)
        width *= _GRID[1]
    value = jax.lax.stop_gradient(low + width / 2)
    for _ in range(3):  # Newton's steps give the last digits, and the derivatives
        value -= excess(value) / (jnp.exp(-(((value - centre) / sd) ** 2) / 2 - _LOG_ROOT_TWO_PI) / sd @ weight)
    return side * value


def fit_mixture(points: np.ndarray, weights: np.ndarray, parts: int, random: np.random.Generator) -> MixtureMap:
    """By expectation-maximisation. The `weights` sum to one."""
    identity, effective = np.eye(points.shape[1]), 1 / np.sum(weights**2)
    firsts = random.choice(points, parts, p=weights)
    mixture: Any = MixtureMap(np.zeros(parts), firsts, np.tile(identity, (parts, 1, 1)))  # type: ignore[arg-type]
    for _ in range(_EM_STEPS):
        log_parts = mixture.log_parts(points)
        counts = effective * weights * np.exp(log_parts - logsumexp(log_parts, 0)) + 1e-12
        total = counts.sum(1)
        mean = counts @ points / total[:, None]
        offsets = points - mean[:, None]
        squares = offsets.mT * counts[:, None] @ offsets + _PRIOR_POINTS * _PRIOR_VARIANCE * identity
        root = np.linalg.cholesky(squares / (total + _PRIOR_POINTS)[:, None, None])
        mixture = MixtureMap(np.log(total / total.sum()), mean, root)  # type: ignore[arg-type]
    return mixture
