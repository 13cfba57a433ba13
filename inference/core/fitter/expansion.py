"""The part of a model that the guide follows at every θ: a quadratic in the state's departure from a path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.models.chain import GaussianSteps, Steps

_NORMAL = (dist.Normal, dist.MultivariateNormal)
_LOCATED = (*_NORMAL, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic)


class Quadratic(NamedTuple):
    """The first four arguments of `factorise`."""

    information: Float[Array, "row column step"]
    shift: Float[Array, "row step"]
    step_precision: Float[Array, "row step"]
    transition: Float[Array, "row column step"]

    @classmethod
    def of(cls, steps: Steps) -> "Quadratic":
        pull = steps.precision * steps.residual
        shift = pull - sm.shifted(sm.apply(sm.transpose(steps.transition), pull), -1)
        return cls(jnp.zeros_like(steps.transition), shift, steps.precision, steps.transition)

    def blocks(self) -> Float[Array, "row column step"]:
        """The diagonal blocks of its precision."""
        return self.information + _step_blocks(self.step_precision, self.transition)

    def second_difference(self, move: Float[Array, "step row"]) -> Float[Array, ""]:
        innovation = move.T - sm.apply(self.transition, sm.shifted(move.T, 1))
        return -jnp.sum(self.step_precision * innovation**2 + move.T * sm.apply(self.information, move.T))

    def value(self, departure: Float[Array, "step row"]) -> Float[Array, ""]:
        return jnp.sum(self.shift * departure.T) + self.second_difference(departure) / 2


def _step_blocks(precision: Array, transition: Array) -> Array:
    from_next = sm.multiply(sm.transpose(transition), precision[:, None] * transition)
    return sm.diagonal_matrices(precision) + sm.shifted(from_next, -1)


class Expansion(Protocol):
    """A pytree that gives the quadratic."""

    @property
    def may_be_indefinite(self) -> bool: ...

    def __call__(self, density: JointDensity, vector: Array, path: Float[Array, "step component"]) -> Quadratic:
        """At the unconstrained globals `vector`."""
        ...


@jax.tree_util.register_static
@dataclass(frozen=True)
class DeclaredSteps:
    """For a state whose distribution has `GaussianSteps`."""

    may_be_indefinite = False

    def __call__(self, density: JointDensity, vector: Array, path: Array) -> Quadratic:
        site = density.trace(vector, {"state": path})[density.spec.names.site]
        return Quadratic.of(site["fn"].steps_near(site["value"].reshape(path.shape)))


class StepKind(NamedTuple):
    """Of the state's distribution."""

    is_declared: bool
    """Whether it has `GaussianSteps`."""
    is_normal: bool
    is_located: bool
    """Whether each step is symmetric about a `loc`."""

    @classmethod
    def of(cls, density: JointDensity, vector: Any, path: Any) -> "StepKind":
        found = []

        def inspect(density: JointDensity) -> None:
            whole = density.trace(vector, {"state": path})[density.spec.names.site]["fn"]
            is_normal = isinstance(base := _base(whole), _NORMAL) or getattr(base, "has_normal_steps", False)
            found.append(cls(isinstance(whole, GaussianSteps), is_normal, isinstance(base, _LOCATED)))

        jax.eval_shape(inspect, density)
        return found[0]


def _base(distribution: Any) -> Any:
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def _gauss_newton(density: JointDensity, vector: Array, path: Array) -> Callable[[Array], Array]:
    """The steps as Gaussians whose means are linear in the state. Unlike their Hessian, this never bends upwards."""

    def residual(state: Array) -> tuple[Array, Any]:
        site = density.trace(vector, {"state": state})[density.spec.names.site]
        return site["value"] - _base(site["fn"]).loc, _base(site["fn"])

    at_path, slope, steps = jax.linearize(residual, path, has_aux=True)
    if isinstance(steps, dist.MultivariateNormal):
        return lambda state: steps.log_prob(steps.loc + at_path + slope(state - path)).sum()
    # A heavy tail gets the precision of its pull on a residual as large as the draws will have.
    typical = jnp.hypot(at_path, steps.scale)
    precision = -jax.grad(lambda miss: steps.log_prob(steps.loc + miss).sum())(typical) / typical
    return lambda state: -jnp.sum(precision * (at_path + slope(state - path)) ** 2) / 2


@jax.tree_util.register_static
@dataclass(frozen=True)
class Curvature:
    """The second-order expansion of `sites`, in which only neighbouring steps may interact.

    Every third step can then share a direction, so 3·D Hessian-vector products give the whole band.
    """

    sites: tuple[str, ...]
    with_located_steps: bool = False
    """Whether to add the state's own site, by `_gauss_newton`."""
    may_be_indefinite = True

    def __call__(self, density: JointDensity, vector: Array, path: Array) -> Quadratic:
        steps_at = _gauss_newton(density, vector, path) if self.with_located_steps else lambda _: 0.0

        def log_density(state: Array) -> Array:
            terms = density.log_probs(density.constrain(vector, {"state": state})[0])
            return jnp.asarray(sum(terms[name].sum() for name in self.sites) + steps_at(state), float)

        (steps, size), colour = path.shape, np.arange(len(path)) % 3
        is_coloured = (colour == np.arange(3)[:, None]) * 1.0
        directions = jnp.einsum("cn,ji->cjni", is_coloured, np.eye(size)).reshape(-1, steps, size)
        gradient, times_hessian = jax.vjp(jax.grad(log_density), path)
        products = -jax.vmap(times_hessian)(directions)[0].reshape(3, size, steps, size).transpose(0, 3, 1, 2)
        with_itself, with_previous = (
            jnp.sum(products * mask[:, None, None], 0) for mask in (is_coloured, np.roll(is_coloured, -1, 0))
        )
        # Any positive step precision can carry the band's off-diagonal blocks, and the messages then hold the rest.
        weight = jax.lax.stop_gradient(jnp.maximum(jnp.abs(sm.diagonal(with_itself)), 1e-100))
        is_linked = np.arange(steps) > 0
        precision, transition = weight * is_linked, -with_previous / weight[:, None] * is_linked
        information = (with_itself + sm.transpose(with_itself)) / 2 - _step_blocks(precision, transition)
        return Quadratic(information, gradient.T, precision, transition)
