"""Faint targets, and the tests for no target, a lost one, competing modes and a misfit."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import errors
from scipy.special import logsumexp

from mrblat.inference import Problem, fit
from mrblat.inference.checks.bayes_factor import target_bayes_factor
from mrblat.inference.checks.track_check import holds_target, silent_stretches
from mrblat.inference.search.track_search import search_track
from mrblat.models import DoubtfulResultWarning, Radar, load_scenario, simulate
from mrblat.models.simulation.echo_simulator import EchoSimulator


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")
def test_structured_starts_cold_below_minus_5_db_and_recovers_from_a_fade():
    scenario, held, recovered = load_scenario("track-a").select(slice(240, 340)), 0, 0
    for seed in range(5):  # rounding steers a particle filter, so no single run is certain on every machine
        recording = simulate(scenario, seed=seed, snr_offset=-8)
        nearest = np.linalg.norm(scenario.states[0, :2] - recording.radar_position, axis=1).min()
        assert 40 * np.log10(300 / nearest) - 8 < -5
        held += errors(fit(recording, "structured"), recording.truth).max() < 15  # two range cells

        recording.iq[40:60] = simulate(replace(scenario, cross_section=0), seed=9).iq[40:60]
        recovered += errors(fit(recording, "structured"), recording.truth)[75:].max() < 15

        # With the noise stated 6 dB too low, the search follows noise peaks, and the fit can run away.
        misled = fit(replace(recording, iq=recording.iq * 2), "structured", settings={"rivals": "never"})
        assert misled.doubtful and np.isfinite(misled.covariance).all()
    assert min(held, recovered) >= 3


@pytest.mark.parametrize("understated_by", [1.0, 2.5])
def test_noise_gives_no_evidence_even_along_the_best_path_through_it(float64, scenario, understated_by):
    simulator, found = EchoSimulator.of(replace(scenario, cross_section=0)), []
    for seed in range(20):
        problem = Problem.from_echoes(simulator.with_profiles(simulator.draw(seed).profiles * understated_by**0.5))
        found.append(target_bayes_factor(problem, search_track(problem.echoes, None, seed)).log_bayes_factor)
    assert logsumexp(found) - np.log(len(found)) < np.log(100)  # the mean is 1 at most


@pytest.mark.parametrize("fluctuates", [False, True])
def test_the_loss_test_keeps_its_false_alarm_rate_and_finds_a_silent_stretch(fluctuates):
    random, snr = np.random.default_rng(0), np.full((200, 3), 3.0)
    noise, gain = random.normal(0, 0.5**0.5, (2, 400, 200, 3, 2)).view(complex)[..., 0]
    power = abs(np.sqrt(snr) * (gain if fluctuates else 1) + noise) ** 2
    assert np.mean([silent_stretches(run, snr, 0.05).any() for run in power]) <= 0.05
    power[0, 80:120] = abs(noise[0, 80:120]) ** 2
    np.testing.assert_allclose(np.flatnonzero(silent_stretches(power[0], snr))[[0, -1]], [80, 119], atol=4)


def test_a_nodes_test_passes_echoes_and_not_noise():
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, (5000, 30, 2)).view(complex)[..., 0]
    assert not any(map(holds_target, abs(noise) ** 2))
    assert all(map(holds_target, abs(noise + 3) ** 2))


def test_a_second_target_is_a_competing_mode(scenario, recording):
    other = simulate(replace(scenario, states=scenario.states + np.array([90, -25, 0, 0])), seed=9)
    both = replace(recording, iq=recording.iq + other.iq, noise_variance=2 * recording.noise_variance)
    with pytest.warns(DoubtfulResultWarning) as caught:
        fit(both, "structured")
    assert any("competing modes" in str(doubt.message) for doubt in caught)


def test_a_grating_lobe_is_a_competing_mode(scenario):
    sparse = Radar((-80, 20), transmitters=(0, 3, 6), receivers=(0, 1, 2))
    with pytest.warns(DoubtfulResultWarning, match="competing modes"):
        fit(simulate(replace(scenario, radars=(sparse,) * 3)), "structured", settings={"rivals": "always"})


@pytest.mark.parametrize("snr_offset", [0, 20, 50])
def test_a_point_target_fits_at_any_snr(scenario, snr_offset, float64):
    assert not Problem.from_recording(simulate(scenario, snr_offset=snr_offset)).misfit


@pytest.mark.parametrize("fault", ["phases", "extended"])
def test_a_misfit_is_reported_for_its_radar(scenario, fault):
    recording = simulate(scenario, snr_offset=20)
    if fault == "phases":
        recording.iq[:, 1] *= np.exp(0.3j * np.random.default_rng(0).normal(size=(9, 1)))
    else:
        behind = replace(scenario, states=scenario.states + np.array([0, 6, 0, 0]))
        recording.iq[:, 1] += 0.3 * simulate(behind, seed=1, snr_offset=20).iq[:, 1]
    with pytest.warns(DoubtfulResultWarning):
        result = fit(recording)
    assert "does not fit radar 1:" in result.warnings[0]
    assert ("channel-phase" if fault == "phases" else "radars-disagree") in result.warning_codes
