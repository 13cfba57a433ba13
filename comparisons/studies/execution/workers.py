"""Doing runs, in this process or on Dask."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax

from mrblat.comparisons.studies.execution import fingerprints
from mrblat.comparisons.studies.execution.records import Record
from mrblat.comparisons.studies.execution.shared_cluster import shared_or_own_client
from mrblat.models.support.errors import InputError
from mrblat.models.support.threads import one_blas_thread

Job = Callable[[int], Record]
"""From a run's number to what it found. It must depend on nothing else, and be picklable."""
Place = tuple[int, int]
"""A case and a run."""

_SECONDS_BETWEEN_LOOKS, _SECONDS_TO_ANSWER = 1, 60
_RESUMES = "The finished runs are saved: the same command resumes."


class Finished(NamedTuple):
    place: Place
    record: Record
    environment: dict[str, str]
    """Of the process that did the run, which on a cluster may not be ours."""


class Workers(ExitStack):
    """A `count` of 0 means this process. A cluster starts when first needed, and lasts until the block ends."""

    def __init__(self, jobs: Sequence[Job], count: int, scheduler: str | None) -> None:
        super().__init__()
        self._jobs, self._count, self._scheduler = jobs, count, scheduler
        self._client: Any = None

    def do(self, places: Sequence[Place], batch: int) -> Iterator[Finished]:
        """In the order in which they finish."""
        if self._count == 0 or not places:
            for case, run in places:
                yield from _run_batch(self._jobs[case], [(case, run)])
            return
        cases = [list(group) for _, group in itertools.groupby(places, lambda place: place[0])]
        yield from self._on_dask(
            of_case[first : first + batch] for of_case in cases for first in range(0, len(of_case), batch)
        )

    def _on_dask(self, waiting: Iterator[list[Place]]) -> Iterator[Finished]:
        from distributed import KilledWorker

        if self._client is None:
            self._client = self.enter_context(shared_or_own_client(self._count, self._scheduler))
        client, watch = self._client, _Watch(self._client, self._scheduler)
        running: set[Any] = set()
        try:
            while True:
                # Each task carries its job, so a dead worker loses nothing, and few are under way, so neither do we.
                room = 2 * max(1, watch.threads()) - len(running)
                for places in itertools.islice(waiting, max(room, 0)):
                    running.add(client.submit(_run_batch, self._jobs[places[0][0]], places, pure=False))
                if not running:
                    return
                next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
                while time.monotonic() < next_look and not any(future.done() for future in running):
                    time.sleep(0.02)
                for future in [future for future in running if future.done()]:
                    running.remove(future)
                    yield from future.result()
        except (KilledWorker, CancelledError, OSError) as error:
            watch.threads()  # names the cause, if that is the scheduler
            raise InputError(
                f"The cluster failed ({error!s:.200}). {_RESUMES} If workers keep dying, give each more memory."
            ) from error


class _Watch:
    """Dask itself would wait for ever, and in silence, for a worker or for a scheduler that has stopped answering."""

    def __init__(self, client: Any, scheduler: str | None) -> None:
        import dask
        from dask.utils import parse_timedelta

        self._client, self._name = client, f"The Dask scheduler at {scheduler}" if scheduler else "The local scheduler"
        self._patience = parse_timedelta(dask.config.get("mrblat.wait-for-workers", "60s"))
        self._empty_since: float | None = None

    def threads(self) -> int:
        """Of all the workers that the scheduler has now."""
        try:
            if self._client.status != "running":
                raise ConnectionError
            counts = self._client.sync(self._client.scheduler.ncores, callback_timeout=_SECONDS_TO_ANSWER)
        except (OSError, CancelledError) as error:
            raise InputError(f"{self._name} has gone away, or no longer answers. {_RESUMES}") from error
        if counts:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            print(f"{self._name} has no workers. Waiting up to {self._patience:g} s for one.", file=sys.stderr)
        elif time.monotonic() - self._empty_since > self._patience:
            raise InputError(
                f"{self._name} has had no workers for {self._patience:g} s. Start some with `dask worker`, or wait "
                f"longer with DASK_MRBLAT__WAIT_FOR_WORKERS=1h. {_RESUMES}"
            )
        return sum(counts.values())


def _run_batch(job: Job, places: list[Place]) -> list[Finished]:
    with as_on_any_worker():
        return [Finished(place, job(place[1]), fingerprints.ENVIRONMENT) for place in places]


@contextmanager
def as_on_any_worker() -> Iterator[None]:
    """Without what this process alone has set. BLAS rounds by its number of threads, which a sampler magnifies."""
    with one_blas_thread(), jax.default_prng_impl("threefry2x32"), jax.threefry_partitionable(True):
        yield
