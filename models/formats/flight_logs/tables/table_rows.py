"""The numbers of a table, text or binary, in SI units."""

import array
from collections.abc import Iterator

import numpy as np

from mrblat.models.formats.flight_logs.logged_rows import LoggedRows, LogKeys
from mrblat.models.formats.flight_logs.tables import cell_values, conventions
from mrblat.models.formats.flight_logs.tables.cell_values import PackedColumn
from mrblat.models.formats.flight_logs.tables.column_titles import Column, choose_columns, unit_named, words
from mrblat.models.formats.flight_logs.tables.text_table import TextTable
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.files import naming

_LATEST_EPOCH_SECONDS = 1e10
_EXCEL_DAYS = (36_526, 73_051)  # the years 2000 to 2100
_UNKNOWN = ("", "nan", "-nan")
_SWITCHES = {"true": 1.0, "false": 0.0}


def table_rows(table: TextTable, keys: LogKeys) -> LoggedRows:
    with naming(f"Line {table.header_line}"):
        convention, columns = choose_columns(table.header, keys)
    # A program leaves a cell empty when it has no value. A person more likely forgot it.
    from_program = convention is not conventions.PLAIN
    cells, columns, doubts = _gathered(table, columns, from_program)
    if len(cells["time"]) < 2:
        raise InputError(f"It has {len(cells['time'])} rows below its header. A track needs at least 2.")
    first_line, first_time = next(iter(cells["time"]))
    has_clock = ":" in first_time
    numeric = {name: column for name, column in cells.items() if name != "time" or not has_clock}
    mark = keys.decimal_mark or cell_values.decimal_mark(
        (cell for column in numeric.values() for cell in column), table.delimiter
    )
    values = {
        name: np.fromiter(_numbers(column, mark, from_program), float) * (columns[name].unit or 1)
        for name, column in numeric.items()
        if name != "time"
    }
    if has_clock:
        time = cell_values.clock_seconds(cells["time"])
    else:
        time = cell_values.since_first(cells["time"], mark) * (columns["time"].unit or 1)
        if columns["time"].unit is None:
            doubts += _check_seconds(cell_values.number((first_line, first_time), mark), time, first_line)
    if convention is conventions.TUM and keys.axes is None:
        _check_z_is_up(values)
    if from_program:
        values |= _whole_degrees_scaled(values)
    return LoggedRows(values | {"time": time}, np.asarray(cells["time"].lines), doubts)


def binary_rows(message: str, fields: dict[str, np.ndarray], keys: LogKeys) -> LoggedRows:
    with naming(message):
        columns = choose_columns(list(fields), keys)[1]
        if columns["time"].unit is None:
            raise InputError("its time has no known unit. Add `time_unit` beside `log`.")
    stored = list(fields.values())
    with np.errstate(invalid="ignore", over="ignore"):  # damaged bytes can spell any number
        values = {name: stored[column.place].astype(float) * (column.unit or 1) for name, column in columns.items()}
        values = {name: np.where(abs(column) < 1e20, column, np.nan) for name, column in values.items()}
    return LoggedRows(values | _whole_degrees_scaled(values))


def _whole_degrees_scaled(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Autopilots hold a latitude and a longitude as whole numbers of 1e-7 degrees, and some exports keep those."""
    angles = {name: values[name] for name in ("latitude", "longitude") if name in values}
    known = [angle[np.isfinite(angle)] for angle in angles.values()]
    is_scaled = any((abs(angle) > 360).any() for angle in known) and all(
        (angle == np.round(angle)).all() for angle in known
    )
    return {name: angle / 1e7 for name, angle in angles.items()} if is_scaled else {}


def _gathered(
    table: TextTable, columns: dict[str, Column], from_program: bool
) -> tuple[dict[str, PackedColumn], dict[str, Column], tuple[Doubt, ...]]:
    lines = array.array("i")
    cells = {name: PackedColumn(lines) for name in columns}
    last_place = max(column.place for column in columns.values())
    for line, row in table.rows:
        if any(row[len(table.header) :]):
            raise InputError(
                f"Line {line} has more cells than the header. With decimal commas, separate the cells by semicolons."
            )
        if from_program and line == table.open_line and len(row) < min(len(table.header), last_place + 2):
            return cells, columns, (Doubt("log-damaged", f"Line {line} is cut short, and is left out."),)
        texts = {name: row[column.place] if column.place < len(row) else "" for name, column in columns.items()}
        if not lines and all(unit_named(name, text) or not words(text) for name, text in texts.items()):
            columns = {
                name: column._replace(unit=unit_named(name, texts[name]) or column.unit)
                for name, column in columns.items()
            }
            continue
        lines.append(line)
        for name, text in texts.items():
            if not text and (name == "time" or not from_program):
                raise InputError(f"Line {line} has no `{name}`. Fill it in, or remove the row.")
            cells[name].append(text)
    return cells, columns, ()


def _numbers(cells: PackedColumn, mark: str, from_program: bool) -> Iterator[float]:
    for cell in cells:
        text = cell[1].lower()
        if from_program and (text in _UNKNOWN or text in _SWITCHES):
            yield _SWITCHES.get(text, np.nan)
        else:
            yield cell_values.number(cell, mark)


def _check_seconds(first: float, time: np.ndarray, line: int) -> tuple[Doubt, ...]:
    """A time with no unit is in seconds, unless it looks like a count of something else."""
    if abs(first) > _LATEST_EPOCH_SECONDS:
        raise InputError(
            f"Line {line}: the time is too large to be in seconds. Add `time_unit` beside `log`, or name the unit in "
            "the title, as in `time_ms`."
        )
    if _EXCEL_DAYS[0] < first < _EXCEL_DAYS[1] and np.ptp(time) < 0.1:
        raise InputError(
            f'Line {line}: the time may be a spreadsheet\'s count of days. Add time_unit = "days" or "s" beside '
            "`log`, or name the column `time_days` or `time_s`."
        )
    steps = np.diff(np.unique(time))
    step = np.median(steps) if steps.size and (time == np.round(time)).all() else 0
    finding = f"The time has no unit, and steps by {step:,.0f}"
    if step >= 1000:
        raise InputError(
            f'{finding}. Add time_unit = "ms", "us", "ns" or "s" beside `log`. Columns copied from a PX4 log need '
            '"us", and axes = "north-east-down" too.'
        )
    doubt = Doubt("log-assumed", f'{finding}. It is read as seconds. Add time_unit = "s" or "ms" beside `log`.')
    return (doubt,) if step > (1 if len(time) > 100 else 10) else ()  # a few rows may be typed waypoints


def _check_z_is_up(values: dict[str, np.ndarray]) -> None:
    """Motion capture has z up. A camera's own estimate begins at the identity, and has z forward."""
    names = ("x", "y", "z", "qx", "qy", "qz")
    if not values.keys() >= set(names):
        return
    poses = np.column_stack([values[name] for name in names])
    if not len(poses := poses[np.isfinite(poses).all(1)]):
        return
    x, y, z = np.ptp(poses[:, :3], axis=0)
    begins_at_identity = (abs(poses[0]) < 0.02).all()
    if z > max(x, y) or (begins_at_identity and z > 0):
        sign = "begins at the identity pose" if begins_at_identity else "moves mostly along z"
        raise InputError(
            f"A TUM file does not say which way is up, and this one {sign}, as a camera's track does. Add "
            'axes = "right-down-forward" beside `log` for a camera\'s frame, or "east-north-up" if z is up.'
        )
