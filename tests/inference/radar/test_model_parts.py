"""Other dynamics and sensors, from samples to a report."""

import numpy as np
import pandas as pd
import pytest
from conftest import PULSES, errors
from pages import run_example

from mrblat.comparisons import compare
from mrblat.inference import fit, load_result
from mrblat.models import DoubtfulResultWarning, RandomTrack, Scenario, build_model, simulate

pytestmark = pytest.mark.slow


def test_a_coordinated_turn_finds_the_turn_rate_and_is_compared_with_a_method_that_has_none(tmp_path):
    track = RandomTrack("coordinated-turn", [60, 200, 10, 0, 0.8], 3, {"precision": 4, "turn_sd": 0.1})
    time = np.arange(PULSES) / 10
    recording, truth = simulate(Scenario(time, track.states(time)), seed=3), track.whole_states(time)
    with pytest.warns(DoubtfulResultWarning, match="mrblat-literal"):
        found = compare(
            recording, ["structured", "mrblat-literal"], tmp_path, model=build_model(dynamics="coordinated-turn")
        )
    result = load_result(tmp_path / "structured")
    assert not result.warnings and abs((result.mean - truth) / result.sd).max() < 4
    assert result.sd[:, 4].max() < 0.25  # half its prior's
    assert errors(result, truth).mean() < errors(fit(recording, "structured"), truth).mean()
    assert list(pd.read_csv(tmp_path / "structured.csv"))[-3:] == ["cov_xy", "turn_rate", "sd_turn_rate"]
    assert found.results["mrblat-literal"].mean.shape == (PULSES, 4) and (tmp_path / "state.png").exists()


def test_the_manuals_own_parts_find_what_was_simulated(tmp_path):
    page = run_example("replace-a-part.md", tmp_path)
    result, recording = page["result"], page["recording"]
    assert not result.warnings and abs((result.mean[:, :4] - recording.truth) / result.sd[:, :4]).max() < 4
    scale = result.draws["range_scale"]
    assert abs(scale.mean() - 1.01) < 3 * scale.std() < 0.01
