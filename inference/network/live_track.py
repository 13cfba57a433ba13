"""What a node reports."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mrblat.inference.network.opening import Start
from mrblat.inference.network.settling import Heard, radars_agree


class _Fields(NamedTuple):
    pulse: np.ndarray
    time: np.ndarray
    mean: np.ndarray
    """(pulse, component): positions, then velocities."""
    covariance: np.ndarray
    has_target: bool
    """Whether the last 10 pulses hold an echo where it was predicted. Noise passes at a rate below 1e-6."""


class LiveTrack(_Fields):
    """The pulses that a node still revises, oldest first. It unpacks into five values, and `settled` is not one."""

    _evidence: tuple[Start, tuple[Heard, ...]] | None = None
    """The node's opening, and the messages of these pulses."""

    @cached_property
    def settled(self) -> np.ndarray:
        """(pulse): whether the estimate is past the errors of a start. Use no position, velocity or sd without it.

        It takes milliseconds during the first pulses, so it is worked out when it is first read.
        """
        if self._evidence is None or not self.has_target or not len(self.pulse):
            return np.zeros(len(self.pulse), bool)
        start, heard = self._evidence
        agree = radars_agree(heard, np.nan_to_num(self.mean[-1, : self.mean.shape[1] // 2]))
        return agree & ~start.is_unsettled(self.pulse, self.mean, self.covariance)
