"""The public pieces, with NumPyro's own SVI and MCMC."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.autoguide import AutoIAFNormal
from numpyro.infer.util import log_density
from pages import run_example

from mrblat.inference import (
    MeanFieldGuide,
    Problem,
    Whitening,
    first_guess,
    fit,
    log_importance_weights,
    register_guide,
)
from mrblat.inference.conditionals.process_precision import precision_mode
from mrblat.inference.core.checks.diagnostics import ess
from mrblat.inference.message_passing.batch import pass_messages
from mrblat.inference.message_passing.mean_field import best_pulse_factors
from mrblat.inference.message_passing.settings import MrblatSettings
from mrblat.models import Prior, radar_model, reduce_recording

ELSEWHERE = np.array([1000.0, -2000.0])


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return run_example("use-numpyro.md", tmp_path_factory.mktemp("tutorial"))


@pytest.mark.slow
def test_the_sweeps_reach_algorithm_1s_fixed_point_and_svi_the_same_elbo(found, recording):
    batch = fit(recording, evidence=True)
    with jax.enable_x64(True):  # the fixed point by quasi-Newton steps and a smoother, with no sweep
        given = (pass_messages(Problem.from_recording(recording), MrblatSettings()).sites, recording.time)
        log_precision = precision_mode(*given, Prior(), np.log(batch.draws["precision"].mean((0, 1))), "pulse")
        mean, covariance = jax.device_get(best_pulse_factors(*given, np.exp(log_precision), Prior()))
    assert abs((found["mean"] - mean) / batch.sd).max() < 0.05
    np.testing.assert_allclose(*(np.einsum("nii->ni", own) for own in (found["covariance"], covariance)), rtol=0.02)
    swept, trained = -found["swept"].losses, found["svi_elbo"]
    error = batch.diagnostics["elbo_mcse"] * np.sqrt(4000 / 50)
    assert swept[-1] == pytest.approx(batch.diagnostics["elbo"], abs=4 * error)
    assert swept[0] == -found["loss"] < swept[-1] - 8 * error
    assert trained[-200:].mean() > swept[-1] - 4 * error
    # The weights belong to the result's own draws, which NumPy made.
    assert batch.log_weights.mean() == pytest.approx(batch.diagnostics["elbo"], abs=4 * error / np.sqrt(20))
    draw = {name: values[0, 7] for name, values in batch.draws.items()}
    with jax.enable_x64(True):
        log_p = float(
            jax.jit(lambda echoes: log_density(radar_model, (echoes,), {}, draw)[0])(reduce_recording(recording))
        )
        log_q = float(jax.jit(lambda own: log_density(batch.guide, (), {}, own)[0])(draw))
    assert batch.log_weights[0, 7] == pytest.approx(log_p - log_q, abs=1e-6)


@pytest.mark.slow
def test_stock_nuts_on_the_whitened_model_finds_the_posterior(found):
    state, guide = np.asarray(found["mcmc"].get_samples()["state"]), fit(found["recording"], "structured")
    error = ess(state[None], "mean") ** -0.5
    assert error.max() < 0.2
    assert (abs(state.mean(0) - guide.mean) / guide.sd < 4 * error + 0.05).all()


def test_what_is_given_a_recording_answers_in_its_frame_and_what_is_given_a_problem_in_the_problems(float64, recording):
    moved = replace(recording, radar_position=recording.radar_position + ELSEWHERE, truth=None)
    problem, shift = Problem.from_recording(moved), np.r_[ELSEWHERE, 0, 0]

    def centres(source, *arguments):
        white = {"precision_white": np.zeros(4), "strength_white": np.zeros(3), "state_white": np.zeros((30, 4))}
        whitened = handlers.substitute(Whitening(source).reparam(radar_model), white)
        programs = (whitened, handlers.seed(MeanFieldGuide(source), 0))
        drawn = jax.jit(lambda: [handlers.trace(own).get_trace(*arguments)["state"]["value"] for own in programs])()
        return np.array([first_guess(source)["state"], *drawn])

    relative = centres(problem, *problem.model_args)
    assert abs(relative - recording.truth)[..., :2].max() < 5
    np.testing.assert_allclose(centres(moved, reduce_recording(moved)), relative + shift, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("own_registry")
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_guide_with_nested_parameters_trains(recording):
    def make_flow(problem):
        whitening = Whitening(problem)
        return whitening.guide(AutoIAFNormal(whitening.reparam(problem.model), num_flows=1))

    register_guide("flow", make_flow)
    result = fit(recording, "flow", settings={"max_steps": 500, "step_size": 0.003, "particles": 1})
    (first, *_, last), structured = result.diagnostics["elbo_trace"], fit(recording, "structured")
    best = log_importance_weights(structured.guide, reduce_recording(recording), draws=400).mean()
    assert best - last < (best - first) / 2
