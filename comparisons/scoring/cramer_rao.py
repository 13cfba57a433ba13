"""The posterior Cramér-Rao bound along a true track."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mrblat.comparisons.scoring.truth import true_states
from mrblat.inference.checks.linearised import Geometry
from mrblat.inference.conditionals.fisher import fisher_information
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.recording import Recording
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.programs.program import program
from mrblat.models.terms.kinematics import accelerations
from mrblat.models.terms.likelihood import echo_snr
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import ModelKeys, dimensions_of, frame_model, keys_of

_LEAST_ENERGY = 1e-12  # of an echo, once the static clutter is taken out


@in_float64
def cramer_rao_rmse(simulator: EchoSimulator, unknown: ModelKeys | None = None) -> np.ndarray:
    """(pulse) in m, for a smoother that knows Λ_a, set to the track's own mean squared accelerations.

    It bounds the mean over tracks with those statistics. On one track, a method can beat it between manoeuvres.
    The errors that are `unknown` have the priors of those keys, and are linearised about none.
    """
    echoes, states = jax.device_put((simulator.blank, simulator.states))
    precision = _own_precision(states, echoes.time)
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


def _own_precision(states: Any, time: Any) -> Any:
    return 1 / np.maximum(np.mean(accelerations(states, np.diff(time)) ** 2, axis=0), 1e-12)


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


@in_float64
def frame_cramer_rao_rmse(recording: Recording, strength: ArrayLike, model: Model | None = None) -> np.ndarray:
    """The same along the `truth` of any recording, in the `dimensions` and with the `clutter` of `model`.

    `strength` is the true κ (radar). A channel that has no samples in the first pulse counts as absent, and every
    other sample as recorded. The steps are the paper's, and the echo's size tells nothing.
    """
    if recording.truth is None or not np.isfinite(recording.truth).all():
        raise InputError(
            "The Cramér–Rao bound needs the true position and velocity at every pulse. Give a recording whose `truth` "
            "has no gaps, such as a simulated one."
        )
    states = true_states(recording.truth, recording.radar_position, dimensions := dimensions_of(recording, model))
    sites = Sites.centred_on(0 * states, frame_information(recording, states, strength, model))  # type: ignore[arg-type]
    track = program(condition)(sites, recording.time, _own_precision(states, recording.time), Prior())
    covariance = np.asarray(program(GaussMarkov.covariance)(track))
    return np.sqrt(np.einsum("nii->n", covariance[:, :dimensions, :dimensions]))


def frame_information(
    recording: Recording, states: np.ndarray, strength: ArrayLike, model: Model | None
) -> Float[np.ndarray, "pulse row column"]:
    """The Fisher information on each state. With s a radar's echo and α its unknown amplitude, each radar adds

    2|α|² Re(∂sᴴ∂s − ∂sᴴs sᴴ∂s / sᴴs).

    Range alone has no bearing to tie the channels together, so there each has its own α.
    """
    rig, sensor = Rig.of(recording), frame_model(model, states.shape[1] // 2).sensor
    view, slopes = sensor.view(rig, states), sensor.view_slopes(rig, states)
    snr, in_view = np.asarray(strength) ** 2 / view.distance**4, np.zeros((*view.rate.shape, 4, 4))
    for radar, rates in enumerate(view.rate.T):
        gram = _gram_matrices(recording, rig, radar, rates, keys_of(model).clutter == "static")
        gram = gram if sensor.dimensions == 1 else gram.sum(1, keepdims=True)
        energy = gram[..., :1, :1].real
        left = gram[..., 1:, 1:] - gram[..., 1:, :1] * gram[..., :1, 1:] / np.maximum(energy, _LEAST_ENERGY)
        in_view[:, radar] = np.sum(left.real * (energy > _LEAST_ENERGY), axis=1)
    return np.einsum("nk,nkai,nkab,nkbj->nij", 2 * snr, slopes, in_view, slopes)


def _gram_matrices(recording: Recording, rig: Rig, radar: int, rates: np.ndarray, removes_static: bool) -> np.ndarray:
    """(pulse, channel, 5, 5): of a whitened unit echo, and its derivatives in the range, rate, right and up, over j.

    Along the chirps, each of the five is a sum of exp(−jkṙt) and t exp(−jkṙt). Static clutter takes their means.
    """
    wavenumber, chirp_time = 4 * np.pi * recording.frequency[radar] / SPEED_OF_LIGHT, rig.chirp_time[radar]
    template, noise = (1 if part is None else part[radar] for part in (recording.template, recording.noise_variance))
    energy = np.abs(template * np.ones_like(wavenumber)) ** 2 / np.where(template != 0, noise, 1)
    channels = rig.elements.shape[1]
    is_live = np.isfinite(recording.iq[0, radar]).any(-1).reshape(-1, channels).any(0)
    energy /= energy.sum() * len(chirp_time) * max(is_live.sum(), 1)
    terms = np.zeros((channels, len(wavenumber), 5, 2))
    terms[..., 0, 0], terms[..., 1, 0], terms[..., 2, 1] = 1, -wavenumber, -wavenumber
    terms[..., 2, 0] = -wavenumber * (rig.channel_time[radar, :, None] + rig.sample_time[radar])
    terms[..., 3:, 0] = 2 * np.pi * rig.elements[radar, :, None]
    terms[~is_live] = 0

    def at(rate: float) -> np.ndarray:
        shapes = np.exp(-1j * rate * np.outer(wavenumber, chirp_time))[:, None] * np.stack([chirp_time**0, chirp_time])
        shapes = shapes - removes_static * shapes.mean(-1, keepdims=True)
        return np.sum(terms @ (energy[:, None, None] * shapes.conj() @ shapes.mT) @ terms.mT, axis=1)

    return np.array([at(rate) for rate in rates])
