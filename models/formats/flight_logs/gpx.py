"""The track points of a GPX file, version 1.0 or 1.1. No tree is built, and no entity is expanded."""

import array
import itertools
from xml.parsers import expat

import numpy as np

from mrblat.models.formats.flight_logs.logged_rows import LoggedRows
from mrblat.models.formats.flight_logs.tables import cell_values
from mrblat.models.formats.flight_logs.tables.cell_values import PackedColumn
from mrblat.models.support.errors import Doubt, InputError

_MOST_DEPTH = 32


def read_gpx(text: str, with_height: bool) -> LoggedRows:
    points = _TrackPoints(text)
    if len(points.times) < 2:
        raise InputError(
            f"It has {len(points.times)} track points with a fix and a <time>, and a track needs at least 2. "
            "Export the recorded track, not a route or waypoints."
        )
    angles = {"latitude": points.latitudes, "longitude": points.longitudes}
    values = {name: np.fromiter(itertools.starmap(_number, cells), float) for name, cells in angles.items()}
    if with_height:
        values["altitude"] = np.array([_number(line, cell) if cell else np.nan for line, cell in points.altitudes])
        if np.isnan(values["altitude"]).all():
            raise InputError("No track point has an <ele>. Export the flight with its height, or give the radars no z.")
    rows = LoggedRows(values | {"time": cell_values.clock_seconds(points.times)}, np.asarray(points.times.lines))
    tracks = np.split(rows.values["time"], sorted(points.track_starts - {0, len(rows)}))
    spans = sorted((track.min(), track.max()) for track in tracks)
    if any(later[0] < earlier[1] and later != earlier for earlier, later in itertools.pairwise(spans)):
        raise InputError("It has several <trk> that overlap in time. Keep the one of the target.")
    if points.left_out:
        return rows.with_doubt(
            Doubt("log-rows-dropped", f"{points.left_out:,} track points have no time or no fix, and are left out.")
        )
    return rows


def _number(line: int, cell: str) -> float:
    """GPX has no grouped thousands, but some programs write their locale's decimal comma."""
    return cell_values.number((line, cell.replace(",", ".")), ".")


class _TrackPoints:
    def __init__(self, text: str) -> None:
        lines = array.array("i")
        self.times, self.latitudes, self.longitudes, self.altitudes = (PackedColumn(lines) for _ in range(4))
        self.track_starts: set[int] = set()
        self.left_out = 0
        self._open: list[str] = []
        self._point: dict[str, str] = {}
        self._line = 0
        document = text.lstrip()
        self._lines_before = text.count("\n", 0, len(text) - len(document))
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._text, self._doctype
        try:
            parser.Parse(document, True)
        except expat.ExpatError as error:
            raise InputError(
                f"Line {self._lines_before + error.lineno} is not well-formed XML: {expat.ErrorString(error.code)}. "
                "The file may be cut short. Export it again."
            ) from None

    def _doctype(self, name: str, system: str | None, public: str | None, has_declarations: int) -> None:
        if has_declarations:
            raise InputError("Its DOCTYPE has declarations, which can expand without limit. GPX needs none: remove it.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2].lower()
        if not self._open and name != "gpx":
            raise InputError(f"It is XML of the kind <{tag:.40}>. Export the flight as GPX or CSV.")
        if len(self._open) >= _MOST_DEPTH:
            raise InputError(f"Its elements are nested past the limit of {_MOST_DEPTH}. Check that it is a GPX file.")
        self._open.append(name)
        if name == "trk":
            self.track_starts.add(len(self.times))
        elif name == "trkpt":
            self._point = {key.lower(): value for key, value in attributes.items()}
            self._line = self._lines_before + self._parser.CurrentLineNumber

    def _text(self, text: str) -> None:
        if self._open[-2:] in (["trkpt", "time"], ["trkpt", "fix"], ["trkpt", "ele"]):
            self._point[self._open[-1]] = (self._point.get(self._open[-1], "") + text).lstrip()[:200]

    def _end(self, tag: str) -> None:
        if self._open.pop() != "trkpt":
            return
        time, fix, latitude, longitude = (self._point.get(key, "").strip() for key in ("time", "fix", "lat", "lon"))
        if not time or fix.lower() == "none":
            self.left_out += 1
            return
        if not (latitude and longitude):
            raise InputError(f"Line {self._line}: the <trkpt> needs both `lat` and `lon`. Add them, or remove it.")
        self.times.lines.append(self._line)
        for cells, text in ((self.times, time), (self.latitudes, latitude), (self.longitudes, longitude)):
            cells.append(text)
        self.altitudes.append(self._point.get("ele", "").strip())
