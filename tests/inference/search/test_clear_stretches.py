"""The particle search is left out only where the peaks settle the position."""

from dataclasses import replace

import numpy as np
import pytest

from mrblat.inference import Problem
from mrblat.inference.search import track_search
from mrblat.models import simulate

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("float64")]


@pytest.fixture
def search(monkeypatch):
    """The path, and the pulses that the filter went through."""
    follow, followed = track_search.follow, set()
    monkeypatch.setattr(track_search, "_PULSES_TO_LOCK_ON", 3)
    monkeypatch.setattr(
        track_search, "follow", lambda scene, pulses, *rest: followed.update(pulses) or follow(scene, pulses, *rest)
    )

    def searched(recording, start=None):
        problem = Problem.from_recording(recording)
        followed.clear()
        return track_search.search_track(problem.echoes, start, 0, peaks=problem.peaks), sorted(followed)

    return searched


def test_only_the_pulses_around_a_faint_stretch_or_a_flash_are_searched(scenario, recording, search):
    clear = simulate(scenario, snr_offset=8)
    assert search(clear)[1] == []
    clear.iq[5:8] = simulate(scenario, snr_offset=-6).iq[5:8]
    clear.iq[20] += simulate(replace(scenario, states=scenario.states + np.array([0, 40, 0, 0])), snr_offset=15).iq[20]
    path, followed = search(clear)
    assert followed == [*range(2, 12), *range(17, 25)]
    assert np.delete(np.linalg.norm(path - recording.truth[:, :2], axis=1), 20).max() < 7.5


def test_radars_that_disagree_or_a_start_elsewhere_leave_nothing_clear(scenario, search):
    clear, every = simulate(scenario, snr_offset=8), list(range(len(scenario.time)))
    assert search(clear, scenario.states[0, :2])[1] == []
    assert search(clear, scenario.states[0, :2] + [0, 30])[1] == every
    clear.iq[:, 1] = simulate(replace(scenario, states=scenario.states + np.array([0, 20, 0, 0])), snr_offset=8).iq[
        :, 1
    ]
    assert search(clear)[1] == every
