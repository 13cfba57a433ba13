"""What a log's reader is told, and what it returns."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from mrblat.models.support.errors import Doubt

TimeUnit = Literal["s", "ms", "us", "ns", "min", "days"]
Axes = Literal["east-north-up", "north-east-down", "right-down-forward"]


class LogKeys(NamedTuple):
    """The keys beside `log` in a scenario, which settle what a log leaves open."""

    decimal_mark: str | None = None
    origin_deg: list[float] | None = None
    time_column: str | None = None
    time_unit: TimeUnit | None = None
    axes: Axes | None = None
    span_s: list[float] | None = None
    origin_altitude_m: float | None = None
    with_height: bool = False
    """No key: whether the scenario has three dimensions."""


@dataclasses.dataclass(frozen=True)
class LoggedRows:
    values: dict[str, np.ndarray]
    """By quantity, in s, m, m/s and degrees, with NaN where unknown: `time`; `x` to the east and `y` to the north,
    or `latitude` and `longitude`; perhaps `vx` and `vy`, and any of the extras in `tables/conventions.py`. Where the
    height is wanted, one of `up`, `down` and `altitude`, and perhaps `vup` or `vdown`."""
    lines: np.ndarray | None = None
    """Each row's line, in a text file."""
    doubts: tuple[Doubt, ...] = ()

    def __len__(self) -> int:
        return len(self.values["time"])

    def select(self, rows: np.ndarray) -> "LoggedRows":
        values = {name: column[rows] for name, column in self.values.items()}
        return LoggedRows(values, None if self.lines is None else self.lines[rows], self.doubts)

    def with_values(self, **values: np.ndarray) -> "LoggedRows":
        return dataclasses.replace(self, values=self.values | values)

    def with_doubt(self, doubt: Doubt) -> "LoggedRows":
        return dataclasses.replace(self, doubts=(*self.doubts, doubt))

    def name_pair(self, row: int | np.integer) -> str:
        """That row and the next, as the subject of a sentence."""
        if self.lines is None:
            return "The rows at {:.3f} s and {:.3f} s".format(*self.values["time"][row : row + 2])
        return "Lines {} and {}".format(*sorted(self.lines[row : row + 2]))
