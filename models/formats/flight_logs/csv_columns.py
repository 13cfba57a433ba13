"""The columns of a flight log, found by name in a CSV file that may have titles, notes and empty rows."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from mrblat.models.formats.flight_logs.cell_values import Cell
from mrblat.models.support.errors import InputError

_LENGTHS = {"m": 1, "metres": 1, "meters": 1, "km": 1e3, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_SPEEDS = {"m s": 1, "mps": 1, "km h": 1 / 3.6, "kmh": 1 / 3.6, "kn": 1852 / 3600, "mph": 0.44704, "ft s": 0.3048}
_DURATIONS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "millisecond": 1e-3, "milliseconds": 1e-3, "us": 1e-6}
_DURATIONS |= {"µs": 1e-6, "ns": 1e-9, "min": 60, "days": 86400, "utc": 1}
_ANGLES = {"deg": 1, "degrees": 1, "rad": 57.29577951308232}
_QUANTITIES: dict[str, tuple[str, dict[str, float]]] = {
    "time": ("time|t|timestamp|time stamp|datetime|date time", _DURATIONS),
    "x": ("x|east|easting", _LENGTHS),
    "y": ("y|north|northing", _LENGTHS),
    "vx": ("vx|v x", _SPEEDS),
    "vy": ("vy|v y", _SPEEDS),
    "latitude": ("lat|latitude", _ANGLES),
    "longitude": ("lon|long|lng|longitude", _ANGLES),
}
_MOST_TITLE_LINES = 200
_COMMENT = re.compile(r"\s*#(?![\w/]+[!?]|N/\w|#+\s*[,;\t])")  # but not a spreadsheet's error, such as #DIV/0!
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_HEADER_HELP = "a header row needs `time` with `x` and `y`, or with `latitude` and `longitude`"


class Column(NamedTuple):
    cells: list[Cell]
    unit: float | None
    """In s, m, m/s or degrees. None where the header names no unit."""


def read_columns(text: str) -> tuple[dict[str, Column], str]:
    """The columns that are known, by quantity, and the delimiter."""
    lines = text.split("\n")
    first, delimiter, header = _find_header(lines)
    places, columns = _places(header, first + 1)
    for line, row in _rows(lines, first + 1, delimiter):
        if not any(row) or row == header or _words(row[0]) in _SUMMARIES:
            continue
        if any(row[len(header) :]):
            raise InputError(
                f"Line {line} has more cells than the header. With decimal commas, separate the cells by semicolons."
            )
        cells = {name: row[place] if place < len(row) else "" for name, place in places.items()}
        if not columns["time"].cells and (units := _units_row(cells)):
            columns = {name: Column([], unit or columns[name].unit) for name, unit in units.items()}
            continue
        for name, cell in cells.items():
            if not cell:
                raise InputError(f"Line {line} has no `{name}`. Fill it in, or remove the row.")
            columns[name].cells.append((line, cell))
    return columns, delimiter


def _rows(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """From index `first` on, with the number of the line on which each row ends."""
    kept = ("" if _COMMENT.match(line) else line for line in itertools.islice(lines, first, None))
    source = (f"{line.strip() if delimiter == ' ' else line}\n" for line in kept)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cell.count("\n") > 1 and cell.count(delimiter) > cell.count("\n") for cell in row):
                raise csv.Error("a cell holds whole rows")
            yield first + reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"At or before line {first + reader.line_num}: {error}. Close any open quote.") from None


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    for (index, line), delimiter in itertools.product(enumerate(lines[:_MOST_TITLE_LINES]), "\t;,| "):
        # numpy.savetxt and MATLAB write the header as a comment.
        row = next(_rows([line.lstrip("#% ")[:100_000]], 0, delimiter))[1]
        names = {name for name, _ in filter(None, map(_quantity, row))}
        is_header = "time" in names and (names >= {"x", "y"} or names >= {"latitude", "longitude"})
        if is_header and (delimiter != " " or not re.search("[,;]", line)):
            return index, delimiter, row
    raise InputError(f"No header was found in the first {_MOST_TITLE_LINES} lines: {_HEADER_HELP}.")


def _words(title: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", title.lower().replace("°", " deg ").replace("μ", "µ")))


def _quantity(title: str) -> tuple[str, str] | None:
    """The quantity that a header names, and whatever follows, which should be a unit."""
    for name, (spellings, _) in _QUANTITIES.items():
        if found := re.fullmatch(
            f"(?:{'|'.join(sorted(spellings.split('|'), key=len, reverse=True))})(?: (.*))?", _words(title)
        ):
            return name, found[1] or ""
    return None


def _places(header: list[str], line: int) -> tuple[dict[str, int], dict[str, Column]]:
    places: dict[str, int] = {}
    columns, unknown = {}, {}
    for place, title in enumerate(header):
        if (quantity := _quantity(title)) is None:
            continue
        name, unit = quantity
        if unit and unit not in _QUANTITIES[name][1]:
            unknown[name] = title  # as likely another quantity, such as `x error`
        elif name in places:
            raise InputError(f"Line {line}: both {header[places[name]]!r} and {title!r} give `{name}`. Rename one.")
        else:
            places[name], columns[name] = place, Column([], _QUANTITIES[name][1].get(unit))
    position = (
        ("x", "y") if {"x", "y"} <= {*places} or "latitude" not in places | unknown else ("latitude", "longitude")
    )
    for name in ("time", *position):
        if name not in places:
            units = ", ".join(unit.replace(" ", "/") for unit in _QUANTITIES[name][1])
            raise InputError(f"Line {line}: {unknown.get(name, name)!r} has no known unit. Use one of {units}.")
    used = ["time", *position, *(("vx", "vy") if {"vx", "vy"} <= {*places} else ())]
    return {name: places[name] for name in used}, {name: columns[name] for name in used}


def _units_row(cells: dict[str, str]) -> dict[str, float | None] | None:
    units = {name: _QUANTITIES[name][1].get(_words(cell)) for name, cell in cells.items()}
    return units if all(units[name] or not _words(cell) for name, cell in cells.items()) else None
