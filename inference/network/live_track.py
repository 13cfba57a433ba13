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
    """A node's estimates for the pulses that it still revises, oldest first.

    `RadarNode.track` returns it. It unpacks into these five values, and `settled` is not one of them.

    Attributes:
        pulse (np.ndarray): (pulse), the pulses' numbers.
        time (np.ndarray): (pulse), their times in s.
        mean (np.ndarray): (pulse, component), the positions in m and then the velocities in m/s.
        covariance (np.ndarray): (pulse, component, component).
        has_target (bool): whether the last 10 pulses hold an echo where it was predicted. Noise passes at a rate below
            10⁻⁶.
    """

    _evidence: tuple[Start, tuple[Heard, ...]] | None = None
    """The node's opening, and the messages of these pulses."""

    @cached_property
    def settled(self) -> np.ndarray:
        """(pulse): whether each estimate is past the errors of a start. Use an estimate only where this is true.

        `has_target` alone is not enough. A node can begin on noise or on a mirror image, and the mean field's first sds
        can be far too small. An estimate is not settled in any of these cases:

        - `has_target` is false.
        - It came before the echo was found, by the running log odds of an echo at the predicted places.
        - The radars disagree, in that a message of its pulse has a χ² over 30.
        - It is in the first 30 pulses on the target, and an exact smoother of the same messages puts its RMS error at
          over 3 of its own sds.

        The node keeps 50 pulses' messages for this, whatever its lag. The tests take milliseconds during the first
        pulses, so they run when this is first read. They change no estimate, and do not show that the sds are
        calibrated.
        """
        if self._evidence is None or not self.has_target or not len(self.pulse):
            return np.zeros(len(self.pulse), bool)
        start, heard = self._evidence
        agree = radars_agree(heard, np.nan_to_num(self.mean[-1, : self.mean.shape[1] // 2]))
        return agree & ~start.is_unsettled(self.pulse, self.mean, self.covariance)
