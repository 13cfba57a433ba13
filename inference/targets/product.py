"""The guides of several groups as one guide of all targets."""

import itertools
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array

from mrblat.inference.core.density.joint import ModelSpec
from mrblat.inference.core.fitter.surrogate import Surrogate, matched_normals
from mrblat.inference.core.guides import sample_at
from mrblat.inference.results.result import Result


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    spec: ModelSpec
    """Of all targets."""
    groups: tuple[tuple[int, ...], ...]

    @property
    def columns(self) -> list[np.ndarray]:
        """Of each group's components, in the whole state."""
        return [np.flatnonzero(np.isin(self.spec.names.owners, group)) for group in self.groups]

    def side_by_side(self, parts: Any) -> Any:
        """From the groups' arrays, whose last axis is their components."""
        return parts[0].__array_namespace__().concatenate(parts, -1)[..., np.argsort(np.concatenate(self.columns))]

    def latents(self, parts: Any) -> dict[str, Any]:
        found = {name: self.side_by_side([part[name] for part in parts]) for name in ("precision", "state")}
        strength = parts[0]["strength"].__array_namespace__().concatenate([part["strength"] for part in parts], -2)
        return found | {"strength": strength[..., np.argsort(np.concatenate(self.groups)), :]}

    def covariance(self, parts: Any) -> Any:
        whole = np.eye(len(self.spec.names.components))
        return sum(whole[own].T @ part @ whole[own] for own, part in zip(self.columns, parts, strict=True))


class _Chains(NamedTuple):
    layout: Layout
    parts: list[Any]

    def mean(self) -> Array:
        return self.layout.side_by_side([part.mean() for part in self.parts])

    def covariance(self) -> Array:
        return self.layout.covariance([part.covariance() for part in self.parts])


class Product(NamedTuple):
    """A `Transport`."""

    layout: Layout
    parts: tuple[Surrogate, ...]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"globals": (self.layout.spec.size,), "state": self.layout.spec.state_shape}

    @property
    def nodes(self) -> np.ndarray:
        half = matched_normals(np.random.default_rng(0), max(128, 2 * self.layout.spec.size), self.layout.spec.size)
        return np.r_[half, -half]

    def _split(self, white: Array) -> list[Array]:
        return jnp.split(white, list(itertools.accumulate(len(part.centre) for part in self.parts))[:-1])

    def chain_at(self, node: Array) -> Any:
        return _Chains(
            self.layout, [part.chain_at(own) for part, own in zip(self.parts, self._split(node), strict=True)]
        )

    def transport(self, white: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        each = zip(self.parts, self._split(white["globals"]), self.layout.columns, strict=True)
        values, log_jacobians = zip(
            *(part.transport({"globals": own, "state": white["state"][:, columns]}) for part, own, columns in each),
            strict=True,
        )
        return self.layout.latents(values), jnp.asarray(sum(log_jacobians))

    def guide(self, *_: Any, **__: Any) -> None:
        white = {
            name: numpyro.sample(
                f"{name}_white", dist.Normal(jnp.zeros(shape)).to_event(), infer={"is_auxiliary": True}
            )
            for name, shape in self.shapes.items()
        }
        sample_at(*self.transport(white), self.layout.spec)

    def result(self, problem: Any, count: int) -> Result:
        """Group by group, so that groups of one size share their programs."""
        keys = [problem.key, *(jax.random.fold_in(problem.key, 100 + index) for index in range(1, len(self.parts)))]
        each = [
            part.result(SimpleNamespace(key=key, density=part.density), count)  # type: ignore[arg-type]
            for part, key in zip(self.parts, keys, strict=True)
        ]
        return Result(
            mean=self.layout.side_by_side([result.mean for result in each]),
            covariance=self.layout.covariance([result.covariance for result in each]),
            draws=self.layout.latents([result.draws for result in each]),
            guide=Partial(Product.guide, self),
        )
