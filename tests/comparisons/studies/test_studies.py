"""Studies, calibration and the bound, in this process."""

import csv
import dataclasses
import sys
from dataclasses import replace

import numpy as np
import pytest
from conftest import PULSES, not_known_to
from oracles import dense_posterior, diagonal_blocks
from scipy import stats

from mrblat.comparisons import bench, calibrate, fault_study, load_study, study
from mrblat.comparisons.benchmarks.transcription import kinematic_matrices, unit_signal
from mrblat.comparisons.scoring.cramer_rao import cramer_rao_rmse
from mrblat.comparisons.scoring.rank_test import DRAWS, POINTS, ecdf_band, rank_test
from mrblat.comparisons.studies import reproduction
from mrblat.comparisons.studies.runs import run_seed
from mrblat.comparisons.studies.study_summary import interval_of_maximum
from mrblat.inference import Problem, Result, methods, register_method
from mrblat.inference.search.clear_peaks import power_along
from mrblat.models import Arc, Faults, InputError, Prior, Track, reduce_recording, simulate
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.scenario import PAPER_RADARS
from mrblat.models.track_model import ModelKeys

pytestmark = pytest.mark.usefixtures("own_registry")


def test_reduced_draws_are_distributed_as_the_time_domain_chain(float64, scenario):
    simulator = EchoSimulator.of(scenario, -3)
    chains = [reduce_recording(simulate(scenario, seed=seed, snr_offset=-3, time_domain=True)) for seed in range(5)]
    for offset in ([0, 0], [0, 4], [15, 0], [0, 100]):
        ours, theirs = (
            np.ravel([power_along(one.profiles, one.sensors, scenario.states[:, :2] + offset) for one in draws])
            for draws in (map(simulator.draw, range(30)), chains)
        )
        assert stats.ks_2samp(ours, theirs).pvalue > 0.002


def test_the_summary_equals_a_plain_loop_over_fits(tmp_path, scenario):
    study(scenario, ["mrblat", "detect-track"], 3, tmp_path, seed=4, workers=0)
    with (tmp_path / "summary.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:6] == ["method", "runs", "rmse", "max_rmse", "coverage", "lost"]
    for row in rows:
        squares, inside = np.zeros((2, 3, PULSES))
        for run in range(3):
            problem = Problem.from_echoes(EchoSimulator.of(scenario).draw(run_seed(4, run)))
            result = methods.run_method(problem, row["method"], methods.resolve_settings(row["method"]))
            for pulse, error in enumerate((result.mean - scenario.states)[:, :2]):
                squares[run, pulse] = error @ error
                inside[run, pulse] = error @ np.linalg.solve(result.covariance[pulse, :2, :2], error) < 5.991465
        expected = [np.sqrt(squares.mean()), np.sqrt(squares.mean(0).max()), inside.mean(), 0]
        assert [float(row[key]) for key in ("rmse", "max_rmse", "coverage", "lost")] == pytest.approx(expected, 1e-5)
        assert float(row["rmse_low"]) < float(row["rmse"]) < float(row["rmse_high"])


def test_sweeps_share_their_data_and_a_resume_redoes_only_what_is_missing(tmp_path, scenario):
    options = {"snr_offsets": [20, 10], "sweeps": [30, 31], "priors": [Prior(), Prior(4, 40)], "workers": 0}
    done = study(scenario, ["mrblat", "kalman"], 2, tmp_path, **options)
    assert [(row["snr_offset"], row["prior"], row["sweeps"]) for row in done.rows[2:5]] == [
        (20, "zeta=1 chi=1", None),
        (20, "zeta=4 chi=40", 30),
        (20, "zeta=4 chi=40", 31),
    ]
    assert done.rows[2]["rmse"] == done.rows[5]["rmse"] < done.rows[8]["rmse"]  # `kalman` has no use for Λ_a's prior
    assert {"rmse.png", "by-snr-offset.png", "by-sweeps.png", "by-prior.png"} < {p.name for p in tmp_path.iterdir()}

    table, (gone, *kept) = (tmp_path / "summary.csv").read_text(), sorted((tmp_path / "runs").iterdir())
    stamps = [path.stat().st_mtime_ns for path in kept]
    gone.unlink()
    with pytest.raises(InputError, match="missing or damaged"):
        load_study(tmp_path)
    study(scenario, ["mrblat", "kalman"], 2, tmp_path, batch=5, **options)
    assert ((tmp_path / "summary.csv").read_text(), [path.stat().st_mtime_ns for path in kept]) == (table, stamps)
    for change, message in (
        ({"seed": 1}, "`seed` is 0 there"),
        ({"settings": {"kalman": {"capon_cells": 2}}}, "capon"),
    ):
        with pytest.raises(InputError, match=message):
            study(scenario, ["mrblat", "kalman"], 2, tmp_path, **options | change)


@pytest.mark.quick
def test_lost_and_diverged_runs_are_counted_and_kept(tmp_path, scenario):
    offsets = {run_seed(0, run): offset for run, offset in enumerate([0.0, 40.0, np.nan, None])}

    def planted(problem):
        if (offset := offsets[problem.seed]) is None:
            raise np.linalg.LinAlgError("planted")
        mean = scenario.states + np.array([0.3, 0.4 + offset, 0, 0])
        return Result(mean=mean, covariance=np.tile(np.eye(4), (PULSES, 1, 1)), draws={"state": mean[None, None]})

    register_method("planted", planted)
    (row,) = study(scenario, ["planted"], 4, tmp_path, workers=0).rows
    expected = {"lost": 3, "diverged": 2, "flagged": 3, "rmse": np.inf, "rmse_held": 0.5, "coverage": 0.25}
    assert {key: row[key] for key in expected} == pytest.approx(expected)


def test_more_radars_lie_between_the_first_and_the_last(scenario):
    assert [radar.position for radar in scenario.with_radar_count(5).radars] == [(x, 0) for x in range(0, 101, 25)]


def test_the_bound_is_the_inverse_of_the_dense_fisher_information(scenario, recording):
    def fisher(position, radar):
        def signal(point):
            local = point - recording.radar_position[radar]
            return unit_signal(recording, radar, np.hypot(*local), local[0] / np.hypot(*local)).ravel()

        here = signal(position)
        slopes = np.array([signal(position + step) - signal(position - step) for step in 1e-6 * np.eye(2)]) / 2e-6
        slopes -= np.outer(slopes @ here.conj(), here)  # the unknown amplitude takes this part
        snr = 9 * (300 / np.linalg.norm(position - recording.radar_position[radar])) ** 4
        return 2 * snr * (slopes.conj() @ slopes.T).real

    forward, gain = kinematic_matrices(0.1)
    kicks = np.linalg.solve(gain, (scenario.states[1:] - scenario.states[:-1] @ forward.T).T)
    information = [sum(fisher(state[:2], radar) for radar in range(3)) for state in scenario.states]
    joint, _ = dense_posterior(scenario.time, 1 / np.mean(kicks**2, axis=1), information, np.zeros((PULSES, 2)))
    expected = np.sqrt(np.einsum("nii->n", diagonal_blocks(np.linalg.inv(joint))[:, :2, :2]))
    np.testing.assert_allclose(cramer_rao_rmse(EchoSimulator.of(scenario)), expected, rtol=0.005)


def test_reproduce_sets_the_papers_figures_beside_the_studies(tmp_path, monkeypatch, scenario):
    for module in ("monte_carlo", "reproduction"):
        monkeypatch.setattr(f"mrblat.comparisons.studies.{module}.load_scenario", lambda _: scenario)
    done = reproduction.reproduce(tmp_path, 2, workers=0)
    (row,) = (r for r in done.rows if (r["track"], r["method"], r["figure"]) == ("track-b", "kalman", "max_rmse"))
    assert (row["paper"], row["ours"]) == (59, done.studies["track-b"].pulse_rmse[1].max())
    assert "| mrblat | coverage, band | 84% |" in (tmp_path / "table.md").read_text(encoding="utf-8")
    assert {"rmse.png", "track-a.png", "track-b.png", "table.csv"} < {path.name for path in tmp_path.iterdir()}
    assert not not_known_to("reproduce", tmp_path) + not_known_to("study", tmp_path / "track-a")


def test_the_rank_test_has_its_level_and_agrees_with_its_band():
    random, (low, high) = np.random.default_rng(1), ecdf_band(200, 0.05)
    tests = [rank_test(ranks) for ranks in random.integers(0, DRAWS + 1, (600, 200))]
    rejected = np.array([test.p_value < 0.05 for test in tests])
    assert rejected.mean() == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 600))
    assert np.mean(rejected == [((test.ecdf < low) | (test.ecdf > high)).any() for test in tests]) > 0.995
    narrow = np.sum(0.7 * random.normal(size=(DRAWS, 400)) < random.normal(size=400), axis=0)
    assert rank_test(narrow).p_value < 1e-3
    assert len(POINTS) == len(low)


@pytest.mark.slow
def test_calibration_passes_structured_and_rejects_lost_correlation_and_the_mean_field(tmp_path):
    def shuffled(problem):
        result = methods.run_method(problem, "structured", methods.resolve_settings("structured"))
        state = np.random.default_rng(problem.seed).permuted(result.draws["state"], axis=1)
        return dataclasses.replace(result, draws={"state": state})

    register_method("shuffled", shuffled)
    structured, marginals, mean_field = calibrate(tmp_path, ["structured", "shuffled", "mrblat"], 40, workers=0).rows
    assert (structured["verdict"], mean_field["verdict"]) == ("passed", "rejected")
    assert "step in x" in marginals["failed"]
    assert min(marginals["p x"], marginals["p y"]) > 0.001
    assert marginals["p log κ"] is None
    assert not not_known_to("calibrate", tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from dynamax, if it is installed
def test_the_benchmarks_peers_give_our_answers():
    findings = bench(["mrblat", "smoother"], quick=True).findings
    differences = [found for part in findings.values() for found in part if found.what.startswith("largest difference")]
    assert len(differences) >= 3
    assert all(found.value < (0.01 if found.unit == "m" else 0.5) for found in differences)


@pytest.mark.parametrize("peaks", [1, 10])
def test_the_interval_of_the_worst_pulse_covers_however_many_peaks_there_are(peaks):
    random, true = np.random.default_rng(0), np.where(np.arange(30) < peaks, 1.0, 0.5)
    weights, held = random.multinomial(200, np.full(200, 0.005), 500) / 200, []
    for squares in true**2 * random.exponential(size=(300, 200, 30)):
        low, high = interval_of_maximum(np.sqrt(squares.mean(0)), np.sqrt(weights @ squares))
        held.append(low < 1 < high < 1.4)
    assert np.mean(held) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 300)


def test_the_bound_with_an_unknown_clock_grows_by_the_distance_flown(scenario):
    # One radar cannot see its own clock, so the error adds to the position's in full.
    simulator = EchoSimulator.of(
        replace(scenario, radars=scenario.radars[:1], states=Track((0, 150), 0, (Arc(1e4, 2),)).states(scenario.time)),
        20,
    )
    plain, unknown = cramer_rao_rmse(simulator), cramer_rao_rmse(simulator, ModelKeys(clock_sd_s=0.05))
    np.testing.assert_allclose(unknown**2 - plain**2, 0.5**2, rtol=0.02)


@pytest.mark.slow
def test_the_fault_study_counts_its_runs_and_finds_a_large_fault_costly_and_warned_of(tmp_path, monkeypatch):
    module = sys.modules["mrblat.comparisons.studies.fault_study"]
    kinds = {"boresight": ("°", (0.001, 3), lambda size: Faults(boresight_deg=size))}
    for name, value in {
        "_PULSES": PULSES,
        "_CLEAN_REPEATS": 2,
        "_KINDS": kinds,
        "_LAYOUTS": {"line": PAPER_RADARS},
    }.items():
        monkeypatch.setattr(module, name, value)
    (tmp_path / "modelled.csv").write_text("fault,runs,coverage,rmse\n")  # of an earlier run
    done = fault_study(tmp_path, 2, modelled_runs=0, workers=0)
    assert not not_known_to("faults", tmp_path) and not (tmp_path / "modelled.csv").exists()
    clean, mean_field, tiny, large = done.rows
    assert [(row["method"], row["runs"], row["warned"]) for row in (clean, mean_field)] == [
        ("structured", 4, 0),
        ("mrblat", 4, 0),
    ]
    assert (large["poor"], large["poor_warned"], tiny["warned"]) == (2, 2, 0)
    assert f"2 of {2 + tiny['poor']}" in str(done)  # 30 correlated pulses can cover under 85% by chance
    assert large["rmse"] > 3 * clean["rmse"] and (tmp_path / "faults.png").exists()


def test_a_study_says_where_a_smoother_stood_in_for_the_mean_field(tmp_path, scenario):
    stiff = Prior(zeta=1000, chi=1000)
    done = study(scenario, ["mrblat"], 2, tmp_path, priors=[stiff], vary={"repair": [True, False]}, workers=0)
    repaired, bare = done.rows
    assert repaired["repaired"] == 2 and "repaired" not in bare and bare["coverage"] < 0.2 < repaired["coverage"]
    assert "set `repair=false`" in repr(done)
    assert done.to_dataframe()["coverage"].tolist() == [repaired["coverage"], bare["coverage"]]
