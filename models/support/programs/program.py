"""`program`: `jax.jit` for the package's own functions, with a shorter wait for the first call."""

import functools
import inspect
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from mrblat.models.support.programs import mappings, program_files
from mrblat.models.support.programs.xla_hints import compiler_options, falls_back, refused

try:
    from jax.extend.core import get_opaque_trace_state

    with jax.ensure_compile_time_eval():
        _NOT_TRACING = get_opaque_trace_state()
except ImportError:
    get_opaque_trace_state = None  # type: ignore[assignment]
_CHANGE_A_TRACE = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_COMPILATION_EVENT = "/jax/core/compile/program_duration"  # for those who tell compilation from work by JAX's events


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    value: Any


def _unwrapped(argument: Any) -> Any:
    return argument.value if isinstance(argument, _Static) else argument


def _may_be_tracing() -> bool:
    return get_opaque_trace_state is None or get_opaque_trace_state() != _NOT_TRACING


class Program:
    """JAX's own cache spares the compiler, but needs the function traced and lowered to find its entry.

    That takes longer than a fit. So where JAX keeps its cache, a program is also kept under a digest of its code.
    """

    def __init__(self, function: Callable[..., Any], static_argnames: tuple[str, ...]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._static = function, static_argnames
        names = enumerate(inspect.signature(function).parameters)
        self._static_places = {place for place, name in names if name in static_argnames}
        self._plain = jax.jit(function, static_argnames=static_argnames)
        self._compiled: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.RLock()  # or each of a sampler's threads would compile the same program
        mappings.may_empty(self._compiled)

    @falls_back
    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.prepared(*arguments, **named)()

    @falls_back
    def prepared(self, *arguments: Any, **named: Any) -> Callable[[], Any]:
        """The call, compiled but not made. One thread can so spare another the wait for its next program."""
        if _may_be_tracing() or any(getattr(jax.config, name) for name in _DEBUGGING):
            return functools.partial(self._plain, *arguments, **named)
        leaves, tree = jax.tree.flatten(
            (
                [_Static(value) if place in self._static_places else value for place, value in enumerate(arguments)],
                {name: _Static(value) if name in self._static else value for name, value in named.items()},
            )
        )
        settings = (refused.is_set(), *(getattr(jax.config, name) for name in _CHANGE_A_TRACE))
        key = (tree, tuple(map(jax.typeof, leaves)), settings)
        if (compiled := self._compiled.get(key)) is None:
            with self._lock:
                mappings.make_room()
                compiled = self._compiled[key] = self._compiled.get(key) or self._loaded_or_compiled(tree, leaves)
                if program_files.runs_users_code(tree):
                    mappings.hold_for_a_while(self._compiled, key)
        mappings.mark_used(compiled)
        return functools.partial(compiled, *leaves)

    def _loaded_or_compiled(self, tree: Any, leaves: list[Any]) -> Callable[..., Any]:
        def flat(*leaves: Any) -> Any:
            arguments, named = jax.tree.unflatten(tree, leaves)
            return self._function(*map(_unwrapped, arguments), **{name: _unwrapped(arg) for name, arg in named.items()})

        flat.__name__ = name = getattr(self._function, "__name__", "program")
        began, options = time.time(), compiler_options()
        if (label := program_files.label_for(name, (self._function, options), tree, leaves)) is None:
            compiled: Callable[..., Any] = jax.jit(flat, compiler_options=options)
        else:
            compiled = program_files.load(label) or program_files.compile_and_keep(flat, leaves, options, label)
        jax.monitoring.record_event_time_span(_COMPILATION_EVENT, began, time.time(), fun_name=name)
        return compiled


@functools.cache
def program(function: Callable[..., Any], static_argnames: str | tuple[str, ...] = ()) -> Program:
    """For a function at the top of a module or class: it is held for good."""
    return Program(function, (static_argnames,) if isinstance(static_argnames, str) else static_argnames)
