"""A Dask client: of the user's own scheduler, or of a local cluster that listens on loopback only."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

from mrblat.models.support.errors import InputError

_MOST_WORKERS = 1024
_SECONDS_TO_CONNECT = 10
# A cluster's own `env` is applied once the worker runs, and malloc and JAX have read the environment by then.
_EARLY_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
# These feed a dashboard that we do not show, and would take some hundredths of the workers' cores.
_LESS_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


def usable_cores() -> int:
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


def check_cluster(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("Give a number of workers or a scheduler, not both. A scheduler brings its own workers.")
    if workers is not None and not 0 <= workers <= _MOST_WORKERS:
        raise InputError(f"The number of workers is {workers}. Give 1 to {_MOST_WORKERS}, or 0 to use this process.")


@contextmanager
def dask_client(workers: int, scheduler: str | None) -> Iterator[Any]:
    """A local cluster has `workers` processes of one thread. Dask is imported late, since that takes a second."""
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler is not None:
            try:
                client = stack.enter_context(Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`, and give "
                    "the address that it prints."
                ) from error
        else:
            # Dask would put its variables for the workers into this process's environment, and leave them there.
            stack.callback(_restore_environment, dict(os.environ))
            early = dask.config.get(_EARLY_ENVIRONMENT) | _worker_environment()
            stack.enter_context(dask.config.set(_LESS_MONITORING | {_EARLY_ENVIRONMENT: early}))
            with _deaf_to_ctrl_c():
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
                stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
            _share_out_cores(client)
        yield client


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """For the threads and processes that start in the block. A terminal signals them all, and each would complain."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # It tidies up after a process that ends at once, and need not say so. Starting it later would undo the mask.
    quiet = "ignore:::multiprocessing.resource_tracker"
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, [os.environ.get("PYTHONWARNINGS"), quiet]))
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _restore_environment(saved: dict[str, str]) -> None:
    for name in set(os.environ) - set(saved):
        del os.environ[name]
    os.environ.update(saved)


def _worker_environment() -> dict[str, str]:
    """Dask prefers this process's own value of any of these variables."""
    # Dask's default makes malloc hand memory back at once, which slows down every large array.
    environment = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
    environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if directory := jax.config.values["jax_compilation_cache_dir"]:
        environment |= {"JAX_COMPILATION_CACHE_DIR": directory, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1"}
    return environment


def _share_out_cores(client: Any) -> None:
    """XLA starts a thread for each core that it may use. With a worker on every core, those only get in the way."""
    addresses = list(client.nthreads())
    if hasattr(os, "sched_setaffinity") and len(cores := sorted(os.sched_getaffinity(0))) == len(addresses):
        for address, core in zip(addresses, cores, strict=True):
            client.run(_keep_to, core, workers=[address])


def _keep_to(core: int) -> None:
    import psutil

    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, {core})
