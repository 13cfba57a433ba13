"""Whether the track follows a wandering echo centre. All radars may agree on that, so only the kinematics show it.

Under the model, the accelerations of a posterior draw are as independent as the prior's. A real flight's persist.
Those of a point that jitters about the target undo each other, so their sums over a few pulses are too small.
"""

import itertools
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from mrblat.models.support.errors import Doubt

FALSE_JITTER_RATE = 5e-4
_LAGS = (1, 3, 8)
_MOST_DRAWS = 50
_LEAP_CELLS, _LEAP_SPEEDS, _MOST_PULSES_AWAY = 2.0, 10.0, 5


def excursion_doubts(position: np.ndarray, time: np.ndarray, cell: float) -> tuple[str, ...]:
    """A leap and its return within a few pulses. One alone inflates Λ_a, and so can hide from the test below."""
    steps = np.diff(position, axis=0)
    speed = (length := np.linalg.norm(steps, axis=1)) / np.diff(time)
    leaps = np.flatnonzero((length > _LEAP_CELLS * cell) & (speed > _LEAP_SPEEDS * np.quantile(speed, 0.75)))
    for out, back in itertools.pairwise(leaps):
        if back - out <= _MOST_PULSES_AWAY and steps[out] @ steps[back] < 0:
            text = (
                f"The track jitters: it leaps {length[out]:.3g} m at pulse {out + 1} and comes back, so it follows a "
                "flash of interference or another echo. Leave those pulses out."
            )
            return (Doubt("jitter", text),)
    return ()


def jitter_doubts(draws: Mapping[str, np.ndarray], time: np.ndarray) -> tuple[str, ...]:
    """For draws that keep the posterior's correlation over time."""
    state = draws["state"].reshape(-1, *draws["state"].shape[2:])
    chosen, interval = slice(None, None, 1 + len(state) // _MOST_DRAWS), np.diff(time)[:, None]
    steps = np.diff(state[chosen, :, :4], axis=1)
    steps[..., :2] = 2 * (steps[..., :2] - interval * state[chosen, :-1, 2:4]) / interval
    kicks = steps / interval
    if "precision" in draws and draws["precision"].shape[2:] == (4,):
        standard = kicks * np.sqrt(draws["precision"].reshape(-1, 4)[chosen, None])
    else:  # the model fixes Λ_a, or makes it of other latents
        standard = kicks / np.sqrt(np.mean(kicks**2, axis=1, keepdims=True))
    lags = range(1, min(max(_LAGS), len(interval) - 1) + 1)
    if not lags:
        return ()
    products = np.cumsum([np.sum(standard[:, lag:] * standard[:, :-lag], 1).mean(0) for lag in lags], axis=0)
    scores = products / np.sqrt(np.cumsum([len(interval) - lag for lag in lags]))[:, None]
    # The mean over draws varies less than one draw's, so the rate is an upper bound.
    if scores[[lag - 1 for lag in _LAGS if lag in lags]].min() > ndtri(FALSE_JITTER_RATE / (4 * len(_LAGS))):
        return ()
    text = (
        "The track jitters to and fro, so it follows a wandering echo centre and not the target, and the sds are too "
        "small. The target may be extended (give the model `extent_m`), or `time` may be irregular."
    )
    return (Doubt("jitter", text),)
