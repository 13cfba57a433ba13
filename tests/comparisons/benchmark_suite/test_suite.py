import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pages import run_example

from mrblat.comparisons import load_posterior, suite
from mrblat.comparisons.benchmark_suite.posterior import SHIPPED
from mrblat.inference import Result, register_method
from mrblat.models import InputError

pytestmark = pytest.mark.usefixtures("own_registry")


def rows_in(folder):
    with (folder / "scores.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def replay(problem):
    return Result.from_draws(load_posterior("clear-turn").reference.draws, gradients=7)


def crash(problem):
    raise RuntimeError("<b>broken</b>")


def diverge(problem):
    return Result.from_draws({"state": np.full((1, 10, 40, 4), np.nan)})


def test_failures_stay_failures_and_a_second_call_resumes(tmp_path):
    for method in (replay, crash, diverge):
        register_method(method.__name__, method)
    arguments = (["replay", "crash", "diverge"], ["clear-turn"], tmp_path)
    done = suite(*arguments, workers=0)
    exact, crashed, diverged = rows_in(tmp_path)
    assert ",".join(exact).startswith("posterior,method,sd_ratio,mean_error,kl,gradients,seconds")
    assert (exact["status"], exact["faults"], exact["gradients"]) == ("passed", "", "7")
    assert (exact["diagnosis"], diverged["diagnosis"]) == ("accurate", "inaccurate")
    assert float(exact["diagnosed_median_sd_ratio"]) == pytest.approx(float(exact["median_sd_ratio"]), abs=0.05)
    assert "flags 0 of 0 faulty fits and 0 of 1 right ones" in str(done) and "passed" not in str(done)
    assert (crashed["status"], crashed["kl"], diverged["status"], diverged["kl"]) == ("failed", "", "failed", "")
    assert "crash on clear-turn FAILED: RuntimeError" in str(done)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;broken" in page and "<b>broken" not in page and page.count("<img") == 2

    assert suite(*arguments, workers=0).rows[0] == done.rows[0]  # its seconds too
    register_method("replay", lambda problem: Result.from_draws(replay(problem).draws, gradients=8))
    assert suite(["replay"], ["clear-turn"], tmp_path, workers=0).rows[0]["gradients"] == 8
    with pytest.raises(InputError, match="another prior or model"):
        suite(["replay"], [replace(load_posterior("clear-turn"), amplitude="fluctuating")], tmp_path, workers=0)


@pytest.mark.slow
def test_the_command_scores_a_users_file_on_dask(run, tmp_path):
    for suffix in (".toml", ".reference.npz"):
        shutil.copy(SHIPPED / f"clear-turn{suffix}", tmp_path / f"mine{suffix}")
    shutil.copy(SHIPPED / "clear-turn.npz", tmp_path)
    status, printed, _ = run("suite --posteriors mine.toml --workers 1 -o scores -q")
    mrblat, structured = rows_in(tmp_path / "scores")
    assert (status, structured["faults"], structured["posterior"]) == (0, "", "mine")
    assert {"narrow", "correlation"} <= set(mrblat["faults"].split()) and "narrow" in printed
    assert (mrblat["diagnosis"], structured["diagnosis"]) == ("inaccurate", "accurate")
    assert -0.1 < float(structured["true_kl"]) < 0.2 and float(mrblat["true_kl"]) > 10


@pytest.mark.slow
def test_a_reference_is_built_for_a_users_posterior_and_refused_if_it_fails(run, tmp_path):
    (tmp_path / "mine.toml").write_text('recording = "short.nc"')
    small = "--set smc.chains=8 --set smc.draws=300 --set nuts.draws=500"
    status, _, error = run("references --posteriors mine.toml -o . -q --set smc.chains=2 --set smc.draws=25")
    assert (status, "2 chains (needs 4)" in error, load_posterior("mine.toml").reference) == (2, True, None)
    assert run(f"references --posteriors mine.toml -o . -q {small}")[0] == 0
    posterior = load_posterior("mine.toml")
    assert posterior.reference.diagnostics["nuts"]["passed"]
    assert posterior.score(Result.from_draws(posterior.reference.draws))["faults"] == []
    assert 0.02 < posterior.reference.floor["mean_error"] < 0.07  # about √(1/1000)


@pytest.mark.slow
def test_the_tutorial_scores_a_blackjax_sampler(tmp_path):
    (row,) = run_example("score-a-method.md", tmp_path)["scores"].rows
    assert (row["status"], row["faults"]) == ("passed", "")
    assert row["gradients"] > 10_000


@pytest.mark.quick
@pytest.mark.parametrize(
    ("posteriors", "message"),
    [
        (["faint-9d"], "Did you mean faint-9db"),
        (["mirror", "mirror"], "Two posteriors are named"),
        ([], "No posterior is given"),
        (["absent.toml"], "absent.toml"),
    ],
)
def test_bad_posteriors_are_refused_before_any_work(tmp_path, posteriors, message):
    with pytest.raises(InputError, match=message):
        suite(["mrblat"], posteriors, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.quick
def test_a_damaged_reference_is_named(tmp_path):
    for suffix in (".toml", ".npz"):
        shutil.copy(SHIPPED / f"one-radar{suffix}", tmp_path)
    (tmp_path / "one-radar.reference.npz").write_bytes((SHIPPED / "one-radar.reference.npz").read_bytes()[:5000])
    with pytest.raises(InputError, match="not a whole reference"):
        load_posterior(tmp_path / "one-radar.toml")
