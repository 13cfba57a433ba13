"""Results of tracks in one and three dimensions. The axes never mix, so a plane's result is the oracle."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mrblat.comparisons.reports.authorship import authors
from mrblat.inference import Result, load_result, save_result
from mrblat.models.chain import StateNames

pytestmark = pytest.mark.quick
TIME = np.array([5.0, 5.3, 5.8, 6.3, 7.4])
RANGE = StateNames("state", "pulse", ("x", "vx"), ("m", "m/s"), 1)
SPACE = StateNames("state", "pulse", ("x", "y", "z", "vx", "vy", "vz"), ("m",) * 3 + ("m/s",) * 3, 3)
RANDOM = np.random.default_rng(0)
STATE = RANDOM.normal(size=(2, 50, 5, 6)).cumsum(2) @ RANDOM.normal(size=(6, 6))
PRECISION = RANDOM.gamma(3, size=(2, 50, 6))


def of_components(kept):
    draws = {"state": STATE[..., kept], "precision": PRECISION[..., kept], "strength": PRECISION[..., :1]}
    return Result.from_draws(draws, time=TIME)


IN_SPACE, IN_RANGE = of_components([*range(6)]), of_components([2, 5])


def test_draws_alone_give_the_names():
    assert (IN_SPACE.names, IN_RANGE.names) == (SPACE, RANGE)


def test_the_height_is_predicted_as_an_axis_of_the_plane_is():
    times = [5.0, 5.1, 7.0, 7.6, 9.3]
    upright = of_components([0, 2, 3, 5]).predict(times)
    for result, kept, in_plane in ((IN_SPACE, [0, 2, 3, 5], [0, 1, 2, 3]), (IN_RANGE, [0, 1], [1, 3])):
        found = result.predict(times)
        np.testing.assert_allclose(found.mean[:, kept], upright.mean[:, in_plane])
        np.testing.assert_allclose(found.covariance[:, kept][..., kept], upright.covariance[:, in_plane][..., in_plane])
        assert list(found.to_dataframe()) == list(result.to_dataframe())


@pytest.mark.parametrize(
    ("result", "header", "height"),
    [
        (IN_SPACE, "time,x,y,vx,vy,sd_x,sd_y,sd_vx,sd_vy,cov_xy,z,vz,sd_z,sd_vz", "z"),
        (IN_RANGE, "time,x,vx,sd_x,sd_vx", "x"),
    ],
)
def test_the_files_name_each_component_and_are_read_back(result, header, height, tmp_path):
    netcdf, table = save_result(result, tmp_path / "fit")
    rows, loaded = pd.read_csv(table), load_result(netcdf)
    assert ",".join(rows) == header
    np.testing.assert_allclose(rows[[height, f"v{height}"]], STATE[..., [2, 5]].mean((0, 1)))
    np.testing.assert_allclose(rows[f"sd_v{height}"], STATE[..., 5].std((0, 1), ddof=1))
    assert loaded.names == result.names and str(loaded) == str(result)
    np.testing.assert_array_equal(loaded.predict(8).covariance, result.predict(8).covariance)
    assert authors(table) == {"save_result"}
    posterior = loaded.to_arviz().posterior
    np.testing.assert_array_equal(posterior["precision"].sel(component=f"v{height}"), PRECISION[..., 5])
    np.testing.assert_array_equal(posterior["state"].sel(component=height), STATE[..., 2])


def test_a_move_shifts_every_position_and_no_velocity():
    for result, offset in ((IN_SPACE, [1, 2, 3]), (IN_RANGE, [4])):
        moved, shift = result.moved(np.array(offset)), np.r_[offset, np.zeros(len(offset))]
        np.testing.assert_allclose(moved.mean, result.mean + shift)
        np.testing.assert_allclose(moved.state_draws, result.state_draws + shift)


def test_further_components_follow_the_height():
    result = replace(of_components([*range(6), 0]), names=SPACE.resized(7))
    assert list(result.to_dataframe())[10:] == ["z", "vz", "sd_z", "sd_vz", "state[6]", "sd_state[6]"]
