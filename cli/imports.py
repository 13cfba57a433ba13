"""Sparing a command the import of a library that it does not use."""

import contextlib
import sys
import threading
from collections.abc import Iterator

is_own_process = threading.Event()
"""Set where the process was started for the command. In a user's program, xarray must keep its view of Dask."""


@contextlib.contextmanager
def without_dask() -> Iterator[None]:
    """xarray imports Dask for any array if it can, which takes as long as a fit. It works as well without."""
    if not is_own_process.is_set() or "dask" in sys.modules:
        yield
        return
    sys.modules["dask"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["dask"]
