"""Independent jobs, such as chains, on all cores. JAX releases the interpreter while a compiled program runs."""

import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mrblat.models.support.float64 import in_float64

Done = TypeVar("Done")


def in_threads(run: Callable[[int], Done], count: int) -> list[Done]:
    with ThreadPoolExecutor(min(count, os.cpu_count() or 1)) as pool:
        started = [pool.submit(contextvars.copy_context().run, in_float64(run), chain) for chain in range(count)]
        try:
            return [own.result() for own in started]
        finally:
            pool.shutdown(cancel_futures=True)
