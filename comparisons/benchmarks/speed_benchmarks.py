"""MRBLaT, NUTS and the smoother, each beside another implementation of the same thing."""

import datetime
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS, init_to_value

from mrblat.comparisons.benchmarks.timing import Finding, once, timed
from mrblat.comparisons.benchmarks.transcription import kinematic_matrices, plain_mrblat
from mrblat.inference.checks.diagnostics import ess
from mrblat.inference.gaussian.gauss_markov import Sites, condition
from mrblat.inference.methods import resolve_settings, run_method
from mrblat.inference.problem import Problem
from mrblat.inference.structured.whitening import first_guess
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import reduce_recording
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.support.progress import progress_bar

_STOCK_SECONDS, _QUICK_STOCK_SECONDS = 60.0, 5.0
_STOCK_WARMUP = 300
_QUICK_PULSES = 30


def _track_a(quick: bool) -> Recording:
    return simulate(load_scenario("track-a").select(slice(_QUICK_PULSES if quick else None)))


def mrblat_speed(quick: bool, progress: bool) -> Iterator[Finding]:
    recording, settings = _track_a(quick), resolve_settings("mrblat")
    start = Problem.from_recording(recording).start
    ours = timed(lambda: run_method(Problem.from_recording(recording, start=start), "mrblat", settings), 3)
    echoes = reduce_recording(recording)
    reduced = timed(lambda: run_method(Problem.from_echoes(echoes, start=start), "mrblat", settings), 3)
    with progress_bar("plain loops", len(recording.time), "pulse", progress) as bar:
        seconds, (mean, covariance, _) = once(lambda: plain_mrblat(recording, start, 30, after_pulse=bar.update))
    yield Finding(f"mrblat on {len(recording.time)} pulses of A, from raw samples to checked draws", ours.seconds, "s")
    yield Finding("the same from reduced data, as in a study", reduced.seconds, "s")
    yield Finding("its compilation", ours.compiling, "s")
    yield Finding("the plain NumPy and SciPy transcription", seconds, "s")
    yield Finding("speed-up", seconds / ours.seconds, "×")
    yield Finding("largest difference of the positions", abs(mean - ours.returned.mean)[:, :2].max(), "m")
    sd_ratio = np.sqrt(np.einsum("nii->ni", covariance)) / ours.returned.sd
    yield Finding("largest difference of the sds", 100 * abs(sd_ratio - 1).max(), "%")


def nuts_speed(quick: bool, progress: bool) -> Iterator[Finding]:
    """On all of A, stock NUTS is still warming up at its cap. On a short stretch it gets past that."""
    for is_short in (True,) if quick else (False, True):
        yield from _nuts_beside_stock(_track_a(is_short), _QUICK_STOCK_SECONDS if quick else _STOCK_SECONDS, progress)


def _nuts_beside_stock(recording: Recording, cap: float, progress: bool) -> Iterator[Finding]:
    def run(method: str, **changes: Any) -> Any:
        problem = Problem.from_recording(recording, progress=progress)
        return run_method(problem, method, resolve_settings(method, changes))

    first = run("nuts", draws=50, extensions=0).seconds
    ours, structured = run("nuts"), sorted(run("structured").seconds for _ in range(3))[1]
    rate, checks = ours.diagnostics["min_bulk_ess"] / ours.seconds, "passed" if ours.is_reference else "FAILED"
    yield Finding(f"nuts on {len(recording.time)} pulses of A, checks {checks}", ours.seconds, "s")
    yield Finding("its compilation, with a 200-step run", first, "s")
    yield Finding("its least bulk ESS per second", rate, "/s")
    yield Finding("its time over structured's", ours.seconds / structured, "×")

    draws, seconds = _stock_chain(Problem.from_recording(recording), cap)
    is_warm = len(draws) > _STOCK_WARMUP + 16
    kept = slice(_STOCK_WARMUP if is_warm else len(draws) // 2, None)
    least = float(np.nanmin(ess(draws[None, kept], "bulk")))
    stage = f"{_STOCK_WARMUP} of them warm-up" if is_warm else "all warm-up, so its ESS is the estimator's floor"
    yield Finding(f"stock NUTS, capped at {cap:g} s: iterations, {stage}", len(draws))
    yield Finding("its least bulk ESS", least)
    # To favour it, only the kept draws are timed, and it is credited with a second chain on the other core.
    yield Finding("our gain in ESS per second", rate / (2 * least / seconds[kept].sum()), "×")


def _stock_chain(problem: Problem, cap: float) -> tuple[np.ndarray, np.ndarray]:
    """NumPyro's defaults on the model, from a start at the posterior's centre. Returns draws and their times."""
    kernel = NUTS(radar_model, init_strategy=init_to_value(values=first_guess(problem)))
    state = kernel.init(problem.key, _STOCK_WARMUP, model_args=problem.model_args)
    step = jax.jit(lambda state: kernel.sample(state, problem.model_args, {})).lower(state).compile()
    draws: list[np.ndarray] = []
    seconds: list[float] = []
    while sum(seconds) < cap or len(draws) < 16:
        began, state = time.perf_counter(), step(state)
        draws.append(np.asarray(ravel_pytree(state.z)[0]))
        seconds.append(time.perf_counter() - began)
    return np.array(draws), np.array(seconds)


def smoother_speed(quick: bool, progress: bool) -> Iterator[Finding]:
    scenario = load_scenario("track-a").select(slice(_QUICK_PULSES if quick else None))
    measured = scenario.states[:, :2] + np.random.default_rng(0).standard_normal((len(scenario.time), 2))
    prior, (forward, gain) = Prior(initial_mean=scenario.states[0], initial_sd=10.0), kinematic_matrices(0.1)

    @jax.jit
    def smooth(measured: jax.Array, stamps: jax.Array) -> tuple[jax.Array, jax.Array]:
        sites = Sites(jax.numpy.tile(np.eye(2), (len(measured), 1, 1)), measured)
        track = condition(sites, stamps, jax.numpy.full(4, 0.1), prior)
        return track.mean(), track.covariance()

    arguments = jax.device_put((measured, scenario.time))
    ours = timed(lambda: smooth(*arguments), 200)
    yield Finding(f"our smoother, means and covariances of {len(measured)} steps", 1e3 * ours.seconds, "ms")
    yield Finding("its compilation", ours.compiling, "s")
    for name, build, repeats in (("dynamax", _dynamax, 200), ("stonesoup", _stone_soup, 3)):
        if importlib.util.find_spec(name) is None:
            yield Finding(f"{name} is not installed: add the `bench` extra", np.nan)
            continue
        peer = timed(build(measured, prior, forward, 10 * gain @ gain), repeats)
        yield Finding(name, 1e3 * peer.seconds, "ms")
        yield Finding(f"speed-up over {name}", peer.seconds / ours.seconds, "×")
        yield Finding(f"largest difference from {name}'s means", abs(peer.returned[0] - ours.returned[0]).max(), "m")


def _dynamax(measured: np.ndarray, prior: Prior, forward: np.ndarray, noise: np.ndarray) -> Callable[[], Any]:
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

    parts = (prior.initial_mean, np.diag(prior.initial_sd**2), forward, noise, np.eye(2, 4), np.eye(2))
    parameters, emissions = make_lgssm_params(*jax.device_put(parts)), jax.device_put(measured)

    @jax.jit
    def smooth(parameters: Any, emissions: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = lgssm_smoother(parameters, emissions)
        return found.smoothed_means, found.smoothed_covariances

    return lambda: smooth(parameters, emissions)


def _stone_soup(measured: np.ndarray, prior: Prior, forward: np.ndarray, noise: np.ndarray) -> Callable[[], Any]:
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.smoother.kalman import KalmanSmoother
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.prediction import GaussianStatePrediction
    from stonesoup.types.track import Track
    from stonesoup.updater.kalman import KalmanUpdater

    motion = LinearGaussianTimeInvariantTransitionModel(transition_matrix=forward, covariance_matrix=noise)
    predictor, updater = KalmanPredictor(motion), KalmanUpdater(LinearGaussian(4, (0, 1), np.eye(2)))
    first = datetime.datetime(2000, 1, 1)
    detections = [Detection(row, first + datetime.timedelta(seconds=n / 10)) for n, row in enumerate(measured)]

    def smooth() -> tuple[np.ndarray, np.ndarray]:
        track, state = Track(), GaussianStatePrediction(prior.initial_mean, np.diag(prior.initial_sd**2), first)
        for detection in detections:
            state = predictor.predict(track[-1], timestamp=detection.timestamp) if track else state
            track.append(updater.update(SingleHypothesis(state, detection)))
        smoothed = KalmanSmoother(motion).smooth(track)
        return np.array([np.ravel(own.state_vector) for own in smoothed]), np.array([own.covar for own in smoothed])

    return smooth
