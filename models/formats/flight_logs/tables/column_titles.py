"""Which columns of a log hold the track, in what unit and along which axes, from their titles."""

import re
from typing import NamedTuple

from mrblat.models.formats.flight_logs.logged_rows import LogKeys
from mrblat.models.formats.flight_logs.tables.conventions import Convention, recognised
from mrblat.models.support.errors import InputError

_LENGTHS = {"m": 1, "metres": 1, "meters": 1, "km": 1e3, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_SPEEDS = {"m s": 1, "mps": 1, "km h": 1 / 3.6, "kmh": 1 / 3.6, "kn": 1852 / 3600, "mph": 0.44704, "ft s": 0.3048}
_SPEEDS |= {"m s 1": 1}
_DURATIONS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "millisecond": 1e-3, "milliseconds": 1e-3, "us": 1e-6}
_DURATIONS |= {"µs": 1e-6, "ns": 1e-9, "min": 60, "days": 86400, "utc": 1}
_ANGLES = {"deg": 1, "degrees": 1, "rad": 57.29577951308232, "dege7": 1e-7}
# A longer spelling comes before any that it begins with.
_QUANTITIES: dict[str, tuple[str, dict[str, float]]] = {
    "time": ("time stamp|timestamp|time|t|datetime|date time", _DURATIONS),
    "x": ("x|easting|east", _LENGTHS),
    "y": ("y|northing|north", _LENGTHS),
    "z": ("z", _LENGTHS),
    "vx": ("vx|v x", _SPEEDS),
    "vy": ("vy|v y", _SPEEDS),
    "vz": ("vz|v z", _SPEEDS),
    "up": ("height above takeoff|height|up|relhomealt|relalt", _LENGTHS),
    "down": ("down", _LENGTHS),
    "altitude": ("altitude above sealevel|altitude a?msl|altitude|alt|elevation|ele", _LENGTHS),
    "vup": ("vup|v up", _SPEEDS),
    "vdown": ("vdown|v down", _SPEEDS),
    "latitude": ("latitude|lat", _ANGLES),
    "longitude": ("longitude|long|lon|lng", _ANGLES),
}
_PATTERNS = {name: re.compile(f"(?:{spellings})(?: (.*))?") for name, (spellings, _) in _QUANTITIES.items()}
_EAST_AND_NORTH = {"east-north-up": ("x", "y"), "north-east-down": ("y", "x"), "right-down-forward": ("x", "z")}
_VERTICAL = {"east-north-up": ("z", "up"), "north-east-down": ("z", "down"), "right-down-forward": ("y", "down")}
_ON_THE_GLOBE = ("latitude", "longitude")


class Column(NamedTuple):
    place: int
    unit: float | None
    """In s, m, m/s or degrees. None where nothing states it."""


def words(title: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", title.lower().replace("°", " deg ").replace("μ", "µ")))


def unit_named(quantity: str, text: str) -> float | None:
    return _QUANTITIES[quantity][1].get(words(text)) if quantity in _QUANTITIES else None


def is_header(row: list[str], keys: LogKeys) -> bool:
    titles = [words(title) for title in row]
    names = {name for name, _ in filter(None, map(_quantity, map(recognised(titles).usual, titles)))}
    has_time = "time" in names or (keys.time_column is not None and words(keys.time_column) in titles)
    return has_time and (names >= {"x", "y"} or names >= {"latitude", "longitude"})


def choose_columns(header: list[str], keys: LogKeys) -> tuple[Convention, dict[str, Column]]:
    """By quantity, as `LoggedRows` names them: `x` is the column that points east, whatever its title."""
    titles = [words(title) for title in header]
    convention = recognised(titles)
    usual = [convention.usual(title) for title in titles]
    found: dict[str, list[Column]] = {name: [] for name in _QUANTITIES}
    unknown = {}
    for place, title in enumerate(usual):
        if (quantity := _quantity(title)) is None:
            continue
        name, unit = quantity
        if unit and unit not in _QUANTITIES[name][1]:
            unknown[name] = header[place]  # as likely another quantity, such as `x error`
        else:
            found[name].append(Column(place, unit_named(name, unit)))
    found["time"] = _time_columns(found["time"], header, convention, keys)

    def only(name: str) -> Column:
        if len(found[name]) > 1:
            first, second = (header[column.place] for column in found[name][:2])
            fix = "Choose one with `time_column` beside `log`." if name == "time" else "Rename one."
            raise InputError(f"both {first!r} and {second!r} give `{name}`. {fix}")
        if not found[name] and name not in unknown:
            raise InputError(f"no column gives `{name}`. Add it, or check `axes`.")
        if not found[name]:
            units = ", ".join(unit.replace(" ", "/") for unit in _QUANTITIES[name][1] if unit != "m s 1")
            raise InputError(f"{unknown[name]!r} has no known unit. Use one of {units}.")
        return found[name][0]

    columns = {"time": _with_time_unit(only("time"), header, convention, keys)}
    is_local = (found["x"] and found["y"]) or not (found["latitude"] or "latitude" in unknown)
    axes = keys.axes or convention.axes
    if not is_local or usual[only("x").place].startswith("east"):
        if keys.axes not in (None, "east-north-up"):
            raise InputError("the columns say themselves which way they point. Remove `axes`.")
        axes = "east-north-up"
    east, north = _EAST_AND_NORTH[axes]
    columns |= {"x": only(east), "y": only(north)} if is_local else {name: only(name) for name in _ON_THE_GLOBE}
    if found[f"v{east}"] and found[f"v{north}"]:
        columns |= {"vx": only(f"v{east}"), "vy": only(f"v{north}")}
    wanted = convention.extras + convention.height_extras * keys.with_height
    columns |= {name: Column(titles.index(title), None) for name, title in wanted if title in titles}
    if keys.with_height:
        # The log's own vertical axis comes first, since a `height` beside it may be that over the ground.
        axis, sense = _VERTICAL[axes]
        above_zero = [(axis, sense), ("up", "up"), ("down", "down")]
        heights = [("altitude", "altitude")]
        needs_altitude = keys.origin_altitude_m is not None and "reference_altitude" not in columns
        heights = heights + above_zero if needs_altitude else above_zero + heights
        stated = [pair for pair in heights if found[pair[0]]] or [pair for pair in heights if pair[0] in unknown]
        if not stated:
            raise InputError("no column gives the height. Add `z` or `altitude`, or give the radars no z.")
        rates = [(f"v{name}", f"v{meant}") for name, meant in above_zero if found[f"v{name}"] and "vx" in columns]
        columns |= {meant: only(name) for name, meant in stated[:1] + rates[:1]}
    return convention, columns


def _quantity(title: str) -> tuple[str, str] | None:
    """The quantity that a title names, and whatever follows, which should be a unit."""
    for name, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(title):
            return name, found[1] or ""
    return None


def _time_columns(found: list[Column], header: list[str], convention: Convention, keys: LogKeys) -> list[Column]:
    titles = [words(title) for title in header]
    if keys.time_column is None:
        return [
            column for column in found if re.fullmatch(convention.time_title or ".*", titles[column.place])
        ] or found
    if words(keys.time_column) not in titles:
        known = ", ".join(repr(header[column.place]) for column in found)
        raise InputError(f"no column is called {keys.time_column!r:.40}. Give `time_column` a title, such as {known}.")
    place = titles.index(words(keys.time_column))
    return [column for column in found if column.place == place] or [Column(place, None)]


def _with_time_unit(column: Column, header: list[str], convention: Convention, keys: LogKeys) -> Column:
    title = header[column.place]
    if column.unit is not None and keys.time_unit is not None and column.unit != _DURATIONS[keys.time_unit]:
        raise InputError(f"{title!r} names another unit than `time_unit`. Correct the title, or remove the key.")
    implied = convention.time_unit if words(title).startswith("timestamp") else None
    return column._replace(unit=column.unit or _DURATIONS.get(keys.time_unit or implied or ""))
