"""MRBLaT, NUTS and the smoother, each beside another implementation of the same thing."""

import datetime
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS, init_to_value

from mrblat.comparisons.benchmarks.timing import Finding, Timing, once, timed
from mrblat.comparisons.benchmarks.transcription import kinematic_matrices, plain_mrblat
from mrblat.inference.cluster import usable_cores
from mrblat.inference.conditionals.track import Sites, condition
from mrblat.inference.core.checks.diagnostics import ess
from mrblat.inference.methods import resolve_settings, run_method
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.model import radar_model
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import reduce_recording
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.support.progress import progress_bar
from mrblat.models.terms.prior import Prior

_DRAWS, _QUICK_DRAWS = 1000, 100
_STOCK_WARMUP = 150
_QUICK_PULSES = 30


def _track_a(quick: bool) -> Recording:
    return simulate(load_scenario("track-a").select(slice(_QUICK_PULSES if quick else None)))


def _first_and_warm(name: str, timing: Timing) -> Iterator[Finding]:
    yield Finding(f"{name}: first call", timing.first, "s")
    yield Finding(f"{name}: warm", 1e3 * timing.seconds, "ms")


def mrblat_speed(quick: bool, progress: bool) -> Iterator[Finding]:
    """The transcription is our own, and written to be read. It checks the answer, and is no peer in speed."""
    recording, settings = _track_a(quick), resolve_settings("mrblat")
    ours = timed(lambda: run_method(Problem.from_recording(recording), "mrblat", settings), 5)
    limit, problem = timed(recording.iq.sum, 9).seconds, Problem.from_recording(recording)
    yield from _first_and_warm(f"mrblat on {len(recording.time)} pulses of A, from raw samples to checked draws", ours)
    yield Finding("the limit: reading the samples once", 1e3 * limit, "ms")
    yield Finding("warm mrblat over the limit", ours.seconds / limit, "×")
    yield Finding(
        "its reduction alone over the limit", timed(lambda: reduce_recording(recording), 5).seconds / limit, "×"
    )

    start = problem.start + problem.origin
    ours = ours._replace(returned=run_method(Problem.from_recording(recording, start=start), "mrblat", settings))
    with progress_bar("plain loops", len(recording.time), "pulse", progress) as bar:
        seconds, (mean, covariance, _) = once(lambda: plain_mrblat(recording, start, 30, after_pulse=bar.update))
    yield Finding("our own transcription in plain NumPy loops, which is no peer in speed", seconds, "s")
    yield Finding("largest difference of the positions", abs(mean - ours.returned.mean)[:, :2].max(), "m")
    sd_ratio = np.sqrt(np.einsum("nii->ni", covariance)) / ours.returned.sd
    yield Finding("largest difference of the sds", 100 * abs(sd_ratio - 1).max(), "%")


def nuts_speed(quick: bool, progress: bool) -> Iterator[Finding]:
    """On a short stretch, where stock NUTS can finish its warm-up. Both sides' rates include theirs."""
    recording, draws = _track_a(True), _QUICK_DRAWS if quick else _DRAWS

    def problem() -> Problem:
        return Problem.from_recording(recording, progress=progress)

    ours = timed(lambda: run_method(problem(), "nuts", resolve_settings("nuts", {"draws": draws, "extensions": 0})), 1)
    least = min(ours.returned.diagnostics[f"min_{kind}_ess"] for kind in ("bulk", "tail"))
    checks = "passed" if ours.returned.is_reference else "FAILED"
    yield from _first_and_warm(f"nuts on {len(recording.time)} pulses of A, 4 chains, checks {checks}", ours)
    yield Finding("its least bulk or tail ESS per second, warm", least / ours.seconds, "/s")

    stock = timed(_stock_chain(problem(), ours.returned, draws), 1)
    theirs = min(ess(np.asarray(stock.returned[0])[None], kind).min() for kind in ("bulk", "tail")) * usable_cores()
    yield from _first_and_warm("stock NUTS, one chain, given the posterior's covariance as its mass matrix", stock)
    yield Finding("its divergences", stock.returned[1].sum())
    yield Finding(
        "its least bulk or tail ESS per second, warm, as if every core ran a chain", theirs / stock.seconds, "/s"
    )
    yield Finding("our gain in ESS per second, warm", least / ours.seconds / (theirs / stock.seconds), "×")
    yield Finding("our gain in ESS per second, first call", least / ours.first / (theirs / stock.first), "×")


def _stock_chain(problem: Problem, posterior: Result, count: int) -> Callable[[], Any]:
    """NUTS on the model itself, with what a perfect warm-up would find: a typical start and a dense mass matrix."""
    draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in posterior.draws.items()}
    draws["state"] = draws["state"] - np.r_[problem.origin, 0, 0]
    free = np.c_[np.log(draws["precision"]), draws["state"].reshape(len(draws["state"]), -1), np.log(draws["strength"])]
    kernel = NUTS(
        radar_model,
        init_strategy=init_to_value(values={name: values[-1] for name, values in draws.items()}),
        dense_mass=True,
        inverse_mass_matrix=np.cov(free.T),
        adapt_mass_matrix=False,
    )
    first = kernel.init(problem.key, _STOCK_WARMUP, model_args=problem.model_args)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, problem.model_args, {})
        return state, (ravel_pytree(state.z)[0], state.diverging)

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=_STOCK_WARMUP + count)[1])
    return lambda: [part[_STOCK_WARMUP:] for part in chain(first)]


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
    yield from _first_and_warm(f"our smoother, means and covariances of {len(measured)} steps", ours)
    for name, build, repeats in (("dynamax", _dynamax, 200), ("stonesoup", _stone_soup, 3)):
        if importlib.util.find_spec(name) is None:
            yield Finding(f"{name} is not installed: add the `bench` extra", np.nan)
            continue
        peer = timed(build(measured, prior, forward, 10 * gain @ gain), repeats)
        yield from _first_and_warm(name, peer)
        yield Finding(f"speed-up over {name}, first call", peer.first / ours.first, "×")
        yield Finding(f"speed-up over {name}, warm", peer.seconds / ours.seconds, "×")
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
        return np.array([np.ravel(step.state_vector) for step in smoothed]), np.array([step.covar for step in smoothed])

    return smooth
