"""One radar's peaks, linked over time by a beam search. The change of range picks the Doppler's alias.

Each hypothesis has a Kalman filter on the range and its rate, a last direction, and an agility. Its score is roughly
the log of its prior times its likelihood ratio against noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mrblat.models.signals.frames.peaks import Detector, Peaks
from mrblat.models.signals.frames.rig import View

_KEPT = 96
_AGILITIES = np.array([1.0, 6.0, 36.0])  # m/s²
_SPEED_SD = 15.0  # m/s
_RESTART = 40.0  # nat, for a track that goes on from somewhere else
_MISS = -1.0  # nat
_CLEAR_POWER = 40.0  # more counts by its logarithm, so that one flash cannot buy a leap
_GRID_ERROR = 0.07  # cells
_START_CELLS = 3.0
_VISIBLE = 0.99  # the sine of a direction
_RULED_OUT = 400.0  # a χ²


class Linked(NamedTuple):
    view: Float[np.ndarray, "pulse 4"]
    """The entries of a `View`."""
    snr: Float[np.ndarray, " pulse"]
    """It is 0 where no peak was taken."""
    score: float
    taken: np.ndarray
    """(pulse, 2): the peak and its alias."""


class _Hypotheses(NamedTuple):
    score: np.ndarray
    mean: Float[np.ndarray, "hypothesis 2"]
    covariance: Float[np.ndarray, "hypothesis 2 2"]
    direction: Float[np.ndarray, "hypothesis 2"]
    direction_variance: Float[np.ndarray, "hypothesis 2"]
    agility: np.ndarray
    """An index."""
    parent: np.ndarray
    taken: np.ndarray
    """The flat place of its peak and alias in this pulse, or −1."""

    def picked(self, index: np.ndarray) -> "_Hypotheses":
        return _Hypotheses(*(part[index] for part in self))


def link(detector: Detector, peaks: Peaks, time: np.ndarray, start: View | None = None) -> Linked:
    """A `start` of single numbers names the target, by its place at the first recorded pulse."""
    receiver = detector.receiver
    spread = np.r_[receiver.range_cell, min(receiver.rate_cell, 1e6), _beam_widths(detector)]
    # A sinc's peak has the variance 3/(2π² · SNR), in cells.
    variance = spread**2 * (0.15 / np.maximum(peaks.power, 1)[..., None] + _GRID_ERROR**2)
    power = np.minimum(peaks.power, _CLEAR_POWER) + 8 * np.log(np.maximum(peaks.power / _CLEAR_POWER, 1))
    gain = np.where(peaks.power > 0, 0.9 * power - np.log(10), -np.inf)  # a fluctuating echo of SNR 9
    recorded = np.flatnonzero(peaks.floor > 0)
    live, history = None, []
    for order, pulse in enumerate(recorded):
        now = Peaks(*(part[pulse] for part in peaks))
        born = _births(detector, now, gain[pulse], variance[pulse])
        if live is None:
            groups = [born if start is None else _near(born, start, spread, receiver.lead)]
        else:
            best = live.score.argmax()
            restarts = live.score[best] > _RESTART or start is not None
            level = live.score[best] - _RESTART * (1 if start is None else 1e3) if restarts else order * _MISS / 4
            born = born._replace(score=born.score + level, parent=np.full(len(born.score), best if restarts else -1))
            ahead = _predicted(live, time[pulse] - time[recorded[order - 1]])
            groups = [born, ahead, _continued(detector, ahead, now, gain[pulse], variance[pulse])]
        live = _best(_Hypotheses(*map(np.concatenate, zip(*groups, strict=True))))
        history.append((live.parent, live.taken))

    view, snr, chosen = np.zeros((len(time), 4)), np.zeros(len(time)), np.zeros((len(time), 2), int)
    if live is None:
        return Linked(view, snr, -np.inf, chosen)
    index = int(live.score.argmax())
    for pulse, (parent, taken) in zip(recorded[::-1], history[::-1], strict=True):
        if index >= 0 and taken[index] >= 0:
            place = pulse, *divmod(taken[index], peaks.rate.shape[2])
            rate = peaks.rate[place]
            view[pulse] = peaks.apparent_range[place[:2]] - receiver.lead * rate, rate, *peaks.direction[place]
            snr[pulse], chosen[pulse] = peaks.power[place], place[1:]
        index = parent[index] if index >= 0 else -1
    return Linked(view, snr, float(live.score.max()), chosen)


def other_readings(detector: Detector, peaks: Peaks, linked: Linked, time: np.ndarray) -> list[Linked]:
    """The same peaks at each grating lobe, and at the next aliases of the rate unless their ranges rule those out."""
    if not (hit := linked.snr > 0).any():
        return []
    views = [linked.view + np.r_[0, 0, lobe] for lobe in detector.grating_lobes]
    found = [linked._replace(view=view) for view in views if np.median(np.hypot(*view[hit, 2:].T)) < _VISIBLE]
    period, receiver = detector.period, detector.receiver
    sharpness = 2 * np.minimum(linked.snr[hit], _CLEAR_POWER) * receiver.slope_covariance[0, 0]
    if not np.isfinite(period) or period**2 * sharpness @ (time[hit] - time[hit].mean()) ** 2 > _RULED_OUT:
        return found
    for step in (-1, 1):
        taken = np.c_[linked.taken[:, 0], np.clip(linked.taken[:, 1] + step, 0, peaks.rate.shape[2] - 1)]
        place = np.arange(len(time)), *taken.T
        view = np.c_[linked.view[:, :2] + step * period * np.array([-receiver.lead, 1]), peaks.direction[place]]
        found.append(Linked(view, hit * peaks.power[place], linked.score, taken))
    return found


def _beam_widths(detector: Detector) -> np.ndarray:
    return 1 / np.maximum(np.sqrt(12) * detector.elements.std(0), 1e-3)


def _births(detector: Detector, peaks: Peaks, gain: np.ndarray, variance: np.ndarray) -> _Hypotheses:
    """One for each peak, alias and agility."""
    lead, aliases = detector.receiver.lead, gain.shape[1]
    taken, agility = np.divmod(np.arange(gain.size * len(_AGILITIES)), len(_AGILITIES))
    rate, variance = peaks.rate.ravel()[taken], variance.reshape(-1, 4)[taken]
    covariance = np.minimum(variance[:, 1], _SPEED_SD**2)[:, None, None] * np.outer([-lead, 1], [-lead, 1])
    covariance[:, 0, 0] += variance[:, 0]
    score = gain.ravel()[taken] - np.log(detector.cells * _AGILITIES.size) - 2 * np.log1p((rate / _SPEED_SD) ** 2)
    mean = np.c_[peaks.apparent_range[taken // aliases] - lead * rate, rate]
    direction = peaks.direction.reshape(-1, 2)[taken]
    return _Hypotheses(score, mean, covariance, direction, variance[:, 2:], agility, np.full(len(taken), -1), taken)


def _near(born: _Hypotheses, start: View, spread: np.ndarray, lead: float) -> _Hypotheses:
    away = np.c_[born.mean[:, 0] - start.distance, born.direction - [start.right, start.up]] / spread[[0, 2, 3]]
    return born._replace(
        score=born.score - 1e3 * np.log1p(np.sum(np.maximum(abs(away) / _START_CELLS - 0.5, 0) ** 2, 1))
    )


def _predicted(live: _Hypotheses, interval: float) -> _Hypotheses:
    """As they are if this pulse has no peak of theirs."""
    forward, agility = np.array([[1, interval], [0, 1]]), _AGILITIES[live.agility]
    kick = agility[:, None, None] ** 2 * np.diag([interval**4 / 4, interval**2])
    swing = _SPEED_SD * interval / np.maximum(live.mean[:, :1], _SPEED_SD * interval)
    return live._replace(
        score=live.score + _MISS,
        mean=live.mean @ forward.T,
        covariance=forward @ live.covariance @ forward.T + kick,
        direction_variance=(np.sqrt(live.direction_variance) + swing) ** 2,
        parent=np.arange(len(live.score)),
        taken=np.full(len(live.score), -1),
    )


def _continued(
    detector: Detector, ahead: _Hypotheses, peaks: Peaks, gain: np.ndarray, variance: np.ndarray
) -> _Hypotheses:
    """Each with each peak that lies near, at the alias nearest its own rate."""
    rows, aliases = np.array([[1, detector.receiver.lead], [0, 1]]), gain.shape[1]
    expected, spread = ahead.mean @ rows.T, rows @ ahead.covariance @ rows.T
    near = (peaks.apparent_range - expected[:, :1]) ** 2 < 50 * (spread[:, :1, 0] + variance[..., 0].max(1))
    parent, peak = np.nonzero(near)
    alias = np.abs(peaks.rate[peak] - expected[parent, 1:]).argmin(1)
    old, variance = ahead.picked(parent), variance[peak, alias]
    surprise = np.c_[peaks.apparent_range[peak], peaks.rate[peak, alias]] - expected[parent]
    total = spread[parent] + variance[:, :2, None] * np.eye(2)
    inverse = np.linalg.inv(total)
    weight = old.covariance @ rows.T @ inverse
    turn, of_turn = peaks.direction[peak, alias] - old.direction, old.direction_variance + variance[:, 2:]
    misfit = np.einsum("hi,hij,hj->h", surprise, inverse, surprise) + np.sum(turn**2 / of_turn, 1)
    narrowing = np.log(variance.prod(1) / np.linalg.det(total) / of_turn.prod(1))
    share = old.direction_variance / of_turn
    return _Hypotheses(
        old.score - _MISS + gain[peak, alias] + (narrowing - misfit) / 2,
        old.mean + np.einsum("hij,hj->hi", weight, surprise),
        old.covariance - weight @ rows @ old.covariance,
        old.direction + share * turn,
        share * variance[:, 2:],
        old.agility,
        parent,
        peak * aliases + alias,
    )


def _best(all_of_them: _Hypotheses) -> _Hypotheses:
    """Those that took the same peak with the same agility are now alike, so the best of them stands for all."""
    order = np.argsort(-all_of_them.score, kind="stable")
    kind = np.where(
        all_of_them.taken < 0, -1 - np.arange(len(order)), all_of_them.taken * len(_AGILITIES) + all_of_them.agility
    )
    return all_of_them.picked(order[np.sort(np.unique(kind[order], return_index=True)[1])[:_KEPT]])
