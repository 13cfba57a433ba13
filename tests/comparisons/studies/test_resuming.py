"""Nothing stale passes as current, and nothing stored is lost."""

import shutil

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info, threadpool_limits

from mrblat.comparisons import calibrate, load_study, study
from mrblat.comparisons.reports.output import write_figure
from mrblat.comparisons.studies import runs
from mrblat.comparisons.studies.execution import fingerprints
from mrblat.comparisons.studies.monte_carlo import claim_study
from mrblat.comparisons.studies.study_summary import summarise
from mrblat.inference import Result, register_method
from mrblat.models import InputError
from mrblat.models.support.threads import side_by_side

pytestmark = pytest.mark.usefixtures("own_registry")


def planted(centre):
    def estimator(problem):
        noise = np.random.default_rng(problem.seed).normal(size=(1, 100, len(problem.echoes.time), 4))
        return Result.from_draws({"state": centre + noise})

    return estimator


def stored(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def complete(folder, job, **options):
    options = {"workers": 0, "scheduler": None, "batch": 1, "progress": False} | options
    runs.complete(folder, [job], 4, methods=["a", "b"], **options)


@pytest.fixture
def job(tmp_path):
    """Makes jobs that log their runs in a file, which is no part of their fingerprint."""
    log = tmp_path / "log"

    def make(value):
        def run(number):
            with log.open("a") as file:
                file.write(str(number))
            return {"error": np.array(value(number), float), "seconds": np.random.default_rng().random(2)}

        return run

    def done():
        text = log.read_text()
        log.write_text("")
        return text

    make.done = done
    return make


def test_a_study_refuses_a_changed_method_and_resumes_an_unchanged_one(tmp_path, monkeypatch, scenario):
    monkeypatch.setattr("mrblat.comparisons.studies.monte_carlo.study_figures", lambda *_: ())
    register_method("mine", planted(scenario.states))
    rows, before = study(scenario, ["mine"], 2, tmp_path, workers=0).rows, stored(tmp_path)
    register_method("mine", planted(scenario.states + 1))
    with pytest.raises(InputError, match=r"`mine` now has another `error`, and a method.*another folder"):
        study(scenario, ["mine"], 2, tmp_path, workers=0)
    assert (stored(tmp_path), str(load_study(tmp_path).rows)) == (before, str(rows))
    register_method("mine", planted(scenario.states))
    study(scenario, ["mine"], 2, tmp_path, workers=0)
    assert stored(tmp_path) == before


def test_a_calibration_refuses_a_changed_method(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "mrblat.comparisons.studies.calibration._Trial.__call__",
        lambda own, _: {"ranks": np.full((1, 12), own.methods["mine"].run(None, None)), "flagged": np.array([False])},
    )
    monkeypatch.setattr("mrblat.comparisons.studies.calibration._ecdf_figure", lambda *_: None)
    monkeypatch.setattr("mrblat.comparisons.studies.calibration.write_figure", lambda *_: None)
    register_method("mine", lambda _: 1)
    calibrate(tmp_path, ["mine"], 2, workers=0)
    register_method("mine", lambda _: 2)
    with pytest.raises(InputError, match="`mine` now has another `ranks`"):
        calibrate(tmp_path, ["mine"], 2, workers=0)


def test_a_change_in_the_last_run_alone_is_found(tmp_path, job):
    complete(tmp_path, job(lambda run: [run, 1]))
    for _ in range(2):  # the runs that agreed do not vouch for the last
        with pytest.raises(InputError, match=r"000003.npz, `b`"):
            complete(tmp_path, job(lambda run: [run, 1 + 1e-4 * (run == 3)]))


@pytest.mark.parametrize("change", ["job", "mrblat", "libraries", "absent", "torn"])
def test_a_harmless_change_costs_one_replay(tmp_path, monkeypatch, capsys, job, change):
    complete(tmp_path, own := job(lambda run: [run + 1, np.nan]))
    before, ledger, _ = stored(tmp_path / "runs"), tmp_path / "fingerprints.jsonl", job.done()
    if change == "job":
        own = job(lambda run: [run + 1 + 1e-10, np.nan])
    elif change == "absent":
        ledger.unlink()
    elif change == "torn":
        ledger.write_bytes(ledger.read_bytes()[:20])
    else:
        monkeypatch.setitem(fingerprints.ENVIRONMENT, change, "other")
    complete(tmp_path, own, progress=True)
    assert (job.done(), "4 saved runs again" in capsys.readouterr().err) == ("0123", True)
    complete(tmp_path, own)
    assert (job.done(), stored(tmp_path / "runs")) == ("0", before)


def test_a_changed_file_is_found_beside_a_method_that_is_not_reproducible(tmp_path, job):
    random, gain = np.random.default_rng(), tmp_path / "gain"
    gain.write_text("1")
    for _ in range(2):
        complete(tmp_path, own := job(lambda _: [random.random(), float(gain.read_text())]))
    gain.write_text("2")
    with pytest.raises(InputError, match=r"`b`.*such as a file"):
        complete(tmp_path, own)


def test_a_killed_resume_leaves_no_mix_that_passes(tmp_path, job):
    def new(run):
        return [0, 0 if run < 2 else 1 / (3 - run)]  # dies in run 3

    complete(tmp_path, old := job(lambda _: [0, 0]))
    for run in (2, 3):
        (tmp_path / "runs" / f"000-00000{run}.npz").unlink()
    with pytest.raises(ZeroDivisionError):
        complete(tmp_path, job(new))
    with pytest.raises(InputError, match="000002"):
        complete(tmp_path, old)


def test_a_run_from_another_process_is_neither_trusted_nor_overwritten(tmp_path, job):
    complete(tmp_path / "other", job(lambda _: [0, 0]))
    theirs, ours = (tmp_path / name / "runs" / "000-000003.npz" for name in ("other", "own"))
    with pytest.raises(InputError, match="000003"):
        complete(tmp_path / "own", job(lambda run: [1, bool(run == 2 and shutil.copy(theirs, ours))]))
    assert ours.read_bytes() == theirs.read_bytes()


def test_a_run_does_not_depend_on_the_callers_threads_or_generator(tmp_path, job):
    def value(number):
        drawn = side_by_side(*[lambda: jax.random.bits(jax.random.key(number), (2,), np.uint32)] * 2)
        return np.c_[drawn, [max(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")] * 2]

    with threadpool_limits(1):
        expected = [value(number) for number in range(4)]
    before = jax.config.jax_threefry_partitionable
    jax.config.update("jax_threefry_partitionable", not before)
    try:
        with threadpool_limits(2), jax.default_prng_impl("rbg"):
            complete(tmp_path, job(value))
    finally:
        jax.config.update("jax_threefry_partitionable", before)
    np.testing.assert_array_equal(runs.read_runs(tmp_path, 0, 4)["error"], expected)


def test_earlier_reports_are_set_aside(tmp_path, job):
    for name in ("by-prior.png", "by-hand.png"):
        write_figure(tmp_path / name, Figure((1, 1)))
    old = (tmp_path / "by-prior.png").read_bytes()
    complete(tmp_path, job(lambda _: [0, 0]), reports=claim_study(tmp_path))
    assert [path.name for path in tmp_path.glob("*.png")] == ["by-hand.png"]
    assert (tmp_path / "superseded" / "1" / "by-prior.png").read_bytes() == old


def test_a_key_that_one_plan_lacks_is_named(tmp_path):
    runs.begin(tmp_path / "study.json", {"runs": 1})
    with pytest.raises(InputError, match="`model` is not set there, and mine now"):
        runs.begin(tmp_path / "study.json", {"runs": 1, "model": "mine"})


@pytest.mark.parametrize(("last", "ratio", "named"), [("other", 1 / 2, "exact"), ("nuts", 1 / 3, None)])
def test_any_exact_sampler_is_a_reference_and_nuts_comes_first(last, ratio, named):
    found = {
        "error": np.ones((2, 3, 5, 4)),
        "covariance": np.ones((2, 3, 5, 2, 2)) * np.reshape([1, 4, 9], (3, 1, 1, 1)),
        "needed_level": np.zeros((2, 3, 4, 5)),
        "warnings": np.full((2, 3), "[]"),
        "is_reference": np.array([[False, False, True], [False, True, True]]),
    }
    variants, case = [{"method": name, "settings": {}} for name in ("rough", "exact", last)], {"prior": {}}
    row, _ = next(summarise(found, case, {"variants": variants, "cases": [case], "range_cell": 7.5}))
    assert (row["sd_ratio"], row.get("reference")) == (pytest.approx(ratio), named)
