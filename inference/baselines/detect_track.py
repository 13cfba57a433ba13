"""`detect-track`: the conventional chain done well. Beamform, detect, gate, filter, and smooth the detections.

Each radar sums its channels coherently and takes the best peak in the Kalman filter's gate. A peak above the
threshold becomes a position, with the Cramér-Rao covariance of its own SNR.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jaxtyping import Array, Float

from mrblat.inference.conditionals.process_precision import first_log_precision, precision_mode
from mrblat.inference.conditionals.track import Sites, smooth_and_draw
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.message_passing.data_message import Pulse, minimise_kl
from mrblat.inference.message_passing.settings import TrackerSettings
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.signals.echoes import Echoes, Sensors, beam_power
from mrblat.models.signals.geometry import range_and_sine, to_global, to_local
from mrblat.models.support.programs.program import program
from mrblat.models.terms.kinematics import noise_gain, transition

_GATE_GRID = np.stack(np.meshgrid(np.linspace(-1, 1, 7), np.linspace(-1, 1, 5)), -1).reshape(-1, 2)
_FIRST_SDS = np.array([1.0, 1.0, 0.3, 0.3])  # in range cells, and range cells a pulse


class DetectSettings(DrawSettings):
    false_alarm_rate: float = pydantic.Field(default=0.01, gt=0, lt=1)
    """Of one resolution cell. The gate holds only a few, so it can be high."""
    gate_probability: float = pydantic.Field(default=0.999, gt=0, lt=1)
    agility: float = pydantic.Field(default=0.01, gt=0)
    """The gating filter's acceleration sd, in range cells per pulse². The smoother fits its own."""


def fit_detect_track(problem: Problem, settings: DetectSettings) -> Result:
    echoes, time, prior = problem.device_echoes, problem.echoes.time, problem.prior
    limits = (-np.log(settings.false_alarm_rate), -2 * np.log1p(-settings.gate_probability), settings.agility)
    pulses = Pulse.sequence(echoes, problem.peaks)
    sites, detected = _follow(pulses, echoes, problem.start, problem.first_recorded, np.median(np.diff(time)), *limits)
    precision = np.exp(precision_mode(sites, time, prior, first_log_precision(problem.echoes, prior)))
    white = problem.random.standard_normal((settings.draws, len(time), 4))
    mean, covariance, state = jax.device_get(smooth_and_draw(sites, time, precision, prior, white))
    return Result(
        mean=mean,
        covariance=covariance,
        draws={"state": state[None], "precision": np.tile(precision, (1, settings.draws, 1))},
        diagnostics={"detected_share": float(np.asarray(detected)[problem.echoes.present].mean())},
    )


def _detect(
    pulse: Pulse, sensor: Sensors, predicted: Float[Array, " 2"], spread: Array, threshold: Array, gate: Array
) -> tuple[Sites, Array, Array]:
    """One radar's detection or nothing, whether it is one, and whether it is a clear echo outside the gate."""

    def polar(position: Array) -> Array:
        return jnp.stack(range_and_sine(position, sensor.position, sensor.facing))

    def cartesian(point: Array) -> Array:
        side = jnp.where(to_local(predicted, sensor.position, sensor.facing)[1] < 0, -1.0, 1.0)
        sine = jnp.clip(point[1], -0.999, 0.999)
        return to_global(point[0] * sine, side * point[0] * jnp.sqrt(1 - sine**2), sensor.position, sensor.facing)

    centre, jacobian = polar(predicted), jax.jacfwd(polar)(predicted)
    weakest = 2 * threshold * pulse.slope_covariance + jnp.diag(jnp.array([1e-3 / sensor.resolution**2, 1.0]))
    innovation = sm.multiply(jacobian, spread, jacobian.T) + sm.invert(weakest)

    def squared_distance(point: Array) -> Array:
        return (point - centre) @ sm.apply(sm.invert(innovation), point - centre)

    strongest = jnp.stack([pulse.peak.distance, pulse.peak.sine])
    points = jnp.vstack([centre + jnp.sqrt(gate) * _GATE_GRID @ sm.cholesky(innovation).T, strongest])
    powers, distances = jax.vmap(lambda point: (beam_power(pulse.profile, sensor, *point), squared_distance(point)))(
        points
    )
    best = jnp.argmax(jnp.where(distances <= gate, powers - distances / 2, -jnp.inf))
    is_clear = pulse.peak.is_far_above(powers[best])
    guess = cartesian(jnp.where(is_clear, strongest, points[best]))

    sites, power = minimise_kl(pulse, sensor, guess, jnp.full(2, jnp.nan), TrackerSettings(reacquire=False))
    tie = 1e-9 * jnp.trace(sites.precision) + 1e-30  # an array of one element gives a range alone
    position = sm.apply(sm.invert(sites.precision + tie * jnp.eye(2)), sites.shift + tie * guess)
    is_detection = is_clear | ((power > threshold) & (squared_distance(polar(position)) < gate))
    # The peak's power includes the noise's own 1.
    return jax.tree.map(lambda part: jnp.where(is_detection, part * (1 - 1 / power), 0), sites), is_detection, is_clear


@program
def _follow(
    pulses: Pulse,
    echoes: Echoes,
    start: Array,
    first: int,
    typical: Array,
    threshold: Array,
    gate: Array,
    agility: Array,
) -> tuple[Sites, Array]:
    cell = echoes.sensors.resolution.min()
    vague = jnp.diag((_FIRST_SDS * cell / jnp.array([1, 1, typical, typical])) ** 2)
    detect = functools.partial(_detect, threshold=threshold, gate=gate)

    def step(
        belief: tuple[Array, Array], terms: tuple[Pulse, Array]
    ) -> tuple[tuple[Array, Array], tuple[Sites, Array]]:
        (mean, covariance), (pulse, interval) = belief, terms
        forward, kick = transition(interval), noise_gain(interval) * agility * cell / typical**2
        mean, covariance = sm.apply(forward, mean), sm.multiply(forward, covariance, forward.T) + jnp.diag(kick**2)
        found, detected, is_clear = jax.vmap(detect, (0, 0, None, None))(
            pulse, echoes.sensors, mean[:2], covariance[:2, :2]
        )
        sites = found.combined(0)
        covariance += is_clear.any() * 100 * vague.at[2:].multiply(0.01)  # the track is elsewhere, so start again
        covariance = sm.invert(sm.invert(covariance) + jnp.pad(sites.precision, (0, 2)))
        mean += sm.apply(covariance[:, :2], sites.shift - sm.apply(sites.precision, mean[:2]))
        return (mean, covariance), (sites, detected)

    interval = jnp.diff(echoes.time, prepend=echoes.time[0]) * (jnp.arange(len(echoes.time)) > first)
    return jax.lax.scan(step, (jnp.pad(start, (0, 2)), vague), (pulses, interval))[1]
