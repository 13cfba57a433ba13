"""A true track from a flight log of any format."""

import dataclasses
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrblat.models.formats.flight_logs import dataflash, gpx, motion_checks, positions, ulog
from mrblat.models.formats.flight_logs.logged_rows import LoggedRows, LogKeys
from mrblat.models.formats.flight_logs.path import states_along
from mrblat.models.formats.flight_logs.tables.table_rows import table_rows
from mrblat.models.formats.flight_logs.tables.text_table import read_table
from mrblat.models.formats.text_files import read_text
from mrblat.models.support import limits
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError, code_of

_MOST_TEXT_MEGABYTES = 64
_BINARY_READERS = {ulog.SIGNATURE: ulog.read_ulog, dataflash.SIGNATURE: dataflash.read_binary}


class FlightLog(NamedTuple):
    time: np.ndarray
    """In s since the earliest row."""
    position: np.ndarray
    velocity: np.ndarray | None

    @property
    def duration(self) -> float:
        return float(self.time[-1])

    def states(self, time: np.ndarray) -> np.ndarray:
        return states_along(self.time, self.position, self.velocity, time)


def read_flight_log(path: Path, keys: LogKeys) -> FlightLog:
    rows = positions.in_the_scenarios_frame(_best_rows(path, keys), keys.origin_deg)
    rows = motion_checks.one_row_for_each_time(motion_checks.in_order(rows, keys.span_s))
    motion_checks.check_speed(rows)
    rows = _without_a_partial_velocity(rows)
    for found in (*rows.doubts, *motion_checks.motion_doubts(rows)):
        warnings.warn(Doubt(code_of(found), f"{path}: {found}"), DoubtfulResultWarning, stacklevel=5)
    values = rows.values
    velocity = np.c_[values["vx"], values["vy"]] if "vx" in values else None
    return FlightLog(values["time"] - values["time"][0], np.c_[values["x"], values["y"]], velocity)


def _best_rows(path: Path, keys: LogKeys) -> LoggedRows:
    for candidate in _candidates(path, keys):
        if len(rows := positions.with_a_position(candidate, keys.origin_deg)) >= 2:
            return rows
    hint = "" if keys.origin_deg is None else " A PX4 log of a flight without GNSS is read without `origin_deg`."
    raise InputError(f"It has under 2 rows with a fix or a valid position. Check that it is the right flight.{hint}")


def _candidates(path: Path, keys: LogKeys) -> Iterable[LoggedRows]:
    """A log may hold several estimates of the position. The best comes first. The content tells the format."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from error
    for signature, read in _BINARY_READERS.items():
        if start.startswith(signature):
            limits.check_bytes("The log", path.stat().st_size, limits.GB, "Give the log of one flight.")
            return read(path, keys)
    if path.suffix.lower() == ".tlog" and start.startswith(b"\0"):  # the top byte of a time in microseconds
        raise InputError("It is a ground station's telemetry log. Give the vehicle's own .bin or .ulg file.")
    text = read_text(path, _MOST_TEXT_MEGABYTES)
    if not text or text.isspace():
        raise InputError("It is empty. Export the flight again.")
    if re.match(r"\s*<(\?xml|!--|!doctype|(\w+:)?(gpx|kml)\b)", text, re.IGNORECASE):
        if keys.axes not in (None, "east-north-up"):
            raise InputError("GPX gives latitude and longitude. Remove `axes`.")
        return [gpx.read_gpx(text)]
    if delimiter := dataflash.text_delimiter(text):
        return dataflash.read_text_log(text, delimiter, keys)
    return [table_rows(read_table(text, keys), keys)]


def _without_a_partial_velocity(rows: LoggedRows) -> LoggedRows:
    """Unless every row has a valid velocity, the positions give it."""
    values = rows.values
    if "vx" not in values or (np.isfinite(values["vx"] + values["vy"]) & (values.get("velocity_valid", 1) != 0)).all():
        return rows
    return dataclasses.replace(rows, values={name: part for name, part in values.items() if name not in ("vx", "vy")})
