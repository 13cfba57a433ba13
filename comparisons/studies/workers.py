"""Doing runs, in this process or on Dask."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any, NamedTuple

from mrblat.comparisons.studies import fingerprints
from mrblat.comparisons.studies.records import Record
from mrblat.inference.cluster import dask_client
from mrblat.models.support.errors import InputError

Job = Callable[[int], Record]
"""From a run's number to what it found. It must depend on nothing else, and be picklable."""
Place = tuple[int, int]
"""A case and a run."""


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
        cases = [list(own) for _, own in itertools.groupby(places, lambda place: place[0])]
        yield from self._on_dask(own[first : first + batch] for own in cases for first in range(0, len(own), batch))

    def _on_dask(self, waiting: Iterator[list[Place]]) -> Iterator[Finished]:
        from distributed import KilledWorker, as_completed

        if self._client is None:
            self._client = self.enter_context(dask_client(self._count, self._scheduler))
        client, running = self._client, as_completed(loop=self._client.loop)

        def top_up() -> None:
            # Each task carries its job, so a dead worker loses nothing, and few are under way, so neither do we.
            room = 2 * max(1, sum(client.nthreads().values())) - running.count()
            for places in itertools.islice(waiting, max(room, 0)):
                running.add(client.submit(_run_batch, self._jobs[places[0][0]], places, pure=False))

        try:
            top_up()
            for future in running:
                yield from future.result()
                top_up()
        except (KilledWorker, CancelledError, OSError) as error:
            raise InputError(
                f"The cluster failed ({error!s:.200}). The finished runs are saved: the same command resumes. "
                "If workers keep dying, give each more memory."
            ) from error


def _run_batch(job: Job, places: list[Place]) -> list[Finished]:
    return [Finished(place, job(place[1]), fingerprints.ENVIRONMENT) for place in places]
