"""Compile a loop of tiny operations as one CPU kernel."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from mrblat.models.support.programs.xla_hints import uses_hints

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """XLA's CPU runtime launches each operation of a loop body by itself, which costs ten times the arithmetic
    of a 4×4 step. It makes an exception for the calls that it marks as small, so we set that mark ourselves.

    The mark is a hint: it changes no value, and without it this is the plain function. Do not differentiate through it.
    """

    @functools.wraps(function)
    def marked(*arguments: Any) -> Any:
        if set_xla_metadata is None or not uses_hints():
            return function(*arguments)
        # XLA aborts if it folds a constant argument into the marked call.
        arguments = jax.lax.optimization_barrier(arguments)
        return set_xla_metadata(jax.jit(function)(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked
