"""Clear targets that cross several range cells a pulse. The scenes have the shapes of the other tests' recordings."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
from conftest import PULSES, errors

from mrblat.inference import Problem, fit
from mrblat.inference.checks.bayes_factor import target_bayes_factor
from mrblat.inference.radar import modes
from mrblat.inference.search.clear_peaks import onto_peaks
from mrblat.models import DoubtfulResultWarning, Scenario, simulate
from mrblat.models.signals.reduction import reducer
from mrblat.models.simulation.tracks import Arc, Straight, Track

CELL = 7.5


def fast_flight(cells_a_pulse):
    """Outwards, across and back, round and round."""
    time = np.arange(PULSES) / 10
    track = Track((140, 170), 90, (Straight(90), Arc(90, 180)) * 40, speed=10 * CELL * cells_a_pulse)
    return Scenario(time, track.states(time))


@pytest.mark.parametrize("cells", [3, 8, 45])
def test_structured_follows_a_fast_target_without_a_false_warning(cells):
    recording = simulate(fast_flight(cells), snr_offset=12)
    recording.iq[[7, 19]] = np.nan
    # At 45 cells a pulse a lap takes about two pulses, so the sampled track does go to and fro.
    with pytest.warns(DoubtfulResultWarning) if cells == 45 else contextlib.nullcontext():
        result = fit(recording, "structured")
    assert result.warning_codes == (("jitter",) if cells == 45 else ())
    assert np.delete(errors(result, recording.truth), [7, 19]).max() < CELL / 2


def test_a_fast_targets_true_path_is_evidence_of_a_target(float64):
    problem = Problem.from_recording(recording := simulate(fast_flight(8), snr_offset=3))
    evidence = target_bayes_factor(problem, recording.truth[:, :2])
    assert evidence.log_bayes_factor > evidence.power.sum() / 2


def test_a_path_moves_onto_the_peaks_but_leaves_its_own_echo_for_no_far_flash(float64):
    scenario = fast_flight(3)
    recording, truth = simulate(scenario, snr_offset=9), scenario.states[:, :2]
    far = replace(scenario, states=scenario.states + np.array([0, 9 * CELL, 0, 0]))
    recording.iq[12] += simulate(far, snr_offset=18).iq[12]
    problem = Problem.from_recording(recording)
    path = truth + np.array([0, 2 * CELL])
    path[5], path[12] = truth[5] + 9 * CELL, truth[12]
    moved = onto_peaks(problem.echoes, problem.peaks, path, reach=4)
    assert np.linalg.norm(moved - truth, axis=1).max() < CELL / 2


def test_a_slow_target_is_searched_once_even_with_a_flash_of_interference(monkeypatch, scenario, recording):
    monkeypatch.setattr(modes, "fast_path", lambda *_: pytest.fail("It searched again."))
    iq = recording.iq.copy()
    iq[12] += simulate(replace(scenario, states=scenario.states + np.array([0, 40, 0, 0])), snr_offset=15).iq[12]
    fit(recording, "structured")
    assert errors(fit(replace(recording, iq=iq), "structured"), recording.truth).max() < CELL / 2
    monkeypatch.setattr(reducer, "noise_rises", lambda echoes: np.ones(echoes.present.shape))
    with pytest.warns(DoubtfulResultWarning, match="jitters"):  # at its full weight, the track goes to it and back
        fit(replace(recording, iq=iq), "structured")
