"""What each autopilot, app and data set calls its columns, and the unit and axes that it leaves unsaid.

Titles are in lower case, with spaces for punctuation. The extras are:

- `fix`: the GNSS fix type, which is 2 or more with a position
- `valid`, `velocity_valid`: 0 where the estimator does not vouch for the position, or the velocity
- `sensor`: which receiver or filter wrote the row, where several take turns
- `resets`: a count that changes when the estimate jumps
- `reference_latitude`, `reference_longitude`, `has_reference`: where x = y = 0 lies
- `height_valid`, `vup_valid`, `height_resets`, `reference_altitude`, `has_altitude`: the like for the height
"""

import re
from typing import NamedTuple

from mrblat.models.formats.flight_logs.logged_rows import Axes, TimeUnit


class Convention(NamedTuple):
    name: str
    signs: tuple[str, ...] = ()
    """Patterns, each of which some title must match."""
    renamed: tuple[tuple[str, str], ...] = ()
    """A pattern for the start of a title, and the usual words for it."""
    extras: tuple[tuple[str, str], ...] = ()
    """A quantity, and its title."""
    time_title: str | None = None
    """The column to take, of several that give the time."""
    time_unit: TimeUnit | None = None
    axes: Axes = "east-north-up"
    height_extras: tuple[tuple[str, str], ...] = ()
    """Read only where the height is."""

    def usual(self, title: str) -> str:
        for pattern, words in self.renamed:
            title = re.sub(rf"^{pattern}\b", words, title)
        return title


PLAIN = Convention("a table")
# The fields are those of PX4's messages VehicleLocalPosition, VehicleGlobalPosition and SensorGps.
PX4 = Convention(
    "PX4",
    signs=("timestamp sample|ref timestamp|xy valid|xy global|z deriv|terrain alt valid|s variance m s|vel ned valid",),
    extras=(
        *(("valid", "xy valid"), ("valid", "lat lon valid"), ("velocity_valid", "v xy valid"), ("fix", "fix type")),
        *(("resets", "xy reset counter"), ("resets", "lat lon reset counter")),
        *(("reference_latitude", "ref lat"), ("reference_longitude", "ref lon"), ("has_reference", "xy global")),
    ),
    time_title="timestamp",
    time_unit="us",
    axes="north-east-down",
    height_extras=(
        *(("height_valid", "z valid"), ("height_valid", "alt valid"), ("vup_valid", "v z valid")),
        *(("height_resets", "z reset counter"), ("height_resets", "alt reset counter")),
        *(("reference_altitude", "ref alt"), ("has_altitude", "z global")),
    ),
)
_PX4_GPS = PX4._replace(signs=("s variance m s|vel ned valid",), renamed=(("alt$", "alt mm"),))
# mavlogdump.py adds a `timestamp` of its own. Logs older than TimeUS have TimeMS.
_ARDUPILOT = Convention(
    "ArduPilot", signs=("time[um]s",), renamed=(("time([um]s)", r"time \1"),), time_title="time[um]s"
)
_ARDUPILOT_GPS = _ARDUPILOT._replace(signs=("time[um]s", "nsats"), extras=(("fix", "status"), ("sensor", "i")))
_DOWNWARDS = (("pd", "down"), ("vd", "vdown"))
_ARDUPILOT_FILTER = _ARDUPILOT._replace(
    signs=("time[um]s", "pn", "pe"),
    renamed=(*_ARDUPILOT.renamed, ("pn", "north"), ("pe", "east"), ("vn", "vy"), ("ve", "vx"), *_DOWNWARDS),
    extras=(("sensor", "c"),),
)
# Their `datetime(utc)` may have whole seconds only. Their speeds are rounded, so the positions give the velocity.
_AIRDATA_LITCHI = Convention(
    "Airdata or Litchi", signs=("time millisecond", "latitude", "longitude"), time_title="time millisecond"
)
_EUROC = Convention(
    "EuRoC", signs=("p rs r x( .*)?",), renamed=(("p rs r (.)", r"\1"), ("v rs r (.)", r"v\1")), time_unit="ns"
)
TUM = Convention(
    "TUM",
    signs=("tx", "ty", "qw"),
    renamed=(("t([xyz])", r"\1"),),
    extras=(("z", "tz"), ("qx", "qx"), ("qy", "qy"), ("qz", "qz"), ("qw", "qw")),
)
TUM_HEADER = ["timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw"]


def recognised(titles: list[str]) -> Convention:
    for convention in (_PX4_GPS, PX4, _ARDUPILOT_GPS, _ARDUPILOT_FILTER, _ARDUPILOT, _AIRDATA_LITCHI, _EUROC, TUM):
        if all(any(re.fullmatch(sign, title) for title in titles) for sign in convention.signs):
            return convention
    return PLAIN
