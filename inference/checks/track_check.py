"""Whether an estimated track lies on a target. The tests read the data only, so they apply to every method.

Their false-alarm rates are bounds under the model, with white noise. A loss of a few faint pulses gives too little
evidence to be flagged.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from mrblat.inference.checks.bayes_factor import target_bayes_factor
from mrblat.inference.conditionals.strength import estimate_log_strength
from mrblat.inference.search.clear_peaks import power_along
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.signals.padding import with_last_repeated
from mrblat.models.support.errors import Doubt
from mrblat.models.terms.likelihood import snr_at

if TYPE_CHECKING:
    from mrblat.inference.radar.problem import Problem

FALSE_TARGET_RATE = 1e-6  # that a recording of noise alone passes for a target
FALSE_LOSS_RATE = 1e-3  # that a track which is on the target throughout is called lost
MAY_LEAVE = "If it enters or leaves, give the model `max_targets = 1`"
FOR_SEVERAL = "For several, give the model `targets` or `max_targets`"
RECENT_PULSES = 10  # that a node's test reads
_TRIED_SNRS = (1.0, 3.0, 10.0)
_ENDFIRE_SINE = np.sin(np.deg2rad(75))
_LEAP_CELLS = 2.0
_OUTSHONE_WINDOW = 20  # recorded pulses
_MOST_EXPECTED_SNR = 10.0  # a stronger echo counts as this one, so that one deep fade is not yet a loss


def track_doubts(
    problem: "Problem", mean: np.ndarray, covariance: np.ndarray, apparent: np.ndarray, power: np.ndarray | None
) -> tuple[str, ...]:
    """Under another model, the echo lies on the `apparent` track, and its `power` |c|² (pulse, radar) may be given."""
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        return (Doubt("diverged", "The fit diverged: its means or covariances are not finite."),)
    echoes, sensors = problem.echoes, problem.echoes.sensors
    evidence = target_bayes_factor(problem, apparent[:, :2])
    power = evidence.power if power is None else power
    has_target = evidence.log_bayes_factor > -np.log(FALSE_TARGET_RATE)

    recorded = np.flatnonzero(echoes.present.any(1))
    distance, sine = range_and_sine(apparent[:, None, :2], sensors.position, sensors.facing)
    strength = np.exp(estimate_log_strength(evidence.power, apparent[:, :2], echoes, problem.prior))
    expected = snr_at(distance, strength, echoes.channel_share)
    window = np.ones(min(_OUTSHONE_WINDOW, len(recorded)))
    outshone = np.convolve(problem.peaks.is_far_above(power)[recorded].any(1), window, "valid") > len(window) / 2

    is_clear = (problem.peaks.power > problem.peaks.threshold).any(1)
    on_track, at_peaks = (((abs(sin) > _ENDFIRE_SINE) | ~echoes.present).all(1) for sin in (sine, problem.peaks.sine))
    at_endfire = (has_target & on_track) | (is_clear & at_peaks)

    doubts = []
    if not has_target:
        doubts.append(
            Doubt(
                "no-target",
                f"There is no target on this track, at a false-alarm rate of {FALSE_TARGET_RATE:g}: it is absent, too "
                "faint, or was never found. The means and sds describe noise.",
            )
        )
    for code, failed, finding in (
        (
            "lost",
            has_target & silent_stretches(power[recorded], expected[recorded]),
            f"the echo is missing there, so the target is lost (false-alarm rate {FALSE_LOSS_RATE:g}). {MAY_LEAVE}",
        ),
        (
            "stronger-echo",
            np.convolve(outshone, window) > 0,
            "a much stronger echo lies elsewhere, so it is off the target or there is a second one. " + FOR_SEVERAL,
        ),
        (
            "end-of-gate",
            has_target & ((distance > sensors.max_range - sensors.resolution / 2) | ~echoes.present).all(1)[recorded],
            "it reaches the end of every radar's gate or unambiguous range, which is the farthest that the radar "
            "measures. Past it, an echo is lost or appears at a wrong range. Raise `max_range` if you set it, or leave "
            "those pulses out",
        ),
        (
            "endfire",
            at_endfire[recorded],
            "the echo lies at endfire of every array, which is 90° from where the radar faces. No bearing can be "
            "measured there. Leave those pulses out, or add a radar that faces the target",
        ),
    ):
        if failed.any():
            pulses = recorded[failed]
            doubts.append(
                Doubt(
                    code,
                    f"The track is doubtful in {len(pulses)} of {len(recorded)} recorded pulses, between pulses "
                    f"{pulses[0]} and {pulses[-1]}: {finding}.",
                )
            )
    prior = problem.prior
    if (
        prior.initial_mean is not None
        and (far := np.abs((mean[0, :4] - prior.initial_mean) / prior.initial_sd).max()) > 6
    ):
        doubts.append(
            Doubt(
                "prior-conflict",
                f"The first state is {far:.0f} prior sds from `initial_mean`: the prior and the data disagree.",
            )
        )
    if has_target and problem.given_start is not None and problem.leaves_hint(apparent):
        away = np.linalg.norm(mean[problem.first_recorded, :2] - problem.given_start)
        doubts.append(
            Doubt(
                "prior-conflict",
                f"The track begins {away:.3g} m from `start`, where no echo could be followed. Check `start`, which is "
                "the place at the first recorded pulse, in the frame of `radar_position`.",
            )
        )
    return tuple(doubts)


def leap_doubts(problem: "Problem", position: np.ndarray) -> tuple[str, ...]:
    """A leap from a place that still echoes. A fast target leaves only its sidelobes behind."""
    echoes, peaks, sensors = problem.echoes, problem.peaks, problem.echoes.sensors
    recorded, padded = np.flatnonzero(echoes.present.any(1)), problem.padded_echoes
    length = np.linalg.norm(np.diff(position[recorded], axis=0), axis=1)
    if not (is_leap := length > _LEAP_CELLS * sensors.resolution.min()).any():
        return ()
    before, after = recorded[:-1][is_leap], recorded[1:][is_leap]
    for moved, other in ((before, after), (after, before)):
        still = position.copy()
        still[moved] = position[other]
        power = np.asarray(power_along(padded.profiles, sensors, with_last_repeated(still, len(padded.time))))
        polar = range_and_sine(still[:, None], sensors.position, sensors.facing)
        beside = peaks.power_beside(sensors, *polar, power[: len(still)]) / np.maximum(peaks.floor, 1)
        if (echoing := np.flatnonzero(beside[moved].sum(1) > peaks.threshold.max() + len(sensors.position))).size:
            text = (
                f"The track jitters: it leaps {length[is_leap][echoing[0]]:.3g} m at pulse {after[echoing[0]]}, but "
                "both places echo at once. So it follows a flash of interference or a second target. Give `start`, "
                "or leave those pulses out."
            )
            return (Doubt("jitter", text),)
    return ()


def log_odds_of_echo(power: np.ndarray, expected_snr: np.ndarray) -> np.ndarray:
    """A fluctuating echo against noise, summed over the last axis."""
    snr = np.minimum(expected_snr, _MOST_EXPECTED_SNR)
    return np.sum(power * snr / (1 + snr) - np.log1p(snr), axis=-1)


def holds_target(predicted_powers: Iterable[float]) -> bool:
    """From |c|² at places that were chosen before each pulse, so that for noise the odds have the mean 1."""
    powers = list(predicted_powers)
    total, count = sum(powers), len(powers)
    best = max(total * snr / (1 + snr) - count * math.log1p(snr) for snr in _TRIED_SNRS)
    return best > math.log(len(_TRIED_SNRS) / FALSE_TARGET_RATE)


def silent_stretches(power: np.ndarray, expected_snr: np.ndarray, rate: float = FALSE_LOSS_RATE) -> np.ndarray:
    """(pulse): whether it lies in a stretch that noise explains far better than the expected echo does.

    On the target, the odds for noise from any one pulse on ever reach h with a probability of at most 1/h
    (Ville's inequality), for a constant or a fluctuating echo. So h is the number of pulses over `rate`.
    """
    for_noise = -np.r_[0, np.cumsum(log_odds_of_echo(power, expected_snr))]
    rise = for_noise - np.minimum.accumulate(for_noise)
    silent, resets = np.zeros(len(power), bool), np.flatnonzero(rise == 0)
    for begin, end in zip(resets, [*resets[1:], len(rise)], strict=True):
        if rise[begin:end].max() > np.log(len(power) / rate):
            silent[begin : begin + np.argmax(rise[begin:end])] = True
    return silent
