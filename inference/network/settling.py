"""Whether a node's first estimates can be believed.

A start goes wrong in two ways. A radar's blind search can begin on noise, or on the mirror image. And the sweeps
begin at rest with Λ_a^(init), so for some pulses their means lag behind and their sds are far too small. The
messages show the first, and an exact smoother of the same messages shows the second.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from mrblat.inference.message_passing.repair import MOST_MISFIT, misfits
from mrblat.inference.message_passing.safeguards import trust
from mrblat.inference.network.wire_format import Form, Message
from mrblat.models.terms.prior import Prior

JUDGED_PULSES = 30
KEPT_PULSES = 50  # so that the smoother knows what followed the last judged pulse
_MOST_UNDERSTATEMENT = 3.0  # the smoother's rms error, in the reported sds
_TRIED_SNR = 3.0
_BLIND_POWER = 14.0  # the strongest of a map's 10⁴ cells of noise reaches this once in a hundred
_LEAST_DIP, _LEAST_RISE = 2.0, 14.0  # log odds
# Acceleration sds of the position and the velocity, over the prior's √(χ/ζ). They span the calibrated node's grid.
_SDS = np.array(list(itertools.product(4.0 ** np.arange(4), 4.0 ** np.arange(-1, 5))))
_VAGUE = 1e3  # a flat prior's sd, over that of a typical message


class Heard(NamedTuple):
    """One pulse's messages."""

    pulse: int
    time: float
    messages: tuple[Message, ...]


def first_locked(heard: tuple[Heard, ...], is_blind: bool) -> int | None:
    """How many of the first pulses may have followed noise, before the echo was found. None until it is found."""
    odds = _cumulative_odds(heard, is_blind)
    has_risen = odds - np.minimum.accumulate(odds) > _LEAST_RISE
    if not has_risen.any():
        return None
    before = odds[: np.argmax(has_risen)]
    # After a start on noise, the pulses in which the odds were still climbing are not sure to be on the target.
    return len(before) - 1 if before.min() < -_LEAST_DIP else 0


def _cumulative_odds(heard: tuple[Heard, ...], is_blind: bool) -> np.ndarray:
    def log_odds(message: Message) -> float:
        at_peak, power = message.snr - _BLIND_POWER, message.predicted_power
        if math.isnan(power) and is_blind:
            return at_peak
        power = message.snr if math.isnan(power) else power
        return max(at_peak, power * _TRIED_SNR / (1 + _TRIED_SNR) - math.log1p(_TRIED_SNR))

    return np.cumsum([0, *(sum(log_odds(message) for message in pulse.messages if message.snr > 0) for pulse in heard)])


def radars_agree(heard: tuple[Heard, ...], origin: np.ndarray) -> Bool[np.ndarray, " pulse"]:
    """Whether each pulse's messages fit one state."""
    precision, shift = _sites(heard, origin)
    best = np.linalg.pinv(precision.sum(1), hermitian=True) @ shift.sum(1)[..., None]
    return _fits(precision, shift, best[..., 0])


def is_borne_out(
    heard: tuple[Heard, ...],
    prior: Prior,
    mean: Float[np.ndarray, "pulse axis"],
    covariance: Float[np.ndarray, "pulse axis axis"],
) -> Bool[np.ndarray, " pulse"]:
    """Whether these positions, one for each of `heard` or NaN, are borne out by the messages."""
    is_known = np.isfinite(mean).all(1) & np.isfinite(covariance).all((1, 2))
    if not is_known.any():
        return is_known
    origin, axes = mean[is_known][0], mean.shape[1]
    precision, shift = _sites(heard, origin)
    time = np.array([pulse.time for pulse in heard])
    exact, spread = _smoothed(time, precision.sum(1), shift.sum(1), prior.moved(-origin))
    offset = (mean - origin - exact[:, :axes])[is_known]
    squares = spread[is_known, :axes, :axes] + offset[:, :, None] * offset[:, None]
    ratio = np.einsum("nij,nji->n", np.linalg.pinv(covariance[is_known], hermitian=True), squares) / axes
    is_known[is_known] = ratio < _MOST_UNDERSTATEMENT**2
    return is_known & _fits(precision, shift, exact)


def stacked_messages(heard: tuple[Heard, ...], origin: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Precisions (pulse, message, seen, seen), shifts about `origin`, and |α̂|²."""
    form = next((message.form for pulse in heard for message in pulse.messages), Form(len(origin), len(origin)))
    rows = np.zeros((len(heard), max([1, *(len(pulse.messages) for pulse in heard)]), form.width))
    for index, pulse in enumerate(heard):
        for number, message in enumerate(sorted(pulse.messages)):
            rows[index, number] = message.row
    rows[..., -1 - len(origin) : -1] -= origin
    return form.unpacked(rows)


def _sites(heard: tuple[Heard, ...], origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Discounted for the noise in |α̂|², as a calibrated node's messages are."""
    precision, shift, snr = stacked_messages(heard, origin)
    return trust(snr)[..., None, None] * precision, trust(snr)[..., None] * shift


def _fits(precision: np.ndarray, shift: np.ndarray, seen: np.ndarray) -> Bool[np.ndarray, " pulse"]:
    return np.asarray(misfits(precision, shift, seen).max(1) < MOST_MISFIT)


def _smoothed(time: np.ndarray, precision: np.ndarray, shift: np.ndarray, prior: Prior) -> tuple[np.ndarray, ...]:
    """The means and covariances of what the messages are about, at the most probable Λ_a of a grid.

    It is dense and in NumPy, since a live node cannot wait for a compilation and the pulses are few.
    """
    count, time, step = len(time), time - time[0], np.diff(time)
    size, axes = shift.shape[1], len(prior.zeta) // 2
    if prior.initial_mean is None:
        sharpness = np.einsum("nii->n", precision[:, :axes, :axes])
        sd = _VAGUE / np.sqrt(np.median(sharpness[sharpness > 0]))
        first_mean, first_sd = np.zeros(2 * axes), np.repeat([sd, sd / max([*step, 1e-9])], axes)
    else:
        first_mean, first_sd = prior.initial_mean, prior.initial_sd

    def in_all_axes(on_position: np.ndarray, on_velocity: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The covariance that some independent causes give, from their effects (pulse, cause) along one axis."""
        effect = np.stack([on_position, on_velocity][: size // axes], 1).reshape(count * size // axes, -1)
        return np.kron(effect @ effect.T, np.diag(variances))

    unit, ones, is_after = prior.chi / prior.zeta, np.ones((count, 1)), time[:, None] >= time[1:]
    fixed = in_all_axes(ones, 0 * ones, first_sd[:axes] ** 2) + in_all_axes(time[:, None], ones, first_sd[axes:] ** 2)
    to_position = in_all_axes(is_after * step**2 / 2, 0 * is_after, unit[:axes])
    to_velocity = in_all_axes(is_after * (time[:, None] - time[1:]) * step, is_after * step, unit[axes:])
    kicks = np.stack([to_position, to_velocity])
    centre = (first_mean + time[:, None] * np.pad(first_mean[axes:], (0, axes)))[:, :size]

    # With P = RRᵀ, a site is the observation R⁺(s − P·centre) of Rᵀ(p − centre), in unit noise.
    values, vectors = np.linalg.eigh(precision)
    roots = np.sqrt(np.where(values > 1e-10 * values[:, -1:], values, 0))
    pull = np.einsum("nji,nj->ni", vectors, shift - np.einsum("nij,nj->ni", precision, centre))
    seen = np.divide(pull, roots, np.zeros_like(pull), where=roots > 0).ravel()
    view = block_diag(*(vectors * roots[:, None]).transpose(0, 2, 1))
    seen_fixed, seen_kicks = np.eye(size * count) + view @ fixed @ view.T, view @ kicks @ view.T

    def log_posterior(sds: np.ndarray) -> float:
        total = seen_fixed + np.tensordot(sds**2, seen_kicks, 1)
        from_prior = -prior.zeta @ np.repeat(2 * np.log(sds) + sds**-2, axes) / (2 * axes)
        return from_prior - (seen @ np.linalg.solve(total, seen) + np.linalg.slogdet(total)[1]) / 2

    variances = max(_SDS, key=log_posterior) ** 2
    spread = fixed + np.tensordot(variances, kicks, 1)
    gain = np.linalg.solve(seen_fixed + np.tensordot(variances, seen_kicks, 1), view @ spread).T
    kept = np.eye(size * count) - gain @ view
    covariance = kept @ spread @ kept.T + gain @ gain.T  # Joseph's form keeps its digits under a vague prior
    blocks = np.einsum("ninj->nij", covariance.reshape(count, size, count, size))
    return centre + (gain @ seen).reshape(-1, size), blocks
