"""TI's evaluation boards, after the antenna tables of the mmWave SDK.

Places are in wavelengths, positive to the right as seen from behind an upright board. TI numbers its antennas from
right to left in that view, so they fall. Heights are positive upwards.
"""

import re
from typing import NamedTuple

from mrblat.models.support.errors import InputError

RECEIVER_ROW = (0.0, -0.5, -1.0, -1.5)
STATE_THE_ARRAY = "or list `transmitters_wavelengths` and `receivers_wavelengths` in a TOML description"


class Board(NamedTuple):
    name: str
    lanes: int
    transmitters: tuple[float, ...]
    transmitter_heights: tuple[float, ...]
    receivers: tuple[float, ...] = RECEIVER_ROW
    receiver_signs: tuple[int, ...] = (1, 1, 1, 1)
    """A patch that is fed from the opposite side inverts the echo."""
    receiver_heights: tuple[float, ...] = (0, 0, 0, 0)

    @property
    def chip_number(self) -> int:
        return int(self.name[3:7])

    @property
    def band_ghz(self) -> int:
        return 60 if self.chip_number > 6000 else 77


BOARDS = {
    board.name: board
    for board in (
        Board("xwr1243", 4, (0, -1, -2), (0, 0.5, 0)),
        Board("xwr1443", 4, (0, -1, -2), (0, 0.5, 0)),
        Board("xwr1642", 2, (0, -2), (0, 0)),
        Board("xwr1843", 2, (0, -1, -2), (0, 0.5, 0)),
        Board("xwr2243", 4, (0, -1, -2), (0, 0.5, 0)),
        Board("xwr2944", 2, (0, -1, -2, -4), (0, 0.8, 0, 0)),
        Board("xwr6843isk", 2, (0, -1, -2), (0, 0.5, 0)),
        Board("xwr6843ods", 2, (0, -1, -1), (0, 0, -1), (0, 0, -0.5, -0.5), (1, -1, -1, 1), (0, -0.5, -0.5, 0)),
        Board("xwr6843aop", 2, (0, -1, 0), (0, -1, -1), (-0.5, -0.5, 0, 0), (1, -1, 1, -1), (-0.5, 0, -0.5, 0)),
    )
}


def board_named(name: str) -> Board:
    """As printed on the board, too: IWR6843ISK-ODS, AWR1843BOOST."""
    plain = re.sub(r"[\W_]|boost|evm|^[xai]wr", "", name.strip().lower()).replace("iskods", "ods")
    if f"xwr{plain}" in BOARDS:
        return BOARDS[f"xwr{plain}"]
    if fitting := [board for board in BOARDS if board[3:7] == plain]:
        raise InputError(f"The boards with an {name} have different antennas. Give one of {', '.join(fitting)}.")
    raise InputError(f"The board {name!r:.40} is not supported. Give one of {', '.join(BOARDS)}, {STATE_THE_ARRAY}.")


def boards_with(chip: str) -> list[Board]:
    """Those that a setup's name for its chip can mean, such as xWR18xx, IWR6843 or xWR68xx_AOP."""
    found = re.fullmatch(r"[xai]wr(\d\d)[\dx]{2}p?[_-]?(\w*)", chip.lower())
    if found is None:
        return []
    family = "68" if found[1] == "64" else found[1]  # the 6443 is a 6843 without its DSP, on the same boards
    variant = next((suffix for suffix in ("aop", "ods", "isk") if suffix in found[2]), "")
    return [board for board in BOARDS.values() if board.name[3:5] == family and board.name.endswith(variant)]
