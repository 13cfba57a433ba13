"""PX4's ULog files, read by pyulog."""

import contextlib
import functools
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mrblat.models.formats.flight_logs.logged_rows import LoggedRows, LogKeys
from mrblat.models.formats.flight_logs.tables.table_rows import binary_rows
from mrblat.models.support.errors import Doubt, InputError

SIGNATURE = b"ULog\x01\x125"
_TOPICS = ["vehicle_local_position", "vehicle_global_position", "vehicle_gps_position", "sensor_gps"]  # best first
_MOST_FIELDS = 10_000
# pyulog gets past damage by reading a message at each byte in turn. These are the bytes that it may read again.
_REREAD_IN_HEADER, _REREAD_IN_DATA, _LEAST_REREAD = 70_000, 2**31, 1000


def read_ulog(path: Path, keys: LogKeys) -> Iterator[LoggedRows]:
    """Each topic that gives the position."""
    _check_formats(_parsed(path, _REREAD_IN_HEADER, parse_header_only=True)[0].message_formats)
    log, reached_end = _parsed(path, _REREAD_IN_DATA + 4 * path.stat().st_size)
    for topic in sorted(log.data_list, key=lambda data: (_TOPICS.index(data.name), data.multi_id)):
        rows = binary_rows(topic.name, topic.data, keys)
        if log.file_corruption or not reached_end:
            rows = rows.with_doubt(Doubt("log-damaged", "Parts of the file are damaged, and are left out."))
        yield rows


class _TooDamagedError(Exception):
    """No ValueError, which pyulog would take for one more damaged message."""


class _WatchedFile(io.BufferedReader):
    """Ends pyulog's search through a damaged file, which may otherwise go round for ever."""

    def __init__(self, path: Path, most_reread: int) -> None:
        super().__init__(io.FileIO(path))
        self._reread_left = most_reread
        self.reached_end = False

    def seek(self, offset: int, whence: int = 0, /) -> int:
        self._reread_left -= max(-offset, _LEAST_REREAD)
        if self._reread_left < 0:
            raise _TooDamagedError
        return super().seek(offset, whence)

    def close(self) -> None:
        if not self.closed:
            self.reached_end = not self.peek(1)
        super().close()


def _parsed(path: Path, most_reread: int, **options: bool) -> tuple[Any, bool]:
    import pyulog

    try:
        with _WatchedFile(path, most_reread) as file, contextlib.redirect_stdout(io.StringIO()):
            log = pyulog.ULog(file, _TOPICS, **options)
    except (_TooDamagedError, pyulog.ULogException, struct.error, OSError, ValueError, LookupError) as error:
        cause = error if isinstance(error, pyulog.ULogException) else "too much of it is damaged"
        raise InputError(f"It is not a readable ULog file: {cause}. Copy it from the vehicle again.") from error
    return log, file.reached_end


def _check_formats(formats: dict[str, Any]) -> None:
    """pyulog flattens nested formats, and a few arrays of arrays would fill the memory."""

    @functools.cache
    def fields(name: str, depth: int) -> int:
        if name not in formats:
            return 1
        count = _MOST_FIELDS + 1
        if depth < 16:
            count = 1 + sum(max(length, 1) * fields(kind, depth + 1) for kind, length, _ in formats[name].fields)
        if count > _MOST_FIELDS:
            raise InputError(f"Its formats nest or expand past the limit of {_MOST_FIELDS:,} fields. Check the file.")
        return count

    for name in formats:
        fields(name, 0)
