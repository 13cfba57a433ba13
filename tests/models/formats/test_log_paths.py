"""The path between a log's rows, against flights in closed form."""

import numpy as np
import pytest
import written_logs as logs

from mrblat.models import load_scenario
from mrblat.models.formats.flight_logs.path import states_along

pytestmark = pytest.mark.quick
EITHER = pytest.mark.parametrize("has_velocity", [False, True])


def flown(time, rows, has_velocity):
    at = np.linspace(time[0], time[-1], 4001)
    return at, states_along(time, rows[:, :2], rows[:, 2:] if has_velocity else None, at)


def ellipse(time, width=25.0):
    """With no width, a flight to and fro along a line."""
    cosine, sine = np.cos(0.25 * time), np.sin(0.25 * time)
    return np.c_[40 * cosine, width * sine, -10 * sine, 0.25 * width * cosine]


def paused(time, pause, turn):
    """East at 6 m/s for 9 s, a pause at (54, 0), and on in another direction."""
    velocity = np.where(time <= 9, 6, 6 * np.exp(1j * np.deg2rad(turn)))
    place = 54 + velocity * np.where(time <= 9, time - 9, time - 9 - pause)
    return np.c_[place.real, place.imag, velocity.real, velocity.imag]


@EITHER
@pytest.mark.parametrize("turn", [0, 70, 180])
@pytest.mark.parametrize("pause", [1.5, 4, 240])
def test_the_target_stands_through_a_pause(pause, turn, has_velocity):
    time = np.r_[0:10:1.5, 9 + pause + np.r_[0:10:1.5]]
    rows = paused(time, pause, turn)
    at, states = flown(time, rows, has_velocity)
    np.testing.assert_allclose(states[(at > 9.01) & (at < 8.99 + pause)] - [54, 0, 0, 0], 0, atol=1e-3)
    steady = (at < 7.5) | (at > 10.5 + pause)
    np.testing.assert_allclose(states[steady], paused(at[steady], pause, turn), atol=1e-9)
    met = 4 if has_velocity else 2
    at_rows = states_along(time, rows[:, :2], rows[:, 2:] if has_velocity else None, time)
    np.testing.assert_allclose(at_rows[:, :met], rows[:, :met], atol=1e-9)


@pytest.mark.parametrize("name", ["gpx", "ulog", "dataflash", "euroc", "airdata"])
def test_a_pause_in_each_kind_of_log_is_no_flight_and_no_wrong_unit(tmp_path, name):
    time = np.r_[0:10:1.5, 22:32:1.5]
    write, needs_origin = logs.FORMATS[name]
    (tmp_path / "log").write_bytes(write(logs.Flight(time, *paused(time, 13, -100).T, (48.0, 11.0))))
    keys = "origin_deg = [48, 11]" * needs_origin
    (tmp_path / "s.toml").write_text(f'radars = [{{ position_m = [0, 0] }}]\n[track]\nlog = "log"\n{keys}')
    np.testing.assert_allclose(load_scenario(tmp_path / "s.toml").states[91:220] - [54, 0, 0, 0], 0, atol=0.01)


def test_a_few_uneven_waypoints_are_joined_by_straight_lines():
    time, corners = np.array([0.0, 5, 25, 28]), np.array([[0.0, 0], [60, 0], [60, 30], [20, 30]])
    x, y = flown(time, corners, False)[1][:, :2].T
    assert np.min([abs(y), abs(x - 60), abs(y - 30)], axis=0).max() < 1e-9
    np.testing.assert_allclose([x.min(), x.max(), y.min(), y.max()], [0, 60, 0, 30], atol=1e-9)


@EITHER
@pytest.mark.parametrize("width", [0, 25])
@pytest.mark.parametrize(
    "time",
    [np.r_[0:50:0.1], np.r_[0:50:2.0], np.r_[0:11:0.25, 14:50:0.25], np.cumsum(np.tile([0.3, 0.9, 0.5], 25))],
    ids=["dense", "sparse", "dropout in a turn", "uneven"],
)
def test_a_smooth_flight_keeps_a_cubic_splines_accuracy(time, width, has_velocity):
    at, states = flown(time, ellipse(time, width), has_velocity)
    step, fourth_derivative = np.diff(time).max(), 40 * 0.25**4
    error = abs(states - ellipse(at, width))
    assert error[:, :2].max() < (1 / 384 if has_velocity else 1 / 30) * fourth_derivative * step**4
    assert error[:, 2:].max() < (1 / 120 if has_velocity else 1 / 5) * fourth_derivative * step**3


@EITHER
def test_the_noise_of_close_rows_is_not_magnified(has_velocity):
    time = np.sort(np.r_[0:30, 4.00001, 11.002, 11.004, 19.95, 29.01])
    rows = ellipse(time) + np.random.default_rng(0).uniform(-0.2, 0.2, (len(time), 4)) * [1, 1, 0, 0]
    at, states = flown(time, rows, has_velocity)
    assert (abs(states - ellipse(at)).max(0) < [0.5, 0.5, 1.3, 1.3]).all()


def test_the_noise_of_dense_rows_does_not_bend_a_dropout():
    time = np.r_[0:5:0.05, 35:40:0.05]
    line = np.outer(time, [3, 4])
    at, states = flown(time, line + np.random.default_rng(1).uniform(-0.1, 0.1, line.shape), False)
    assert abs(states[:, :2] - np.outer(at, [3, 4])).max() < 0.2


def test_rows_that_nearly_coincide_are_no_wild_speed(tmp_path):
    (tmp_path / "log").write_text("t,x,y\n0,0,90\n1,5,90\n1.0001,5,90.3\n2,10,90\n3,15,90\n")
    (tmp_path / "s.toml").write_text('radars = [{ position_m = [0, 0] }]\n[track]\nlog = "log"')
    np.testing.assert_allclose(load_scenario(tmp_path / "s.toml").states[:, 2:] - [5, 0], 0, atol=1e-9)
