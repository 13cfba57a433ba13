"""The header and the rows of a CSV file that may have titles, notes and empty rows."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from mrblat.models.formats.flight_logs.logged_rows import LogKeys
from mrblat.models.formats.flight_logs.tables import column_titles
from mrblat.models.formats.flight_logs.tables.conventions import TUM_HEADER
from mrblat.models.support.errors import InputError

_MOST_TITLE_LINES = 200
_MOST_LINE_LENGTH = 1_000_000
_DELIMITERS = "\t;,| "
_COMMENT = re.compile(r"\s*#(?![\w/]+[!?]|N/\w|#+\s*[,;\t])")  # but not a spreadsheet's error, such as #DIV/0!
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


class TextTable(NamedTuple):
    header: list[str]
    header_line: int
    delimiter: str
    rows: Iterator[tuple[int, list[str]]]
    """Each with the number of the line on which it ends."""
    open_line: int | None
    """The last line, if no line end closes it."""


def read_table(text: str, keys: LogKeys) -> TextTable:
    first, delimiter, header = _find_header(list(itertools.islice(lines_of(text), _MOST_TITLE_LINES)), keys)
    rows = _rows(itertools.islice(lines_of(text), first, None), first, delimiter)
    kept = (
        (line, row)
        for line, row in rows
        if any(row) and row != header and (row[0][:1].isdigit() or column_titles.words(row[0]) not in _SUMMARIES)
    )
    return TextTable(header, first, delimiter, kept, open_line(text))


def lines_of(text: str) -> Iterator[str]:
    """One at a time, since a list of them would take many times the file's size."""
    for number, line in enumerate(re.finditer(r"(?m)^.*$", text), 1):
        if line.end() - line.start() > _MOST_LINE_LENGTH:
            raise InputError(f"Line {number} is over the limit of {_MOST_LINE_LENGTH:,} characters. Check the file.")
        yield line[0]


def open_line(text: str) -> int | None:
    return None if text.endswith("\n") else text.count("\n") + 1


def _rows(lines: Iterator[str], before: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    kept = ("" if _COMMENT.match(line) else line for line in lines)
    source = ((_spaced(line) if delimiter == " " else line) + "\n" for line in kept)
    reader, last = csv.reader(source, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            spans_lines, last = reader.line_num > last + 1, reader.line_num
            if spans_lines and any(1 < cell.count("\n") < cell.count(delimiter) for cell in row):
                raise csv.Error("a cell holds whole rows")
            yield before + last, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"At or before line {before + reader.line_num}: {error}. Close any open quote.") from None


def _spaced(line: str) -> str:
    """Beside ordinary spaces, a no-break one may group thousands."""
    line = line.strip().replace("\t", " ")
    return line if " " in line else line.replace("\u00a0", " ")


def _cells(line: str, delimiter: str) -> list[str]:
    return next(_rows(iter([line[:100_000]]), 0, delimiter))[1]


def _titles(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#% ")  # numpy.savetxt and MATLAB write the header as a comment
    if delimiter == " ":  # a unit in brackets belongs to the title before it
        line = re.sub(r"\s?[\[(][^\[\]()]*[\])]", lambda unit: re.sub(r"\s", "_", unit[0]), " ".join(line.split()))
    return _cells(line, delimiter)


def _find_header(lines: list[str], keys: LogKeys) -> tuple[int, str, list[str]]:
    """The number of lines before the rows, the delimiter, and the titles."""
    for (index, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        may_separate = not re.search("[,;]", line) if delimiter == " " else delimiter in line
        if may_separate:
            header = _titles(line, delimiter)
            if column_titles.is_header(header, keys):
                return index + 1, delimiter, header
    before = ""
    for index, line in enumerate(lines):
        for delimiter in (mark for mark in " ;,|" if _is_pose(_cells(line, mark))):
            # Eight titles that are not TUM's say that the columns are something else.
            if len(_titles(before, delimiter)) != len(TUM_HEADER):
                return index, delimiter, TUM_HEADER
        if re.match(r"[\s\"]*[-+.\d]+[\s,;|\"]+[-+.\d]", line):
            break
        before = line if re.search(r"\w", line) else before
    raise InputError(
        f"No header was found in the first {_MOST_TITLE_LINES} lines: a header row needs `time` with `x` and `y`, or "
        "with `latitude` and `longitude`. If the time has another title, give it as `time_column` beside `log`."
    )


def _is_pose(row: list[str]) -> bool:
    """TUM's files need no header. A row is a time, a position and a quaternion of length 1."""
    try:
        numbers = [float(cell.replace(",", ".").replace("\u2212", "-")) for cell in row]
    except ValueError:
        return False
    return len(numbers) == len(TUM_HEADER) and abs(math.hypot(*numbers[4:]) - 1) < 0.02
