"""A track through all radars' linked peaks, by robust least squares with the paper's kinematics."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

from mrblat.inference.frames.readings import Readings
from mrblat.models.signals.frames.rig import Rig
from mrblat.models.terms.frame_sensors import FrameSensor
from mrblat.models.terms.prior import Prior

_MOST_STEPS, _SETTLED = 40, 0.05  # nat
_FREEDOM = 6.0  # of the Student's t that a peak's error has
_FIRST_AGILITY = 3.0  # m/s²
_SLOWEST = 1e-4  # s²/m²: a speed that nothing measures is held to about 100 m/s
_LEAST_INTERVAL = 1e-3  # of the usual one, below which a step's precision would swamp the peaks'


class RoughTrack(NamedTuple):
    state: Float[np.ndarray, "pulse component"]
    precision: Float[np.ndarray, " component"]
    """diag Λ_a."""
    information: Float[np.ndarray, "pulse component component"]
    """With `slope`, the readings' log density near `state`, to second order."""
    slope: Float[np.ndarray, "pulse component"]
    cost: float
    """Minus the log density."""


class Smoother:
    def __init__(
        self,
        sensor: FrameSensor,
        rig: Rig,
        time: np.ndarray,
        prior: Prior,
        readings: Readings,
        freedom: float = _FREEDOM,
    ) -> None:
        self.freedom = freedom
        self.sensor, self.rig, self.prior, self.readings = sensor, rig, prior, readings
        self.interval, axes = np.diff(time), sensor.dimensions
        wide = np.maximum(self.interval, _LEAST_INTERVAL * np.median(self.interval))
        self.gain = np.repeat(np.c_[wide**2 / 2, wide], axes, 1)
        self.forward = np.eye(2 * axes) + np.eye(2 * axes, k=axes) * self.interval[:, None, None]
        self.first = (
            np.zeros((2, 2 * axes))
            if prior.initial_mean is None
            else np.array([prior.initial_mean, prior.initial_sd**-2])
        )

    def fitted(self, state: np.ndarray, precision: np.ndarray | None = None) -> RoughTrack:
        """From a guess that may be many cells off."""
        if precision is not None:
            return self._descended(state, precision, self.freedom, False)
        precision = np.full(state.shape[1], _FIRST_AGILITY**-2)
        nearer = self._descended(state, precision, 1e3 * self.freedom, True)
        return self._descended(nearer.state, precision, self.freedom, True)

    def with_best_precision(self, track: RoughTrack) -> RoughTrack:
        """Λ_a at the top of its marginal density, with the readings taken as normal."""

        def cost(log_precision: np.ndarray) -> float:
            return -self.occam(track._replace(precision=np.exp(log_precision)))

        usual = np.log(self.prior.zeta / self.prior.chi)
        bounds = list(zip(np.minimum(usual, 0) - 12, np.maximum(usual, 0) + 6, strict=True))
        found = minimize(
            cost, np.log(track.precision), bounds=bounds, options={"eps": 1e-3, "ftol": 0, "gtol": 0.1, "maxiter": 20}
        )
        return self.fitted(track.state, np.exp(found.x))

    def occam(self, track: RoughTrack) -> float:
        """The log marginal density of the readings and log Λ_a, less the readings' own at `track`."""
        root, slope = self._system(track, 0.0)
        gained = slope @ cho_solve_banded((root, True), slope, check_finite=False) / 2
        shape = (self.prior.zeta + len(self.interval)) / 2
        own = shape @ np.log(track.precision) - track.precision @ self.prior.chi / 2
        return float(own - self._kinematic_cost(track.state, track.precision) + gained - np.log(root[0]).sum())

    def _descended(self, state: np.ndarray, precision: np.ndarray, freedom: float, is_far: bool) -> RoughTrack:
        now, damping = self._at(state, precision, freedom), 1e-2 if is_far else 1e-6
        for _ in range(_MOST_STEPS):
            root, slope = self._system(now, damping)
            move = cho_solve_banded((root, True), slope, check_finite=False).reshape(state.shape)
            tried = self._at(now.state + move, precision, freedom)
            gained = now.cost - tried.cost
            now, damping = (tried, damping / 10) if gained > 0 else (now, 10 * damping + 1e-4)
            if abs(gained) < _SETTLED:
                break
        return now

    def _at(self, state: np.ndarray, precision: np.ndarray, freedom: float) -> RoughTrack:
        miss = self.readings.view - np.stack(self.sensor.view(self.rig, state), -1)
        pull = (self.readings.information @ miss[..., None])[..., 0]
        squares, slopes = np.sum(miss * pull, -1), self.sensor.view_slopes(self.rig, state)
        weighted = slopes.swapaxes(-1, -2) * ((freedom + 4) / (freedom + squares))[..., None, None]
        information = (weighted @ self.readings.information @ slopes).sum(1)
        cost = (freedom + 4) / 2 * np.log1p(squares / freedom).sum() + self._kinematic_cost(state, precision)
        return RoughTrack(state, precision, information, (weighted @ pull[..., None])[..., 0].sum(1), float(cost))

    def _kicks(self, state: np.ndarray) -> np.ndarray:
        return state[1:] - np.einsum("nij,nj->ni", self.forward, state[:-1])

    def _kinematic_cost(self, state: np.ndarray, precision: np.ndarray) -> float:
        first = self.first[1] @ (state[0] - self.first[0]) ** 2
        return float(first + np.sum(precision * (self._kicks(state) / self.gain) ** 2)) / 2

    def _system(self, track: RoughTrack, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The banded Cholesky factor of the Gauss-Newton matrix, and the gradient of the log density."""
        (pulses, size), weight = track.state.shape, track.precision / self.gain**2
        onward, pull = weight[..., None] * self.forward, weight * self._kicks(track.state)
        slope, blocks = track.slope.copy(), np.zeros((pulses, 3 * size, size))
        slope[1:] -= pull
        slope[:-1] += np.einsum("nij,ni->nj", self.forward, pull)
        slope[0] -= self.first[1] * (track.state[0] - self.first[0])
        blocks[:, :size] = track.information
        blocks[:-1, :size] += self.forward.swapaxes(1, 2) @ onward
        blocks[:-1, size : 2 * size] = -onward
        column = np.arange(size)
        blocks[:, column, column] += np.r_[self.first[1:], weight] + damping + _SLOWEST / pulses
        blocks[:, column, column] *= 1 + 1e-14
        bands = blocks[:, column + np.arange(2 * size)[:, None], column].swapaxes(0, 1).reshape(2 * size, -1)
        return cholesky_banded(bands, lower=True, check_finite=False), slope.ravel()
