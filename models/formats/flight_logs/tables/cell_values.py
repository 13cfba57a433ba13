"""Numbers and time stamps as spreadsheets of any locale write them. A cell comes with its line's number."""

import array
import datetime
import decimal
import io
import re
from collections.abc import Iterable, Iterator

import numpy as np

from mrblat.models.support.errors import InputError

Cell = tuple[int, str]

_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_SPELLING |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_CLOCK = re.compile(
    r"(?:(?P<date>\S.*?)[ T_,]+)??(?:(?P<hours>\d{1,2}):)?(?P<minutes>\d{1,2}):(?P<seconds>\d\d(?:[.,]\d+)?)"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_DATE_FORMS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%d %b %y", "%b %d %Y")
_DAY = 86400.0
_GROUPING = {".": re.compile("[ ',]"), ",": re.compile("[ '.]")}
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}({grouping.pattern}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d{{1,4}})?",
        re.ASCII,
    )
    for mark, grouping in _GROUPING.items()
}


class PackedColumn:
    """A column, packed: a Python string for each cell would take ten times the file's size."""

    def __init__(self, lines: "array.array[int]") -> None:
        """The caller adds a line's number to `lines` for each cell, so that columns can share them."""
        self.lines = lines
        self._packed = bytearray()

    def append(self, text: str) -> None:
        self._packed += text.replace("\n", "\r").encode(errors="replace") + b"\n"

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[Cell]:
        return zip(self.lines, (text[:-1].decode() for text in io.BytesIO(self._packed)), strict=True)


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> str:
    """The mark that the cells prove. 1,234 alone proves neither."""
    proof: dict[str, Cell] = {}
    unsure = None
    for cell in cells:
        text = _respelt(cell[1])
        if "," not in text and "." in proof:
            continue
        marks = re.findall("[.,]", text)
        if len(set(marks)) == 2 or (len(marks) == 1 and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text)):
            proof.setdefault(marks[-1], cell)
        elif len(marks) == 1 and (marks == [","] or delimiter == ";"):
            unsure = unsure or cell
    if len(proof) == 2:
        (line, text), (other_line, other) = proof.values()
        raise InputError(f"Line {line} has {text!r} and line {other_line} has {other!r}. Use one decimal mark.")
    if not proof and unsure:
        raise InputError(
            f"Line {unsure[0]}: in {unsure[1]!r} the mark may be a decimal one or group thousands. "
            'Add decimal_mark = "," or "." beside `log` in the scenario.'
        )
    return next(iter(proof), ".")


def number(cell: Cell, mark: str) -> float:
    return float(_digits(cell, mark))


def since_first(cells: PackedColumn, mark: str) -> np.ndarray:
    """Subtracted before they are rounded: float64 holds nanoseconds since 1970 only to the nearest 256."""
    first, exact = decimal.Decimal(_digits(next(iter(cells)), mark)), decimal.Context(prec=40)
    return np.fromiter((float(exact.subtract(decimal.Decimal(_digits(cell, mark)), first)) for cell in cells), float)


def _digits(cell: Cell, mark: str) -> str:
    """The number as Python writes it."""
    text = _respelt(cell[1]).lstrip("'")
    if _NUMBERS[mark].fullmatch(text):
        digits = _GROUPING[mark].sub("", text).replace(mark, ".")
        if abs(float(digits)) < 1e20:
            return digits
    raise InputError(f"Line {cell[0]}: {cell[1]!r:.40} is not a number. Correct it, or remove the row.")


def _respelt(text: str) -> str:
    return text if text.isascii() else text.translate(_SPELLING)


def clock_seconds(cells: PackedColumn) -> np.ndarray:
    """Seconds since the first cell, from times of day with or without a date, or from minutes and seconds."""
    first_line, first_text = next(iter(cells))
    first = _stamp((first_line, first_text))
    seconds, dates, has_fractions = np.empty(len(cells)), PackedColumn(cells.lines), False
    for row, cell in enumerate(cells):
        stamp = _stamp(cell)
        if any((stamp[part] is None) != (first[part] is None) for part in ("date", "hours")):
            raise InputError(
                f"Line {cell[0]}: the time stamps are of different forms. Give them all one form, such as 13:45:07.25."
            )
        seconds[row] = _time_of_day(stamp)
        dates.append(stamp["date"] or "")
        has_fractions |= len(stamp["seconds"]) > 2
    if first["hours"] is None and not has_fractions:
        raise InputError(
            f"Line {first_line}: {first_text!r} may end in minutes or in seconds. Write it as 13:45:07.25."
        )
    if first["date"] is None:
        seconds = np.unwrap(seconds, period=3600 if first["hours"] is None else _DAY)
    else:
        seconds += _DAY * _days(dates)
    return np.round(seconds - seconds[0], 9)


def _stamp(cell: Cell) -> re.Match[str]:
    stamp = _CLOCK.fullmatch(_respelt(cell[1])) if len(cell[1]) < 64 else None
    if stamp is None or int(stamp["minutes"]) > 59 or int(stamp["seconds"][:2]) > 60:
        raise InputError(
            f"Line {cell[0]}: {cell[1]!r:.40} is not a time. Write seconds, or a time such as 13:45:07.25."
        )
    return stamp


def _time_of_day(stamp: re.Match[str]) -> float:
    hours, zone = int(stamp["hours"] or 0), stamp["zone"] or "+00"
    if stamp["half"]:
        hours = hours % 12 + 12 * (stamp["half"].upper() == "PM")
    minutes = int(stamp["minutes"]) - 60 * int(zone) - int(zone[0] + (stamp["zone_minutes"] or "0"))
    return 3600 * hours + 60 * minutes + float(stamp["seconds"].replace(",", "."))


def _days(dates: PackedColumn) -> np.ndarray:
    """Days since the earliest date. A log spans one midnight at most, which settles the order of day and month."""
    distinct: dict[str, int] = {}
    for line, text in dates:
        distinct.setdefault(text, line)
    if len(distinct) == 1:
        return np.zeros(len(dates))
    for form in _DATE_FORMS:
        try:
            days = {text: datetime.datetime.strptime(re.sub(r"[-./, ]+", " ", text), form) for text in distinct}
        except ValueError:
            continue
        first = min(days.values())
        if (max(days.values()) - first).days <= 1:
            return np.array([(days[text] - first).days for _, text in dates])
    text, line = max(distinct.items(), key=lambda entry: entry[1])
    raise InputError(
        f"Line {line}: the date {text!r} is not within a day of {next(iter(distinct))!r}. Keep one flight in a log."
    )
