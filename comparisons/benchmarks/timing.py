"""Measuring time and memory."""

import ctypes
import gc
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import jax
import psutil


class Finding(NamedTuple):
    what: str
    value: float
    unit: str = ""


class Timing(NamedTuple):
    seconds: float
    """The median of the calls after the first."""
    first: float
    """The first call, with its compilation."""
    returned: Any


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    returned = jax.block_until_ready(call())
    return time.perf_counter() - began, returned


def timed(call: Callable[[], Any], repeats: int) -> Timing:
    first, returned = once(call)
    seconds = statistics.median(once(call)[0] for _ in range(repeats))
    return Timing(seconds, first, returned)


def resident_megabytes() -> float:
    return psutil.Process().memory_info().rss / 2**20


def settled_megabytes() -> float:
    """With freed memory handed back first, where the C library can. A later peak would otherwise hide in it."""
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
    return resident_megabytes()


@contextmanager
def nothing_cached() -> Iterator[None]:
    """So that our first calls and the peers' all compile."""
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)


@contextmanager
def peak_memory(interval: float = 0.01) -> Iterator[list[float]]:
    """Yields a list whose one entry is the largest resident size so far, in MB, sampled at this `interval`."""
    peak, done = [resident_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(interval):
            peak[0] = max(peak[0], resident_megabytes())

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
