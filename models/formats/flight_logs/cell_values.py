"""Numbers and time stamps as spreadsheets of any locale write them. A cell comes with its line's number."""

import datetime
import math
import re
from collections.abc import Iterable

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


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> str:
    """The mark that the cells prove. 1,234 alone proves neither."""
    proof: dict[str, Cell] = {}
    unsure = None
    for cell in cells:
        text = cell[1].translate(_SPELLING)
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
    text, grouping = cell[1].translate(_SPELLING).lstrip("'"), "[ ',]" if mark == "." else "[ '.]"
    form = rf"[-+]?((\d+|[1-9]\d{{0,2}}({grouping}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
    if re.fullmatch(form, text, re.ASCII):
        value = float(re.sub(grouping, "", text).replace(mark, "."))
        if math.isfinite(value) and abs(value) < 1e20:
            return value
    raise InputError(f"Line {cell[0]}: {cell[1]!r:.40} is not a number. Correct it, or remove the row.")


def clock_seconds(cells: list[Cell]) -> np.ndarray:
    """Seconds since the first cell, from times of day with or without a date, or from minutes and seconds."""
    stamps = [_stamp(cell) for cell in cells]
    if len({(stamp["date"] is None, stamp["hours"] is None) for stamp in stamps}) > 1:
        raise InputError("The time stamps are of different forms. Give them all one form, such as 13:45:07.25.")
    if stamps[0]["hours"] is None and not any(re.search("[.,]", stamp["seconds"]) for stamp in stamps):
        raise InputError(
            f"Line {cells[0][0]}: {cells[0][1]!r} may end in minutes or in seconds. Write it as 13:45:07.25."
        )
    seconds = np.array([_time_of_day(stamp) for stamp in stamps])
    if stamps[0]["date"] is None:
        seconds = np.unwrap(seconds, period=3600 if stamps[0]["hours"] is None else _DAY)
    else:
        seconds += _DAY * _days([(line, stamp["date"]) for (line, _), stamp in zip(cells, stamps, strict=True)])
    return np.round(seconds - seconds[0], 9)


def _stamp(cell: Cell) -> re.Match[str]:
    stamp = _CLOCK.fullmatch(cell[1].translate(_SPELLING)) if len(cell[1]) < 64 else None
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


def _days(dates: list[Cell]) -> np.ndarray:
    """Days since the earliest date. A log spans one midnight at most, which settles the order of day and month."""
    distinct = {text: line for line, text in reversed(dates)}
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
        f"Line {line}: the date {text!r} is not within a day of {dates[0][1]!r}. Keep one flight in a log."
    )
