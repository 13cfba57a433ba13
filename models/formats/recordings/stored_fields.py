"""A recording's fields as a file declares them, so that their size is known before they are read."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrblat.models.signals import array_shapes
from mrblat.models.signals.sample_file import gather, pulse_blocks
from mrblat.models.support import limits
from mrblat.models.support.errors import InputError

_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


class StoredField(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[slice], np.ndarray]
    """Entries of the first axis, asked for in order. `slice(None)` is the whole, of any shape."""
    in_blocks: bool = True
    """False where the format can only give the whole."""
    is_paired: bool = False
    """Whether the last axis holds I and Q."""

    def check_size(self, name: str) -> None:
        if name != "iq":
            size = math.prod(self.shape) * max(self.dtype.itemsize, 8)
            limits.check_bytes(f"`{name}`", size, limits.MOST_FIELD_BYTES, "Check that it is the right array.")
            return
        most = limits.MOST_IQ_BYTES if self._is_streamed else limits.MOST_ARRAY_BYTES
        limits.check_iq_size(self._iq_shape, (self._complex_type if self.is_paired else self.dtype).itemsize, most)

    def with_parts_joined(self) -> "StoredField":
        """Complex, if it holds records of a real and an imaginary part, as MATLAB, netCDF and radio software write."""
        names = {name.lower(): name for name in self.dtype.names or ()}
        parts = next(([names[part] for part in pair] for pair in _PART_NAMES if set(pair) == set(names)), None)
        if parts is None or any(self.dtype[part].kind not in "iuf" for part in parts):
            return self

        def read(rows: slice) -> np.ndarray:
            values = self.read(rows)
            return joined(values[parts[0]], values[parts[1]])

        return self._replace(dtype=np.result_type(self.dtype[parts[0]], np.complex64), read=read)

    def as_iq(self, shapes: dict[str, array_shapes.Shape]) -> "StoredField":
        """With all its axes, given the `shapes` of the other fields, and perhaps one more for I and Q."""
        shapes = {name: shape for name, shape in shapes.items() if name != "chirp_time" or 0 not in shape}
        count = len(array_shapes.iq_axes(shapes))
        may_be_paired = self.shape[-1:] == (2,) and self.dtype.kind in "iuf"
        shape = array_shapes.iq_shape(self.shape, shapes)
        if may_be_paired and shape not in array_shapes.implied_iq_shapes(shapes):
            axes = array_shapes.iq_shape(self.shape[:-1], shapes)
            if advice := array_shapes.reordering_advice(axes, shapes):
                raise InputError(f"{advice} Keep I and Q along the last axis.")
            if len(axes) == count:
                return self._with_shape((*axes, 2))._replace(is_paired=True)
            if len(axes) > count:
                raise InputError(array_shapes.missing_axes(axes, shapes))
        if len(shape) != count:
            raise InputError(array_shapes.reordering_advice(shape, shapes) or array_shapes.missing_axes(shape, shapes))
        return self._with_shape(shape)

    def _with_shape(self, shape: array_shapes.Shape) -> "StoredField":
        if shape == self.shape:
            return self
        keeps_rows = self.in_blocks and shape[:1] == self.shape[:1]
        return StoredField(shape, self.dtype, lambda rows: self.read(rows).reshape(-1, *shape[1:]), keeps_rows)

    def samples(self) -> np.ndarray:
        """The field as `iq`. A real one with a last axis of two holds I and Q."""
        if not self._is_streamed:
            return self._as_complex(self.read(slice(None)))
        blocks = (self._as_complex(self.read(block)) for block in pulse_blocks(self._iq_shape))
        return gather(blocks, self._iq_shape, self._complex_type)

    @property
    def _iq_shape(self) -> array_shapes.Shape:
        return self.shape[:-1] if self.is_paired else self.shape

    @property
    def _is_streamed(self) -> bool:
        return self.in_blocks and (self.is_paired or self.dtype.kind == "c")

    @property
    def _complex_type(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)

    def _as_complex(self, values: np.ndarray) -> np.ndarray:
        return joined(values[..., 0], values[..., 1]) if self.is_paired and np.isrealobj(values) else values


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imaginary
    return values


def held(values: np.ndarray) -> StoredField:
    return StoredField(values.shape, values.dtype, lambda _: values, in_blocks=False)
