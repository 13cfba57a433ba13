import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density, potential_energy

from mrblat.comparisons import load_posterior, posterior_names
from mrblat.comparisons.benchmark_suite.posterior import SHIPPED
from mrblat.inference import FlatDensity, Result, fit
from mrblat.inference.core.checks.heaviest_mode import heaviest_mode
from mrblat.models import DoubtfulResultWarning, InputError, Prior, build_model, radar_model, reduce_recording

shipped = functools.cache(load_posterior)


@pytest.mark.quick
def test_there_are_ten_or_more_in_20_mb():
    assert len(posterior_names()) >= 10
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 20e6


@pytest.mark.both_pythons
@pytest.mark.parametrize("name", posterior_names())
def test_each_reference_meets_the_rules_and_belongs_to_todays_density(name):
    posterior = shipped(name)
    reference, smc, nuts = posterior.reference, *map(posterior.reference.diagnostics.get, ("smc", "nuts"))
    assert smc["passed"] and smc["chains"] * smc["draws_per_chain"] >= 10_000
    assert smc["max_rhat"] < 1.01 and smc["min_bulk_ess"] > 2500 and reference.log_z_mcse < 0.1
    assert not nuts["passed"] or nuts["largest_z"] < nuts["z_limit"]
    assert (reference.mean_mcse > 0).all() and (reference.mean_mcse < 0.03 * reference.sd).all()
    assert posterior.prior.initial_mean is not None
    posterior.checked_problem()


def narrowed(state, _):
    return state.mean(1) + 0.8 * (state - state.mean(1))


def shifted(state, reference):
    return state + 0.3 * reference.sd


def shuffled(state, _):
    random = np.random.default_rng(0)
    return np.stack([random.permutation(state[:, :, pulse], axis=1) for pulse in range(state.shape[2])], axis=2)


def uneven(state, _):
    scale = np.where(np.arange(state.shape[2]) < state.shape[2] / 2, 0.5, 2)[:, None]
    return state.mean(1) + scale * (state - state.mean(1))


def sure_of_velocity(state, _):
    return state.mean(1) + [1, 1, 0.1, 0.1] * (state - state.mean(1))


def one_sided(state, _):
    return state * np.where(state[..., :1, 1:2] < 0, [1, -1, 1, -1], 1)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["clear-turn", "faint-9db", "mirror"])
@pytest.mark.parametrize(
    ("plant", "faults", "score", "expected"),
    [
        (lambda state, _: state, [], "sd_ratio", 1),
        (narrowed, ["narrow"], "sd_ratio", 0.8),
        (shifted, ["shifted"], "mean_error", 0.3),
        (shuffled, ["correlation"], "sd_ratio", 1),
    ],
)
def test_a_planted_fault_is_caught_and_no_other(name, plant, faults, score, expected):
    posterior = shipped(name)
    draws = posterior.reference.draws
    found = posterior.score(Result.from_draws(draws | {"state": plant(draws["state"], posterior.reference)}))
    # Shuffled pulses of two modes are in neither.
    assert [fault for fault in found["faults"] if (fault, plant, name) != ("modes", shuffled, "mirror")] == faults
    assert found[score] == pytest.approx(expected, abs=0.05)


@pytest.mark.quick
def test_errors_that_the_positions_mean_sd_ratio_hides_are_faults_too():
    posterior = shipped("clear-turn")
    draws = posterior.reference.draws
    planted = {
        "uneven": draws | {"state": uneven(draws["state"], None)},
        "velocity": draws | {"state": sure_of_velocity(draws["state"], None)},
        "latents": draws | {"precision": 100 * draws["precision"]},
    }
    for fault, own in planted.items():
        assert posterior.score(Result.from_draws(own))["faults"] == [fault]
    whole, single = Result.from_draws(draws), {name: own[:, :1] for name, own in draws.items()}
    assert posterior.score(replace(whole, draws=single))["faults"] == ["not-finite"]


@pytest.mark.quick
def test_only_draws_with_a_gap_are_cut_down_to_their_heaviest_mode():
    for name in ("faint-9db", "one-radar", "installation"):
        assert heaviest_mode(Result.from_draws(shipped(name).reference.draws), 2)[1] == ()
    draws = shipped("mirror").reference.draws
    heaviest, (doubt,) = heaviest_mode(Result.from_draws(draws), 2)
    assert doubt.code == "several-modes" and (heaviest.draws["state"][..., 1] > 0).all()
    assert heaviest.draws["state"].shape[1] == np.sum(draws["state"][..., 0, 1] > 0)


@pytest.mark.quick
def test_a_missing_mode_is_caught_at_the_weight_that_symmetry_gives_it():
    mirror = shipped("mirror")
    draws, prior = mirror.reference.draws, mirror.prior
    odds = np.exp(-2 * abs(draws["state"][..., 0, 1]).mean() * prior.initial_mean[1] / prior.initial_sd[1] ** 2)
    found = mirror.score(Result.from_draws(draws | {"state": one_sided(draws["state"], None)}))
    assert "modes" in found["faults"]
    assert found["mode_error"] == pytest.approx(odds / (1 + odds), abs=0.02)


@pytest.mark.quick
def test_a_reference_is_refused_for_another_posterior():
    posterior = shipped("faint-9db")
    others = {
        "other data": {"recording": shipped("faint-6db").recording},
        "another prior": {"prior": replace(posterior.prior, chi=2)},
        "or model": {"model": build_model(clock_sd_s=0.1)},
    }
    for message, change in others.items():
        with pytest.raises(InputError, match=message):
            replace(posterior, **change).score(Result.from_draws(posterior.reference.draws))


@pytest.mark.slow
def test_structured_says_where_it_is_narrow_or_misses_a_mode_and_refining_mends_the_first():
    posterior = shipped("faint-9db")
    with pytest.warns(DoubtfulResultWarning):  # the test for a target is too cautious for this echo
        plain, refined = (
            fit(posterior.recording, "structured", settings={"refine": moves}, **posterior.options) for moves in (0, 10)
        )
    assert "narrow" in posterior.score(plain)["faults"] and "may-be-narrow" in plain.warning_codes
    assert posterior.score(refined)["faults"] == [] and "may-be-narrow" not in refined.warning_codes
    clearer = shipped("faint-6db")
    assert clearer.score(fit(clearer.recording, "structured", **clearer.options))["faults"] == []
    with pytest.warns(DoubtfulResultWarning, match="competing modes"):
        fit(shipped("mirror").recording, "structured", **shipped("mirror").options)


def test_the_numpyro_model_has_the_references_density(float64):
    posterior = shipped("faint-9db")
    first = {name: values[0, 0] for name, values in posterior.reference.draws.items()}
    model = posterior.numpyro_model()
    found = jax.jit(lambda values: log_density(model, (), {}, values)[0])(first)
    assert found == pytest.approx(posterior.reference.fingerprint["log_density"][0], abs=1e-3)


def test_the_raw_flat_density_is_numpyros_in_the_recordings_frame(float64, recording):
    moved = replace(recording, radar_position=recording.radar_position + np.array([500.0, -300.0]))
    flat = FlatDensity(moved, whitened=False)
    vector = flat.start + 0.01 * np.random.default_rng(0).standard_normal(len(flat.start))
    free = {"precision": vector[:4], "strength": vector[4:7], "state": vector[7:].reshape(-1, 4)}
    potential = jax.jit(lambda echoes: potential_energy(radar_model, (echoes, Prior()), {}, free))
    np.testing.assert_allclose(jax.jit(flat.log_density)(vector), -potential(reduce_recording(moved)), 0, 1e-4)
    sites = flat.constrain(np.tile(vector, (2, 3, 1)))
    np.testing.assert_allclose(sites["state"][1, 2], free["state"])
    np.testing.assert_allclose(sites["strength"][1, 2], np.exp(free["strength"]))
    assert abs(sites["state"][0, 0, :, :2] - [500, -300] - recording.truth[:, :2]).max() < 4
    with pytest.raises(InputError, match="has 127 entries"):
        flat.constrain(vector[1:])
