"""`mrblat inspect`, and the manual's way from a raw capture to a recording that is ready to fit."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from capture_scenes import FRAMES, assert_right, cfg, mixer_output, write_moving_capture, write_walk_through, written
from conftest import not_known_to
from pages import command_lines, text

from mrblat.models import import_captures, load_recording, save_recording, simulate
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


def test_chirps_show_the_range_rate_and_a_planar_array_the_elevation(run):
    unit = np.array([0.36, 0.8, 0.48])
    states = np.c_[np.outer(4 + 0.35 * np.arange(4), unit), np.tile(7 * unit, (4, 1))]
    files = write_moving_capture(Path(), states, 50, order=(1, 2, 3), loops=16, samples=128, reflectors=[(-1, 3, 3)])
    recording = replace(import_captures(*files, chirps=True), truth=states, radar_position=[0, 0, 0])
    walls, view = overview(recording, 0), overview(recording, 0, remove_background=True)
    np.testing.assert_allclose(walls.peak_range, np.hypot(1, 3), atol=0.01)
    np.testing.assert_array_equal(walls.doppler.peak_rate, 0)
    assert view.doppler.period == pytest.approx(10.69, abs=0.01)  # λ / (2 · 180 µs), so 7 m/s is folded
    np.testing.assert_allclose(view.doppler.peak_rate, 7 - 10.69, atol=0.1)
    np.testing.assert_allclose(view.peak_range, 4 + 0.35 * np.arange(4), atol=0.02)
    np.testing.assert_allclose(view.peak_bearing, np.rad2deg(np.arcsin(0.36)), atol=0.5)
    np.testing.assert_allclose(view.peak_elevation, np.rad2deg(np.arcsin(0.48)), atol=1)
    rate, distance = np.unravel_index(view.doppler.power.argmax(), view.doppler.power.shape)
    assert (view.doppler.rates[rate], view.ranges[distance]) == pytest.approx((7 - 10.69, 4.7), abs=0.1)
    one = {"iq": recording.iq[:, :, :, :1], "element_position": [0], "element_height": None, "channel_time": None}
    save_recording(replace(recording, **one), "one.nc")
    status, out, err = run("inspect one.nc --remove-background --quiet")
    assert (status, err) == (0, "")
    assert re.search(r"first +4\.0\d m, no bearing, -3\.6\d m/s", out)


@pytest.mark.slow
def test_the_walk_through_up_to_its_fit(run):
    write_walk_through()
    look = "inspect adc_data_Raw_0.bin --config board.cfg --board xwr1843 --remove-background"
    assert re.search(r"first +2\.00 m.*\n +last +2\.11 m", run(look)[1])
    steps = [words for words in command_lines(text("bring-data.md")) if words[0] not in ("fit", "compare")]
    assert [run(" ".join(words))[0] for words in steps] == [0] * 5
    assert_right(load_recording("clean.nc"))
