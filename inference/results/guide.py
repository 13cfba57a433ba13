"""A fitted guide as a value: an argument of compiled code, in another frame, or on its way to another process."""

import functools
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpyro.distributions as dist
from jax.tree_util import Partial
from numpyro.distributions.transforms import AffineTransform, Transform
from numpyro.primitives import Messenger

from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import unpickled

Guide = Callable[..., Any]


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
class SendableGuide(Partial):
    """A result's guide. It may hold a user's closures, and its result must arrive even where those cannot."""

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.args, self.func

    @classmethod
    def tree_unflatten(cls, function: Any, arguments: Any) -> "SendableGuide":
        return cls(function, *arguments)

    def __reduce__(self) -> Any:
        try:
            return _received_guide, (cloudpickle.dumps((self.func, *self.args)),)
        except Exception as error:
            return _lost_guide, (repr(error),)

    def __deepcopy__(self, _: Any) -> "SendableGuide":
        return self  # as a function is its own copy


def _received_guide(content: bytes) -> Guide:
    try:
        return SendableGuide(*unpickled(content))
    except Exception as error:
        return _lost_guide(repr(error))


def _lost_guide(cause: str) -> Guide:
    return functools.partial(_refuse, cause)


def _refuse(cause: str, *_: Any, **__: Any) -> None:
    raise InputError(f"This result came without its guide, which pickle could not carry: {cause}. Use its `draws`.")


def moved_guide(guide: Guide, shift: Any) -> Partial:
    return SendableGuide(_run_transformed, as_pytree(guide), AffineTransform(shift, 1.0))
