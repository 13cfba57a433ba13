"""Double precision for our own calls, whatever the caller's JAX setting is."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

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
