"""What every method must cope with."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
from conftest import errors
from numpyro import handlers
from numpyro.infer.util import potential_energy

from mrblat.inference import fit, log_importance_weights, method_names
from mrblat.inference.radar.problem import Problem
from mrblat.inference.search.track_search import search_track
from mrblat.models import (
    DoubtfulResultWarning,
    InputError,
    Prior,
    Radar,
    load_recording,
    load_scenario,
    radar_model,
    reduce_recording,
    simulate,
)

HALF_A_RANGE_CELL = 3.75
COLLAPSES = "ignore:.*The mean field collapses"
MAP_OFFSET = np.array([563_000.0, 6_320_000.0])


# Each of their fits compiles anew, and they take their frame and scale from `structured`'s sites.
AUTO_GUIDES = ("svi-meanfield", "svi-lowrank", "svi-fullrank", "laplace")
# Their libraries compile the gradient many times over. They share all but the search with `dadvi`: see core/general/.
FROM_LIBRARIES = ("pathfinder", "mclmc", "svi-flow")
QUICK = ("mrblat", "kalman", "structured", "detect-track", "network")


@pytest.fixture(scope="module")
def fitted(awkward_recording):
    return functools.cache(lambda method: fit(awkward_recording, method, settings=shortened(method)))


def shortened(method):
    return {"nuts": {"draws": 500}, "smc": {"draws": 300}}.get(method, {})


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(n, marks=pytest.mark.both_pythons if n in QUICK[:3] else () if n in QUICK else pytest.mark.slow)
        for n in method_names()
        if n != "jpda"  # which is for several targets
        if n not in FROM_LIBRARIES and not n.endswith("-raw")  # which are a setting of those
    ],
)
@pytest.mark.filterwarnings("ignore:network. The start had not settled", COLLAPSES)  # both true: see test_nodes.py
def test_awkward_recordings_in_any_frame_scale_and_float_mode(awkward_recording, fitted, method):
    plain = fitted(method)
    assert errors(plain, awkward_recording.truth).max() < HALF_A_RANGE_CELL
    assert np.linalg.eigvalsh(plain.covariance).min() > 0
    if method in (*AUTO_GUIDES, "smc"):
        return

    moved = replace(
        awkward_recording,
        iq=awkward_recording.iq.astype(complex) * 1e-60,
        radar_position=awkward_recording.radar_position + MAP_OFFSET,
        time=awkward_recording.time + 1e4,
        truth=None,
    )
    with jax.enable_x64(True):
        other = fit(moved, method, settings=shortened(method))
    unit = fitted("structured").sd if method == "blocked" else plain.sd  # its own collapse at the two close pulses
    tolerance = 1e-3 if plain.exact_moments else 0.2
    assert abs((other.mean - np.r_[MAP_OFFSET, 0, 0] - plain.mean) / unit).max() < tolerance
    np.testing.assert_allclose(other.sd, plain.sd, rtol=tolerance)
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
@pytest.mark.filterwarnings(COLLAPSES)
def test_a_larger_family_reaches_a_higher_elbo(awkward_recording, fitted):
    best = {name: max(fitted(name).diagnostics["elbo_trace"]) for name in (*AUTO_GUIDES[:3], "svi-mrblat")}
    assert best["svi-meanfield"] < best["svi-lowrank"] < best["svi-fullrank"]
    assert best["svi-meanfield"] < best["svi-mrblat"] < best["svi-fullrank"]
    own = fit(awkward_recording, settings={"repair": False})
    passed = log_importance_weights(own.guide, reduce_recording(awkward_recording), draws=400)
    assert passed.mean() - 3 * passed.std() / 20 < best["svi-mrblat"]
    assert fitted("svi-mrblat").diagnostics["elbo_trace"][0] == pytest.approx(passed.mean(), abs=5 * passed.std() / 20)


@pytest.mark.slow
@pytest.mark.filterwarnings(COLLAPSES)
def test_blocks_of_one_pulse_are_the_papers_family(fitted):
    blocked, trained = fitted("blocked"), fitted("svi-mrblat")
    assert abs((blocked.mean - trained.mean) / fitted("structured").sd).max() < 0.15
    assert blocked.sd / trained.sd == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_laplace_is_the_inverse_hessian_at_the_joint_mode(float64, awkward_recording, fitted):
    result, echoes = fitted("laplace"), reduce_recording(awkward_recording)
    head = handlers.trace(handlers.seed(result.guide, 0)).get_trace(echoes)["_auto_latent"]["fn"].mean[:7]

    def potential(point):
        values = {"precision": point[:4], "strength": point[4:7], "state": point[7:].reshape(-1, 4)}
        return potential_energy(radar_model, (echoes,), {}, values)

    mode = np.r_[head, result.mean.ravel()]
    hessian = np.asarray(jax.jit(jax.hessian(potential))(mode))
    scale = np.diag(hessian) ** -0.5
    variance = np.diag(np.linalg.inv(scale[:, None] * hessian * scale)) * scale**2
    np.testing.assert_allclose(result.sd.ravel(), np.sqrt(variance[7:]), rtol=0.01)


@pytest.mark.slow
def test_an_unconverged_fit_is_flagged(awkward_recording):
    with pytest.warns(DoubtfulResultWarning, match="did not converge in 250 steps"):
        assert not fit(awkward_recording, "svi-mrblat", settings={"max_steps": 250}).diagnostics["converged"]


@pytest.mark.filterwarnings("ignore:.*no reference")
@pytest.mark.parametrize("method", ["mrblat", "structured", pytest.param("nuts", marks=pytest.mark.slow)])
def test_draws_depend_on_the_seed_alone(recording, method):
    settings = {"draws": 50, "extensions": 0} if method == "nuts" else {}
    first = fit(recording, method, seed=5, settings=settings)
    with jax.enable_x64(True):
        again = fit(replace(recording, truth=recording.truth + 50), method, seed=5, settings=settings)
    assert np.array_equal(first.draws["state"], again.draws["state"])
    assert not np.array_equal(first.draws["state"], fit(recording, method, seed=6, settings=settings).draws["state"])


@pytest.mark.parametrize(
    "radars",
    [
        (Radar((0, 0)), Radar((50, 0)), Radar((100, 0))),
        (Radar((-150, 200), 90), Radar((60, 420), 180), Radar((200, 100), -50)),
        (Radar((0, 100), 180), Radar((200, 200), -90), Radar((-100, 50), 30)),  # behind the first
    ],
)
def test_the_start_is_found_for_any_layout(float64, scenario, radars):
    for seed in range(3):
        problem = Problem.from_recording(simulate(replace(scenario, radars=radars), seed=seed, snr_offset=-3))
        assert np.linalg.norm(problem.start + problem.origin - scenario.states[0, :2]) < 12


@pytest.mark.parametrize("method", ["mrblat", "structured"])
@pytest.mark.parametrize("told_by", ["prior", "start"])
def test_a_prior_or_a_start_puts_the_target_behind_the_arrays(scenario, method, told_by):
    states = scenario.states * [1, -1, 1, -1]
    told = Prior(initial_mean=states[0], initial_sd=3) if told_by == "prior" else states[0, :2]
    result = fit(simulate(replace(scenario, states=states)), method, **{told_by: told})
    assert errors(result, states).max() < HALF_A_RANGE_CELL


def test_the_search_recovers_after_a_blackout_during_a_stop_below_0_db(float64):
    recording = simulate(load_scenario("track-a").select(slice(260, 340)))
    recording.iq[28:46] = np.nan
    path = search_track(Problem.from_recording(recording).echoes, None, 0)
    assert np.nanmax(np.linalg.norm(path - recording.truth[:, :2], axis=1)) < 10


@pytest.mark.parametrize("method", ["mrblat", "kalman", "structured", "detect-track", "network"])
def test_noise_alone_is_flagged(scenario, method):
    with pytest.warns(DoubtfulResultWarning):
        result = fit(simulate(replace(scenario, cross_section=0)), method)
    assert any("no target" in doubt for doubt in result.warnings)


def test_a_track_that_misses_a_strong_echo_is_flagged(scenario):
    with pytest.warns(DoubtfulResultWarning):
        result = fit(simulate(scenario, snr_offset=10), "mrblat-literal", start=(-60, 150))
    assert any("stronger echo lies elsewhere" in doubt for doubt in result.warnings)


def test_a_wrong_noise_level_flags_the_result(recording):
    with pytest.warns(DoubtfulResultWarning):
        result = fit(replace(recording, noise_variance=recording.noise_variance / 3))
    assert "noise_variance" in result.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "mrblatt"}, "Did you mean mrblat"),
        ({"settings": {"sweps": 3}}, "Did you mean `sweeps`"),
        ({"settings": {"sweeps": 0}}, "`sweeps` of `mrblat` is 0"),
        ({"start": (0, np.nan)}, "two finite numbers"),
        ({"start": MAP_OFFSET}, "beyond every radar's range"),
        ({"amplitude": "steady"}, "constant or fluctuating"),
        ({"seed": -1}, "seed"),
    ],
)
@pytest.mark.quick
def test_bad_arguments_are_refused(recording, arguments, message):
    with pytest.raises(InputError, match=message):
        fit(recording, **arguments)


def test_recordings_that_cannot_define_a_track_are_refused(recording):
    with pytest.raises(InputError, match="data in 1 of its 1 pulses"):
        fit(recording.select(slice(1)))
    iq = np.full_like(recording.iq, np.nan)
    with pytest.raises(InputError, match="data in 0 of"):
        fit(replace(recording, iq=iq))
    iq[:, 0, 0] = recording.iq[:, 0, 0]
    with pytest.raises(InputError, match="no bearing"):
        fit(replace(recording, iq=iq))


def test_a_measured_recording_follows_the_beamformer_peaks(measured_data):
    peaks = np.loadtxt(measured_data / "bench-77ghz-peaks.csv", delimiter=",", skiprows=1)[:, 1:]
    with pytest.warns(DoubtfulResultWarning) as caught:
        distance = errors(fit(load_recording(measured_data / "bench-77ghz.npz")), peaks)
    assert {warning.message.code for warning in caught} == {"not-a-point", "static-echoes"}  # it has weak clutter
    assert np.median(distance) < 0.005
    assert distance.max() < 0.05
