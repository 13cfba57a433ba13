"""`mrblat inspect`, and the manual's way from a raw capture to a recording that is ready to fit."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from capture_scenes import FRAMES, assert_right, cfg, mixer_output, written
from conftest import not_known_to
from pages import command_lines, text

from mrblat.models import load_recording, simulate
from mrblat.models.signals.overview import overview

pytestmark = pytest.mark.quick


def test_a_capture_shows_its_target_and_what_was_assumed(run):
    Path("a.bin").write_bytes(written(mixer_output() + mixer_output(ranges=np.full(FRAMES, 3.5), size=900, seed=1), 1))
    Path("a.cfg").write_text(cfg())
    status, out, _ = run("inspect a.bin --config a.cfg --gate 1 3")
    assert status == 0
    assert re.search(r"first +2\.00 m, \+(19\.8|20\.0)° \(right of boresight\).*\n +last +2\.11 m", out)
    assert re.search(r"Assumed: The setup's xWR18xx is on TI's xwr1843.*\nAssumed: a\.bin: The layout is 1 lane", out)
    assert "Assumed: The target is the strongest echo" in out
    assert Path("a-inspect.png").read_bytes().startswith(b"\x89PNG")
    assert "a-inspect.png" not in not_known_to("inspect", Path())


def test_a_recording_shows_each_radars_view_of_the_truth(run, scenario):
    recording = simulate(scenario.select(slice(6)), snr_offset=30)
    for radar in range(3):
        view, (east, north) = overview(recording, radar), (recording.truth[:, :2] - recording.radar_position[radar]).T
        np.testing.assert_allclose(view.peak_range, np.hypot(east, north), atol=0.1 * view.cell)
        np.testing.assert_allclose(
            view.peak_bearing, np.rad2deg(np.arctan2(east, north)) - recording.boresight[radar], atol=0.5
        )
        assert view.is_clear.all()
    assert not overview(simulate(replace(scenario.select(slice(6)), cross_section=0)), 0).is_clear.any()
    assert overview(replace(recording, iq=recording.iq * np.nan), 0) is None
    assert "describes itself" in run("inspect short.nc --board xwr1843")[2]


def test_the_walk_through_up_to_its_fit(run):
    Path("board.cfg").write_text(cfg(None))
    gains = np.exp(1j * np.array([0, 0.5, 1, 1.5]))[:, None]  # which turn the bearing by 2° until they are calibrated
    reflector = mixer_output(ranges=np.full(FRAMES, np.hypot(0.5, 1.5)), bearing=np.rad2deg(np.arctan2(0.5, 1.5)))
    Path("reflector_Raw_0.bin").write_bytes(written(reflector * gains))
    # Its phase turns from chirp to chirp, which is undone only if the stronger wall is removed first.
    target = mixer_output() * np.exp(0.7j * np.arange(4 * FRAMES))[:, None, None]
    wall = mixer_output(ranges=np.full(FRAMES, 3.5), size=900, seed=1)
    Path("adc_data_Raw_0.bin").write_bytes(written((target + wall) * gains))
    look = "inspect adc_data_Raw_0.bin --config board.cfg --board xwr1843 --remove-background"
    assert re.search(r"first +2\.00 m.*\n +last +2\.11 m", run(look)[1])
    steps = [words for words in command_lines(text("measured-data.md")) if words[0] in ("import", "clean")]
    assert [run(" ".join(words))[0] for words in steps] == [0, 0, 0]
    assert_right(load_recording("clean.nc"))
