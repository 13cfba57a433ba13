"""Compile a loop of tiny operations as one CPU kernel."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax

from mrblat.models.support.programs.xla_hints import uses_hints

try:
    from jax.core import eval_jaxpr
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

# XLA hands a sum of 4,096 entries to a library, which it cannot call from one kernel. By then launches cost little.
_MOST_REPEATED_ENTRIES = 2048
_is_inside_one = ContextVar("is_inside_one_kernel", default=False)


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """XLA's CPU runtime launches each operation of a loop body by itself, which costs ten times the arithmetic
    of a 4×4 step. It makes an exception for the calls that it marks as small, so we set that mark ourselves.

    The mark is a hint: it changes no value, and without it this is the plain function. Do not differentiate through it.
    """

    @functools.wraps(function)
    def marked(*arguments: Any) -> Any:
        if not _is_marking():
            return function(*arguments)
        # XLA aborts if it folds a constant argument into the marked call.
        arguments = jax.lax.optimization_barrier(arguments)
        return set_xla_metadata(jax.jit(function)(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked


def repeat(count: int, step: Callable[[Any, Any], Any], carry: Any) -> Any:
    """`carry = step(index, carry)` for each index below `count`, as one kernel with the loops inside it."""
    is_large = max(map(jax.numpy.size, jax.tree.leaves(carry))) > _MOST_REPEATED_ENTRIES
    if count < 2 or is_large or not _is_marking():  # XLA would unroll a single round, and then abort over those loops
        return jax.lax.fori_loop(0, count, step, carry)
    token = _is_inside_one.set(True)
    try:
        loop = jax.make_jaxpr(lambda carry: jax.lax.fori_loop(0, count, step, carry))(carry)
    finally:
        _is_inside_one.reset(token)
    # What `step` closes over becomes an argument too, so that it passes the barrier.
    leaves = one_kernel(functools.partial(eval_jaxpr, loop.jaxpr))(loop.consts, *jax.tree.leaves(carry))
    return jax.tree.unflatten(jax.tree.structure(carry), leaves)


def _is_marking() -> bool:
    return set_xla_metadata is not None and uses_hints() and not _is_inside_one.get()
