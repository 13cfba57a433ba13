"""The rows of a log that hold a position, and that position in the scenario's frame."""

import numpy as np

from mrblat.models.formats.flight_logs import geodesy
from mrblat.models.formats.flight_logs.logged_rows import LoggedRows
from mrblat.models.support.errors import Doubt, InputError

_FARTHEST_DEGREES = 10.0  # the plane is 0.5% short there, and folds over at 90°
_NEEDED = ("time", "x", "y", "up", "latitude", "longitude")


def with_height_upwards(rows: LoggedRows, origin_altitude: float | None) -> LoggedRows:
    """With any height as `up`, and any rate of it as `vup`. `origin_altitude` is the altitude of z = 0."""
    values = rows.values
    rows = rows.with_values(**{up: -values[down] for up, down in (("up", "down"), ("vup", "vdown")) if down in values})
    if "height_resets" in values:
        rows = rows.with_values(resets=values.get("resets", 0) + values["height_resets"])
    if origin_altitude is None:
        return rows.with_values(up=values["altitude"]) if "altitude" in values else rows
    if "altitude" in values:
        return rows.with_values(up=values["altitude"] - origin_altitude)
    if "reference_altitude" not in values:
        raise InputError("It gives the height above its own zero, and no altitude. Remove `origin_altitude_m`.")
    reference = np.where(values.get("has_altitude", 1) != 0, values["reference_altitude"], np.nan)
    return rows.with_values(up=rows.values["up"] + reference - origin_altitude)


def with_a_position(rows: LoggedRows, origin: list[float] | None) -> LoggedRows:
    """Of several receivers or filters, the one with the most such rows. There may be none."""
    values = rows.values
    known = np.isfinite([values[name] for name in _NEEDED if name in values]).all(0)
    for name, least in (("fix", 3 if "up" in values else 2), ("valid", 1), ("height_valid", 1)):
        known &= values.get(name, np.inf) >= least
    if "latitude" in values and (origin is None or max(map(abs, origin)) > 1):
        known &= (values["latitude"] != 0) | (values["longitude"] != 0)  # what a receiver reports before its fix
    if "x" in values and "reference_latitude" in values and origin is not None:
        known &= np.isfinite(values["reference_latitude"] + values.get("reference_longitude", np.nan))
        known &= values.get("has_reference", values["reference_latitude"]) != 0
    of_sensor = np.ones(len(rows), bool)
    if "sensor" in values and known.any():
        sensors, counts = np.unique(values["sensor"][known], return_counts=True)
        of_sensor = values["sensor"] == sensors[counts.argmax()]
    if dropped := np.count_nonzero(of_sensor & ~known):
        text = f"{dropped:,} of {of_sensor.sum():,} rows have no fix or no valid position, and are left out."
        rows = rows.with_doubt(Doubt("log-rows-dropped", f"{text} Time 0 is the first row that has one."))
    return rows.select(of_sensor & known)


def in_the_scenarios_frame(rows: LoggedRows, origin: list[float] | None) -> LoggedRows:
    """With `x` and `y` from `origin`, which is the latitude and longitude of x = y = 0."""
    values = rows.values
    if "x" not in values:
        latitude, longitude = values["latitude"], values["longitude"]
    elif origin is None:
        return rows
    elif "reference_latitude" in values:
        references = (values["reference_latitude"], values["reference_longitude"])
        latitude, longitude = geodesy.from_px4_map(values["x"], values["y"], *references)
    else:
        return rows.with_doubt(Doubt("log-assumed", "It gives x and y from its own origin, so `origin_deg` is unused."))
    if (outside := (abs(latitude) > 90) | (abs(longitude) > 360)).any():
        place = "In one row," if rows.lines is None else f"Line {rows.lines[outside][0]}:"
        raise InputError(f"{place} the latitude or longitude is out of range. Give decimal degrees.")
    start = f"The log begins at [{latitude[0]:.7f}, {longitude[0]:.7f}]."
    if origin is None:
        raise InputError(
            "It gives latitude and longitude. Add origin_deg = [latitude, longitude] of x = y = 0 beside `log`. "
            + start
        )
    turn = (longitude - origin[1] + 180) % 360 - 180
    if np.hypot(latitude - origin[0], turn * np.cos(np.deg2rad(latitude))).min() > _FARTHEST_DEGREES:
        raise InputError(f"`origin_deg` is over 1000 km away. Give it as [latitude, longitude]. {start}")
    east, north = geodesy.east_north(latitude, longitude, origin)
    return rows.with_values(x=east, y=north)
