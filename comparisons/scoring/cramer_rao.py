"""The posterior Cramér-Rao bound along a true track."""

import jax
import numpy as np

from mrblat.inference.conditionals.fisher import fisher_information
from mrblat.inference.gaussian.gauss_markov import Sites, condition
from mrblat.models.kinematics import accelerations
from mrblat.models.likelihood import echo_snr
from mrblat.models.prior import Prior
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.support.float64 import in_float64


@in_float64
def cramer_rao_rmse(simulator: EchoSimulator) -> np.ndarray:
    """(pulse) in m, for a smoother that knows Λ_a, set to the track's own mean squared accelerations.

    It bounds the mean over tracks with those statistics. On one track, a method can beat it between manoeuvres.
    """
    echoes, states = jax.device_put((simulator.blank, simulator.states))
    precision = 1 / np.maximum(np.mean(accelerations(states, np.diff(echoes.time)) ** 2, axis=0), 1e-12)
    snr = echo_snr(states[:, :2], simulator.strength, echoes.sensors, echoes.channel_share)  # type: ignore[arg-type]
    sites = Sites.centred_on(states[:, :2], fisher_information(states[:, :2], snr, echoes))
    covariance = jax.jit(lambda: condition(sites, echoes.time, precision, Prior()).covariance())()
    return np.sqrt(np.asarray(covariance[:, 0, 0] + covariance[:, 1, 1]))
