"""Double precision for our own calls, whatever the caller's JAX setting is."""

import copy
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import cloudpickle
import jax

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def in_float64(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Run `function` with 64-bit JAX, and leave the caller's setting as it was."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def require_float64() -> None:
    """Stop code that the caller runs through JAX itself from rounding to float32 in silence."""
    if jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        raise RuntimeError(
            "The model needs float64, because float32 cannot resolve one step's process noise. "
            "Call numpyro.enable_x64() first."
        )


@in_float64
def unpickled(content: bytes) -> Any:
    """JAX rounds the arrays that it unpickles or copies to float32, unless it is in 64-bit mode just then."""
    return cloudpickle.loads(content)


class Sendable:
    """For an object with JAX arrays or a user's model: its copies keep float64, and its pickles take closures."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(unpickled(state))

    @in_float64
    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
