"""What all NumPyro guides on the model share: changing the variables of their state, and drawing from them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform
from numpyro.primitives import Messenger

from mrblat.inference.core.density.joint import ModelSpec
from mrblat.inference.results.guide import Guide, SendableGuide, as_new_pytree, as_pytree


class Unwhitening(Transform):
    """A `GaussMarkov` (two event axes) or a `QuantileMap` (one) as a NumPyro transform."""

    def __init__(self, bijection: Any, event_dim: int) -> None:
        self.bijection, self.event_dim = bijection, event_dim

    @property
    def domain(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    codomain = domain

    def _batched(self, function: Callable[[Array], Array], value: Array) -> Array:
        for _ in range(jnp.ndim(value) - self.event_dim):
            function = jax.vmap(function)
        return function(value)

    def __call__(self, white: Array) -> Array:
        return self._batched(self.bijection.unwhiten, white)

    def _inverse(self, value: Array) -> Array:
        return self._batched(self.bijection.whiten, value)

    def log_abs_det_jacobian(self, white: Array, value: Array, intermediates: Any = None) -> Array:
        return self._batched(self.bijection.log_determinant, white)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[tuple[str], dict[str, int]]]:
        return (self.bijection,), (("bijection",), {"event_dim": self.event_dim})


def _run_with(guide: Guide, parameters: dict[str, Array], *arguments: Any, **options: Any) -> None:
    with handlers.block(hide_fn=lambda site: site["type"] == "param"), handlers.substitute(data=parameters):
        guide(*arguments, **options)


def with_parameters(guide: Guide, parameters: dict[str, Array]) -> Partial:
    """`guide` with its `numpyro.param` sites fixed."""
    return Partial(_run_with, as_pytree(guide), parameters)


def sample_at(values: Mapping[str, Array], log_jacobian: Any, spec: ModelSpec) -> None:
    """Sites that are functions of a guide's auxiliary draws. The first carries that map's Jacobian."""
    for name, value in values.items():
        event_dim = spec.event_dims[spec.latents.index("state" if name == spec.names.site else name)]
        share = -log_jacobian / math.prod(jnp.shape(value)[: jnp.ndim(value) - event_dim])
        numpyro.sample(name, dist.Delta(value, share, event_dim))
        log_jacobian = 0.0


class _Auxiliary(Messenger):
    def __init__(self, names: Iterable[str]) -> None:
        self.names = set(names)
        self.values: dict[str, Array] = {}
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] in self.names:
            message["infer"] = {**message["infer"], "is_auxiliary": True}

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample":
            self.values[message["name"]] = message["value"]


def run_as_auxiliary(guide: Guide, names: Iterable[str], *arguments: Any, **options: Any) -> dict[str, Array]:
    """The values of `guide`'s sites, of which those in `names` are not the model's."""
    handler = _Auxiliary(names)
    with handler:
        guide(*arguments, **options)
    return handler.values


class _Renamed(Messenger):
    """The site `name` becomes an auxiliary one."""

    def __init__(self, name: str) -> None:
        self.name, self.value = name, None
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == self.name:
            message["name"], message["infer"] = f"{self.name}_drawn", {**message["infer"], "is_auxiliary": True}

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == f"{self.name}_drawn":
            self.value = message["value"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Renaming:
    old: str
    new: str
    shape: tuple[int, ...]
    event_dim: int


def _run_renamed(guide: Guide, renaming: Renaming, *arguments: Any, **options: Any) -> None:
    with (handler := _Renamed(renaming.old)):
        guide(*arguments, **options)
    if handler.value is not None and jnp.size(handler.value) == math.prod(renaming.shape):
        numpyro.sample(renaming.new, dist.Delta(jnp.reshape(handler.value, renaming.shape), 0.0, renaming.event_dim))


def renamed_guide(guide: Guide, renaming: Renaming) -> Partial:
    """`guide` with one site under another name and in another shape."""
    return SendableGuide(_run_renamed, as_new_pytree(guide), renaming)
