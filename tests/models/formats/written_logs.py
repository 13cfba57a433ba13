"""One flight, as each autopilot, app and data set writes it. Every writer returns the file's bytes."""

import struct
from typing import NamedTuple

import numpy as np

WGS84_RADIUS, WGS84_E2, PX4_RADIUS = 6_378_137.0, 6.69437999014e-3, 6_371_000.0


class Flight(NamedTuple):
    time: np.ndarray
    east: np.ndarray
    north: np.ndarray
    v_east: np.ndarray
    v_north: np.ndarray
    origin: tuple[float, float]

    @property
    def degrees(self):
        """By the two radii of curvature, which within 60 m of the origin is right to a millimetre."""
        latitude = np.deg2rad(self.origin[0])
        w = np.sqrt(1 - WGS84_E2 * np.sin(latitude) ** 2)
        north = self.north * w**3 / (WGS84_RADIUS * (1 - WGS84_E2))
        east = self.east * w / (WGS84_RADIUS * np.cos(latitude))
        return self.origin[0] + np.rad2deg(north), (self.origin[1] + np.rad2deg(east) + 180) % 360 - 180

    def ticks(self, per_second, start=0):
        return [start + round(per_second * time) for time in self.time]

    def stamps(self):
        return np.datetime64("2026-02-28T23:59:59") + np.array(self.ticks(1000), "m8[ms]")


def flight(seed=0, rows=24):
    """An arc with uneven steps, anywhere on the globe."""
    random = np.random.default_rng(seed)
    time = np.r_[0, np.cumsum(random.integers(80, 120, rows - 1))] / 1000
    rate = random.uniform(0.2, 0.5) * random.choice([-1, 1])
    turn = 20 * np.exp(1j * (rate * time + random.uniform(0, 7)))
    place, velocity = turn + complex(*random.uniform(-20, 20, 2)), 1j * rate * turn
    origin = (random.uniform(5, 60) * random.choice([-1, 1]), random.choice([random.uniform(-180, 180), 179.99999]))
    return Flight(time, place.real, place.imag, velocity.real, velocity.imag, tuple(map(float, origin)))


def table(columns, delimiter=",", header=True):
    rows = zip(*np.broadcast_arrays(*(np.asarray(own) for own in columns.values())), strict=True)
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [*[columns] * header, *rows]).encode()


def px4_local(flight, **changes):
    times = dict.fromkeys(["timestamp", "timestamp_sample"], flight.ticks(1e6, 61_000_000))
    state = {"x": flight.north, "y": flight.east, "z": -9.0, "vx": flight.v_north, "vy": flight.v_east}
    flags = {"xy_valid": 1, "v_xy_valid": 1, "xy_global": 0, "xy_reset_counter": 2}
    return times | {"ref_lat": np.nan, "ref_lon": np.nan} | state | flags | changes


def px4_placed(flight):
    """From a reference 2 km away, by the projection that PX4 applies to a fix."""
    reference = (flight.origin[0] + 0.015, flight.origin[1] - 0.01)
    (latitude, longitude), (start, meridian) = np.deg2rad(flight.degrees), np.deg2rad(reference)
    turn = longitude - meridian
    arc = np.arccos(np.sin(start) * np.sin(latitude) + np.cos(start) * np.cos(latitude) * np.cos(turn))
    scale = PX4_RADIUS * arc / np.sin(arc)
    x = scale * (np.cos(start) * np.sin(latitude) - np.sin(start) * np.cos(latitude) * np.cos(turn))
    y = scale * np.cos(latitude) * np.sin(turn)
    return px4_local(flight, x=x, y=y, ref_lat=reference[0], ref_lon=reference[1], xy_global=1)


def px4_global(flight):
    position = dict(zip(["lat", "lon"], flight.degrees, strict=True))
    return {"timestamp": flight.ticks(1e6, 7_000_000), **position, "terrain_alt_valid": 0}


def px4_gps(flight, **changes):
    lat, lon = np.round(1e7 * np.array(flight.degrees)).astype(int)
    return {"timestamp": flight.ticks(1e6), "lat": lat, "lon": lon, "s_variance_m_s": 0.3, "fix_type": 3} | changes


def ulog_message(kind, body):
    return struct.pack("<HB", len(body), ord(kind)) + body


def ulog(formats=(), **topics):
    definitions, data = [ulog_message("F", text.encode()) for text in formats], []
    for number, (name, columns) in enumerate(topics.items()):
        records = np.rec.fromarrays(np.broadcast_arrays(*columns.values()), names=list(columns))
        fields = "".join(f"{'double' if records[own].dtype.kind == 'f' else 'int64_t'} {own};" for own in columns)
        definitions.append(ulog_message("F", f"{name}:{fields}".encode()))
        data.append(ulog_message("A", struct.pack("<BH", 0, number) + name.encode()))
        data += [ulog_message("D", struct.pack("<H", number) + record.tobytes()) for record in records]
    return b"".join([b"ULog\x01\x125\x01", bytes(8), ulog_message("B", bytes(40)), *definitions, *data])


def ardupilot_pos(flight):
    latitude, longitude = flight.degrees
    return "QLLf", {"TimeUS": flight.ticks(1e6, 45_000_000), "Lat": latitude, "Lng": longitude, "Alt": 31.5}


def ardupilot_gps(flight):
    """Two receivers take turns. The first has no fix."""
    columns = {name: np.repeat(own, 2) for name, own in ardupilot_pos(flight)[1].items() if name != "Alt"}
    second = np.arange(2 * len(flight.time)) % 2
    state = {"I": second, "Status": 1 + 2 * second, "NSats": 12 * second}
    return "QLLBBB", columns | {"Lat": columns["Lat"] + 0.01 * (1 - second)} | state


def ardupilot_filter(flight):
    state = {"VN": flight.v_north, "VE": flight.v_east, "PN": flight.north, "PE": flight.east}
    columns = {name: np.repeat(own, 2) for name, own in ({"TimeUS": flight.ticks(1e6, 9)} | state).items()}
    core = np.arange(2 * len(flight.time)) % 2
    return columns | {"C": core, "PN": columns["PN"] + 0.5 * core}


def dataflash(**messages):
    def described(kind, length, name, types, titles):
        return b"\xa3\x95\x80" + struct.pack(
            "<BB4s16s64s", kind, length, name.encode(), types.encode(), titles.encode()
        )

    parts = [described(128, 89, "FMT", "BBnNZ", "Type,Length,Name,Format,Columns")]
    for kind, (name, (types, columns)) in enumerate(messages.items(), 60):
        body = struct.Struct("<" + types.replace("L", "i"))
        parts.append(described(kind, 3 + body.size, name, types, ",".join(columns)))
        for row in zip(*np.broadcast_arrays(*columns.values()), strict=True):
            stored = (round(1e7 * value) if own == "L" else value for own, value in zip(types, row, strict=True))
            parts.append(b"\xa3\x95" + bytes([kind]) + body.pack(*stored))
    return b"".join(parts)


def dataflash_text(**messages):
    parts = [b"FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\nMSG, 1, Ready, with a comma\n"]
    for kind, (name, (types, columns)) in enumerate(messages.items(), 60):
        parts.append(f"FMT, {kind}, 23, {name}, {types}, {','.join(columns)}\n".encode())
        parts.append(table({"": name} | columns, ", ", header=False))
    return b"".join(parts)


def airdata(flight, **changes):
    times = {"time(millisecond)": flight.ticks(1000), "datetime(utc)": flight.stamps().astype("M8[s]")}
    position = dict(zip(["latitude", "longitude"], flight.degrees, strict=True))
    return times | position | {" xSpeed(mph)": 9.9, " ySpeed(mph)": 1.1, "message": '"Wind, strong"'} | changes


def litchi(flight):
    others = {"datetime(local)": flight.stamps(), "timestamp": flight.ticks(1000, 1_772_323_199_000)}
    return dict(reversed(airdata(flight).items())) | others | {"home_latitude": 1.0, "velocityX(mps)": 3.0}


def euroc(flight):
    position = {" p_RS_R_x [m]": flight.east, " p_RS_R_y [m]": flight.north, " p_RS_R_z [m]": 1.0, " q_RS_w []": 1.0}
    velocity = {" v_RS_R_x [m s^-1]": flight.v_east, " v_RS_R_y [m s^-1]": flight.v_north}
    return {"#timestamp": flight.ticks(1e9, 1_403_636_580_838_555_649)} | position | velocity


def tum(flight, **changes):
    time = [f"{1305031102 + own:.3f}" for own in flight.time]
    position = {"tx": flight.east, "ty": flight.north, "tz": 1.5}
    return {"# timestamp": time} | position | {"qx": 0.0, "qy": 0.6, "qz": 0.0, "qw": 0.8} | changes


def gpx(flight):
    points = "".join(
        f'<trkpt lon="{lon}" lat="{lat}"><ele>3</ele><time>{time}Z</time>'
        "<extensions><own:time>7</own:time></extensions></trkpt>\n"
        for lat, lon, time in zip(*flight.degrees, flight.stamps(), strict=True)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">\n'
        '<wpt lat="1" lon="2"><time>2001-01-01T00:00:00Z</time></wpt>\n'
        f"<trk><name>Prøve &amp; test</name><trkseg>\n{points}</trkseg></trk></gpx>\n"
    ).encode()


# Each format's writer, and whether it needs an origin.
FORMATS = {
    "px4 csv": (lambda own: table(px4_local(own)), False),
    "px4 placed csv": (lambda own: table(px4_placed(own)), True),
    "px4 global csv": (lambda own: table(px4_global(own)), True),
    "px4 gps csv": (lambda own: table(px4_gps(own)), True),
    "ulog": (lambda own: ulog(sensor_gps=px4_gps(own, lat=5), vehicle_local_position=px4_local(own)), False),
    "ulog placed": (lambda own: ulog(vehicle_local_position=px4_placed(own)), True),
    "ulog gps": (lambda own: ulog(vehicle_local_position=px4_local(own, x=0.0), sensor_gps=px4_gps(own)), True),
    "dataflash": (lambda own: dataflash(GPS=ardupilot_gps(flight(99)), POS=ardupilot_pos(own)), True),
    "dataflash gps": (lambda own: dataflash(GPS=ardupilot_gps(own)), True),
    "dataflash text": (lambda own: dataflash_text(GPS=ardupilot_gps(flight(99)), POS=ardupilot_pos(own)), True),
    "ardupilot gps csv": (lambda own: table({"timestamp": 1.7e9} | ardupilot_gps(own)[1]), True),
    "ardupilot filter csv": (lambda own: table(ardupilot_filter(own)), False),
    "airdata": (lambda own: table(airdata(own)), True),
    "litchi": (lambda own: table(litchi(own)), True),
    "euroc": (lambda own: table(euroc(own)), False),
    "tum": (lambda own: b"# ground truth\n" + table(tum(own), " "), False),
    "tum without header": (lambda own: table(tum(own), " ", header=False), False),
    "gpx": (gpx, True),
}
