"""A recording's fields as a file declares them, so that their size is known before they are read."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrblat.models.signals.sample_file import gather, pulse_blocks
from mrblat.models.support import limits
from mrblat.models.support.errors import InputError


class StoredField(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[slice], np.ndarray]
    """Entries of the first axis, asked for in order. `slice(None)` is the whole, of any shape."""
    in_blocks: bool = True
    """False where the format can only give the whole."""

    def check_size(self, name: str) -> None:
        if name != "iq":
            size = math.prod(self.shape) * max(self.dtype.itemsize, 8)
            limits.check_bytes(f"`{name}`", size, limits.MOST_FIELD_BYTES, "Check that it is the right array.")
            return
        most = limits.MOST_IQ_BYTES if self._is_streamed else limits.MOST_ARRAY_BYTES
        if self._is_paired:
            limits.check_iq_size(self.shape[:-1], self._complex_type.itemsize, most)
        elif len(self.shape) == 4:
            limits.check_iq_size(self.shape, self.dtype.itemsize, most)
        else:
            raise InputError(
                f"`iq` has shape {self.shape}, but needs the 4 axes (pulse, radar, channel, sample). "
                "Keep axes of size 1: for one radar, use iq[:, None]."
            )

    def samples(self) -> np.ndarray:
        """The field as `iq`. A real one with a last axis of two holds I and Q."""
        if not self._is_streamed:
            return self._as_complex(self.read(slice(None)))
        blocks = (self._as_complex(self.read(block)) for block in pulse_blocks(self.shape[:4]))
        return gather(blocks, self.shape[:4], self._complex_type)

    @property
    def _is_paired(self) -> bool:
        return self.shape[4:] == (2,) and self.dtype.kind in "iuf"

    @property
    def _is_streamed(self) -> bool:
        return self.in_blocks and (self._is_paired or self.dtype.kind == "c")

    @property
    def _complex_type(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)

    def _as_complex(self, values: np.ndarray) -> np.ndarray:
        return joined(values[..., 0], values[..., 1]) if self._is_paired else values


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imaginary
    return values


def held(values: np.ndarray) -> StoredField:
    return StoredField(values.shape, values.dtype, lambda _: values, in_blocks=False)
