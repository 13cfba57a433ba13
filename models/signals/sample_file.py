"""`iq` that is too large for memory, kept in a temporary file and read a few pulses at a time."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mrblat.models.support.errors import InputError
from mrblat.models.support.limits import GB

MOST_BYTES_IN_MEMORY = GB // 4
_BLOCK_BYTES = GB // 16


class SampleFile:
    """Read-only. Indexing gives a NumPy array, and `numpy.asarray` gives the whole of it."""

    def __init__(self, blocks: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype, self.ndim, self.size = shape, dtype, len(shape), math.prod(shape)
        folder, needed = tempfile.gettempdir(), self.size * dtype.itemsize
        if shutil.disk_usage(folder).free < needed:
            raise InputError(
                f"`iq` needs {needed / GB:.1f} GB of scratch space in {folder}. Set TMPDIR to a freer disk."
            )
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for block in blocks:
            self._file.write(np.ascontiguousarray(block, dtype).data)
        self._file.flush()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        # A fresh map each time, so that the pages read do not stay in this process.
        return np.array(np.memmap(self._file, self.dtype, "r", shape=self.shape)[key])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def pulse_blocks(shape: tuple[int, ...], sample_bytes: int = 16) -> Iterator[slice]:
    """Stretches of pulses that are small enough to hold."""
    step = max(1, _BLOCK_BYTES // max(1, sample_bytes * math.prod(shape[1:])))
    return (slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step))


def gather(blocks: Iterable[np.ndarray], shape: tuple[int, ...], dtype: Any) -> Any:
    """Consecutive `blocks` of pulses as one array, or as a `SampleFile` if that would be large."""
    dtype = np.dtype(dtype).newbyteorder("=")
    if math.prod(shape) * dtype.itemsize > MOST_BYTES_IN_MEMORY:
        return SampleFile(blocks, shape, dtype)
    whole, first = np.empty(shape, dtype), 0
    for block in blocks:
        whole[first : first + len(block)] = block
        first += len(block)
    return whole
