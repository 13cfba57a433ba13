"""One cluster for several studies in a row, so that its workers start and load their programs once."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from mrblat.inference.cluster import dask_client

Done = TypeVar("Done")
_SECONDS_TO_FETCH = 60
_CURRENT: ContextVar["SharedCluster[Any] | None"] = ContextVar("shared_cluster", default=None)


class SharedCluster(ExitStack, Generic[Done]):
    """Within the block, a cluster outlasts the study that starts it, and does the `chores` before any run."""

    def __init__(self, chores: Sequence[Callable[[], Done]]) -> None:
        super().__init__()
        self._chores, self._cluster = chores, ExitStack()
        self._asked: tuple[int, str | None] | None = None
        self._client: Any = None
        self._futures: dict[int, Any] = {}

    def __enter__(self) -> "SharedCluster[Done]":
        self.callback(_CURRENT.reset, _CURRENT.set(self))
        self.enter_context(self._cluster)
        return self

    def client(self, workers: int, scheduler: str | None) -> Any:
        if self._asked != (workers, scheduler):  # a study with few runs left asks for few workers
            self._cluster.close()
            self._client = self._cluster.enter_context(dask_client(workers, scheduler))
            self._asked = workers, scheduler
            self._futures = {
                index: self._client.submit(chore, pure=False, priority=1) for index, chore in enumerate(self._chores)
            }
        return self._client

    def result(self, index: int) -> Done:
        """Of a chore. It is done in this process if no worker has done it."""
        if index in self._futures and self._futures[index].status == "finished":
            with contextlib.suppress(Exception):
                return self._futures[index].result(_SECONDS_TO_FETCH)
        return self._chores[index]()


@contextlib.contextmanager
def shared_or_own_client(workers: int, scheduler: str | None) -> Iterator[Any]:
    if (shared := _CURRENT.get()) is not None:
        yield shared.client(workers, scheduler)
    else:
        with dask_client(workers, scheduler) as client:
            yield client
