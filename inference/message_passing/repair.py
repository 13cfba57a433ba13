"""Where the mean field collapses, the finished track is an exact smoother's of the same messages.

A factor q(φ_n) is as narrow as its neighbours would leave φ_n if they were known, which shrinks as Δt². So it
collapses where pulses are close, and where too few have followed a start or a gap for Λ_a to be learnt.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mrblat.inference.conditionals.process_precision import modest_log_precision, precision_mode
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.message_passing.safeguards import UNEVEN_RATIO, trust
from mrblat.inference.radar.problem import Problem
from mrblat.models.signals.padding import with_zeros
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.terms.prior import Prior

# A pulse's reach is how many of its own sds away the smoother lets the truth lie.
_PLAUSIBLE_SDS, _MOST_REACH, _LEAST_MENDED_REACH = 3.5, 20.0, 12.0
_LONG_PULSES, _MOST_LONG_REACH = 128, 80.0  # on the paper's tracks, the mean field's ordinary loss reaches about 50
_FEW_PULSES, _UNSTEADY_PULSES = 12, 5
MOST_MISFIT, _MOST_REJECTIONS = 30.0, 6  # a message's χ², with two to four degrees of freedom
_LEAST_TRUST, _NOISE_POWER = 0.01, 12.0
REPAIRED = "were given the means and sds of an exact smoother"  # a study counts the runs whose warnings say so


class Outline(NamedTuple):
    """What a finished track needs of its problem, besides the messages."""

    time: np.ndarray
    padded_time: Any
    """With further pulses, up to a length that many recordings share."""
    is_recorded: Bool[np.ndarray, " pulse"]
    resolution: float
    """The finest range cell."""
    prior: Prior

    @classmethod
    def of(cls, problem: Problem) -> "Outline":
        present, cell = np.asarray(problem.echoes.present), float(problem.echoes.sensors.resolution.min())
        return cls(problem.time, problem.padded_echoes.time, np.asarray(present.any(1)), cell, problem.prior)


class Track(NamedTuple):
    mean: Float[np.ndarray, "pulse row"]
    covariance: Float[np.ndarray, "pulse row column"]

    def replaced(self, pulses: Bool[np.ndarray, " pulse"], by: "Track") -> "Track":
        return Track(
            np.where(pulses[:, None], by.mean, self.mean),
            np.where(pulses[:, None, None], by.covariance, self.covariance),
        )


def exact_track(outline: Outline, messages: Sites, snr: Any, unsettled: Any = False) -> Track | None:
    """From `messages` (pulse, radar), at the most probable Λ_a. None if they do not determine a track.

    A faint message may describe noise, as may any of an `unsettled` pulse. It is left out if the rest contradict it.
    """
    precision, shift = jax.device_get(messages)
    time, prior, weight = outline.padded_time, outline.prior, np.maximum(trust(np.asarray(snr)), _LEAST_TRUST)
    is_unsure = (snr < _NOISE_POWER) | np.reshape(unsettled, (-1, 1))
    log_precision = modest_log_precision(outline.time, outline.resolution, prior)
    for _ in range(_MOST_REJECTIONS):
        weighed: Any = precision * weight[..., None, None], shift * weight[..., None]
        sites = Sites(*(with_zeros(part.sum(1), len(time)) for part in weighed))
        mode = precision_mode(sites, time, prior, log_precision)
        track = Track(*(np.asarray(part)[: len(snr)] for part in _smoothed(sites, time, np.exp(mode), prior)))
        if not all(np.isfinite(part).all() for part in track):
            return None
        if (
            misfit := misfits(weighed[0], weighed[1], track.mean[:, : shift.shape[-1]]) * is_unsure
        ).max() < MOST_MISFIT:
            break
        weight = weight * (misfit < np.maximum(misfit.max(1, keepdims=True), max(MOST_MISFIT, misfit.max() / 10)))
    return track


class Collapse(NamedTuple):
    """The pulses whose ellipse may miss the truth by very many of its sds."""

    broken: Bool[np.ndarray, " pulse"]
    """Through awkward times, or because the sweeps left the mean far from its place."""
    narrow: Bool[np.ndarray, " pulse"]
    """Through the mean field's ordinary loss of variance. That is what we measure, so it is never repaired."""

    @classmethod
    def of(cls, outline: Outline, track: Track, exact: Track | None) -> "Collapse":
        if exact is None or not all(np.isfinite(part).all() for part in track):
            return cls(*np.zeros((2, len(track.mean)), bool))
        at = slice(track.mean.shape[1] // 2)
        variances, axes = np.linalg.eigh(track.covariance[:, at, at])
        whitener = axes.mT / np.sqrt(np.maximum(variances, 1e-100))[..., None]
        offset = np.linalg.norm(whitener @ (track.mean - exact.mean)[:, at, None], axis=(1, 2))
        widest = np.linalg.eigvalsh(whitener @ exact.covariance[:, at, at] @ whitener.mT)[:, -1]
        reach = offset + _PLAUSIBLE_SDS * np.sqrt(abs(widest))
        is_steady = _is_steady(outline.time, outline.is_recorded) & (offset.max() < _MOST_REACH)
        broken = ~is_steady & (reach > _LEAST_MENDED_REACH) & (reach[~is_steady] > _MOST_REACH).any()
        return cls(broken, is_steady & (reach > (_MOST_REACH if len(reach) < _LONG_PULSES else _MOST_LONG_REACH)))

    def doubts(self, is_repaired: bool) -> tuple[str, ...]:
        doubts, unmended = [], self.narrow if is_repaired else self.narrow | self.broken
        if is_repaired and self.broken.any():
            text = (
                f"The mean field collapses {_where(self.broken)}: its sds there were far too small. That happens "
                "where pulses are few, close together or after a gap, or where the prior allows little process noise. "
                f"Those pulses {REPAIRED} of the same messages. Use `structured` to avoid this, or set `repair=false` "
                "to see the mean field's own values."
            )
            doubts.append(Doubt("may-be-narrow", text))
        if unmended.any():
            text = f"The mean field collapses {_where(unmended)}: the truth may lie far outside their ellipses."
            doubts.append(Doubt("may-be-narrow", f"{text} Use `structured`."))
        return tuple(doubts)


def _where(pulses: Bool[np.ndarray, " pulse"]) -> str:
    found = np.flatnonzero(pulses)
    return f"in {len(found)} of {len(pulses)} pulses, between pulses {found[0]} and {found[-1]}"


def _is_steady(time: np.ndarray, is_recorded: np.ndarray) -> Bool[np.ndarray, " pulse"]:
    """Far from any uneven step or missing pulse. In a short recording, one of those upsets Λ_a for all pulses."""
    is_uneven = abs(np.log(np.diff(time) / np.median(np.diff(time)))) > np.log(UNEVEN_RATIO)
    is_awkward = np.r_[False, is_uneven] | ~is_recorded
    if len(time) < _LONG_PULSES:
        return np.full(len(time), len(time) >= _FEW_PULSES and not is_awkward.any())
    return np.convolve(is_awkward, np.ones(2 * _UNSTEADY_PULSES + 1), "same") == 0


def misfits(precision: np.ndarray, shift: np.ndarray, seen: np.ndarray) -> Float[np.ndarray, "pulse radar"]:
    pull = shift - np.einsum("nkij,nj->nki", precision, seen)
    return np.einsum("nki,nkij,nkj->nk", pull, np.linalg.pinv(precision, 1e-10, hermitian=True), pull)


@program
def _smoothed(sites: Sites, time: Array, precision: Array, prior: Prior) -> tuple[Array, Array]:
    track = condition(sites, time, precision, prior)
    return track.mean(), track.covariance()
