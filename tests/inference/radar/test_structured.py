"""`structured`, `linear-response` and the error budget, against NUTS, dense solves and closed forms."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import not_known_to
from oracles import dense_posterior, dense_prior_precision, diagonal_blocks
from scipy import optimize, stats

from mrblat.comparisons import error_budget
from mrblat.inference import Problem, Result, diagnose, fit, load_result, log_importance_weights
from mrblat.inference.conditionals.track import Sites
from mrblat.inference.core.checks.diagnostics import pareto_k
from mrblat.inference.message_passing.batch import pass_messages
from mrblat.inference.message_passing.mean_field import best_pulse_factors
from mrblat.inference.message_passing.settings import MrblatSettings
from mrblat.models import InputError, Prior, reduce_recording, simulate


@pytest.mark.slow
def test_the_command_diagnoses_a_saved_fit_as_nuts_would(run, recording, reference):
    assert "is accurate" in run("fit short.nc --method structured --diagnose -q -o structured")[1]
    assert run("fit short.nc -q -o mrblat")[0] == 0
    status, printed, _ = run("diagnose mrblat.nc short.nc -q -o out")
    assert status == 0 and "inaccurate" in printed and not not_known_to("diagnose", Path("out"))
    result, numbers = load_result("mrblat"), pd.read_csv("out/diagnosis.csv").query("curve == 'mrblat'")
    assert np.median(numbers["y"].to_numpy().reshape(4, -1).T * reference.sd / result.sd, 0) == pytest.approx(
        1, abs=0.06
    )
    ratio = np.log(result.draws["precision"][..., 1]).std() / np.log(reference.draws["precision"][..., 1]).std()
    assert diagnose(result, recording).latents["log precision[1]"][0] == pytest.approx(ratio, rel=0.15)
    assert "log precision[1]" in printed
    offsets = reference.draws["state"][..., :2] - result.mean[:, :2]
    squares = np.einsum("cdni,nij,cdnj->cdn", offsets, np.linalg.inv(result.covariance[:, :2, :2]), offsets)
    assert diagnose(result, recording).coverage == pytest.approx(np.mean(squares < stats.chi2.ppf(0.95, 2)), abs=0.03)


def test_a_diagnosis_takes_the_results_own_prior_and_asks_for_its_model(recording):
    result = fit(recording, "structured", prior=Prior(50.0, 5000.0))
    assert diagnose(result, recording).accurate and not diagnose(result, recording, prior=Prior()).accurate
    with pytest.raises(InputError, match="Give that model too"):
        diagnose(replace(result, model="mine"), recording)


@pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")
def test_a_diagnosis_is_not_trusted_beside_another_mode_or_in_noise(scenario, recording):
    draws = fit(recording, "structured").draws
    mirrored = diagnose(Result.from_draws(draws | {"state": draws["state"] * [1, -1, 1, -1]}), recording)
    assert "another mode" in mirrored.doubts[0] and not mirrored.accurate
    astray = diagnose(Result.from_draws(draws | {"state": draws["state"] + [60, 40, 0, 0]}), recording)
    assert astray.trusted and astray.faults == ("shifted",) and astray.coverage == 0
    noise = simulate(replace(scenario, cross_section=0))
    assert not diagnose(fit(noise, "structured"), noise).trusted


@pytest.mark.slow
def test_structured_is_close_to_nuts_and_mrblat_is_not(recording, reference):
    structured, mean_field = fit(recording, "structured"), fit(recording)
    assert abs(structured.sd / reference.sd - 1)[:, :2].max() < 0.1
    assert np.sqrt(np.mean(((structured.mean - reference.mean) / reference.sd) ** 2)) < 0.1
    assert abs(mean_field.sd / reference.sd - 1)[:, :2].max() > 0.3
    for site in ("precision", "strength"):
        own, exact = (np.log(result.draws[site]) for result in (structured, reference))
        assert abs((own.mean((0, 1)) - exact.mean((0, 1))) / exact.std((0, 1))).max() < 0.25


@pytest.mark.quick
def test_structured_is_a_guide_whose_draws_have_its_moments(recording):
    result = fit(recording, "structured", settings={"draws": 20_000})  # vx has a kurtosis of about 20
    state = result.draws["state"][0]
    assert abs((state.mean(0) - result.mean) / result.sd).max() < 4.5 / np.sqrt(len(state))
    np.testing.assert_allclose(state.std(0), result.sd, rtol=0.06)
    assert log_importance_weights(result.guide, reduce_recording(recording), draws=400).std() < 1


def test_linear_response_is_the_change_of_the_mean_fields_means_under_a_tilt(float64, recording):
    passed = jax.device_get(pass_messages(Problem.from_recording(recording), MrblatSettings()))
    time, pulses = recording.time, len(recording.time)
    parts = [dense_prior_precision(time, unit) for unit in np.eye(4)]
    from_data, shift = dense_posterior(time, np.zeros(4), *passed.sites)

    def fixed_point(tilt, first):
        def moments(log_precision):
            joint = from_data + np.tensordot(np.exp(log_precision), parts, 1)
            return np.linalg.solve(joint, shift + tilt), np.linalg.inv(diagonal_blocks(joint))

        def gamma_step(log_precision):
            mean, blocks = moments(log_precision)
            mean = mean - np.tile([*mean[:2], 0, 0], pulses)  # a common offset would only cost digits
            squares = [mean @ part @ mean + np.sum(diagonal_blocks(part) * blocks) for part in parts]
            return np.log(pulses / (1 + np.array(squares))) - log_precision

        log_precision = optimize.root(gamma_step, first, tol=1e-11).x
        return moments(log_precision)[0], log_precision

    result = fit(recording, "linear-response")
    centre = fixed_point(0, np.log(result.draws["precision"]).mean((0, 1)))[1]
    for pulse, component in ((0, 0), (15, 1), (29, 2)):
        tilt = 0.002 * np.eye(4 * pulses)[4 * pulse + component]
        response = (fixed_point(tilt, centre)[0] - fixed_point(-tilt, centre)[0]).reshape(pulses, 4) / 0.004
        assert result.covariance[pulse, component, component] == pytest.approx(response[pulse, component], rel=2e-3)


@pytest.mark.quick
def test_the_factorised_variance_has_its_closed_form(float64):
    # Inside a track, the variance is that of one state given both neighbours: (J + diag k)⁻¹.
    step, precision, information = 0.1, np.array([0.003, 0.02, 0.05, 0.4]), np.array([[2.0, 0.7], [0.7, 9.0]])
    sites = Sites(np.tile(information, (30, 1, 1)), np.zeros((30, 2)))
    covariance = best_pulse_factors(sites, step * np.arange(30), precision, Prior())[1]
    p, v = 4 * precision[:2] / step**4, precision[2:] / step**2
    stiffness = 2 * p - (p * step) ** 2 / (2 * v + p * step**2)
    np.testing.assert_allclose(covariance[15, :2, :2], np.linalg.inv(information + np.diag(stiffness)))


@pytest.mark.slow
def test_the_budget_puts_the_loss_on_the_factorisation(tmp_path, recording):
    rungs = error_budget({"$short_": recording}, tmp_path, nuts_settings={"draws": 500}).metrics["$short_"]
    for name in ("Gaussian messages", "plug-in amplitude", "q(Λ) split off"):
        assert rungs[name]["sd_ratio"] == pytest.approx(1, abs=0.15)
    assert rungs["factorised over time"]["variance_factor"] < 0.05
    assert rungs["finite sweeps (mrblat)"]["rmse"] == pytest.approx(
        np.sqrt(2 * np.mean((fit(recording).mean - recording.truth)[:, :2] ** 2))
    )
    assert {path.name for path in tmp_path.iterdir()} == {"budget.json", "budget.png", "budget-snr.png"}
    assert not not_known_to("budget", tmp_path)


@pytest.mark.both_pythons
@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_the_shape_of_the_weights_upper_tail(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=3 * (1 + shape) / np.sqrt(900))
