"""Algorithm 1 in plain NumPy and SciPy loops, on the full Z. It shares no code with the compiled MRBLaT.

It is the benchmark's baseline and the tests' oracle.
"""

from collections.abc import Callable

import numpy as np
from scipy.constants import speed_of_light
from scipy.optimize import minimize

from mrblat.models.signals.recording import Recording

_Gaussian = tuple[np.ndarray, np.ndarray]


def kinematic_matrices(interval: float) -> tuple[np.ndarray, np.ndarray]:
    """T and G."""
    return np.eye(4) + interval * np.eye(4, k=2), np.diag([interval**2 / 2, interval**2 / 2, interval, interval])


def unit_signal(recording: Recording, radar: int, distance: float, sine: float) -> np.ndarray:
    """The whitened echo (channel, sample) with unit norm, carrier included."""
    assert recording.template is not None and recording.noise_variance is not None
    assert recording.carrier_frequency is not None
    frequency, wavelength = recording.frequency[radar], speed_of_light / recording.carrier_frequency[radar]
    spectrum = recording.template[radar] / np.sqrt(recording.noise_variance[radar])
    steering = np.exp(2j * np.pi * recording.element_position[radar] * sine / wavelength)
    signal = np.outer(steering, spectrum * np.exp(-4j * np.pi * frequency * distance / speed_of_light))
    return signal / np.linalg.norm(signal)


def _polar(local: np.ndarray) -> np.ndarray:
    return np.array([np.hypot(*local), local[0] / np.hypot(*local)])


def _message(
    recording: Recording, pulse: int, radar: int, guess: np.ndarray, amplitude_position: np.ndarray, literal: bool
) -> _Gaussian:
    """Minimise (18) over the mean and the log variances. Returns a mean and a precision."""
    assert recording.noise_variance is not None
    angle, place = np.deg2rad(recording.boresight[radar]), recording.radar_position[radar]
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    data = (recording.iq[pulse, radar] / np.sqrt(recording.noise_variance[radar])).ravel()
    # The message is diagonal in (u, v) if literal, and in (r, sin θ) if not.
    to_polar, from_local = (_polar, np.asarray) if literal else (np.asarray, _polar)
    unit = np.array([1, 1 if literal else 0.01])

    def signal(point: np.ndarray) -> np.ndarray:
        return unit_signal(recording, radar, *to_polar(point)).ravel()

    def gram_diagonal(point: np.ndarray, here: np.ndarray) -> np.ndarray:
        # Turning each neighbour to the phase of `here` takes out the carrier and the amplitude.
        overlaps = [[abs(np.vdot(here, signal(point + s))) for s in (step, -step)] for step in np.diag(1e-2 * unit)]
        return (2 - np.sum(overlaps, axis=1)) / (1e-2 * unit) ** 2

    amplitude = abs(np.vdot(signal(from_local(rotation.T @ (amplitude_position - place))), data))
    first = from_local(rotation.T @ (guess - place))
    first_gram = gram_diagonal(first, signal(first))
    first_variances = 1 / (2 * amplitude**2 * first_gram)

    def objective(parameters: np.ndarray) -> float:
        point, variances = first + unit * parameters[:2], first_variances * np.exp(parameters[2:])
        here = signal(point)
        fit = (1 if literal else 2) * amplitude * abs(np.vdot(here, data))
        gram = gram_diagonal(point, here) if literal else first_gram  # it is constant in (r, sin θ)
        return -fit + amplitude**2 * variances @ gram - np.log(variances).sum() / 2

    best = minimize(objective, np.zeros(4), method="BFGS", options={"gtol": 1e-4, "eps": 1e-4}, jac="3-point").x
    point, variances = first + unit * best[:2], first_variances * np.exp(best[2:])
    local, jacobian = point, np.eye(2)
    if not literal:
        local = point[0] * np.array([point[1], np.sqrt(1 - point[1] ** 2)])
        jacobian = np.array([(_polar(local + step) - _polar(local - step)) / 2e-4 for step in 1e-4 * np.eye(2)]).T
    return rotation @ local + place, rotation @ jacobian.T @ np.diag(1 / variances) @ jacobian @ rotation.T


def _sweep(
    order: range, steps: list[_Gaussian], data: list[_Gaussian], mean: list, covariance: list, precision: np.ndarray
) -> None:
    """(22) and (23) for each pulse in turn. `steps[n]` is T and diag G into pulse n."""
    for n in order:
        information, shift = data[n]
        if n > 0:
            forward, gain = steps[n]
            weight = precision / gain**2
            information, shift = information + np.diag(weight), shift + weight * (forward @ mean[n - 1])
        if n < len(mean) - 1:
            forward, gain = steps[n + 1]
            weighted = forward.T * (precision / gain**2)
            information, shift = information + weighted @ forward, shift + weighted @ mean[n + 1]
        covariance[n] = np.linalg.inv(information) if len(mean) > 1 else np.linalg.pinv(information)
        mean[n] = covariance[n] @ shift


def plain_mrblat(
    recording: Recording,
    start: np.ndarray,
    sweeps: int,
    literal: bool = False,
    alternate: bool = False,
    after_pulse: Callable[[], object] = lambda: None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, covariances and E[Λ_a], with ζ = χ = 1."""
    mean, covariance, data, steps, precision = [np.r_[start, 0, 0]], [], [], [], np.ones(4)
    for newest, interval in enumerate(np.diff(recording.time, prepend=recording.time[0])):
        forward, gain = kinematic_matrices(interval)
        previous = mean[-1] if newest else mean.pop()
        predicted, radars = forward @ previous, range(len(recording.boresight))
        sent = [
            _message(recording, newest, k, predicted[:2], (previous if literal else predicted)[:2], literal)
            for k in radars
        ]
        data.append((np.pad(sum(p for _, p in sent), (0, 2)), np.pad(sum(p @ m for m, p in sent), (0, 2))))
        steps.append((forward, np.diag(gain)))
        mean.append(predicted)
        covariance.append(np.eye(4))
        for sweep in range(sweeps):
            order = range(newest, -1, -1) if alternate and sweep % 2 else range(newest + 1)
            _sweep(order, steps, data, mean, covariance, precision)
            if newest > 1:
                squares = np.zeros(4)
                for n, (matrix, scale) in enumerate(steps[1:], 1):
                    spread = (covariance[n] + matrix @ covariance[n - 1] @ matrix.T).diagonal()
                    squares += ((mean[n] - matrix @ mean[n - 1]) ** 2 + spread) / scale**2
                precision = (newest + 1) / (squares if literal else 1 + squares)
        after_pulse()
    return np.array(mean), np.array(covariance), precision
