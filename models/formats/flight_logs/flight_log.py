"""A true track from a CSV flight log."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from mrblat.models.formats.flight_logs import cell_values
from mrblat.models.formats.flight_logs.csv_columns import Column, read_columns
from mrblat.models.formats.text_files import read_text
from mrblat.models.support.errors import InputError

_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3  # WGS 84
_FASTEST = 1000.0  # m/s; past this, a unit is wrong or a fix is wild
_LATEST_EPOCH_SECONDS = 1e10
_EXCEL_DAYS = (36_526, 73_051)  # the years 2000 to 2100


class FlightLog(NamedTuple):
    time: np.ndarray
    """In s since the earliest row."""
    position: np.ndarray
    velocity: np.ndarray | None

    @property
    def duration(self) -> float:
        return float(self.time[-1])

    def states(self, time: np.ndarray) -> np.ndarray:
        """(pulse, 4) on a cubic spline through the rows."""
        if self.velocity is None:
            spline = CubicSpline(self.time, self.position)
        else:
            spline = CubicHermiteSpline(self.time, self.position, self.velocity)
        return np.hstack([spline(time), spline(time, 1)])


def read_flight_log(path: Path, decimal_mark: str | None = None, origin: list[float] | None = None) -> FlightLog:
    """`origin` is the latitude and longitude, in degrees, of x = y = 0."""
    columns, delimiter = read_columns(read_text(path, 64))
    lines = np.array([line for line, _ in columns["time"].cells])
    if len(lines) < 2:
        raise InputError(f"It has {len(lines)} rows below its header. A track needs at least 2.")
    numeric = {name: column for name, column in columns.items() if ":" not in column.cells[0][1] or name != "time"}
    cells = (cell for column in numeric.values() for cell in column.cells)
    mark = decimal_mark or cell_values.decimal_mark(cells, delimiter)
    values = {name: _numbers(column, mark) for name, column in numeric.items()}
    if "time" not in values:
        values["time"] = cell_values.clock_seconds(columns["time"].cells)
    elif columns["time"].unit is None and abs(values["time"][0]) > _LATEST_EPOCH_SECONDS:
        raise InputError(f"Line {lines[0]}: the time is too large to be in seconds. Name its unit, as in `time_ms`.")
    elif (
        columns["time"].unit is None
        and _EXCEL_DAYS[0] < values["time"][0] < _EXCEL_DAYS[1]
        and np.ptp(values["time"]) < 0.1
    ):
        raise InputError(
            f"Line {lines[0]}: the time may be a spreadsheet's count of days. Name it `time_days` or `time_s`."
        )
    position = np.c_[values["x"], values["y"]] if "x" in values else _east_north(values, origin, lines)
    velocity = [values["vx"], values["vy"]] if "vx" in values else []
    rows = _in_order(np.column_stack([values["time"], position, *velocity]), lines)
    return FlightLog(rows[:, 0] - rows[0, 0], rows[:, 1:3], rows[:, 3:] if velocity else None)


def _numbers(column: Column, mark: str) -> np.ndarray:
    return np.array([cell_values.number(cell, mark) for cell in column.cells]) * (column.unit or 1)


def _east_north(values: dict[str, np.ndarray], origin: list[float] | None, lines: np.ndarray) -> np.ndarray:
    """On the plane that touches the ellipsoid at `origin`."""
    if origin is None:
        raise InputError(
            "It gives latitude and longitude. Add origin_deg = [latitude, longitude] of x = y = 0 beside `log`."
        )
    if (outside := (abs(values["latitude"]) > 90) | (abs(values["longitude"]) > 360)).any():
        raise InputError(f"Line {lines[outside][0]}: the latitude or longitude is out of range. Give decimal degrees.")
    latitude = np.deg2rad(np.r_[origin[0], values["latitude"]])
    longitude = np.deg2rad(np.r_[0, values["longitude"] - origin[1]])
    radius = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    outward, east = radius * np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
    axial = radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    north = np.cos(latitude[0]) * axial - np.sin(latitude[0]) * outward
    return np.c_[east, north - north[0]][1:]


def _in_order(rows: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Sorted by time, without exact repeats."""
    rows, kept = np.unique(rows, axis=0, return_index=True)
    steps = np.diff(rows[:, :3], axis=0)
    if not len(steps):
        raise InputError("All its rows are the same. A track needs at least 2 times.")
    for faulty, finding in (
        (steps[:, 0] < 1e-9, "have the same time but differ. Keep the fractions of a second, or remove one"),
        (
            np.hypot(*steps[:, 1:].T) > _FASTEST * steps[:, 0],
            f"imply a speed over {_FASTEST:g} m/s. Check the units, or remove a wild row",
        ),
    ):
        if faulty.any():
            first, second = sorted(lines[kept][faulty.argmax() :][:2])
            raise InputError(f"Lines {first} and {second} {finding}.")
    return rows
