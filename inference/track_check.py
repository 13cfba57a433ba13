"""Whether an estimated track lies on an echo. It reads the data only, so it applies to every method."""

import jax
import numpy as np
from scipy.stats import gamma

from mrblat.inference.problem import Problem
from mrblat.models.echoes import track_power
from mrblat.models.geometry import range_and_sine

WINDOW = 20  # recorded pulses
# Far below a nominal false-alarm rate, because a fitted track is drawn towards the peaks of the noise.
_NOISE_TAIL = 1e-9

power_along = jax.jit(track_power)


def track_doubts(problem: Problem, mean: np.ndarray, covariance: np.ndarray) -> tuple[str, ...]:
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        return ("The fit diverged: its means or covariances are not finite.",)
    echoes = problem.device_echoes
    recorded = np.flatnonzero(problem.echoes.present.any(1))
    present = problem.echoes.present[recorded]
    power = np.asarray(power_along(echoes.profiles, echoes.sensors, mean[:, :2]))
    window = np.ones(min(WINDOW, len(recorded)))

    def summed(values: np.ndarray) -> np.ndarray:
        return np.convolve(values, window, "valid")

    # Under noise alone each |c|² is a unit exponential, so their sum is a gamma variable.
    silent = summed(power[recorded].sum(1)) < gamma.isf(_NOISE_TAIL, summed(present.sum(1)))
    outshone = summed(problem.peaks.outshine(power)[recorded].any(1)) > len(window) / 2

    sensors = problem.echoes.sensors
    distance = range_and_sine(mean[recorded, None, :2], sensors.position, sensors.facing)[0]
    is_beyond = ((distance > sensors.max_range) | ~present).all(1)

    def covered(windows: np.ndarray) -> np.ndarray:
        return np.convolve(windows, window) > 0

    doubts = []
    for failed, finding in (
        (covered(silent), "there is no clear echo along it, so the target is lost or absent"),
        (covered(outshone), "a much stronger echo lies elsewhere, so it is off the target or there is a second one"),
        (is_beyond, "it lies beyond the range of every radar"),
    ):
        if failed.any():
            pulses = recorded[failed]
            doubts.append(
                f"The track is doubtful in {len(pulses)} of {len(recorded)} recorded pulses, between pulses "
                f"{pulses[0]} and {pulses[-1]}: {finding}."
            )
    prior = problem.prior
    if prior.initial_mean is not None and (far := np.abs((mean[0] - prior.initial_mean) / prior.initial_sd).max()) > 6:
        doubts.append(f"The first state is {far:.0f} prior sds from `initial_mean`: the prior and the data disagree.")
    return tuple(doubts)
