"""A flight log's height, which a scenario keeps where its radars have a z."""

import numpy as np
import pytest
import written_logs as logs
from written_logs import table

from mrblat.models import DoubtfulResultWarning, InputError, load_scenario, simulate

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]

FLIGHT = logs.flight()
ROW = np.arange(len(FLIGHT.time))
UP, RATE = 12 + 3 * FLIGHT.time + FLIGHT.time**2, 3 + 2 * FLIGHT.time
GROUND, FOOT = 250.0, 0.3048
ALTITUDE = GROUND + UP
ORIGIN = f"origin_deg = {list(FLIGHT.origin)}"
DATUM = f"{ORIGIN}\norigin_altitude_m = {GROUND}"
PLAIN = {"t": FLIGHT.time, "x": FLIGHT.east, "y": FLIGHT.north}
LOCAL = logs.px4_local(FLIGHT, z=-UP, vz=-RATE, z_valid=1, v_z_valid=1, z_deriv=0.0, ref_alt=np.nan)
GLOBAL = logs.px4_global(FLIGHT) | {"alt": ALTITUDE, "alt_ellipsoid": 9.0, "alt_valid": 1}
POS = ("QLLfff", logs.ardupilot_pos(FLIGHT)[1] | {"Alt": ALTITUDE, "RelHomeAlt": UP, "RelOriginAlt": 1.0})
AIRDATA = logs.airdata(FLIGHT) | {
    "height_above_takeoff(feet)": UP / FOOT,
    "height_sonar(feet)": 1.0,
    "altitude_above_seaLevel(feet)": ALTITUDE / FOOT,
}
GPX = logs.gpx(FLIGHT).replace(b"<ele>3<", b"<ele>%f<") % tuple(ALTITUDE)


@pytest.fixture
def load(tmp_path):
    def loaded(content, keys="", radar="[0, -50, 0]"):
        (tmp_path / "log.any").write_bytes(content)
        track = f'log = "log.any"\npulses_at_log_times = true\n{keys}'
        (tmp_path / "s.toml").write_text(f"radars = [{{ position_m = {radar} }}]\n[track]\n{track}")
        return load_scenario(tmp_path / "s.toml")

    return loaded


CLIMBS = {
    "z": (table(PLAIN | {"z": UP, "height": 1.0}), ""),
    "height": (table(PLAIN | {"Height (ft)": UP / FOOT}), ""),
    "row of units": (table(PLAIN | {"down": -100 * UP}).replace(b"\n", b"\ns,m,m,cm\n", 1), ""),
    "elevation": (table(PLAIN | {"elevation": ALTITUDE}), f"origin_altitude_m = {GROUND}"),
    "px4": (table(LOCAL), ""),
    "px4 with no valid rate": (table(LOCAL | {"vz": 0.0, "v_z_valid": 1 * (ROW > 0)}), ""),
    "ulog": (logs.ulog(vehicle_local_position=LOCAL), ""),
    "ulog placed": (table(logs.px4_placed(FLIGHT) | {"z": 7 - UP, "ref_alt": GROUND + 7, "z_global": 1}), DATUM),
    "ulog global": (logs.ulog(vehicle_local_position=LOCAL, vehicle_global_position=GLOBAL), DATUM),
    "ulog gps in mm": (logs.ulog(sensor_gps=logs.px4_gps(FLIGHT, alt=np.round(1e3 * ALTITUDE).astype(int))), DATUM),
    "px4 gps in m": (table(logs.px4_gps(FLIGHT, altitude_msl_m=ALTITUDE, altitude_ellipsoid_m=1.0)), DATUM),
    "dataflash from home": (logs.dataflash(POS=POS), ORIGIN),
    "dataflash": (logs.dataflash(POS=POS), DATUM),
    "dataflash text": (logs.dataflash_text(POS=POS), DATUM),
    "ardupilot gps": (table(logs.ardupilot_gps(FLIGHT)[1] | {"Alt": ALTITUDE.repeat(2), "VZ": -4.0}), DATUM),
    "ardupilot filter": (table(logs.ardupilot_filter(FLIGHT) | {"PD": -UP.repeat(2), "VD": -RATE.repeat(2)}), ""),
    "airdata from take-off": (table(AIRDATA), ORIGIN),
    "airdata": (table(AIRDATA), DATUM),
    "euroc": (table(logs.euroc(FLIGHT) | {" p_RS_R_z [m]": UP, " v_RS_R_z [m s^-1]": RATE}), ""),
    "tum": (table(logs.tum(FLIGHT, tz=UP), " "), 'axes = "east-north-up"'),
    "camera": (table(logs.tum(FLIGHT, ty=-UP, tz=FLIGHT.north), " "), 'axes = "right-down-forward"'),
    "gpx": (GPX, DATUM),
}


@pytest.mark.parametrize("name", CLIMBS)
def test_a_climb_comes_back_from_every_format(load, name):
    states = load(*CLIMBS[name]).states
    np.testing.assert_allclose(states[:, :3], np.c_[FLIGHT.east, FLIGHT.north, UP], atol=0.008)
    np.testing.assert_allclose(states[:, 5], RATE, atol=0.05)


def test_height_reaches_the_truth_and_leaves_the_level_track_alone(load):
    log = table(LOCAL | {"vz": -RATE - 0.25})
    truth = simulate(load(log).select(slice(3))).truth
    np.testing.assert_allclose(truth[:, [2, 5]], np.c_[UP, RATE + 0.25][:3])
    np.testing.assert_array_equal(truth[:, [0, 1, 3, 4]], load(log, radar="[0, -50]").states[:3])


@pytest.mark.parametrize(
    ("content", "keys", "code", "first"),
    [
        (table(LOCAL | {"z_valid": 1 * (ROW > 2)}), "", "log-rows-dropped", 3),
        (table(logs.px4_gps(FLIGHT, alt=1e3 * ALTITUDE, fix_type=2 + (ROW > 0))), DATUM, "log-rows-dropped", 1),
        (GPX.replace(b"<ele>262.000000</ele>", b""), DATUM, "log-rows-dropped", 1),
        (table(LOCAL | {"z_reset_counter": ROW // 20}), "", "log-jump", 0),
        (table(LOCAL | {"vz": RATE}), "", "log-velocity", 0),
    ],
    ids=range(5),
)
def test_a_flawed_height_is_flagged(load, content, keys, code, first):
    with pytest.warns(DoubtfulResultWarning) as caught:
        np.testing.assert_allclose(load(content, keys).states[:, 2], UP[first:])
    assert [entry.message.code for entry in caught] == [code]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GPX, ORIGIN), "Add `origin_altitude_m`.*begins at 262.00 m"),
        ((GPX, DATUM, "[0, 0]"), "Give a radar's position a z"),
        ((GPX.replace(b"ele>", b"sat>"), DATUM), "<ele>"),
        ((table(PLAIN),), "no column gives the height"),
        ((table(PLAIN | {"z (yd)": UP}),), "no known unit"),
        ((table(PLAIN | {"z": UP}), "origin_altitude_m = 3"), "Remove `origin_altitude_m`"),
        ((table(PLAIN | {"z": 1e3 * UP}),), "speed over 1000"),
    ],
    ids=range(7),
)
def test_a_height_that_is_missing_or_open_is_refused(load, arguments, message):
    with pytest.raises(InputError, match=message):
        load(*arguments)
