"""Targets that move within a frame: with the chirps kept, and with the loops added."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from capture_scenes import DROPS, PERIOD, write_moving_capture
from scipy.constants import speed_of_light
from scipy.optimize import minimize

from mrblat.models import InputError, calibrate_channels, import_captures, load_recording, remove_background
from mrblat.models.formats.captures.importer import read_captures

pytestmark = pytest.mark.quick
SMALL = {"loops": 16, "samples": 128}  # it sees to 19 m, and speeds repeat beyond ±8.1 m/s


def flight(speed, frames=8, direction=(0.3, 0.954), acceleration=0.0):
    """Along a line through the radar, so that the range rate is the speed. The range is 5.5 m halfway."""
    time = PERIOD * (np.arange(frames) - frames / 2)[:, None]
    unit = np.array(direction) / np.linalg.norm(direction)
    return np.c_[(5.5 + speed * time + acceleration * time**2 / 2) * unit, (speed + acceleration * time) * unit]


def response(recording, distance, rate, right, up=0.0):
    """The signal that docs/reference/model.md gives."""
    chirp, channel, sample = (
        np.zeros(1) if times is None else times
        for times in (recording.chirp_time, recording.channel_time, recording.sample_time)
    )
    frequency, heights = recording.frequency[0], recording.element_height
    ahead = recording.element_position[0] * right + (0 if heights is None else heights[0] * up)
    ranges = distance + rate * (chirp[:, None, None] + channel[:, None] + sample)
    return np.exp(2j * np.pi * (ahead[:, None] * frequency.mean() - 2 * frequency * ranges) / speed_of_light)


def errors(recording, states):
    """(pulse, 2): how far the matched filter's peak is from the truth, in range and in the bearing's sine."""
    found = []
    for iq, (x, y, *_) in zip(recording.iq[:, 0], states, strict=True):

        def loss(error, iq=iq, x=x, y=y):
            return -abs(np.vdot(response(recording, np.hypot(x, y) + error[0], 0, x / np.hypot(x, y) + error[1]), iq))

        start = min(((r, s) for r in (-0.1, 0, 0.1) for s in (-0.3, -0.15, 0, 0.15, 0.3)), key=loss)
        simplex = start + np.array([[0, 0], [0.02, 0], [0, 0.03]])
        found.append(minimize(loss, start, method="Nelder-Mead", options={"initial_simplex": simplex, "fatol": 1}).x)
    return abs(np.array(found))


def described(setup, keys):
    setup.with_suffix(".toml").write_text(f'cfg = "{setup.name}"\n{keys}')
    return setup.with_suffix(".toml")


@pytest.mark.parametrize("board", DROPS)
def test_kept_chirps_follow_the_signal_model(tmp_path, board):
    states = flight(14, 3, direction=(0.3, 0.85, 0.4))
    files = write_moving_capture(tmp_path, states, 85, order=(3, 1, 2), board=board, **SMALL)
    recording = import_captures(*files, chirps=True)
    assert recording.iq.shape == (3, 1, 16, 12, 128)
    np.testing.assert_allclose(recording.time, PERIOD * np.arange(3) + (middle := 47 * 60e-6 / 2))
    for iq, state in zip(recording.iq[:, 0], states + middle * np.pad(states[:, 3:], ((0, 0), (0, 3))), strict=True):
        distance = np.linalg.norm(state[:3])
        expected = response(recording, distance, 14, state[0] / distance, state[2] / distance)
        # The noise leaves 0.0001 unexplained, and a range that is 3 mm off would leave 0.0013.
        assert abs(np.vdot(expected, iq)) ** 2 > 0.9995 * expected.size * np.vdot(iq, iq).real


@pytest.mark.parametrize(
    ("speed", "acceleration", "options"),
    [
        (10, 0, {}),
        (-22, 0, {}),  # 1.4 turns, which two transmitters cannot tell from -0.6
        (8, 10, {}),  # through the unambiguous speed
        (20, 0, {"order": (1,), "chirp_period": 120e-6}),
        (-12, 0, {"order": (1, 2, 3)}),
        (10, 0, {"loops": 1}),
    ],
)
def test_added_loops_show_the_target_at_the_frames_start(tmp_path, speed, acceleration, options):
    states = flight(speed, acceleration=acceleration)
    level = np.sum(states[:, :2] ** 2, axis=1) / np.sum(states[0, :2] ** 2)  # the range's sd stays at 0.1 mm
    files = write_moving_capture(tmp_path, states, 55, gains=level, **SMALL | options)
    imported = read_captures(*files, None, False, False)
    assert imported.recording.is_planar_snapshot
    assert not any("slow" in text for text in imported.assumed)
    assert (errors(imported.recording, states) < [0.001, 0.005]).all()


def test_loops_that_are_only_averaged_are_biased_and_say_so(tmp_path):
    capture, setup = write_moving_capture(tmp_path, states := flight(10), 65, **SMALL | {"loops": 1})
    imported = read_captures(capture, described(setup, 'combine_loops = "mean"'), None, False, False)
    assert (errors(imported.recording, states) > [0.009, 0.05]).all()
    assert "stands still within a frame" in imported.assumed[-1]


def test_a_frame_that_holds_another_echo_does_not_mislead_its_neighbours(tmp_path):
    states, gains = flight(-22), np.arange(8) != 3
    files = write_moving_capture(tmp_path, states, 65, gains=gains, reflectors=[(-2, 8, 0.3)], **SMALL)
    imported = read_captures(*files, None, False, False)
    assert (errors(imported.recording, states)[gains] < [0.001, 0.005]).all()
    assert "In 1 of 8 frames" in imported.assumed[-1]


@pytest.mark.parametrize("loops", [1, 16])
def test_a_still_scene_is_averaged_as_it_is(tmp_path, loops):
    """So that its echoes stay the same from frame to frame, and can be taken off later."""
    capture, setup = write_moving_capture(tmp_path, flight(0), 50, **SMALL | {"loops": loops})
    plain = import_captures(capture, described(setup, 'combine_loops = "mean"'))
    np.testing.assert_array_equal(import_captures(capture, setup).iq, plain.iq)


def test_a_description_without_the_chirp_period(tmp_path):
    capture, _ = write_moving_capture(tmp_path, states := flight(-10), 65, **SMALL)
    keys = "start_frequency_hz = 77e9\nslope_hz_s = 78.125e12\nsample_rate_hz = 1e7\nsamples = 128\nloops = 16\n"
    keys += 'frame_period_s = 0.05\ntransmitter_order = [1, 3]\nadc_start_time_s = 5e-6\nboard = "xwr1843"\n'
    (description := tmp_path / "own.toml").write_text(keys)
    imported = read_captures(capture, description, None, False, False)
    assert (errors(imported.recording, states) < [0.001, 0.005]).all()
    assert "give `chirp_period_s`" in imported.assumed[-1]
    with pytest.raises(InputError, match=r"own\.toml.*chirp period is not stated.*`chirp_period_s`"):
        import_captures(capture, description, chirps=True)
    for period, message in ((60, "32 chirps of 60 s do not fit"), (0.06, "do not fit"), (6e-8, "before the last")):
        description.write_text(f"{keys}chirp_period_s = {period}")
        with pytest.raises(InputError, match=f"{message}.*in s"):
            import_captures(capture, description)
    description.write_text(f"{keys}chirp_period_s = 60e-6")
    assert np.diff(import_captures(capture, description, chirps=True).chirp_time) == pytest.approx(120e-6)


def test_chirps_are_cleaned_and_calibrated(tmp_path):
    def recorded(states, **scene):
        files = write_moving_capture(tmp_path, states, 80, order=(1, 2, 3), **SMALL | scene)
        recording = import_captures(*files, chirps=True)
        return replace(recording, iq=recording.iq * fault, radar_position=[0, 0, 2])

    fault = np.exp(1j * np.random.default_rng(0).uniform(-3, 3, (12, 1)) + 0.002j * np.arange(128))
    states, wall = flight(5, 3, direction=(0.3, 0.85, 0.4)), {"reflectors": [(-1, 4, 3)]}
    recording, empty = recorded(states, **wall), recorded(states, gains=0, seed=1, **wall)
    reference = recorded([[1, 3, -1, 0, 0, 0]] * 3, loops=2, gains=0.3)
    cleaned = calibrate_channels(remove_background(recording, empty), reference, (1, 3, 1))
    distance = np.linalg.norm(place := states[0, :3] + recording.time[0] * states[0, 3:])
    expected, iq = response(cleaned, distance, 5, *place[[0, 2]] / distance), cleaned.iq[0, 0]
    assert abs(np.vdot(expected, iq)) ** 2 > 0.998 * expected.size * np.vdot(iq, iq).real
    with pytest.raises(InputError, match="the reflector needs one"):
        calibrate_channels(recording, reference, (1, 3))
    with pytest.raises(InputError, match="background has 2 chirps, and the recording has 16"):
        remove_background(recording, reference)


def test_radars_with_a_height_and_a_tilt(run):
    capture, setup = write_moving_capture(Path(), flight(3, 3), 65, order=(1, 2, 3), **SMALL)
    radars = "radars = [{ position_m = [0, 0, 2], tilt_deg = 15 }, { position_m = [1, 0], start_time_s = 0.02 }]\n"
    Path("other.bin").write_bytes(capture.read_bytes())
    assert run(f"import {capture} other.bin --config {described(setup, radars)} --chirps -o a.nc")[0] == 0
    recording = load_recording("a.nc")
    assert (recording.radar_position.tolist(), recording.tilt.tolist()) == ([[0, 0, 2], [1, 0, 0]], [15, 0])
    assert np.isnan(recording.iq[:2]).all((2, 3, 4)).tolist() == [[False, True], [True, False]]
    added = import_captures([capture, "other.bin"], setup.with_suffix(".toml"))
    assert added.iq.ndim == 4
    np.testing.assert_array_equal(added.element_height, recording.element_height)
    turned = radars + "transmitters_wavelengths = [0, 1, 2]\n"
    with pytest.raises(InputError, match=r"different heights.*`transmitter_heights_wavelengths`"):
        import_captures([capture, "other.bin"], described(setup, turned))
    turned += "transmitter_heights_wavelengths = [0, -0.5, 0]"
    upside_down = import_captures([capture, "other.bin"], described(setup, turned))
    np.testing.assert_array_equal(upside_down.element_height, -recording.element_height)
