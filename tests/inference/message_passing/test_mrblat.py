from dataclasses import replace

import jax
import numpy as np
import pytest
from conftest import TRACK_A
from oracles import dense_posterior, diagonal_blocks

from mrblat.comparisons.benchmarks.transcription import kinematic_matrices, plain_mrblat
from mrblat.inference import fit
from mrblat.inference.conditionals.state_algebra import Matrix, Vector
from mrblat.inference.message_passing.algorithm import expected_squares, factor_covariances
from mrblat.inference.message_passing.batch import pass_messages
from mrblat.inference.message_passing.data_message import Pulse, minimise_kl
from mrblat.inference.message_passing.settings import MrblatSettings, Readings, TrackerSettings
from mrblat.inference.message_passing.window import Window
from mrblat.inference.radar.problem import Problem
from mrblat.models import Prior, Radar, Scenario, simulate


@pytest.mark.parametrize(
    ("method", "order"), [("mrblat", "forward"), ("mrblat", "alternating"), ("mrblat-literal", "forward")]
)
@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:.*The mean field collapses")  # as the printed one does on six pulses
def test_equals_a_plain_transcription_of_algorithm_1(method, order):
    time = 18 + np.array([0, 0.1, 0.22, 0.3, 0.4, 0.55])
    radars = (Radar((0, 0), 12), Radar((50, 0)), Radar((130, 30), -25))
    recording = simulate(Scenario(time, TRACK_A.states(time), radars), seed=4)
    start = recording.truth[0, :2] + 0.5
    settings = {"sweep_order": order, "solve_means": "never", "repair": False}
    result = fit(recording, method, start=start, settings=settings)
    mean, covariance, precision = plain_mrblat(recording, start, 30, method != "mrblat", order == "alternating")
    # The profiles are interpolated to 1e-4, and a beam is about 20 m wide here.
    assert abs(result.mean - mean).max() < 4e-3
    assert abs((result.covariance - covariance) / (result.sd[:, None] * result.sd[..., None])).max() < 0.005
    ours = np.divide(result.diagnostics["precision_shape"], result.diagnostics["precision_rate"])
    np.testing.assert_allclose(ours, precision, rtol=0.005)


@pytest.mark.parametrize("proper", [False, True])
def test_solved_means_and_covariances_are_the_mean_field_optimum(float64, awkward_recording, proper):
    prior = Prior(initial_mean=awkward_recording.truth[0], initial_sd=[2, 2, 3, 3]) if proper else Prior()
    # A prior this tight pins Λ_a, so that the optimum is that of one dense Gaussian.
    problem = Problem.from_recording(awkward_recording.select(slice(19)), prior=replace(prior, zeta=1e9, chi=1e10))
    fitted = jax.device_get(pass_messages(problem, MrblatSettings()))
    time = problem.echoes.time
    joint, shift = dense_posterior(time, np.full(4, 0.1), *fitted.sites, prior.initial_mean, prior.initial_sd)
    np.testing.assert_allclose(fitted.factors.mean.ravel(), np.linalg.solve(joint, shift), atol=1e-4)
    np.testing.assert_allclose(fitted.factors.covariance, np.linalg.inv(diagonal_blocks(joint)), rtol=1e-4, atol=1e-10)


@pytest.fixture
def message_at(float64):
    """The precision and mean of one radar's message on a nearly noiseless echo, 300 m away."""

    def compute(position, guess=None, **settings):
        scenario = Scenario([0, 0.1], np.tile([*position, 0, 0], (2, 1)), (Radar((0, 0)),))
        problem = Problem.from_recording(simulate(scenario, snr_offset=30))
        pulse = jax.tree.map(lambda field: field[0], Pulse.sequence(problem.echoes, problem.peaks))
        sensors = problem.echoes.sensors
        if settings.get("frame_change"):
            sensors, position = sensors._replace(position=sensors.position + 50), np.add(position, 50)
        guess = np.asarray(position if guess is None else guess, float)
        own = jax.tree.map(lambda field: field[0], (pulse, sensors))
        message = jax.jit(minimise_kl, static_argnums=4)(*own, guess, guess, TrackerSettings(**settings))[0]
        return np.asarray(message.precision), np.linalg.solve(message.precision, message.shift)

    return compute


def test_message_precision_is_the_cramer_rao_information(message_at):
    precision, _ = message_at((0, 300))
    snr = 9 * 1000
    across = 2 * snr * np.var(np.pi * np.arange(9)) / 300**2
    along = 2 * snr * (4 * np.pi * 20e6 / 3e8) ** 2 / 12
    np.testing.assert_allclose(np.diag(precision), [across, along], rtol=0.04)


def test_phases_from_the_ends_overstate_the_information(message_at):
    ratio = np.diag(message_at((0, 300), phase_reference="edge")[0]) / np.diag(message_at((0, 300))[0])
    assert ratio[0] == pytest.approx(3.4, rel=1e-3)
    assert ratio[1] == pytest.approx(1 + 12 * 0.6**2, rel=0.02)  # the recorded band is 1.2·BW wide


def test_a_diagonal_in_radar_axes_is_overconfident_off_boresight(message_at):
    exact, diagonal = (message_at((100, 280), message_covariance=axes)[0] for axes in ("full", "boresight"))
    np.testing.assert_allclose(message_at((100, 280))[0], exact, rtol=1e-6)
    np.testing.assert_allclose(diagonal, np.diag(np.diag(exact)), rtol=2e-3)
    assert np.linalg.inv(exact)[0, 0] > 5 / diagonal[0, 0]


def test_the_printed_frame_change_subtracts_the_radars_place(message_at):
    np.testing.assert_allclose(message_at((0, 300), frame_change="printed")[1], [-50, 250], atol=1)


def test_reacquisition_finds_an_echo_far_from_the_guess(message_at):
    np.testing.assert_allclose(message_at((0, 300), guess=(40, 200))[1], [0, 300], atol=1)
    assert message_at((0, 300), guess=(40, 200), reacquire=False)[1][1] < 230


def test_printed_forms_of_the_forward_message_and_of_v(float64):
    mean, precision = np.array([[0.0, 0, 1, 0], [0.5, 1, 3, 0]]), np.array([1.0, 2, 3, 4])
    window = Window.empty(2)._replace(mean=mean.T, interval=np.full(2, 0.5), filled=np.ones(2, bool))
    T, G = kinematic_matrices(0.5)
    printed = factor_covariances(window, precision, Readings(forward_precision="printed"))[..., 1]
    np.testing.assert_allclose(np.linalg.inv(printed), np.linalg.inv(G).T @ np.diag(precision) @ G)
    norm = np.sum(np.linalg.solve(G, mean[1] - T @ mean[0]) ** 2)
    terms = expected_squares(window, Vector.of(mean.T), Matrix.blocks_of(window.covariance), Readings(residual="norm"))
    np.testing.assert_allclose(terms[0].stacked()[:, 1], np.full(4, norm))


def test_an_ignored_first_pulse_sends_no_message(float64, recording):
    sites = pass_messages(Problem.from_recording(recording), MrblatSettings(first_pulse="ignored")).sites
    assert not sites.precision[0].any()
    assert sites.precision[1:, 1, 1].min() > 0


@pytest.mark.quick
def test_draws_follow_the_factors(recording):
    result = fit(recording, settings={"draws": 4000})
    white = np.linalg.solve(np.linalg.cholesky(result.covariance), (result.draws["state"][0] - result.mean)[..., None])
    np.testing.assert_allclose(np.cov(white.reshape(-1, 4).T), np.eye(4), atol=0.02)
    expected = np.divide(result.diagnostics["precision_shape"], result.diagnostics["precision_rate"])
    np.testing.assert_allclose(result.draws["precision"].mean((0, 1)), expected, rtol=0.02)


def test_a_lag_as_long_as_the_track_changes_nothing_and_a_shorter_one_little(recording):
    full = fit(recording)
    np.testing.assert_allclose(fit(recording, settings={"lag": 29}).mean, full.mean, atol=1e-9)
    assert 0 < abs(fit(recording, settings={"lag": 16}).mean - full.mean)[-1, :2].max() < 0.5
