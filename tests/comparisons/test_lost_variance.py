"""`blocked`, the diagnosis, and the study and figures of both, on a linear-Gaussian model with a dense solution."""

import functools
import pickle

import jax
import jax.numpy as jnp
import matplotlib as mpl
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from conftest import not_known_to
from matplotlib.figure import Figure
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

from mrblat.comparisons import (
    compare,
    load_study,
    plot_correlation,
    plot_coverage,
    plot_ranks,
    plot_sd_ratio,
    plot_sweep,
    study,
)
from mrblat.comparisons.charts.chart import Chart, Curve
from mrblat.comparisons.studies.runs import begin
from mrblat.inference import Result, diagnose, fit, load_result, save_result
from mrblat.inference.core.diagnosis.summaries import correlation_by_lag, correlation_time
from mrblat.inference.core.simulated import simulated
from mrblat.models import InputError, StateSpaceModel
from mrblat.models.support.display import Table

STEPS, NAMES = 20, ("level", "=$_{slope")
TURN, NOISE = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[0.2, 0.05], [0.05, 0.1]])
READINGS = np.random.default_rng(0).normal(size=STEPS).cumsum()
READINGS[5:8] = np.nan


def linear(y):
    def step(previous, inputs):
        state = numpyro.sample("state", dist.MultivariateNormal(TURN @ previous, NOISE))
        numpyro.sample("y", dist.Normal(state[0], 1).mask(inputs[1]), obs=inputs[0])
        return state, None

    scan(step, jnp.zeros(2), (np.nan_to_num(y), np.isfinite(y)))


POSTERIOR = StateSpaceModel(linear, (READINGS,), components=NAMES)
INNOVATION = np.eye(2 * STEPS) - np.kron(np.eye(STEPS, k=-1), TURN)
PRIOR = INNOVATION.T @ np.kron(np.eye(STEPS), np.linalg.inv(NOISE)) @ INNOVATION
PRECISION = PRIOR + np.diag(np.kron(np.isfinite(READINGS), [1, 0]))
MEAN = np.linalg.solve(PRECISION, np.kron(np.nan_to_num(READINGS), [1, 0])).reshape(STEPS, 2)


def dense_covariance(block):
    owner = np.repeat(np.arange(STEPS) // block, 2)
    return np.linalg.inv(PRECISION * (owner[:, None] == owner))


def step_covariance(block):
    return np.einsum("ninj->nij", dense_covariance(block).reshape(STEPS, 2, STEPS, 2))


def sd(block):
    return np.sqrt(np.diag(dense_covariance(block))).reshape(STEPS, 2)


def exact_draws(count=4000):
    draws = np.random.default_rng(1).multivariate_normal(MEAN.ravel(), dense_covariance(STEPS), count)
    return draws.reshape(1, count, STEPS, 2)


def mass_in_ellipses(block):
    offsets = exact_draws(50_000)[0] - MEAN
    squares = np.einsum("kni,nij,knj->kn", offsets, np.linalg.inv(step_covariance(block)), offsets)
    return np.mean(squares < stats.chi2.ppf(0.95, 2))


def axes():
    return Figure().subplots()


@functools.cache
def fitted(block):
    return fit(POSTERIOR, "blocked", settings={"block": block, "draws": 4000}, diagnose=True)


@pytest.mark.parametrize("block", [1, 2, 7, STEPS, 1000])
def test_blocked_and_its_diagnosis_equal_the_dense_solution(block):
    result, found = fitted(block), fitted(block).diagnosis
    np.testing.assert_allclose(result.mean, MEAN, atol=1e-8)
    np.testing.assert_allclose(result.covariance, step_covariance(block), rtol=1e-8, atol=1e-10)
    drawn = np.cov(result.draws["state"].reshape(4000, -1).T) - dense_covariance(block)
    assert abs(drawn / np.outer(sd(block), sd(block))).max() < 5 * np.sqrt(2 / 4000)

    np.testing.assert_allclose(found.sd_ratio, sd(block) / sd(STEPS), rtol=1e-8)
    assert abs(found.mean_error).max() < 1e-8
    assert found.coverage == pytest.approx(mass_in_ellipses(block), abs=0.004)
    assert (found.trusted, found.accurate) == (True, block >= STEPS)


@pytest.mark.parametrize(
    ("spoil", "faults"),
    [
        (lambda draws: draws, ()),
        (lambda draws: MEAN + 0.85 * (draws - MEAN), ("narrow",)),
        (lambda draws: MEAN + [1, 1.2] * (draws - MEAN), ("wide",)),
        (lambda draws: draws + 0.3 * sd(STEPS), ("shifted",)),
        (lambda draws: draws + 30 * sd(STEPS), ("shifted",)),
        (lambda draws: np.stack([np.roll(draws[:, :, n], n, 1) for n in range(STEPS)], 2), ("correlation",)),
        (lambda draws: np.stack([np.roll(draws[:, :150, n], n, 1) for n in range(STEPS)], 2), ("correlation",)),
        (lambda draws: draws * [1, np.nan], ("not-finite",)),
    ],
)
def test_faults_that_are_planted_in_another_librarys_draws_are_named(spoil, faults):
    draws = spoil(exact_draws())
    found = diagnose(Result.from_draws({"state": draws}), POSTERIOR)
    assert (found.faults, found.trusted, found.accurate) == (faults, True, not faults)
    np.testing.assert_allclose(found.mean_error, (draws.mean((0, 1)) - MEAN) / sd(STEPS), atol=1e-8)


def test_a_diagnosis_travels_with_its_result_and_an_unchecked_one_says_so(tmp_path):
    save_result(fitted(2), tmp_path / "fit")
    for result in (load_result(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted(2)))):
        assert str(result.diagnosis) == str(diagnose(fitted(2), POSTERIOR))
        assert "The fit is inaccurate: it is too narrow" in str(result)
    assert list(result.diagnosis.to_dataframe())[:3] == ["time", *(f"sd_ratio_{name}" for name in NAMES)]
    plain = fit(POSTERIOR, "blocked")
    assert plain.diagnosis is None and "unchecked" in str(plain) and "passed" not in str(plain)


def test_the_correlation_time_of_an_autoregression():
    white, draws = np.random.default_rng(2).normal(size=(2, 1000, 80, 2)), np.zeros((2, 1000, 80, 2))
    draws[:, :, 0], ratio = white[:, :, 0], np.exp(-1 / np.array([6.5, 1.5]))
    for step in range(1, 80):
        draws[:, :, step] = ratio * draws[:, :, step - 1] + np.sqrt(1 - ratio**2) * white[:, :, step]
    assert correlation_time(correlation_by_lag(draws)) == pytest.approx([6.5, 1.5], rel=0.04)
    assert np.isinf(correlation_time(correlation_by_lag(white[:, :, :1] + 0.1 * white))).all()


def test_a_comparison_with_no_reference_reports_the_diagnosis(tmp_path):
    done = compare(POSTERIOR, ["blocked", "structured"], tmp_path, settings={"blocked": {"block": 2}})
    blocked, structured = done.metrics["methods"].values()
    assert (blocked["diagnosis"], structured["diagnosis"]) == ("inaccurate", "accurate")
    assert blocked["diagnosed_sd_ratio"] == pytest.approx(np.exp(np.log(sd(2) / sd(STEPS)).mean()))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>Diagnosis</h2>" in page and "passed" not in page.partition("<img")[0] + str(done)
    numbers = pd.read_csv(tmp_path / "sd-ratio.csv").query("curve == 'blocked'")
    np.testing.assert_allclose(numbers["y"], (sd(2) / sd(STEPS)).T.ravel(), rtol=1e-5)
    assert (tmp_path / "sd-ratio.pdf").read_bytes().startswith(b"%PDF") and not not_known_to("compare", tmp_path)
    assert done.to_latex() in (tmp_path / "comparison.tex").read_text(encoding="utf-8")


def test_simulated_readings_have_the_models_own_distribution():
    problems, states = zip(*(simulated(POSTERIOR, seed, {}) for seed in range(30)), strict=True)
    noise = [problem.readings["y"] - state[:, 0] for problem, state in zip(problems, states, strict=True)]
    with jax.enable_x64(True):
        seen = handlers.trace(handlers.seed(problems[0].model, 0)).get_trace()["y"]["value"]
    assert np.array_equal(seen, problems[0].readings["y"])
    whitened = np.reshape(states, (30, -1)) @ np.linalg.cholesky(PRIOR)
    assert min(stats.kstest(np.ravel(own), "norm").pvalue for own in (noise, whitened)) > 1e-3


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("blocks")
    return study(POSTERIOR, ["blocked", "structured"], 12, folder, vary={"block": [7, 1]}, diagnose=True, workers=0)


def test_a_study_of_a_model_measures_the_coverage_that_the_dense_solution_predicts(swept):
    assert [(row["method"], row["block"]) for row in swept.rows] == [
        ("blocked", 7),
        ("blocked", 1),
        ("structured", None),
    ]
    shares = np.mean(swept.runs()["needed_level"][:, :, 0] <= 0.95, axis=-1)
    for row, block, share in zip(swept.rows, (7, 1, STEPS), shares.T, strict=True):
        assert row["expected_coverage"] == pytest.approx(mass_in_ellipses(block), abs=0.004)
        assert abs(row["coverage"] - row["expected_coverage"]) < 4 * share.std(ddof=1) / np.sqrt(len(share))
        assert row["diagnosed_sd_ratio"] == pytest.approx(np.exp(np.log(sd(block) / sd(STEPS)).mean()))
    assert str(load_study(swept.directory)) == str(swept) and not not_known_to("study", swept.directory)
    numbers = pd.read_csv(swept.directory / "by-block.csv").query("curve == 'blocked'")
    assert list(numbers["y"][:2]) == pytest.approx([swept.rows[1]["coverage"], swept.rows[0]["coverage"]], rel=1e-5)


def test_the_figures_show_these_numbers(swept):
    ideal, blocked, structured = plot_sweep(swept, "block", "diagnosed_sd_ratio", ax=axes()).lines
    ratios = [row["diagnosed_sd_ratio"] for row in swept.rows]
    assert blocked.get_xydata().tolist() == [[1, ratios[1]], [7, ratios[0]]]
    assert list(structured.get_ydata()) == [ratios[2]] * 2 and list(ideal.get_ydata()) == [1, 1]
    drawn = plot_coverage(swept, ax=axes())
    assert [dict(line.get_xydata())[0.95] for line in drawn.lines[1:]] == pytest.approx(
        [row["coverage"] for row in swept.rows]
    )
    assert len(drawn.collections) == 3
    found = swept.runs()
    shares = stats.norm.cdf(0, found["error"][:, 2, 10, 1], found["covariance"][:, 2, 10, 1, 1] ** 0.5)
    rank, excess = plot_ranks(swept, NAMES[1], ax=axes()).lines[3].get_data()
    np.testing.assert_allclose(rank + excess, np.mean(shares[:, None] < rank, axis=0), atol=1e-12)

    for drawn in (plot_sd_ratio(fitted(7), ax=axes()), plot_sd_ratio(fitted(7), fitted(STEPS), ax=axes())):
        np.testing.assert_allclose([line.get_ydata() for line in drawn.lines[1:]], (sd(7) / sd(STEPS)).T)
        drawn.figure.draw_without_rendering()  # a name is no formula
    correlation = dense_covariance(2)[::2, ::2] / np.outer(sd(2)[:, 0], sd(2)[:, 0])
    kept = plot_correlation(fitted(2), ax=axes()).lines[1].get_ydata()
    assert kept[:3] == pytest.approx([np.diagonal(correlation, lag).mean() for lag in range(3)], abs=0.02)


def test_the_figures_follow_the_users_style_and_differ_in_grey(swept):
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["m", "c", "y"]), "lines.linewidth": 3.3}):
        drawn = plot_coverage(swept, ax=axes())
    lines = drawn.lines[1:]
    assert [(line.get_color(), line.get_linewidth()) for line in lines] == [(own, 3.3) for own in "mcy"]
    assert len({line.get_linestyle() for line in lines}) == 3 and not drawn.get_title()


def test_panels_that_share_a_legend_give_each_label_one_style():
    curves = [Curve(label, [0, 1], [0, 1]) for label in "ab"]
    lines = [Chart("x", "y", shown).draw(axes(), ["a", "b"]).lines[-1] for shown in (curves, curves[1:], curves[:1])]
    of_b, again, of_a = ((line.get_color(), line.get_linestyle()) for line in lines)
    assert of_b == again != of_a


def test_a_plan_from_before_a_new_setting_resumes(tmp_path):
    plan = {"variants": [{"method": "mrblat", "settings": {"sweeps": 30}}]}
    begin(tmp_path / "study.json", plan)
    plan["variants"][0]["settings"]["repair"] = True
    begin(tmp_path / "study.json", plan)
    plan["variants"][0]["settings"]["sweeps"] = 31
    with pytest.raises(InputError, match="sweeps` is 30 there"):
        begin(tmp_path / "study.json", plan)


def test_a_users_text_stays_text_in_latex():
    lines = Table(["a_b", "50%"], [[r"[\input{x}", "1 ± 2 & $"]]).latex().splitlines()
    assert lines[2] == r"a\_b & 50\% \\" and lines[4] == r"{[}\textbackslash{}input\{x\} & 1 $\pm$ 2 \& \$ \\"


def with_factor():
    numpyro.factor("pull", -jnp.sum(numpyro.sample("state", dist.GaussianRandomWalk(1.0, 5)) ** 2))


def backwards():
    def step(previous, reading):
        numpyro.sample("y", dist.Normal(state := numpyro.sample("state", dist.Normal(previous))), obs=reading)
        return state, None

    scan(step, 0.0, np.zeros(5), reverse=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: fit(POSTERIOR, "blocked", settings={"block": 0}), "`block` of `blocked` is 0"),
        (lambda _: diagnose(Result.from_draws({"state": exact_draws()[:, :, 1:]}), POSTERIOR), r"\(19, 2\), and"),
        (lambda _: diagnose(fitted(1), StateSpaceModel(linear, (READINGS,), time=range(1, 21))), "times differ"),
        (lambda _: diagnose(POSTERIOR, fitted(1)), "`result` is .* Give a Result"),
        (lambda _: plot_sd_ratio(Result.from_draws({"state": exact_draws()})), "diagnose=True"),
        (lambda _: plot_sd_ratio(fitted(1), component="x"), "Give one of level"),
        (lambda out: study(POSTERIOR, ["structured"], 1, out, vary={"block": [1]}), "None of structured has block"),
        (lambda out: study(POSTERIOR, ["blocked"], 1, out, vary={"block": []}), "no values of `block`"),
        (lambda out: study(POSTERIOR, ["blocked"], 1, out, snr_offsets=[3]), "`snr_offsets` is for a scenario"),
        (lambda out: study(POSTERIOR, ["blocked"], 1, out, latents={"sd": 1}), "`latents` names 'sd'"),
        (lambda out: study(POSTERIOR, ["kalman"], 1, out), "`kalman` cannot fit"),
        (lambda out: study(StateSpaceModel(with_factor), ["blocked"], 1, out), "`pull` is a factor"),
        (lambda out: study(StateSpaceModel(backwards), ["blocked"], 1, out), "reversed or nested scan"),
        (lambda out: study("track-a", ["blocked"], 1, out, latents={"sd": 1}), "is for a StateSpaceModel"),
    ],
)
def test_what_cannot_work_names_the_cause(call, message, tmp_path):
    with pytest.raises(InputError, match=message):
        call(tmp_path / "out")
    assert not (tmp_path / "out").exists()
