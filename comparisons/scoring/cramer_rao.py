"""The posterior Cramér-Rao bound along a true track."""

import jax
import numpy as np

from mrblat.inference.checks.linearised import Geometry
from mrblat.inference.conditionals.fisher import fisher_information
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.programs.program import program
from mrblat.models.terms.kinematics import accelerations
from mrblat.models.terms.likelihood import echo_snr
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import ModelKeys


@in_float64
def cramer_rao_rmse(simulator: EchoSimulator, unknown: ModelKeys | None = None) -> np.ndarray:
    """(pulse) in m, for a smoother that knows Λ_a, set to the track's own mean squared accelerations.

    It bounds the mean over tracks with those statistics. On one track, a method can beat it between manoeuvres.
    The errors that are `unknown` have the priors of those keys, and are linearised about none.
    """
    echoes, states = jax.device_put((simulator.blank, simulator.states))
    precision = 1 / np.maximum(np.mean(accelerations(states, np.diff(echoes.time)) ** 2, axis=0), 1e-12)
    snr = echo_snr(states[:, :2], simulator.strength, echoes.sensors, echoes.channel_share)  # type: ignore[arg-type]
    sites = Sites.centred_on(states[:, :2], fisher_information(states[:, :2], snr, echoes))
    smooth = jax.jit(lambda shift: condition(sites._replace(shift=shift), echoes.time, precision, Prior()))
    covariance = np.asarray(program(GaussMarkov.covariance)(smooth(sites.shift)))
    variance = covariance[:, 0, 0] + covariance[:, 1, 1]
    if unknown is None:
        return np.sqrt(variance)

    geometry = Geometry.along(simulator.states, simulator.blank.sensors)
    effects = _effects(unknown, geometry, np.asarray(simulator.blank.sensors.elements))
    weighted = np.einsum("nk,nkab,enkb->enka", 2 * np.asarray(snr), simulator.blank.slope_covariance, effects)
    shifts = np.einsum("nkai,enka->eni", geometry.by_position, weighted)
    moves = np.array([program(GaussMarkov.mean)(smooth(shift))[:, :2] for shift in shifts])
    # The errors' precision, with the track integrated out.
    schur = (
        np.eye(len(effects)) + np.einsum("enka,fnka->ef", weighted, effects) - np.einsum("eni,fni->ef", shifts, moves)
    )
    return np.sqrt(variance + np.einsum("eni,ef,fni->n", moves, np.linalg.inv(schur), moves))


def _effects(keys: ModelKeys, geometry: Geometry, elements: np.ndarray) -> np.ndarray:
    """(error, pulse, radar, 2): what one prior sd of each does to the radars' ranges and sines."""
    # Of the channels' phases, only the slope across the array moves a bearing.
    turn = keys.channel_phase_sd_deg / 360 / np.maximum(np.linalg.norm(elements, axis=1), 1e-12)
    by_radar = (
        keys.boresight_sd_deg * geometry.boresight,
        keys.range_bias_sd_m * geometry.range_bias,
        keys.clock_sd_s * geometry.clock,
        turn[:, None] * geometry.range_bias[..., ::-1],
    )
    sd_of_square = keys.height_sd_m * np.sqrt(4 * keys.height_m**2 + 2 * keys.height_sd_m**2)
    alone = [effect * chosen[:, None] for effect in by_radar for chosen in np.eye(len(elements))]
    return np.array([*alone, sd_of_square * geometry.height_squared])
