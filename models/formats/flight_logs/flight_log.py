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
    height: np.ndarray | None = None
    climb_rate: np.ndarray | None = None

    @property
    def duration(self) -> float:
        return float(self.time[-1])

    def states(self, time: np.ndarray) -> np.ndarray:
        """(pulse, 4), or (pulse, 6) with a height. That has a path of its own, so it leaves x and y as they are."""
        level = states_along(self.time, self.position, self.velocity, time)
        if self.height is None:
            return level
        rate = None if self.climb_rate is None else self.climb_rate[:, None]
        return np.insert(level, [2, 4], states_along(self.time, self.height[:, None], rate, time), axis=1)


def read_flight_log(path: Path, keys: LogKeys) -> FlightLog:
    if keys.origin_altitude_m is not None and not keys.with_height:
        raise InputError("`origin_altitude_m` is for three dimensions. Give a radar's position a z, or remove the key.")
    rows = positions.in_the_scenarios_frame(_best_rows(path, keys), keys.origin_deg)
    if "altitude" in rows.values and keys.origin_altitude_m is None:
        raise InputError(
            "It gives an altitude, whose zero may be the sea's level. Add `origin_altitude_m` beside `log`: the "
            f"altitude of z = 0. The log begins at {rows.values['altitude'][rows.values['time'].argmin()]:.2f} m."
        )
    rows = motion_checks.one_row_for_each_time(motion_checks.in_order(rows, keys.span_s))
    motion_checks.check_speed(rows)
    rows = _without_a_partial_velocity(rows)
    for found in (*rows.doubts, *motion_checks.motion_doubts(rows)):
        warnings.warn(Doubt(code_of(found), f"{path}: {found}"), DoubtfulResultWarning, stacklevel=5)
    values = rows.values
    velocity = np.c_[values["vx"], values["vy"]] if "vx" in values else None
    time, position = values["time"] - values["time"][0], np.c_[values["x"], values["y"]]
    return FlightLog(time, position, velocity, values.get("up"), values.get("vup"))


def _best_rows(path: Path, keys: LogKeys) -> LoggedRows:
    for candidate in _candidates(path, keys):
        upwards = positions.with_height_upwards(candidate, keys.origin_altitude_m)
        if len(rows := positions.with_a_position(upwards, keys.origin_deg)) >= 2:
            return rows
    hint = "" if keys.origin_deg is None else " A PX4 log of a flight without GNSS is read without `origin_deg`."
    hint += " In three dimensions a row needs a valid height too." * keys.with_height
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
        return [gpx.read_gpx(text, keys.with_height)]
    if delimiter := dataflash.text_delimiter(text):
        return dataflash.read_text_log(text, delimiter, keys)
    return [table_rows(read_table(text, keys), keys)]


def _without_a_partial_velocity(rows: LoggedRows) -> LoggedRows:
    """Unless every row has a valid velocity, the positions give it."""
    values = dict(rows.values)
    for names, flag in ((("vx", "vy"), "velocity_valid"), (("vup",), "vup_valid")):
        if not (np.isfinite(sum(values.get(name, 0) for name in names)) & (values.get(flag, 1) != 0)).all():
            values = {name: part for name, part in values.items() if name not in names}
    return dataclasses.replace(rows, values=values)
