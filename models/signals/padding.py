"""Recordings of many lengths as one of a few, so that they share compiled programs.

The padding is pulses at the end that recorded nothing. Their states integrate out exactly, so the posterior of
everything else is as it was.
"""

import math
from typing import Any

import numpy as np

from mrblat.models.signals.echoes import Echoes

_SHORTEST, _LARGEST_STEP = 32, 512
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
    """Along the first axis."""
    padded = aligned_zeros((length, *values.shape[1:]))
    padded[: len(values)] = values
    return padded


def with_last_repeated(track: Any, length: int) -> np.ndarray:
    return np.asarray(track)[np.minimum(np.arange(length), len(track) - 1)]


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """On a 64-byte boundary, where JAX on a CPU shares an array instead of copying it."""
    memory = np.zeros(math.prod(shape) + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + math.prod(shape)].reshape(shape)
