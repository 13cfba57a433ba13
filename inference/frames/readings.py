"""A radar's linked peaks as normal readings of its `View`, for the rough track."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mrblat.inference.frames.linking import Linked
from mrblat.models.signals.frames.peaks import Detector, Peaks

_MOST_SNR = 300.0  # beyond it, a peak's error is that of the grid
_NEVER_MISSED = 30.0  # an SNR
_NEAR_BLIND, _BIASED = 2.0, 0.8  # rate cells


class Readings(NamedTuple):
    view: Float[np.ndarray, "pulse ... 4"]
    information: Float[np.ndarray, "pulse ... 4 4"]


def radar_readings(detector: Detector, peaks: Peaks, linked: Linked, time: np.ndarray) -> Readings:
    """A peak that noise could have made counts for less, and so do all the peaks of a radar that found no track."""
    trust = 1 / (1 + np.exp(np.minimum(np.log(detector.cells) - linked.snr, 3))) * (1 if linked.score > 5 else 0.01)
    snr = np.maximum(linked.snr - 1, 0) * trust
    is_seen = np.array([True, True, detector.coherent, detector.coherent])
    covariance = detector.receiver.slope_covariance * np.outer(is_seen, is_seen)
    found = Readings(linked.view, 2 * (snr / (1 + snr / _MOST_SNR))[:, None, None] * covariance)
    is_blinded = detector.receiver.removes_static and (linked.snr > 0).any()
    return _with_blindness(found, detector, linked.snr, peaks.floor > 0, time) if is_blinded else found


def _with_blindness(
    found: Readings, detector: Detector, snr: np.ndarray, is_recorded: np.ndarray, time: np.ndarray
) -> Readings:
    """A clear echo that vanishes near a blind speed has that speed. Beside one, a peak is pushed away."""
    view, information, hit, cell = found.view.copy(), found.information.copy(), snr > 0, detector.receiver.rate_cell
    rate, period = np.interp(time, time[hit], view[hit, 1]), min(detector.period, 1e9)
    blind, usual = period * np.rint(rate / period), np.quantile(snr[hit], 0.75)
    is_biased = hit & (abs(rate - blind) < _BIASED * cell)
    lead, by_rate = detector.receiver.lead, information[is_biased, :, 1:2]
    information[is_biased] -= by_rate @ by_rate.mT / (by_rate[:, 1:2] + (_BIASED * cell / 2) ** -2)
    view[is_biased, :2] += (blind - rate)[is_biased, None] / 2 * [-lead, 1]
    if usual > _NEVER_MISSED:
        is_hidden = ~hit & is_recorded & (abs(rate - blind) < _NEAR_BLIND * cell)
        view[is_hidden, 1] = blind[is_hidden]
        information[is_hidden, 1, 1] = 2 * min(usual, _MOST_SNR) * detector.receiver.slope_covariance[1, 1]
    return Readings(view, information)
