"""What a method spends: gradients of the log density, and seconds with compilation apart.

Densities without a gradient, as in an ELBO, are not counted. Nor are `structured`'s passes of the smoother for Λ_a,
which read no echoes, so compare it by seconds too. Algorithm 1 and the baselines work on single echoes, and count none.
Work on another thread during a compilation counts as compiling, so compare the times of warm fits.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax.monitoring

_COMPILE_EVENTS = "/jax/core/compile/"  # tracing, lowering, and compiling or loading from the cache


@dataclass
class Cost:
    gradients: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    spans: list[tuple[float, float]] = field(default_factory=list)


_open: ContextVar[tuple[Cost, ...]] = ContextVar("costs", default=())
_lock = threading.Lock()


def count_gradients(count: float) -> None:
    """One is the gradient over all steps. A method's own threads need a copy of its context."""
    with _lock:
        for cost in _open.get():
            cost.gradients += int(count)


@contextlib.contextmanager
def measured() -> Iterator[Cost]:
    """The cost of the block, complete when it ends. Blocks may be nested."""
    _listen()
    cost, began = Cost(), time.perf_counter()
    token = _open.set((*_open.get(), cost))
    try:
        yield cost
    finally:
        _open.reset(token)
        cost.seconds = time.perf_counter() - began
        cost.compile_seconds = min(_covered(cost.spans), cost.seconds)


@contextlib.contextmanager
def one_off() -> Iterator[None]:
    """A wait that only a process's first fit has, such as an import. It counts as compilation."""
    began = time.time()
    yield
    for cost in _open.get():
        cost.spans.append((began, time.time()))


@functools.cache
def _listen() -> None:
    def record(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith(_COMPILE_EVENTS):
            for cost in _open.get():
                cost.spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(record)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union, since tracing nests and threads overlap."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total
