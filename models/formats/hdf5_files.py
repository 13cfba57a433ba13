"""Writing HDF5, and so netCDF, to a disk that may fill up."""

import io
from pathlib import Path
from typing import Any


class ShelteredFile(io.FileIO):
    """Holds an error back until `check` or the block's end, since HDF5 cannot close a file after one, and may crash.

    Until then, what could not be written is kept in memory, for HDF5 to read back.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)  # whose frames would hold on to HDF5's buffer
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        first, view = self.tell(), memoryview(buffer).cast("B")
        rest = view
        while count := super().readinto(rest):
            rest = rest[count:]
        rest[:] = bytes(len(rest))
        for place, content in self._unwritten:
            low, high = max(place, first), min(place + len(content), first + len(view))
            if low < high:
                view[low - first : high - first] = content[low - place : high - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        if self._error is not None:
            raise self._error

    def __exit__(self, *_: object) -> None:
        self.close()
        self.check()
