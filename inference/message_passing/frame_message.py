"""Line 2 of Algorithm 1 for a frame of chirps: one radar's Gaussian message about the position and the velocity.

With the amplitude at its best, a frame's log-likelihood is |c|², a function of the radar's `View`. Around its peak that
is a Gaussian in the view. The view is not linear in the state, so the message is that Gaussian's linearisation.
"""

import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from mrblat.inference.conditionals.track import Sites
from mrblat.models.signals.frames.cutting import cut_windows
from mrblat.models.signals.frames.receiver import Receiver
from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.frames.windows import Windows
from mrblat.models.support.programs.program import program
from mrblat.models.terms.frame_sensors import FrameSensor

# Lengths are in units over which the echo's phase spreads by one radian.
_MOST_STEPS, _LONGEST_STEP, _FARTHEST = 20, 0.7, 2.5
_LEAST_CURVATURE = 0.02  # of a whole echo's
_LEAST_ENERGY = 1e-12
_SETTLED = 0.02  # sds
_ROUNDS, _USUAL_MISFIT = 5, 12.0


class Reading(NamedTuple):
    """A Gaussian over the entries of a `View`. It may say nothing of some."""

    view: Float[np.ndarray, " 4"]
    information: Float[np.ndarray, "4 4"]
    snr: float


class Belief(NamedTuple):
    """What a node expects of the state before it has seen the pulse."""

    mean: Float[np.ndarray, " row"]
    covariance: Float[np.ndarray, "row column"]

    def in_view(self, sensor: FrameSensor, rig: Rig) -> "Belief":
        view, slopes = _view_and_slopes(sensor, rig, self.mean)
        return Belief(view, slopes @ self.covariance @ slopes.T)


def blurred(information: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(information⁻¹ + covariance)⁻¹, where neither need have an inverse."""
    return np.linalg.solve(np.eye(4) + information @ covariance, information)


def read_peak(iq: np.ndarray, receiver: Receiver, sensor: FrameSensor, rig: Rig, near: np.ndarray) -> Reading | None:
    """The top of |c|² `near` a view, by Newton's method, and its curvature there. None if there is no such top."""
    recording: Any = SimpleNamespace(iq=iq[None, None], time=np.zeros(1))  # all that `cut_windows` reads of one
    windows = jax.device_put(cut_windows(recording, rig, [receiver], View(*near[:, None, None]), np.ones((1, 1))))
    axes, view = _measured_axes(receiver, sensor), near
    for _ in range(_MOST_STEPS):
        snr, slope, bend = jax.device_get(_power_and_derivatives(view, windows, sensor))
        if not (snr > 0 and np.isfinite(bend).all()):
            return None
        curvature, turn = np.linalg.eigh(-axes.T @ bend @ axes)
        step = turn @ (turn.T @ axes.T @ slope / np.maximum(curvature, 2 * snr * _LEAST_CURVATURE))
        length = float(np.linalg.norm(step))
        view = view + axes @ step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        if length * np.sqrt(2 * snr) < _SETTLED:
            is_near = (view - near) @ receiver.slope_covariance @ (view - near) < _FARTHEST**2
            # With one chirp the rate is not measured, but it still shifts the range.
            root = bend @ axes @ turn / np.sqrt(abs(curvature))
            is_top = is_near and curvature[0] > 2 * snr * _LEAST_CURVATURE
            return Reading(view, root @ root.T, float(snr)) if is_top else None
    return None


def state_message(reading: Reading, belief: Belief, sensor: FrameSensor, rig: Rig) -> Sites:
    """Linear about the state that `belief` and `reading` favour together. What the line leaves out counts as noise.

    About the reading's own noisy bearing, the sharp range and rate would seem to measure the motion across the beam.
    """
    expected = belief.in_view(sensor, rig)
    surprise = reading.view - expected.mean
    misfit = surprise @ blurred(reading.information, expected.covariance) @ surprise
    spread = belief.covariance * max(1, misfit / _USUAL_MISFIT)  # a manoeuvre shows that the belief was too firm
    state, information, bias = belief.mean, reading.information, np.zeros(4)
    for _ in range(_ROUNDS):
        view, slopes = _view_and_slopes(sensor, rig, state)
        gain = spread @ slopes.T @ blurred(information, slopes @ spread @ slopes.T)
        state = belief.mean + gain @ (reading.view - view - bias + slopes @ (state - belief.mean))
        bent = _second_derivatives(sensor, rig, state) @ (spread - gain @ slopes @ spread)
        bias = np.einsum("aii->a", bent) / 2
        information = blurred(reading.information, np.einsum("aij,bji->ab", bent, bent) / 2)
    view, slopes = _view_and_slopes(sensor, rig, state)
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    seen = root @ slopes
    return Sites(seen.T @ seen, seen.T @ (root @ (reading.view - view - bias) + seen @ state))


def _view_and_slopes(sensor: FrameSensor, rig: Rig, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.ravel(sensor.view(rig, state[None])), sensor.view_slopes(rig, state[None])[0, 0]


def _second_derivatives(sensor: FrameSensor, rig: Rig, state: np.ndarray) -> Float[np.ndarray, "4 row column"]:
    steps = 1e-4 * np.eye(len(state))
    ahead, behind = (sensor.view_slopes(rig, state + side * steps)[:, 0] for side in (1, -1))
    return (ahead - behind).transpose(1, 0, 2) / 2e-4


def _measured_axes(receiver: Receiver, sensor: FrameSensor) -> Float[np.ndarray, "4 axis"]:
    """The moves of a view that the radar can tell, each by one radian of phase."""
    spread = receiver.slope_covariance
    extent, directions = np.linalg.eigh(spread[2:, 2:] * sensor.has_bearing)
    axes = block_diag(np.eye(2, min(receiver.shape[0], 2)), directions[:, extent > 1e-9])
    return axes @ np.linalg.inv(np.linalg.cholesky(axes.T @ spread @ axes)).T


def _power(view: Float[Array, " 4"], windows: Windows, sensor: FrameSensor) -> Array:
    """|c|², with the noise of one beam however many there are."""
    seen = View(*view[:, None, None])
    outputs, energy, _ = windows.at(seen)
    beams, share = sensor.beams(windows, seen, outputs)
    energy = energy[..., None] * share
    return 1 + jnp.sum((beams.real**2 + beams.imag**2 - energy) / (energy + _LEAST_ENERGY))


@functools.partial(program, static_argnames="sensor")
def _power_and_derivatives(view: Array, windows: Windows, sensor: FrameSensor) -> tuple[Array, Array, Array]:
    slope = jax.jacfwd(_power)
    return _power(view, windows, sensor), slope(view, windows, sensor), jax.jacfwd(slope)(view, windows, sensor)
