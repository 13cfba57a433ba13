"""The track between and after the pulses.

The kinematics (3) define the state at the pulses alone, and two half steps are not one whole step: an extra pulse
would change the model. So no step is split. A step's acceleration a is held through it, which is what G describes:

    φ(t_n + s) = T(s) φ_n + G(s) a_{n+1},    a_{n+1} = G(Δt)⁻¹ (φ_{n+1} − T(Δt) φ_n).

After the last pulse the steps go on at the median Δt, since Λ_a was learnt for that, each with a new a ~ N(0, Λ_a⁻¹).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtri

from mrblat.models.chain import StateNames
from mrblat.models.support.errors import InputError
from mrblat.models.support.times import read_times
from mrblat.models.terms.kinematics import TRACK

INDEPENDENT_DRAWS = (
    "The draws show no correlation from one pulse to the next, so the sds between pulses dip below those at the "
    "pulses, by up to about 30%. For times between pulses, use `structured` or `nuts`."
)
ASSUMED_KINEMATICS = (
    "The prediction takes the paper's kinematics, but the model was `{}`. If that moves the target otherwise, fit "
    "again with pulses at these times whose samples are NaN."
)
_MISSED_INDEPENDENCE = 1e-6
_DAY, _THREE_YEARS = 86_400, 1e8  # s


def track_table(time: np.ndarray, mean: np.ndarray, covariance: np.ndarray, names: StateNames = TRACK) -> pd.DataFrame:
    """A track's columns in the plane come first, with their covariance, then its height's, then any others."""
    table = dict(zip(names.components, mean.T, strict=True))
    table |= dict(
        zip((f"sd_{name}" for name in names.components), np.sqrt(np.einsum("nii->in", covariance)), strict=True)
    )
    if names.step == TRACK.step:
        table |= {"cov_xy": covariance[:, 0, 1]} if names.scored > 1 else {}
        moving = names.components[: 2 * names.scored]
        level = [name for name in moving if name in TRACK.components]
        upward = [name for name in moving if name not in level]
        first = [*level, *(f"sd_{name}" for name in level), "cov_xy", *upward, *(f"sd_{name}" for name in upward)]
        table = {name: table[name] for name in first if name in table} | table
    return pd.DataFrame({"time": time} | table, dtype=float)


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The state's moments at chosen times, in the recording's frame. `Result.predict` returns it."""

    time: np.ndarray
    """(time): the times that were asked for, in s on the recording's clock."""
    mean: np.ndarray
    """(time, component): the positions in m, and then the velocities in m/s."""
    covariance: np.ndarray
    """(time, component, component)."""
    warnings: tuple[str, ...] = ()
    """The result's warnings, and then the prediction's own."""
    names: StateNames = TRACK
    """The state's labels, as in `Result.names`."""

    def __repr__(self) -> str:
        return f"Prediction({len(self.time)} times, warnings={self.warnings})"

    @property
    def sd(self) -> np.ndarray:
        """(time, component): the marginal sds."""
        return np.sqrt(np.einsum("nii->ni", self.covariance))

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each time, with the columns of `Result.to_dataframe`."""
        return track_table(self.time, self.mean, self.covariance, self.names)


def located(times: ArrayLike, pulse_times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The checked times, the last pulse at or before each, and the seconds since that pulse."""
    asked, rounding = _on_the_clock(times, pulse_times), 4 * np.spacing(np.abs(pulse_times).max())
    pulse = np.searchsorted(pulse_times, asked + rounding, side="right") - 1
    if (pulse < 0).any():
        raise InputError(
            f"{asked.min()} s is before the first pulse, at {pulse_times[0]} s, where the model begins. Give times on "
            "the recording's clock, or fit again with earlier pulses whose samples are NaN."
        )
    since = asked - pulse_times[pulse]
    return asked, pulse, np.where(since > rounding, since, 0.0)


def _on_the_clock(times: ArrayLike, pulse_times: np.ndarray) -> np.ndarray:
    wanted = "`times` must be one finite number or a list of them, in s on the recording's clock."
    try:
        read = read_times("times", times)
    except InputError as error:
        raise InputError(f"{wanted} {error}") from None
    asked = np.atleast_1d(read.origin + read.seconds)
    if asked.ndim != 1 or not np.isfinite(asked).all():
        raise InputError(wanted)
    # A result knows no dates, so they can be placed only on a clock that counts from 1970.
    leeway = _DAY if read.are_dates else _THREE_YEARS
    if (asked > pulse_times[-1] + leeway).any() or (read.are_dates and (asked < pulse_times[0] - leeway).any()):
        raise InputError(
            f"{wanted} That runs from {pulse_times[0]} to {pulse_times[-1]} s, far from these. If the recording was "
            "given dates, it counts from the first: subtract that date from `times`."
        )
    return asked


def _transition(seconds: np.ndarray, size: int) -> np.ndarray:
    """T, in NumPy: JAX would work in single precision here, and compile for each number of times."""
    return np.eye(size) + np.eye(size, k=size // 2) * seconds[:, None, None]


def _gain(seconds: np.ndarray, size: int) -> np.ndarray:
    return np.eye(size) * np.repeat(np.stack([seconds**2 / 2, seconds], axis=-1), size // 2, axis=-1)[:, None]


def _power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    """The symmetric power, leaving out directions with no variance."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-14 * values[..., -1:]
    return (vectors * (kept * np.where(kept, values, 1) ** exponent)[..., None, :]) @ vectors.mT


def step_correlations(state: np.ndarray, pulses: np.ndarray) -> tuple[np.ndarray, bool]:
    """The whitened Cov(φ_n, φ_{n+1}) of the draws for each n of `pulses`, and whether it looks like zero throughout."""
    pooled = state.reshape(-1, *state.shape[2:])
    least = 2 * pooled.shape[-1] + 2  # the sample covariance of two pulses needs more draws than they have components
    if len(pooled) < least:
        raise InputError(f"Times between pulses need {least} draws or more. Raise the setting `draws`.")

    def white(pulse: int) -> np.ndarray:
        centred = pooled[:, pulse] - pooled[:, pulse].mean(0)
        return centred @ _power(centred.T @ centred, -0.5)

    steps, index = np.unique(pulses, return_inverse=True)
    correlations = np.array([white(n).T @ white(n + 1) for n in steps])
    independent = len(pooled) * np.sum(correlations**2) < chdtri(correlations.size, _MISSED_INDEPENDENCE)
    return correlations[index], bool(independent)


def interpolate(
    means: np.ndarray, covariances: np.ndarray, correlation: np.ndarray, interval: np.ndarray, since: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Moments inside steps, from those at their two ends, (2, time, ...). φ(t) is linear in the ends."""
    size = means.shape[-1]
    late = _gain(since, size) @ np.linalg.inv(_gain(interval, size))
    early = _transition(since, size) - late @ _transition(interval, size)
    # The draws give the correlation only, so that their Monte Carlo error leaves no jump at a pulse.
    roots = _power(covariances, 0.5)
    cross = early @ roots[0] @ correlation @ roots[1] @ late.mT
    covariance = early @ covariances[0] @ early.mT + late @ covariances[1] @ late.mT + cross + cross.mT
    return (early @ means[0, ..., None] + late @ means[1, ..., None])[..., 0], covariance


def forecast(
    mean: np.ndarray, covariance: np.ndarray, precision: np.ndarray, interval: float, since: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Moments at `since` seconds after a pulse. New accelerations are uncorrelated with it, with variance E[Λ_a⁻¹]."""
    size, variance = len(mean), np.diag(np.mean(1 / precision, axis=(0, 1)))
    steps, rest = np.divmod(since, interval)
    whole, part = _gain(np.array([interval]), size), _gain(rest, size)
    # The whole steps' kicks then coast for rest, rest + Δt, …, and T is linear in that time: Σ T Q Tᵀ needs only
    # its mean and variance.
    kick, coasting = whole @ variance @ whole, _transition(rest + (steps - 1) * interval / 2, size)
    shear = np.eye(size, k=size // 2)
    steps = steps[:, None, None]
    added = steps * (coasting @ kick @ coasting.mT + (steps**2 - 1) * interval**2 / 12 * shear @ kick @ shear.T)
    ahead = _transition(since, size)
    return ahead @ mean, ahead @ covariance @ ahead.mT + added + part @ variance @ part
