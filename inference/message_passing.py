"""MRBLaT: the paper's Algorithm 1, run pulse by pulse over a recording."""

import functools
import operator
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference import small_matrices as sm
from mrblat.inference.gauss_markov import Sites
from mrblat.inference.kalman import KalmanSettings, measure_positions
from mrblat.inference.mean_field import MeanField, mean_field_result
from mrblat.inference.messages import MessageSettings, Pulse, radar_messages
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import DrawSettings
from mrblat.inference.sweeps import Belief, SweepSettings, Window, absorb, sweep
from mrblat.models.echoes import Echoes
from mrblat.models.kinematics import advance
from mrblat.models.prior import Prior
from mrblat.models.progress import progress_bar

_SLOT_BLOCK = 32
_UNEVEN_RATIO = 1.2  # longest over shortest step; clock jitter stays below it


class MrblatSettings(MessageSettings, SweepSettings, DrawSettings):
    amplitude_at: Literal["prediction", "previous"] = "prediction"
    """Where (17) estimates the amplitude: at Tφ̄, or at the previous mean as printed."""
    first_pulse: Literal["used", "ignored"] = "used"
    """Whether Z_0 counts. The product in (5) starts at n = 1."""
    initialisation: Literal["search", "kalman"] = "search"
    """Without a given start: a joint search over radars, or each radar's own input to the Kalman baseline."""
    solve_means: Literal["if-irregular", "always", "never"] = "if-irregular"
    """When to solve for the means directly before each pulse's sweeps.

    Irregular means uneven steps or missing pulses, where sweeps alone lag behind and lose the target.
    """


LITERAL = MrblatSettings(
    message_covariance="boresight",
    correlation_factor="one",
    amplitude_at="previous",
    gamma_update="algorithm",
    initialisation="kalman",
    reacquire=False,
)


class MessagePassing(NamedTuple):
    factors: MeanField
    messages: Sites
    """(pulse, radar): the data messages."""
    plug_in_snr: Float[Array, "pulse radar"]
    """|α̂|², to which each message's precision is proportional."""

    @property
    def sites(self) -> Sites:
        return self.messages.combined(1)


def fit_mrblat(problem: Problem, settings: MrblatSettings) -> Result:
    result = mean_field_result(problem, pass_messages(problem, settings).factors, settings.draws)
    result.diagnostics["solved_means"] = _solves_means(problem.echoes, settings)
    return result


def _solves_means(echoes: Echoes, settings: MrblatSettings) -> bool:
    steps = np.diff(echoes.time)
    is_irregular = bool(steps.max() > _UNEVEN_RATIO * steps.min() or not echoes.present.all())
    return settings.solve_means == "always" or (settings.solve_means == "if-irregular" and is_irregular)


def pass_messages(problem: Problem, settings: MrblatSettings) -> MessagePassing:
    echoes, prior = problem.echoes, problem.prior
    # Under a flat prior, the pulses before the first recorded one would only slow the sweeps down.
    skipped = problem.first_recorded if prior.initial_mean is None else 0
    count = len(echoes.time) - skipped
    pulses, sensors = Pulse.sequence(echoes, problem.peaks), problem.device_echoes.sensors
    starts = _starts(problem, settings)
    message_settings, sweep_settings = settings.part(MessageSettings), settings.part(SweepSettings)
    solve_means = _solves_means(echoes, settings)

    # Rounding up lets recordings of similar length share one compilation.
    belief = Belief.empty(-(-count // _SLOT_BLOCK) * _SLOT_BLOCK, sweep_settings)
    newest, messages = np.r_[starts.mean(0), 0, 0], []
    with progress_bar("mrblat", count, "pulse", problem.progress) as bar:
        for index in range(skipped, len(echoes.time)):
            interval = echoes.time[index] - echoes.time[index - 1] if index > skipped else np.float64(1)
            predicted = np.r_[newest[:2] + interval * newest[2:], newest[2:]]
            guesses = amplitude_at = starts
            if index != problem.first_recorded:
                guesses = amplitude_at = np.broadcast_to(predicted[:2], starts.shape)
                if settings.amplitude_at == "previous":
                    amplitude_at = np.broadcast_to(newest[:2], starts.shape)

            pulse = jax.tree.map(operator.itemgetter(index), pulses)
            message = radar_messages(pulse, sensors, guesses, amplitude_at, message_settings)
            if index == 0 and settings.first_pulse == "ignored":
                message = jax.tree.map(jnp.zeros_like, message)
            belief = absorb(belief, message[0], predicted, interval, prior, sweep_settings, solve_means)
            newest = np.asarray(belief.window.mean)[:, -1]
            messages.append(message)
            bar.update()

    mean, covariance = (np.moveaxis(np.asarray(part), -1, 0)[-count:] for part in belief.window[:2])
    nothing = jax.tree.map(np.zeros_like, messages[0])
    sent, snr = jax.tree.map(lambda *rows: np.stack(rows), *[nothing] * skipped, *messages)
    if skipped:
        precision = belief.shape / belief.rate
        mean, covariance = _extend_backwards(mean, sent.combined(1), echoes.time, precision, sweep_settings)
    return MessagePassing(MeanField.with_strength(problem, mean, covariance, belief.shape, belief.rate), sent, snr)


def _starts(problem: Problem, settings: MrblatSettings) -> np.ndarray:
    """(radar, 2): where each radar begins its first search."""
    echoes, first = problem.echoes, problem.first_recorded
    if settings.initialisation == "search" or problem.given_start is not None:
        return np.broadcast_to(problem.start, echoes.sensors.position.shape)
    measured = measure_positions(echoes.select([first]), KalmanSettings())[0]
    if np.isnan(measured).all():
        return np.broadcast_to(problem.start, measured.shape)
    return np.where(np.isnan(measured), np.nanmean(measured, axis=0), measured)


@functools.partial(jax.jit, static_argnames="settings")
def _extend_backwards(
    mean: Array, sites: Sites, time: Array, process_precision: Array, settings: SweepSettings
) -> tuple[Array, Array]:
    """Put the skipped pulses in front. With no data, their fixed point is the straight line backwards."""
    skipped = len(time) - len(mean)
    mean = jnp.concatenate([advance(mean[0], time[:skipped] - time[skipped]), mean])
    window = sweep(Window.over(time, mean, sites, Prior()), process_precision, settings)
    return mean, sm.batch_first(window.covariance)
