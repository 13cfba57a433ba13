"""Measuring time and memory."""

import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
    compiling: float
    """What the first call took beyond that, which is less if the compilation cache was warm."""
    returned: Any


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    returned = jax.block_until_ready(call())
    return time.perf_counter() - began, returned


def timed(call: Callable[[], Any], repeats: int) -> Timing:
    first, returned = once(call)
    seconds = statistics.median(once(call)[0] for _ in range(repeats))
    return Timing(seconds, max(first - seconds, 0), returned)


def resident_megabytes() -> float:
    return psutil.Process().memory_info().rss / 2**20


@contextmanager
def peak_memory() -> Iterator[list[float]]:
    """Yields a list whose one entry is the largest resident size so far, in MB, sampled every 10 ms."""
    peak, done = [resident_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            peak[0] = max(peak[0], resident_megabytes())

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
