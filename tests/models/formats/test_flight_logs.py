"""Flight logs as autopilots, apps and data sets write them."""

import contextlib
import tracemalloc

import numpy as np
import pytest
import written_logs as logs
from written_logs import FORMATS, table

from mrblat.models import DoubtfulResultWarning, InputError, load_scenario
from mrblat.models.formats.flight_logs import dataflash
from mrblat.models.formats.flight_logs.flight_log import read_flight_log
from mrblat.models.formats.flight_logs.logged_rows import LogKeys

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]

FLIGHT = logs.flight()
ROW = np.arange(len(FLIGHT.time))
ORIGIN = f"origin_deg = {list(FLIGHT.origin)}"
GPX, ULOG, BIN = (FORMATS[name][0](FLIGHT) for name in ("gpx", "ulog", "dataflash"))


@pytest.fixture
def load(tmp_path):
    def loaded(content, keys=""):
        (tmp_path / "log.any").write_bytes(content)
        track = f'log = "log.any"\npulses_at_log_times = true\n{keys}'
        (tmp_path / "s.toml").write_text(f"radars = [{{ position_m = [0, 0] }}]\n[track]\n{track}")
        return load_scenario(tmp_path / "s.toml")

    return loaded


def assert_flies(scenario, flight=FLIGHT, rows=slice(None)):
    """Whole numbers of 1e-7 degrees are 6 mm off at worst, which a spline's velocity magnifies at its ends."""
    time, states = flight.time[rows], np.column_stack(flight[1:5])[rows]
    np.testing.assert_allclose(scenario.time, time - time[0], atol=1e-12, rtol=0)
    np.testing.assert_allclose(scenario.states[:, :2], states[:, :2], atol=0.008)
    np.testing.assert_allclose(scenario.states[:, 2:], states[:, 2:], atol=0.5)


@pytest.mark.parametrize("name", FORMATS)
def test_any_flight_comes_back_from_every_format(load, name):
    write, needs_origin = FORMATS[name]
    for flight in map(logs.flight, range(4)):
        assert_flies(load(write(flight), f"origin_deg = {list(flight.origin)}" * needs_origin), flight)


@pytest.mark.parametrize("name", [name for name in FORMATS if "ulog" not in name and "flash" not in name] + ["text"])
def test_encoding_case_and_separators_make_no_difference(load, name):
    write, needs_origin = FORMATS["dataflash text" if name == "text" else name]
    text = write(FLIGHT).decode()
    if name == "gpx":
        text = "\n" + text.replace("trkpt", "TRKPT").replace("2026-02-28T", "28.02.2026 ").replace(
            "2026-03-01T", "1.3.2026 "
        )
    else:
        text = text.upper().replace(",", ";").replace(".", ",")
    assert_flies(load(text.replace("\n", "\r\n").encode("utf-16"), ORIGIN * needs_origin))


def test_a_logs_own_velocity_is_used_unless_it_is_invalid(load):
    for log in (
        logs.px4_local(FLIGHT, vy=FLIGHT.v_east + 0.25),
        logs.euroc(FLIGHT._replace(v_east=FLIGHT.v_east + 0.25)),
    ):
        np.testing.assert_allclose(load(table(log)).states[:, 2], FLIGHT.v_east + 0.25)
    assert_flies(load(table(logs.px4_local(FLIGHT, vx=0.0, v_xy_valid=1 * (ROW > 0)))))


def before_row(row, early, values):
    return np.where(row > ROW, early, values)


LATITUDE, LONGITUDE = FLIGHT.degrees
NO_FIX = {"latitude": before_row(3, 0, LATITUDE), "longitude": before_row(3, 0, LONGITUDE)}
TWICE = table(logs.airdata(FLIGHT)) + table(logs.airdata(FLIGHT, latitude=LATITUDE + 1e-6)).splitlines(True)[-1]
IN_THE_MIDDLE = len(BIN) - 23 * 12 + 9


@pytest.mark.parametrize(
    ("content", "keys", "code", "rows"),
    [
        (table(logs.airdata(FLIGHT, **NO_FIX)), ORIGIN, "log-rows-dropped", ROW > 2),
        (
            table(logs.airdata(FLIGHT, latitude=before_row(1, "", LATITUDE.astype(str)))),
            ORIGIN,
            "log-rows-dropped",
            ROW > 0,
        ),
        (table(logs.px4_local(FLIGHT, xy_valid=ROW > 4)), "", "log-rows-dropped", ROW > 4),
        (table(logs.px4_local(FLIGHT, x=before_row(2, np.nan, FLIGHT.north))), "", "log-rows-dropped", ROW > 1),
        (table(logs.px4_placed(FLIGHT) | {"xy_global": ROW > 1}), ORIGIN, "log-rows-dropped", ROW > 1),
        (logs.ulog(sensor_gps=logs.px4_gps(FLIGHT, fix_type=before_row(2, 1, 3))), ORIGIN, "log-rows-dropped", ROW > 1),
        (GPX.replace(b"<ele>3</ele>", b"<fix>none</fix>", 1), ORIGIN, "log-rows-dropped", ROW > 0),
        (TWICE, ORIGIN, "log-rows-dropped", ROW),
        (FORMATS["dataflash text"][0](FLIGHT)[:-20], ORIGIN, "log-damaged", ROW[:-1]),
        (BIN[:IN_THE_MIDDLE] + BIN[IN_THE_MIDDLE + 5 :], ORIGIN, "log-damaged", ROW != 12),
        (ULOG + logs.ulog_message("D", b"\0\0short"), "", "log-damaged", ROW),
        (ULOG + logs.ulog_message("O", b"x") + bytes(9), "", "log-damaged", ROW),
        (table(logs.px4_local(FLIGHT, xy_reset_counter=ROW // 20)), "", "log-jump", ROW),
        (table(logs.euroc(FLIGHT)), ORIGIN, "log-assumed", ROW),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("log") else "",
)
def test_a_flawed_log_gives_its_sound_rows_and_a_warning(load, content, keys, code, rows):
    with pytest.warns(DoubtfulResultWarning, match=r"log\.any: ") as caught:
        assert_flies(load(content, keys), rows=rows)
    assert [entry.message.code for entry in caught] == [code]


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (table({"t": FLIGHT.time + 5 * (ROW > 9), "x": FLIGHT.east, "y": FLIGHT.north}), "log-gap"),
        (table({"timestamp": FLIGHT.ticks(1000), "x": FLIGHT.east, "y": FLIGHT.north}), "log-assumed"),
        (table(logs.px4_local(FLIGHT, vx=FLIGHT.v_east, vy=-FLIGHT.v_north)), "log-velocity"),
    ],
    ids=range(3),
)
def test_a_doubtful_motion_is_flagged(load, content, code):
    with pytest.warns(DoubtfulResultWarning) as caught:
        load(content)
    assert [entry.message.code for entry in caught] == [code]


def test_zero_degrees_is_a_place_near_an_origin_there(load):
    assert load(b"t,lat,lon\n0,0,0\n1,0,0.0001\n", "origin_deg = [0, 0]").states[:, 0] == pytest.approx(
        [0, 11.132], 1e-4
    )


def test_a_dataflash_log_may_end_anywhere_and_span_blocks(load, monkeypatch):
    monkeypatch.setattr(dataflash, "_BLOCK_BYTES", 101)
    assert_flies(load(BIN[:-7], ORIGIN), rows=ROW[:-1])
    assert_flies(load(BIN + b"\xff" * 200, ORIGIN))


COPIED = {"timestamp": FLIGHT.ticks(1e6), "x": FLIGHT.north, "y": FLIGHT.east}
CAMERA = logs.tum(FLIGHT, ty=0.1, tz=FLIGHT.north)
WILD = logs.px4_local(FLIGHT, x=FLIGHT.north + 500 * (ROW > 19))
OTHER_TIMES = {"t": ROW // 10, "time_ms": FLIGHT.ticks(1000), "x": FLIGHT.east, "y": FLIGHT.north}


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (table(COPIED), 'time_unit = "us"\naxes = "North-East-Down"'),
        (table(logs.tum(FLIGHT, **{"# timestamp": FLIGHT.ticks(1e9, 10**18)}), " ", False), 'time_unit = "ns"'),
        (table(logs.px4_local(FLIGHT, timestamp=FLIGHT.time)), 'time_unit = "s"'),
        (table(CAMERA, " ", False), 'axes = "right-down-forward"'),
        (table(OTHER_TIMES), 'time_column = "Time_ms"'),
        (table({"elapsed": FLIGHT.time, "x": FLIGHT.east, "y": FLIGHT.north}), 'time_column = "elapsed"'),
        (GPX, ORIGIN),
        (BIN, ORIGIN),
        (logs.ulog(vehicle_local_position=WILD), f"span_s = [0, {FLIGHT.time[19]}]"),
    ],
    ids=range(9),
)
def test_an_ambiguous_log_names_the_key_that_settles_it(load, content, keys):
    with pytest.raises(InputError) as refusal:
        load(content)
    assert all(line.split(" = ")[0] in str(refusal.value) for line in keys.splitlines())
    assert_flies(load(content, keys), rows=slice(20 if "span" in keys else None))


def test_a_span_counts_from_the_first_row(load):
    assert_flies(load(ULOG, f"span_s = [{FLIGHT.time[5]}, 60]"), rows=slice(5, None))


def test_a_unit_stays_with_its_title_between_spaces(load):
    assert load(b"# time x [m] y [cm] z [m]\n0 1 200 3\n1 2 200 3\n").states[0, :2].tolist() == [1, 2]


ENTITIES = b"".join(b'<!ENTITY e%d "%s">' % (level + 1, b"&e%d;" % level * 10) for level in range(12))
OTHER_TRACK = logs.gpx(logs.flight(1)).split(b"</wpt>")[1]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (b'<!DOCTYPE gpx [<!ENTITY e0 "ha">' + ENTITIES + b"]><gpx>&e12;</gpx>", "", "can expand without limit"),
        (b"<gpx>" + b"<a>" * 100_000, "", "nested past the limit of 32"),
        (GPX[:-200], ORIGIN, "Line 27 is not well-formed"),
        (b"<kml></kml>", "", "XML of the kind <kml>"),
        (GPX.replace(b"trkpt", b"rtept"), ORIGIN, "not a route"),
        (GPX.replace(b"</gpx>\n", OTHER_TRACK), ORIGIN, "overlap in time"),
        (GPX, f"origin_deg = [{-FLIGHT.origin[0]}, 0]", "over 1000 km away"),
        (logs.ulog(["a:b[60000] b;", "b:float[60000] c;"]) + logs.ulog_message("A", b"\0\0\0a"), "", "nest or expand"),
        (logs.ulog() + bytes(999) + ULOG[59:], "", "too much of it is damaged"),
        (logs.ulog(["a:a again;"]), "", "nest or expand"),
        (logs.ulog() + b"\xff\xffXcut", "", "too much of it is damaged"),
        (logs.ulog(vehicle_local_position=logs.px4_local(FLIGHT)), ORIGIN, "without `origin_deg`"),
        (logs.dataflash(BARO=("Qf", {"TimeUS": ROW, "Alt": 3.0})), ORIGIN, "under 2 rows with a fix"),
        (BIN.replace(b"QLLf", b"QLLd"), ORIGIN, "description of POS is damaged"),
        (table(logs.airdata(FLIGHT)), f'{ORIGIN}\ntime_column = "datetime(utc)"', "a finer `time_column`"),
        (table(logs.airdata(FLIGHT)), 'time_unit = "s"', "another unit than `time_unit`"),
        (table(logs.ardupilot_filter(FLIGHT)), 'axes = "north-east-down"', "Remove `axes`"),
        (b"0 0 0 0 0 0 0 1\n1 0.5 0.4 0.1 0 0 0 1\n", "", "begins at the identity pose"),
        (b"id qx qy qz a b c d\n" + table(logs.tum(FLIGHT), " ", False), "", "No header"),
        (ULOG, "span_s = [50, 60]", "runs from 0 to 2"),
        (b"t,x,y\n" + b"1," * 600_000, "", "Line 2 is over the limit"),
        (b"\r\n", "", "It is empty"),
    ],
    ids=range(22),
)
def test_a_log_that_cannot_be_used_is_refused_with_its_cause(load, content, keys, message):
    with pytest.raises(InputError, match=rf"log\.any: .*{message}"):
        load(content, keys)


@pytest.mark.parametrize("content", [ULOG, BIN], ids=["ulog", "dataflash"])
def test_a_binary_log_over_the_limit_is_refused_from_its_size(tmp_path, content):
    with (tmp_path / "log").open("wb") as file:
        file.write(content)
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="the limit is 1 GB"):
        read_flight_log(tmp_path / "log", LogKeys())


def test_a_telemetry_log_is_refused_by_its_name(tmp_path):
    (tmp_path / "flight.tlog").write_bytes((1_772_323_199 * 10**6).to_bytes(8) + b"\xfd\x09")
    with pytest.raises(InputError, match="telemetry log"):
        read_flight_log(tmp_path / "flight.tlog", LogKeys())


def test_a_text_log_takes_a_few_times_its_size_in_memory(tmp_path):
    size = (tmp_path / "log").write_bytes(table(logs.euroc(logs.flight(rows=1500))))
    with contextlib.ExitStack() as stack:
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        read_flight_log(tmp_path / "log", LogKeys())
        assert tracemalloc.get_traced_memory()[1] < 5 * size


@pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")
@pytest.mark.parametrize("name", ["ulog placed", "dataflash gps", "dataflash text", "tum without header", "gpx"])
def test_a_fuzzed_log_loads_or_gives_a_clean_error(tmp_path, mutations, name):
    flight, loaded = logs.flight(rows=5), 0
    for mutated in mutations(FORMATS[name][0](flight), 80):
        (tmp_path / "log").write_bytes(mutated)
        with contextlib.suppress(InputError):
            log = read_flight_log(tmp_path / "log", LogKeys(origin_deg=list(flight.origin)))
            assert np.isfinite(log.states(log.time)).all()
            loaded += 1
    assert 0 < loaded < 80
