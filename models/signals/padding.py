"""Recordings of many lengths as one of a few, so that they share compiled programs.

The padding is pulses at the end that recorded nothing. Their states integrate out exactly, so the posterior of
everything else is as it was.
"""

import math
from typing import Any

import numpy as np

from mrblat.models.signals.echoes import Echoes

_SHORTEST, _LARGEST_STEP = 32, 512
_SPARE = 8  # numbers, to reach a boundary
_MOST_BYTES = 2**28  # a padded copy of larger profiles would cost more than a compilation


def padded_length(pulses: int) -> int:
    """A power of two up to 512, and then a multiple of that."""
    step = min(max(2 ** math.ceil(math.log2(pulses)), _SHORTEST), _LARGEST_STEP)
    return step * math.ceil(pulses / step)


def padded_echoes(echoes: Echoes) -> Echoes:
    length = padded_length(pulses := len(echoes.time))
    if length == pulses or echoes.profiles.nbytes * length / pulses > _MOST_BYTES:
        return echoes
    time = np.asarray(echoes.time)
    time = np.r_[time, time[-1] + np.median(np.diff(time)) * np.arange(1, length - pulses + 1)]
    return Echoes(time, echoes.sensors, *(with_zeros(field, length) for field in echoes[2:]))  # type: ignore[arg-type]


def with_zeros(values: Any, length: int) -> Any:
    """Along the first axis. An array from `zeros_with_room` grows in place."""
    if (grown := _grown(values, length)) is not None:
        return grown
    padded = aligned_zeros((length, *values.shape[1:]))
    padded[: len(values)] = values
    return padded


def zeros_with_room(shape: tuple[int, ...]) -> np.ndarray:
    """With its padding behind it, which spares a copy."""
    padded = (padded_length(max(shape[0], 1)), *shape[1:])
    is_padded = shape[0] > 1 and 8 * math.prod(padded) <= _MOST_BYTES  # a node reduces one pulse at a time
    return aligned_zeros(padded if is_padded else shape)[: shape[0]]


def _grown(values: Any, length: int) -> np.ndarray | None:
    """A longer view, if the memory behind `values` is there and holds zeros."""
    memory, shape = getattr(values, "base", None), (length, *values.shape[1:])
    if not (isinstance(memory, np.ndarray) and memory.shape == (math.prod(shape) + _SPARE,)):
        return None
    if not (memory.dtype == values.dtype == float and memory.flags.c_contiguous and values.flags.c_contiguous):
        return None
    grown = _aligned(memory, shape)
    return grown if grown.ctypes.data == values.ctypes.data and not grown[len(values) :].any() else None


def with_last_repeated(track: Any, length: int) -> np.ndarray:
    return np.asarray(track)[np.minimum(np.arange(length), len(track) - 1)]


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """On a 64-byte boundary, where JAX on a CPU shares an array instead of copying it."""
    return _aligned(np.zeros(math.prod(shape) + _SPARE), shape)


def _aligned(memory: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + math.prod(shape)].reshape(shape)
