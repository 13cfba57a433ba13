"""The sign of x, and which antennas a capture gets."""

import numpy as np
import pytest
from capture_scenes import ANTENNAS, BEARING, assert_right, cfg, imported, mixer_output, peaks, written

from mrblat.models import DoubtfulResultWarning, InputError
from mrblat.models.formats.captures.boards import BOARDS, board_named

pytestmark = pytest.mark.quick
PLAIN = written(mixer_output())


@pytest.mark.parametrize("board", BOARDS)
def test_a_target_on_the_right_has_a_positive_bearing(tmp_path, board):
    chirps = {"order": range(1, 1 + len(ANTENNAS[board][0])), "start": 60 if "6843" in board else 77}
    content = written(mixer_output(board, **chirps), lanes=4 if board[3:5] in ("12", "14", "22") else 2)
    assert_right(imported(tmp_path, content, cfg(None, **chirps), board=board))


@pytest.mark.parametrize(
    ("platform", "order", "keys", "bearing"),
    [
        ("xWR18xx", (1, 3), None, BEARING),
        (None, (1,), None, BEARING),
        (None, (1, 3), 'board = "IWR1843BOOST"', BEARING),
        (None, (1, 3), "transmitters_wavelengths = [0, 1, 2]", -BEARING),
        ("xWR18xx", (1, 3), "receivers_wavelengths = [0, 0.5, 1, 1.5]", -BEARING),
        (None, (1, 3), "transmitters_wavelengths = [2, 1, 0]\nreceivers_wavelengths = [1.5, 1, 0.5, 0]", BEARING),
    ],
)
def test_presets_follow_the_board_and_stated_places_keep_their_meaning(tmp_path, platform, order, keys, bearing):
    assert_right(imported(tmp_path, written(mixer_output(order=order)), cfg(platform, order), keys), bearing=bearing)


def test_half_an_array_that_runs_against_the_default_half_is_flagged(tmp_path):
    with pytest.warns(DoubtfulResultWarning, match="`receivers_wavelengths` is not stated"):
        recording = imported(tmp_path, PLAIN, keys="transmitters_wavelengths = [0, -1, -2]")
    assert not np.allclose(abs(peaks(recording)[1]), BEARING, atol=2)


@pytest.mark.parametrize("line", ["compRangeBiasAndRxChanPhase 0 1 0 -1 0 -1 0 1 0", "antPhaseRot 1 -1 -1 1"])
def test_a_board_that_lacks_the_setups_inverted_receivers_is_flagged(tmp_path, line):
    setup = cfg("xWR68xx", start=60, more=line)
    content = written(mixer_output("xwr6843ods", start=60))
    with pytest.warns(DoubtfulResultWarning, match="inverts some receivers.*Check --board"):
        imported(tmp_path, content, setup, board="xwr6843isk")
    assert_right(imported(tmp_path, content, setup, board="xwr6843ods"))


def test_an_aop_platform_names_its_board(tmp_path):
    chirps = {"order": (1, 2, 3), "start": 60}
    assert_right(imported(tmp_path, written(mixer_output("xwr6843aop", **chirps)), cfg("xWR68xx_AOP", **chirps)))
    assert board_named("IWR6843ISK-ODS").name == "xwr6843ods"


@pytest.mark.parametrize(
    ("setup", "board", "message"),
    [
        (cfg(None), None, "names no board.*--board"),
        (cfg(None, (1,), 60), None, "names no board.*xwr6843ods"),
        (cfg("xWR68xx", start=60), None, "different antennas.*xwr6843isk, xwr6843ods, xwr6843aop"),
        (cfg("xWR18xx_AOP"), None, "xWR18xx_AOP, and no such board is supported"),
        (cfg(more="compRangeBiasAndRxChanPhase 0 1 0 -1 0 1 0 -1 0"), None, "inverts some receivers"),
        (cfg(), "iwr6843", "different antennas"),
        (cfg(), "awr2544", "'awr2544' is not supported"),
        (cfg(), "xwr6843isk", "start at 77 GHz.*60 GHz board"),
        (cfg(), "xwr1642", "uses TX3, which an xwr1642 lacks"),
    ],
)
def test_a_board_is_never_guessed(tmp_path, setup, board, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, PLAIN, setup, board=board)
