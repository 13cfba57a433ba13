"""ArduPilot's DataFlash logs: the vehicle's .bin file, and the .log text that ground stations make of it.

FMT messages in the log describe all the others.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrblat.models.formats.flight_logs.logged_rows import LoggedRows, LogKeys
from mrblat.models.formats.flight_logs.tables.table_rows import binary_rows, table_rows
from mrblat.models.formats.flight_logs.tables.text_table import TextTable, lines_of, open_line
from mrblat.models.support.errors import Doubt, InputError

_START, _FMT_KIND = b"\xa3\x95", 128
SIGNATURE = _START + bytes([_FMT_KIND])
_MESSAGES = ("POS", "GPS")  # the filter's estimate, or else the receiver's
_FMT = struct.Struct("<3xBB4s16s64s")
_TYPES = {"b": "i1", "B": "u1", "h": "i2", "H": "u2", "i": "i4", "I": "u4", "q": "i8", "Q": "u8", "M": "u1"}
_TYPES |= {"g": "f2", "f": "f4", "d": "f8", "c": "i2", "C": "u2", "e": "i4", "E": "u4", "L": "i4"}
_SCALES = {"c": 100, "C": 100, "e": 100, "E": 100, "L": 1e7}
_LONGEST_MESSAGE = 255
_BLOCK_BYTES = 2**20
_AFTER_A_MESSAGE = (_START, _START[:1], b"", b"\0\0", b"\xff\xff")


class _Format(NamedTuple):
    length: int
    name: str
    types: str
    titles: str


def read_binary(path: Path, keys: LogKeys) -> Iterator[LoggedRows]:
    """Each message that gives the position."""
    found, damaged_bytes = _messages(path)
    for form in sorted(found, key=lambda entry: _MESSAGES.index(entry.name)):
        rows = binary_rows(form.name, _columns(form, found[form]), keys)
        if damaged_bytes:
            rows = rows.with_doubt(Doubt("log-damaged", f"{damaged_bytes:,} bytes are damaged, and are left out."))
        yield rows


def _messages(path: Path) -> tuple[dict[_Format, bytearray], int]:
    """The wanted messages, end to end, and the number of bytes that had to be skipped between messages."""
    formats = {_FMT_KIND: _Format(_FMT.size, "FMT", "", "")}
    found: dict[_Format, bytearray] = {}
    data, at, skipped, damaged = b"", 0, 0, 0
    with path.open("rb") as file:
        is_last = False
        while not is_last:
            block = file.read(_BLOCK_BYTES)
            data, at, is_last = data[at:] + block, 0, not block
            stop = len(data) - (2 if is_last else _LONGEST_MESSAGE + len(_START))
            while at < stop:
                form = formats.get(data[at + 2]) if data.startswith(_START, at) else None
                end = at + form.length if form else at
                # There is no checksum. A message is whole if the next one, or the padding of a page, begins after it.
                if not form or end > len(data) or data[end : end + 2] not in _AFTER_A_MESSAGE:
                    following = data.find(_START, at + 1, stop + 1)
                    following = stop if following < 0 else following
                    skipped, at = skipped + following - at, following
                    continue
                damaged, skipped = damaged + skipped, 0
                if form.name in _MESSAGES:
                    found.setdefault(form, bytearray()).extend(data[at:end])
                elif data[at + 2] == _FMT_KIND:
                    kind, length, *texts = _FMT.unpack_from(data, at)
                    if kind != _FMT_KIND and length >= 3:
                        formats[kind] = _Format(length, *(text.split(b"\0")[0].decode("latin-1") for text in texts))
                at = end
    # Most logs end in part of a message or of a page, since the power is simply cut.
    return found, damaged + (skipped if skipped > 2 * _LONGEST_MESSAGE else 0)


def _columns(form: _Format, messages: bytearray) -> dict[str, np.ndarray]:
    fields = [(f"field {place}", f"<{_TYPES.get(kind, 'V0')}") for place, kind in enumerate(form.types)]
    record, titles = np.dtype([("start", "V3"), *fields]), form.titles.split(",")
    if record.itemsize != form.length or len(titles) != len(fields) or not set(form.types) <= _TYPES.keys():
        raise InputError(f"Its description of {form.name} is damaged. Copy the log from the vehicle again.")
    records = np.frombuffer(messages, record)
    return {
        title: records[field] / _SCALES[kind] if kind in _SCALES else records[field]
        for title, (field, _), kind in zip(titles, fields, form.types, strict=True)
    }


def text_delimiter(text: str) -> str | None:
    """None unless it is a DataFlash log."""
    found = re.search(r'(?im)^ *"?FMT"? *([,;\t|]) *"?\d+"? *\1', text[:100_000])
    return found[1] if found else None


def read_text_log(text: str, delimiter: str, keys: LogKeys) -> Iterator[LoggedRows]:
    """Each message that gives the position."""

    def rows(name: str) -> Iterator[tuple[int, list[str]]]:
        start = re.compile(rf' *"?{name}"? *{re.escape(delimiter)}', re.IGNORECASE)
        for number, line in enumerate(lines_of(text), 1):
            if start.match(line):
                yield number, [cell.strip().strip('"') for cell in line.split(delimiter)[1:]]

    formats = {row[2].upper(): (line, row[4:]) for line, row in rows("FMT") if len(row) > 4}
    for name in _MESSAGES:
        if name in formats and next(rows(name), None):
            line, titles = formats[name]
            header = [title.strip() for title in ",".join(titles).split(",") if title.strip()]
            yield table_rows(TextTable(header, line, delimiter, rows(name), open_line(text)), keys)
