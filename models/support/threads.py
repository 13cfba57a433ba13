"""Independent jobs, such as chains, on all cores. NumPy and JAX release the interpreter while they compute."""

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections import UserList
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from mrblat.models.support.float64 import in_float64

Done = TypeVar("Done")

_SETTINGS_OF_A_THREAD = (
    *("default_device", "disable_jit", "debug_nans", "debug_infs"),
    *("default_prng_impl", "threefry_partitionable"),
)


def own_cores() -> int:
    """A study's workers are each kept to one core."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(run: Callable[[int], Done], count: int, most: int | None = None) -> list[Done]:
    """What `run` returns for each number below `count`, or the first one's error. At `most` so many run at once."""
    if (threads := min(most or count, count, own_cores())) <= 1:
        return list(map(in_float64(run), range(count)))
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS_OF_A_THREAD}

    @in_float64
    def as_here(job: int) -> Done:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return run(job)

    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        started = [pool.submit(contextvars.copy_context().run, as_here, job) for job in range(count)]
        try:
            return [future.result() for future in started]
        finally:
            pool.shutdown(cancel_futures=True)


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    return in_threads(lambda job: jobs[job](), len(jobs))


def shared_by_threads(setting: Callable[[], AbstractContextManager[Any]]) -> Callable[[], Any]:
    """For a `setting` of the whole process: the first block to begin makes it, and the last to end takes it back."""
    lock, stack, holders = threading.Lock(), contextlib.ExitStack(), 0

    @contextlib.contextmanager
    @functools.wraps(setting)
    def shared() -> Iterator[None]:
        nonlocal holders
        with lock:
            if not holders:
                stack.enter_context(setting())
            holders += 1
        try:
            yield
        finally:
            with lock:
                holders -= 1
                if not holders:
                    stack.close()

    return shared


@shared_by_threads
def one_blas_thread() -> Any:
    """BLAS's own threads gain little on small products, and then spin for a while on the cores that ours need."""
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # it loads a BLAS of its own

    return ThreadpoolController()


class _HandlersOfThread(threading.local, UserList):
    """A list whose entries each thread has to itself."""


def separate_numpyro_handlers() -> None:
    """NumPyro keeps one stack of handlers for the process, so models that run in two threads get each other's sites.

    A lock would make fits wait for each other, and would not hold back the user's own NumPyro code.
    """
    shared = getattr(sys.modules["numpyro.primitives"], "_PYRO_STACK", None)
    if type(shared) is not list:
        return
    separate = _HandlersOfThread()
    separate.extend(shared)  # those that this thread is inside of
    for name, module in list(sys.modules.items()):
        if name.startswith("numpyro.") and vars(module).get("_PYRO_STACK") is shared:
            vars(module)["_PYRO_STACK"] = separate
