"""`mrblat` and `mrblat-literal`: Algorithm 1's `step`, run pulse by pulse over a whole recording."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mrblat.inference.checks.jitter import excursion_doubts
from mrblat.inference.conditionals.track import Sites
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.message_passing import algorithm
from mrblat.inference.message_passing.algorithm import MeanFieldState, PulseInputs, State, factor_covariances
from mrblat.inference.message_passing.data_message import Pulse
from mrblat.inference.message_passing.duration import announce_long_fit
from mrblat.inference.message_passing.lagged_smoother import LaggedSmoother
from mrblat.inference.message_passing.mean_field import MeanField, mean_field_result, pulse_draws
from mrblat.inference.message_passing.reacquisition import resumed_at, vetted
from mrblat.inference.message_passing.repair import Collapse, Outline, Track, exact_track
from mrblat.inference.message_passing.safeguards import UNEVEN_RATIO, solves_means
from mrblat.inference.message_passing.settings import MessageSettings, MrblatSettings, Readings, TrackerSettings
from mrblat.inference.message_passing.window import Window
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.inference.search.capon import measure_positions
from mrblat.inference.search.track_search import search_track
from mrblat.models.signals.echoes import Sensors
from mrblat.models.signals.geometry import to_global
from mrblat.models.support.programs.program import program
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import side_by_side
from mrblat.models.terms.kinematics import noise_gain, transition
from mrblat.models.terms.prior import Prior

_PROGRESS_STEPS = 20
_MOST_STATES_IN_A_CALL = 500_000


class Messages(NamedTuple):
    """The factors that Algorithm 1 ends with, and the data messages that led to them."""

    factors: MeanField
    messages: Sites
    """(pulse, radar): the data messages."""
    plug_in_snr: Float[Array, "pulse radar"]
    """|α̂|², to which each message's precision is proportional."""

    @property
    def sites(self) -> Sites:
        return self.messages.combined(1)


class Run(NamedTuple):
    """The state after the newest pulse, and what each pulse left behind."""

    state: State
    recent_power: Float[Array, " radar"]
    mean: Float[Array, "pulse 4"]
    """With `covariance`, the slot that the pulse pushed out of the window."""
    covariance: Float[Array, "pulse 4 4"]
    messages: Sites
    plug_in_snr: Float[Array, "pulse radar"]


class Schedule(NamedTuple):
    interval: Float[Array, " pulse"]
    is_used: Bool[Array, " pulse"]
    solve_means: Bool[Array, " pulse"] | None
    first_recorded: int
    starts: Float[Array, "radar 2"]
    amplitude_starts: Float[Array, "radar 2"]
    restarts: Float[Array, "pulse 2"]
    """Where a search finds the target, for a recording on which predictions fail. Otherwise NaN."""


def fit_mrblat(problem: Problem, settings: MrblatSettings) -> Result:
    run, schedule = _step_through(problem, settings)
    track, outline = Track(*_final_moments(problem, run, settings)), Outline.of(problem)
    exact = exact_track(outline, run.messages, run.plug_in_snr)
    result = finished_result(problem, outline, run.state, track, exact, settings)
    result.diagnostics["solved_means"] = schedule.solve_means is not None
    return result


def finished_result(
    problem: MarkovProblem,
    outline: Outline,
    state: State,
    own: Track,
    exact: Track | None,
    settings: Any,
    unsettled: Any = False,
) -> Result:
    """The `own` track, checked against the `exact` one. Where it collapses or is `unsettled`, that may replace it."""
    collapse = Collapse.of(outline, own, exact)
    repaired = (collapse.broken | unsettled) & (settings.repair and exact is not None)
    result = _state_result(problem, outline.prior, state, *own.replaced(repaired, exact or own), settings.draws)
    leap = excursion_doubts(result.mean[:, : state.window.dimensions], outline.time, outline.resolution)
    unreported = Collapse(*(pulses & np.logical_not(unsettled) for pulses in collapse))
    return dataclasses.replace(
        result,
        diagnostics=result.diagnostics | {"repaired_pulses": np.flatnonzero(repaired).tolist()},
        warnings=(*unreported.doubts(settings.repair), *leap),
    )


def _state_result(
    problem: MarkovProblem, prior: Prior, state: State, mean: np.ndarray, covariance: np.ndarray, count: int
) -> Result:
    """A track with the last `state`'s posterior of Λ_a. κ is fitted along it for range profiles alone."""
    if isinstance(state, MeanFieldState) and isinstance(problem, Problem):
        return mean_field_result(
            problem, MeanField.with_strength(problem, mean, covariance, state.shape, state.rate), count
        )
    random = problem.random
    if isinstance(state, MeanFieldState):
        precision = random.standard_gamma(state.shape, (count, len(state.shape))) / np.asarray(state.rate)
    else:
        log_grid, probability = jax.device_get(program(LaggedSmoother.grid_posterior)(state, prior))
        precision = np.exp(random.choice(log_grid.T, count, p=probability))
    draws = {"precision": precision, "state": pulse_draws(mean, covariance, count, random)}
    return Result(mean=mean, covariance=covariance, draws={name: values[None] for name, values in draws.items()})


def pass_messages(problem: Problem, settings: MessageSettings) -> Messages:
    run = _step_through(problem, settings.model_copy(update={"calibrated": False}))[0]
    return Messages(_factors(problem, run, settings), run.messages, run.plug_in_snr)


def _leading_gap(problem: Problem) -> int:
    """Under a flat prior, the pulses before the first recorded one would only slow the sweeps down."""
    return problem.first_recorded if problem.prior.initial_mean is None else 0


def _step_through(problem: Problem, settings: MessageSettings) -> tuple[Run, Schedule]:
    (pulses, radars), skipped = problem.echoes.present.shape, _leading_gap(problem)
    slots = pulses if settings.lag is None else min(settings.lag + 1, pulses)
    announce_long_fit(pulses, settings)
    starts, peaks = side_by_side(lambda: _starts(problem, settings), lambda: problem.peaks)
    schedule = _schedule(problem, settings, starts)
    peaks = peaks if problem.named_path is None else problem.named_path.peaks
    recent: Any = np.zeros(radars)
    shapes = ((4,), (4, 4), (radars, 2, 2), (radars, 2), (radars,))
    blanks: list[Any] = [np.zeros((pulses, *shape)) for shape in shapes]
    mean, covariance, precision, shift, snr = blanks
    run = jax.device_put(Run(algorithm.init(slots, settings), recent, mean, covariance, Sites(precision, shift), snr))
    echoes = problem.device_echoes
    data = jax.device_put((Pulse.sequence(echoes, peaks), echoes.sensors, schedule, problem.prior))
    # Python sees Ctrl-C only between two calls.
    calls = max(_PROGRESS_STEPS if problem.progress else 1, pulses * slots // _MOST_STATES_IN_A_CALL)
    edges = np.unique(np.linspace(skipped, pulses, 1 + min(calls, pulses)).astype(int))
    with progress_bar("mrblat", pulses - skipped, "pulse", problem.progress) as bar:
        for first, last in itertools.pairwise(edges):
            run = jax.block_until_ready(_step_range(run, first, last, *data, settings.part(TrackerSettings)))
            bar.update(int(last - first))
    return jax.device_get(run), schedule


def _schedule(problem: Problem, settings: MessageSettings, starts: np.ndarray) -> Schedule:
    time, skipped = problem.echoes.time, _leading_gap(problem)
    steps = np.r_[np.full(skipped + 1, np.nan), np.diff(time[skipped:])]
    complete = np.logical_and.accumulate(problem.echoes.present.all(1) | (np.arange(len(time)) < skipped))
    solves = solves_means(np.fmin.accumulate(steps), np.fmax.accumulate(steps), complete, settings)
    is_guessed = problem.given_start is None and settings.initialisation != "kalman"
    fields: tuple[Any, ...] = (
        np.nan_to_num(steps, nan=1.0),
        (np.arange(len(time)) > 0) | (settings.first_pulse == "used"),
        solves if solves.any() and not settings.calibrated else None,
        problem.first_recorded,
        starts,
        np.full_like(starts, np.nan) if is_guessed else starts,
        _restarts(problem, settings),
    )
    return Schedule(*fields)


@functools.partial(program, static_argnames="settings")
def _step_range(
    run: Run,
    first: int,
    last: int,
    pulses: Pulse,
    sensors: Sensors,
    plan: Schedule,
    prior: Prior,
    settings: TrackerSettings,
) -> Run:
    def step(index: Array, run: Run) -> Run:
        pulse, is_first = jax.tree.map(lambda field: field[index], pulses), index == plan.first_recorded
        restart = resumed_at(run.state, plan.interval[index], pulse, sensors, plan.restarts[index])
        inputs = PulseInputs(
            plan.interval[index],
            jnp.where(is_first, plan.starts, restart),
            jnp.where(is_first, plan.amplitude_starts, jnp.nan),
            plan.starts.mean(0),
            plan.is_used[index],
            None if plan.solve_means is None else plan.solve_means[index],
        )
        pulse, recent_power = jax.vmap(vetted, (None, None, 0, 0, 0, 0))(
            run.state, inputs.interval, pulse, sensors, inputs.start, run.recent_power
        )
        state, messages, snr = algorithm.step(run.state, pulse, sensors, inputs, prior, settings)
        left = (*run.state.window.slots(0)[:2], messages, snr)
        return Run(state, recent_power, *jax.tree.map(lambda rows, row: rows.at[index].set(row), run[2:], left))

    return jax.lax.fori_loop(first, last, step, run)


def _starts(problem: Problem, settings: MessageSettings) -> np.ndarray:
    """(radar, 2): where each radar begins its first search."""
    echoes, first = problem.echoes, problem.first_recorded
    if settings.initialisation == "search" or problem.hint is not None:
        return np.broadcast_to(problem.start, echoes.sensors.position.shape)
    if settings.initialisation == "peak":
        distance, sine = problem.peaks.distance[first], problem.peaks.sine[first]
        measured = to_global(distance * sine, distance * np.sqrt(1 - sine**2), *jax.device_get(echoes.sensors[:2]))
        measured = np.where(echoes.present[first, :, None], measured, np.nan)
    else:
        measured = measure_positions(echoes.select([first]))[0]
    if np.isnan(measured).all():
        return np.broadcast_to(problem.start, measured.shape)
    return np.where(np.isnan(measured), np.nanmean(measured, axis=0), measured)


def _restarts(problem: Problem, settings: MessageSettings) -> np.ndarray:
    """With its own seed, so that the track depends on the data alone."""
    echoes = problem.echoes
    steps = np.diff(echoes.time[echoes.present.any(1)])
    if settings.reacquire and problem.named_path is not None:
        return problem.named_path.positions
    if settings.reacquire and (steps.max() > UNEVEN_RATIO * steps.min() or len(steps) == 1):
        return search_track(echoes, problem.hint, 0, peaks=problem.peaks)
    return np.full((len(echoes.time), 2), np.nan)


def _factors(problem: Problem, run: Run, settings: MessageSettings) -> MeanField:
    assert isinstance(run.state, MeanFieldState)
    return MeanField.with_strength(problem, *_final_moments(problem, run, settings), run.state.shape, run.state.rate)


def _final_moments(problem: Problem, run: Run, settings: MessageSettings) -> tuple[np.ndarray, np.ndarray]:
    """Each pulse's last mean and covariance."""
    time, skipped, state = problem.echoes.time, _leading_gap(problem), run.state
    mean, covariance = (
        np.concatenate([retired, np.moveaxis(np.asarray(held), -1, 0)])[skipped - len(time) :]
        for retired, held in ((run.mean, state.window.mean), (run.covariance, state.window.covariance))
    )
    mean, covariance = predicted_backwards(mean, covariance, time, state.precision)
    if skipped and isinstance(state, MeanFieldState):
        sites, readings = run.messages.combined(1), settings.part(Readings)
        covariance[: skipped + 1] = _whole_track_factors(mean, sites, time, state.precision, readings)[: skipped + 1]
    return mean, covariance


def predicted_backwards(
    mean: np.ndarray, covariance: np.ndarray, time: Any, precision: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Extend a track of the last pulses of `time` to the first ones, which have no data."""
    means, covariances, axes = [mean[0]], [covariance[0]], mean.shape[1] // 2
    for interval in np.diff(time[: len(time) - len(mean) + 1])[::-1]:
        backward = np.asarray(transition(-interval, axes))
        kick = np.diag(noise_gain(interval, axes) ** 2 / precision)
        means.append(backward @ means[-1])
        covariances.append(backward @ (covariances[-1] + kick) @ backward.T)
    return np.concatenate([means[::-1], mean[1:]]), np.concatenate([covariances[::-1], covariance[1:]])


@functools.partial(program, static_argnames="settings")
def _whole_track_factors(mean: Array, sites: Sites, time: Array, precision: Array, settings: Readings) -> Array:
    return sm.batch_first(factor_covariances(Window.over(time, mean, sites, Prior()), precision, settings))
