"""Reading `iq` a few pulses at a time, from memory or from a temporary file if it is too large for that."""

import errno
import functools
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mrblat.models.support.files import writing
from mrblat.models.support.limits import GB

MOST_BYTES_IN_MEMORY = GB // 4
_BLOCK_BYTES = GB // 16
MOST_CHUNK_SAMPLES = 2**20
_CACHED_SAMPLES = 2**16


class SampleFile:
    """Read-only. Indexing gives a NumPy array, and `numpy.asarray` gives the whole of it."""

    def __init__(self, blocks: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype, self.ndim, self.size = shape, dtype, len(shape), math.prod(shape)
        folder, needed = _temporary_folder(), self.size * dtype.itemsize
        copying = functools.partial(
            writing, f"a temporary copy of the samples ({needed / GB:.1f} GB)", folder, "set TMPDIR to another folder"
        )
        with copying():
            if shutil.disk_usage(folder).free < needed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for block in blocks:  # an error in reading one is the input's
            rest = np.ascontiguousarray(block, dtype).reshape(-1).view(np.uint8)
            with copying():
                while len(rest):
                    rest = rest[self._file.write(rest.data) :]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        # A fresh map each time, so that the pages read do not stay in this process.
        return np.array(np.memmap(self._file, self.dtype, "r", shape=self.shape)[key])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __reduce__(self) -> Any:
        """The samples themselves, since the file has no name and ends with this process."""
        return SampleFile, ([self[block] for block in pulse_blocks(self.shape)], self.shape, self.dtype)

    def __deepcopy__(self, _: Any) -> "SampleFile":
        return self


def _temporary_folder() -> Path:
    try:
        return Path(tempfile.gettempdir())
    except FileNotFoundError:  # Python could write in none, and the first that it tried will say why
        return Path(os.environ.get("TMPDIR") or "/tmp")


def pulse_blocks(shape: tuple[int, ...], sample_bytes: int = 16) -> Iterator[slice]:
    """Stretches of pulses that are small enough to hold."""
    step = max(1, _BLOCK_BYTES // max(1, sample_bytes * math.prod(shape[1:])))
    return (slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step))


def chunks(pulses: int, size_of_pulse: int, least: int = 1) -> list[slice]:
    """Stretches of pulses that stay in the processor's cache between two passes, or of the `least` length."""
    step = max(1, min(MOST_CHUNK_SAMPLES // size_of_pulse, max(least, _CACHED_SAMPLES // size_of_pulse)))
    return [slice(first, first + step) for first in range(0, pulses, step)]


def radar_samples(iq: Any, pulses: slice | np.ndarray, radar: int, samples: np.ndarray) -> np.ndarray:
    """(pulse, channel, sample) with adjacent samples, which may be the recording's own memory.

    A channel of exact zeros has no noise, so it is missing.
    """
    iq = iq[pulses, radar]
    is_run = np.array_equal(samples, np.arange(samples[0], samples[-1] + 1))
    iq = iq[..., samples[0] : samples[-1] + 1] if is_run else np.take(iq, samples, axis=-1)
    if iq.dtype not in (np.complex64, np.complex128) or iq.strides[-1] != iq.itemsize:
        iq = np.array(iq, complex, order="C")
    if (np.abs(iq[..., 0]) > 0).all():
        return iq
    return np.ascontiguousarray(np.where(((iq == 0) | np.isnan(iq)).all(-1, keepdims=True), np.nan, iq))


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
