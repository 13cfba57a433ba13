"""Slow, plain versions of the maths, written from the paper without the package's own code."""

import numpy as np
from scipy.constants import speed_of_light
from scipy.optimize import minimize


def kinematic_matrices(dt):
    return np.eye(4) + dt * np.eye(4, k=2), np.diag([dt**2 / 2, dt**2 / 2, dt, dt])


def dense_prior_precision(time, precision):
    """Of the stacked states, with a flat prior on the first."""
    joint = np.zeros((4 * len(time), 4 * len(time)))
    for n in range(1, len(time)):
        T, G = kinematic_matrices(time[n] - time[n - 1])
        rows = np.linalg.solve(G, np.hstack([-T, np.eye(4)]))
        joint[4 * n - 4 : 4 * n + 4, 4 * n - 4 : 4 * n + 4] += rows.T @ np.diag(precision) @ rows
    return joint


def dense_posterior(time, precision, site_precision, site_shift, initial_mean=None, initial_sd=None):
    """The joint precision and shift of all states."""
    joint, shift = dense_prior_precision(time, precision), np.zeros(4 * len(time))
    for n in range(len(time)):
        joint[4 * n : 4 * n + 2, 4 * n : 4 * n + 2] += site_precision[n]
        shift[4 * n : 4 * n + 2] += site_shift[n]
    if initial_mean is not None:
        joint[:4, :4] += np.diag(initial_sd**-2.0)
        shift[:4] += initial_mean / initial_sd**2
    return joint, shift


def diagonal_blocks(matrix):
    return np.array([matrix[n : n + 4, n : n + 4] for n in range(0, len(matrix), 4)])


def unit_signal(recording, radar, distance, sine):
    """The whitened echo (channel, sample) with unit norm, carrier included."""
    frequency, wavelength = recording.frequency[radar], speed_of_light / recording.carrier_frequency[radar]
    spectrum = recording.template[radar] / np.sqrt(recording.noise_variance[radar])
    steering = np.exp(2j * np.pi * recording.element_position[radar] * sine / wavelength)
    signal = np.outer(steering, spectrum * np.exp(-4j * np.pi * frequency * distance / speed_of_light))
    return signal / np.linalg.norm(signal)


def _polar(local):
    return np.array([np.hypot(*local), local[0] / np.hypot(*local)])


def _local(polar):
    return polar[0] * np.array([polar[1], np.sqrt(1 - polar[1] ** 2)])


def plain_message(recording, pulse, radar, guess, amplitude_position, literal):
    """Minimise (18) over the mean and the log variances, on the full Z. Returns a mean and a precision."""
    angle, place = np.deg2rad(recording.boresight[radar]), recording.radar_position[radar]
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    data = (recording.iq[pulse, radar] / np.sqrt(recording.noise_variance[radar])).ravel()
    # The message is diagonal in (u, v) if literal, and in (r, sin θ) if not.
    to_polar, from_local = (_polar, lambda local: local) if literal else (lambda polar: polar, _polar)
    unit = np.array([1, 1 if literal else 0.01])

    def signal(point):
        return unit_signal(recording, radar, *to_polar(point)).ravel()

    def gram_diagonal(point, here):
        # Turning each neighbour to the phase of `here` takes out the carrier and the amplitude.
        overlaps = [[abs(np.vdot(here, signal(point + s))) for s in (step, -step)] for step in np.diag(1e-2 * unit)]
        return (2 - np.sum(overlaps, axis=1)) / (1e-2 * unit) ** 2

    amplitude = abs(np.vdot(signal(from_local(rotation.T @ (amplitude_position - place))), data))
    first = from_local(rotation.T @ (guess - place))

    def objective(parameters):
        point, variances = first + unit * parameters[:2], unit**2 * np.exp(parameters[2:])
        here = signal(point)
        fit = (1 if literal else 2) * amplitude * abs(np.vdot(here, data))
        return -fit + amplitude**2 * variances @ gram_diagonal(point, here) - np.log(variances).sum() / 2

    best = minimize(objective, np.zeros(4), method="BFGS", options={"gtol": 1e-4, "eps": 1e-4}, jac="3-point").x
    point, variances = first + unit * best[:2], unit**2 * np.exp(best[2:])
    local, jacobian = point, np.eye(2)
    if not literal:
        local = _local(point)
        jacobian = np.array([(_polar(local + step) - _polar(local - step)) / 2e-4 for step in 1e-4 * np.eye(2)]).T
    return rotation @ local + place, rotation @ jacobian.T @ np.diag(1 / variances) @ jacobian @ rotation.T


def plain_sweeps(time, data, mean, precision, sweeps, literal=False, alternate=False):
    """Lines 4-13 of Algorithm 1. `data[n]` lists (mean, precision) messages; `mean` is updated in place."""
    N, covariance = len(mean) - 1, [None] * len(mean)
    for iteration in range(sweeps):
        for n in range(N, -1, -1) if alternate and iteration % 2 else range(N + 1):
            messages = [(np.r_[m, 0, 0], np.pad(P, (0, 2))) for m, P in data[n]]
            if n > 0:
                T, G = kinematic_matrices(time[n] - time[n - 1])
                messages.append((T @ mean[n - 1], np.linalg.inv(G).T @ np.diag(precision) @ np.linalg.inv(G)))
            if n < N:
                T, G = kinematic_matrices(time[n + 1] - time[n])
                noise = np.linalg.inv(G).T @ np.diag(precision) @ np.linalg.inv(G)
                messages.append((np.linalg.solve(T, mean[n + 1]), T.T @ noise @ T))
            covariance[n] = np.linalg.pinv(sum(P for _, P in messages))
            mean[n] = covariance[n] @ sum(P @ m for m, P in messages)
        if N > 1:
            V = 0
            for n in range(1, N + 1):
                T, G = kinematic_matrices(time[n] - time[n - 1])
                V += np.linalg.solve(G, mean[n] - T @ mean[n - 1]) ** 2
                V += np.diag(covariance[n] + T @ covariance[n - 1] @ T.T) / np.diag(G) ** 2
            precision = (N + 1) / V if literal else (N + 1) / (1 + V)
    return covariance, precision


def plain_mrblat(recording, start, sweeps, literal=False, alternate=False):
    """Algorithm 1, called once for each pulse."""
    time, mean, data, precision = recording.time, [], [], np.ones(4)
    for n in range(len(time)):
        previous = mean[-1] if n else np.r_[start, 0, 0]
        predicted = kinematic_matrices(time[n] - time[max(n - 1, 0)])[0] @ previous
        amplitude_at = (previous if literal else predicted)[:2]
        radars = range(len(recording.radar_position))
        data.append([plain_message(recording, n, k, predicted[:2], amplitude_at, literal) for k in radars])
        mean.append(predicted)
        covariance, precision = plain_sweeps(time, data, mean, precision, sweeps, literal, alternate)
    return np.array(mean), np.array(covariance), precision
