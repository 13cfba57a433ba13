"""The choice of NUTS's integrator and step, from what warm-up shows of the posterior."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mrblat.inference.core.hamiltonian.exact_rotation import LONG_STEP, MEDIUM_STEP, SHORT_STEP

FIRST_STEP = 0.3
_LEAST_ACCEPTANCE = 0.1
_LEAST_IN_WARMUP = 0.3  # higher, since the draws are many more and will meet worse places

Statistics = Mapping[str, Float[np.ndarray, "chain draw"]]


class Integrator(NamedTuple):
    step: Float[np.ndarray, " chain"]
    reason: str = ""
    """Why the step is not the long one."""

    @classmethod
    def after_warmup(cls, adapted: np.ndarray, late: Statistics, target_accept: float) -> "Integrator":
        """From each chain's `adapted` step, and the statistics of the `late` part of a warm-up by exact rotation.

        The acceptance of exact rotation stays high until its steps are close to diverging. So unlike plain leapfrog,
        it needs a step well below the adapted one.
        """
        if adapted.min() < 2 * MEDIUM_STEP:
            return cls(np.minimum(adapted, SHORT_STEP), "warm-up shortened the step")
        reason = _misfit(late, target_accept, _LEAST_IN_WARMUP)
        return cls(np.full_like(adapted, MEDIUM_STEP if reason else LONG_STEP), reason)

    @property
    def is_long(self) -> bool:
        return bool(self.step.max() > MEDIUM_STEP)

    @property
    def rotates(self) -> bool:
        """A posterior that needs a shorter step than these is too far from normal to gain by it."""
        return bool(self.step.max() >= SHORT_STEP)

    @property
    def name(self) -> str:
        return "exact-rotation" if self.rotates else "leapfrog"

    def objection(self, draws: Statistics, target_accept: float) -> str:
        """What in these statistics calls for a shorter step, or nothing."""
        if self.is_long:
            return _misfit(draws, target_accept, _LEAST_ACCEPTANCE)
        return "a divergence" if draws["diverging"].any() else ""

    def shortened(self, reason: str) -> "Integrator":
        longest = self.step.max()
        shorter = MEDIUM_STEP if self.is_long else SHORT_STEP if longest > SHORT_STEP else longest / 2
        return Integrator(self.step / longest * shorter, reason)


def _misfit(stats: Statistics, target_accept: float, least_acceptance: float) -> str:
    """Long steps can pass by a narrow place without diverging, so milder signs than a divergence count too."""
    acceptance = stats["acceptance_rate"]
    signs = {
        "a divergence": stats["diverging"].any(),
        f"a draw with an acceptance under {least_acceptance}": not acceptance.min() >= least_acceptance,
        "a mean acceptance under `target_accept`": acceptance.mean() < target_accept,
    }
    return next((text for text, is_seen in signs.items() if is_seen), "")
