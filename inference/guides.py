"""What all NumPyro guides on the model share: changing the variables of their track, and drawing from them."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, Transform
from numpyro.primitives import Messenger

from mrblat.inference.density.joint import ModelSpec
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import unpickled

Guide = Callable[..., Any]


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


class _TransformState(Messenger):
    def __init__(self, transform: Transform) -> None:
        self.transform = transform
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == "state":
            message["fn"] = dist.TransformedDistribution(message["fn"], self.transform)


def _run_transformed(guide: Guide, transform: Transform, *arguments: Any, **options: Any) -> None:
    with _TransformState(transform):
        guide(*arguments, **options)


def as_pytree(guide: Guide) -> Partial:
    """`guide` as an argument of compiled functions. Built as a `Partial`, its arrays are data, not constants."""
    return guide if isinstance(guide, Partial) else Partial(guide)


def as_new_pytree(guide: Guide) -> Partial:
    """For a user's function, which must be traced anew: what it reads may have changed since it last was."""
    return guide if isinstance(guide, Partial) else Partial(functools.partial(guide))


def transformed_guide(guide: Guide, transform: Transform) -> Partial:
    """`guide` with its `state` pushed through `transform`."""
    return Partial(_run_transformed, as_pytree(guide), transform)


@jax.tree_util.register_pytree_node_class
class _SendableGuide(Partial):
    """A result's guide. It may hold a user's closures, and its result must arrive even where those cannot."""

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.args, self.func

    @classmethod
    def tree_unflatten(cls, function: Any, arguments: Any) -> "_SendableGuide":
        return cls(function, *arguments)

    def __reduce__(self) -> Any:
        try:
            return _received_guide, (cloudpickle.dumps((self.func, *self.args)),)
        except Exception as error:
            return _lost_guide, (repr(error),)

    def __deepcopy__(self, _: Any) -> "_SendableGuide":
        return self  # as a function is its own copy


def _received_guide(content: bytes) -> Guide:
    try:
        return _SendableGuide(*unpickled(content))
    except Exception as error:
        return _lost_guide(repr(error))


def _lost_guide(cause: str) -> Guide:
    return functools.partial(_refuse, cause)


def _refuse(cause: str, *_: Any, **__: Any) -> None:
    raise InputError(f"This result came without its guide, which pickle could not carry: {cause}. Use its `draws`.")


def moved_guide(guide: Guide, shift: Any) -> Partial:
    return _SendableGuide(_run_transformed, as_pytree(guide), AffineTransform(shift, 1.0))


def _run_with(guide: Guide, parameters: dict[str, Array], *arguments: Any, **options: Any) -> None:
    with handlers.block(hide_fn=lambda site: site["type"] == "param"), handlers.substitute(data=parameters):
        guide(*arguments, **options)


def with_parameters(guide: Guide, parameters: dict[str, Array]) -> Partial:
    """`guide` with its `numpyro.param` sites fixed."""
    return Partial(_run_with, as_pytree(guide), parameters)


def sample_at(values: Mapping[str, Array], log_jacobian: Any, spec: ModelSpec) -> None:
    """Sites that are functions of a guide's auxiliary draws. The first carries that map's Jacobian."""
    for name, value in values.items():
        event_dim = spec.event_dims[spec.latents.index(name)]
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
