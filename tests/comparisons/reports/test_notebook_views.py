"""Text and HTML views, data frames and the public plots, of made-up results."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from mrblat.comparisons import Comparison, plot_error, plot_sd, plot_track
from mrblat.inference import Result, save_result
from mrblat.models import InputError
from mrblat.models.support.errors import Doubt

NAME = r"_<i>a</i> & $\b$"


@pytest.fixture
def result(recording):
    pulses = len(recording.time)
    return Result(
        mean=recording.truth + np.arange(1, 5),
        covariance=np.tile(np.diag([1.0, 4, 9, 16]), (pulses, 1, 1)),
        draws={"state": np.zeros((1, 2, pulses, 4)), NAME: np.zeros((1, 2))},
        time=recording.time,
        method=NAME,
        model=NAME,
        warnings=(Doubt("lost", NAME),),
    )


def shown(value):
    return "".join(ElementTree.fromstring(value._repr_html_()).itertext())


def test_views_are_short_and_users_text_stays_text(result, recording):
    scores = {NAME: {"rmse": 0.25, "doubtful": True, "seconds": 1.0, "per_pulse": {"rmse": [1]}}}
    comparison = Comparison({NAME: result}, {"title": NAME, "reference": None, "methods": scores, "verdict": [NAME]})
    assert (shown(result).count(NAME), shown(comparison).count(NAME)) == (4, 3)
    for view in (shown, str):
        assert "DOUBTFUL" in view(result) and "[lost]" in view(result) and "x 1 m, y 2 m" in view(result)
        assert "30, from 18.0 to 20.9 s" in view(recording) and len(view(recording)) < 500
    assert repr(comparison) == str(comparison)
    assert comparison.to_dataframe().to_dict("index") == {NAME: {"rmse": 0.25, "doubtful": True, "seconds": 1.0}}


def test_the_data_frame_and_the_csv_file(result, tmp_path):
    frame, table = result.to_dataframe(), save_result(result, tmp_path / "out")[1]
    assert ",".join(frame) == table.read_text().split()[0] == "time,x,y,vx,vy,sd_x,sd_y,sd_vx,sd_vy,cov_xy"
    np.testing.assert_array_equal(frame.loc[3], [result.time[3], *result.mean[3], 1, 2, 3, 4, 0])
    np.testing.assert_array_equal(frame, np.loadtxt(table, delimiter=",", skiprows=1))


def test_plots_draw_the_numbers_on_the_axes_given(result, recording):
    figure, before = Figure(), pyplot.get_fignums()
    track, error, sd = figure.subplots(3)
    assert plot_track(result, recording, ax=track) is track
    assert plot_error({"a": result}, recording, "y", ax=error) is error
    assert plot_sd(result, "vx", ax=sd) is sd
    assert pyplot.get_fignums() == before
    np.testing.assert_array_equal(track.lines[0].get_xydata(), result.mean[:, :2])
    np.testing.assert_allclose(error.lines[0].get_xydata(), np.c_[recording.time, np.full(30, 2)])
    assert error.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2 * 1.959964)
    np.testing.assert_array_equal(sd.lines[0].get_ydata(), 3)
    assert "(doubtful)" in sd.get_legend().get_texts()[0].get_text()
    figure.savefig(io.BytesIO())  # fails if the name is read as maths
    pyplot.close(plot_sd(result).figure)


def test_plots_refuse_what_they_cannot_draw(result, recording):
    for call, message in [
        (lambda: plot_sd(result, "z"), "one of x, y"),
        (lambda: plot_track([result]), "dict of them"),
        (lambda: plot_error(result, replace(recording, truth=None)), "no `truth`"),
        (lambda: plot_error(result, recording.select(slice(5))), "times differ"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
