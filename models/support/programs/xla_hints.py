"""Whether to use the parts of XLA that have no stable interface. They change speed, and values by rounding at most."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from mrblat.models.support.errors import InputError

_NEWEST_TESTED_JAX = (0, 12)
_NOT_THE_COMPILERS = ("RESOURCE_EXHAUSTED", "CpuCallback")

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")
refused = threading.Event()
"""Set once the compiler has refused a hint. The process then goes on without them."""


def switch(variable: str, default: bool) -> bool:
    """From the environment."""
    if (choice := os.environ.get(variable, "")) not in ("", "on", "off"):
        raise InputError(f"{variable} is {choice!r}. Give on or off, or leave it unset.")
    return choice == "on" if choice else default


def uses_hints() -> bool:
    """XLA can abort the process over a hint, which nothing could catch. So an untested release gets none unasked."""
    is_wanted = switch("MRBLAT_XLA_HINTS", jax.__version_info__[:2] <= _NEWEST_TESTED_JAX)
    return is_wanted and not refused.is_set() and jax.default_backend() == "cpu"


def falls_back(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """`function`, run again without the hints if the compiler refuses something in it."""

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Value:
        was_refused = refused.is_set()
        try:
            return function(*arguments, **named)
        except jax.errors.JaxRuntimeError as error:
            had_hints = not was_refused and (refused.is_set() or uses_hints())  # another thread may have set it since
            if not had_hints or any(cause in str(error) for cause in _NOT_THE_COMPILERS):
                raise
        refused.set()
        jax.clear_caches()  # their traces hold the marks
        try:
            return function(*arguments, **named)
        except jax.errors.JaxRuntimeError:
            refused.clear()  # the hints were not the cause
            raise

    return guarded


def compiler_options() -> dict[str, Any]:
    """Our programs are many small kernels, which LLVM's higher levels take long over and do not speed up."""
    if not uses_hints():
        return {}
    older_emitters = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {"xla_backend_optimization_level": 1} | older_emitters
