"""Which kind of setup a file is, from its name or else its content, and where Studio leaves its log."""

import re
from pathlib import Path

from mrblat.models.formats.captures.boards import Board
from mrblat.models.formats.captures.setups.chip_state import ChipState
from mrblat.models.formats.captures.setups.mmwave_cfg import read_cfg
from mrblat.models.formats.captures.setups.studio_json import read_json
from mrblat.models.formats.captures.setups.studio_log import ENTRY, read_log
from mrblat.models.formats.captures.setups.studio_lua import read_lua
from mrblat.models.formats.text_files import read_text
from mrblat.models.support.errors import InputError


def read_setup_file(path: Path, board: Board | None) -> ChipState:
    text, suffix = read_text(path, 1), path.suffix.lower()
    if not text.strip():
        raise InputError("It is empty. Give the file that set the board up.")
    if suffix == ".cfg":
        return read_cfg(text)
    if suffix == ".json" or text.lstrip().startswith("{"):
        return read_json(text, path)
    if suffix != ".lua" and ENTRY.search(text):
        return read_log(text, board.band_ghz if board else None)
    if suffix == ".lua" or re.search(r"\bar1\.\w+\(", text):
        return read_lua(text, board.chip_number if board else None)
    if suffix == ".xml":
        raise InputError("Studio's XML is not supported. Give its LogFile.txt, its Lua script or its JSON export.")
    return read_cfg(text)


def log_beside(capture: Path) -> Path:
    """NAME_LogFile.txt, for NAME.bin, NAME_0.bin or NAME_Raw_0.bin."""
    neighbours = {path.name.lower(): path for path in capture.parent.iterdir()}
    for stem in (capture.stem, re.sub(r"(?i)(_raw)?_\d+$", "", capture.stem)):
        if log := neighbours.get(f"{stem}_logfile.txt".lower()):
            return log
    raise InputError(f"{capture} has no {stem}_LogFile.txt beside it. Give the board's setup file as --config.")
