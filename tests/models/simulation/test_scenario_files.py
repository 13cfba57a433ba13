"""Scenarios and flight logs, as other programs and people save them."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest

from mrblat.models import InputError, load_prior, load_scenario

pytestmark = pytest.mark.quick

SAMPLES = Path(__file__).parents[2] / "samples"
TOML, CSV = ((SAMPLES / name).read_text(encoding="utf-8") for name in ("scenario.toml", "flight.csv"))
ROWS = [line.split(",") for line in CSV.splitlines()]
VALUES = np.array([row[:3] for row in ROWS[1:]], float)


@pytest.fixture
def load(tmp_path):
    def loaded(toml):
        (tmp_path / "s.toml").write_bytes(toml.encode() if isinstance(toml, str) else toml)
        return load_scenario(tmp_path / "s.toml")

    return loaded


@pytest.fixture
def load_log(tmp_path, load):
    def loaded(log, keys=""):
        (tmp_path / "log.csv").write_bytes(log.encode() if isinstance(log, str) else log)
        return load(f'radars = [{{ position_m = [0, 0] }}]\n[track]\nlog = "log.csv"\n{keys}')

    return loaded


def assert_is_the_sample(scenario):
    waveform, second = scenario.waveform, scenario.radars[1]
    assert (waveform.carrier_frequency, waveform.bandwidth, scenario.cross_section) == (9.5e9, 25e6, 0.02)
    assert (waveform.gain, scenario.time[1]) == pytest.approx((1.99526, 0.08), 1e-5)
    assert (second.position, second.boresight) == ((80.5, -10), -25)
    assert second.virtual_elements.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5]
    np.testing.assert_allclose(
        scenario.states[[25, 35, 45]], [[40, 136, 0, 8], [40, 139.2, 0, 0], [43.2, 139.2, 8, 0]], atol=1e-9
    )
    assert (scenario.prior.zeta.tolist(), scenario.prior.chi.tolist()) == ([4] * 4, [4, 4, 36, 36])


@pytest.mark.parametrize(
    "text",
    [
        *(TOML.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        TOML.replace("\n", "\r\n"),
        TOML.replace("\n", "\r"),
        TOML.upper(),
        re.sub(r'"(\w+)"', r"“\1”", TOML).replace(" = -", "\u00a0= \u2212"),
    ],
    ids=range(10),
)
def test_harmless_variants_of_a_scenario(load, text):
    assert_is_the_sample(load(text))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("speed_m_s", "speed", r"`track.speed` is not a key. Did you mean `speed_m_s`"),
        ("boresight_deg", "borsight_deg", r"`radars\[2\].borsight_deg`.*`boresight_deg`"),
        ("[waveform]", "[wavefrom]", "Did you mean `waveform`"),
        ("radius_m = 20", "radius_m = -20", r"`track.legs\[3\].radius_m` is -20"),
        ("radius_m = 20", "length_m = 20", r"legs\[3\]` is of kind arc"),
        ("speed_m_s = 8", "speed_m_s = true", "must be a number"),
        ("speed_m_s = 8", "speed_m_s = 8 m/s", "line 23"),
        ("speed_m_s = 8", "speed_m_s = 8,5", "Line 23 seems to have a comma"),
        ("speed_m_s = 8", "speed_m_s = 8\nSpeed_m_s = 9", "given twice"),
        ("speed_m_s = 8", "speed_m_s = 1e-9", "pulses, and the limit"),
        ("speed_m_s = 8", 'log = "a.csv"', "for legs and `track.log` for a log"),
        ("0, 0.5, 1, 1.5", "0, 0,5, 1, 1,5", "Line 17 seems to have a comma"),
        ("speed_m_s", "a." * 16 + "a", "Line 23 has a key nested past the limit"),
        ("speed_m_s = 8", "speed_m_s = " + "[" * 2000, "nested too deeply"),
        ("9.5e9", "9.5", "carrier_frequency_hz"),
        ("antenna_gain_db = 3", "chirp_duration_s = 16", "time samples"),
        ("zeta = 4", "initial_position_m = [0, 0]", "all four `initial_` keys"),
        ("format_version = 1", "format_version = 2\nnew_key = 1", "format_version 2.*Upgrade"),
    ],
    ids=lambda value: value[:40],
)
def test_a_broken_scenario_names_the_file_the_place_and_the_fix(load, old, new, message):
    with pytest.raises(InputError, match=rf"s\.toml: .*{message}"):
        load(TOML.replace(old, new))


def test_a_prior_is_read_from_a_whole_scenario():
    assert load_prior(SAMPLES / "scenario.toml").chi.tolist() == [4, 4, 36, 36]


def table(header, rows, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in rows)])


def stamped(form, delimiter=","):
    """The sample, with times that cross a midnight."""
    moments = (np.datetime64("2026-01-31T23:59:59") + (1000 * VALUES[:, 0]).astype("m8[ms]")).tolist()
    rows = [(form(moment), *row[1:]) for moment, row in zip(moments, VALUES, strict=True)]
    return table(delimiter.join(["Time", "x", "y"]), rows, delimiter)


LOGS = {
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "code page": CSV.replace("level", "30° nivå").encode("cp1252"),
    "decimal commas": "\ufeffsep=;\r\n" + CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "quoted decimal commas": table("time,x,y", [[f'"{v}"'.replace(".", ",") for v in row] for row in VALUES]),
    "titles and empty rows": 'Flight 3, "north" field\n,,,\n\n' + CSV.replace("\n", "\n,,,,\n\n") + "# end",
    "order and case": table(" Y (m) , TIME [s],X_m,x error", [(y, t, x, 9) for t, x, y in VALUES[::-1]]),
    "units": table("time_ms,East (ft),North (km)", VALUES * [1000, 1 / 0.3048, 1e-3]),
    "a row of units": table("t,x,y\nms,cm,cm", VALUES * [1000, 100, 100]),
    "thousands": table("time;x (mm);y (mm)", [(t, f"{1e3 * x:,.1f}", f"{1e3 * y:,.1f}") for t, x, y in VALUES], ";"),
    "savetxt": table("# time x y", [[f"{v:.6e}" for v in row] for row in VALUES], "  "),
    "no-break spaces": table("time\u00a0x\u00a0y", VALUES, "\u00a0"),
    "pasted, with a total": "```csv\n" + CSV.replace("47.75", "\uff14\uff17.75") + "Total,294,750\n```",
    "repeats": CSV + CSV,
    "epoch": table("timestamp,x,y", VALUES + np.array([1.8e9, 0, 0])),
    "clock": stamped(lambda moment: f"{moment:%H:%M:%S.%f}"),
    "excel's clock": stamped(lambda moment: f"{moment:%M:%S.%f}"[:-5]),
    "iso": stamped(lambda moment: f"{moment:%Y-%m-%dT%H:%M:%S.%f}+02:00"),
    "day first": stamped(lambda moment: f"{moment:%d.%m.%Y %H:%M:%S,%f}", ";"),
    "month first": stamped(lambda moment: f"{moment:%m/%d/%Y %I:%M:%S.%f} {'PM' if moment.hour else 'AM'}"),
}


@pytest.mark.parametrize("variant", LOGS)
def test_harmless_variants_of_a_log(load_log, variant):
    scenario = load_log(LOGS[variant])
    np.testing.assert_allclose(np.c_[scenario.time, scenario.states[:, :2]][::5], VALUES, atol=1e-9)


def test_a_spline_through_a_logs_rows_gives_the_velocity_of_a_cubic(load_log):
    time = np.array([0, 0.4, 1, 1.3, 2])
    scenario = load_log(table("t,x,y", np.c_[time, time**3, 90 - 2 * time]), "pulses_at_log_times = true")
    np.testing.assert_allclose(scenario.states, np.c_[time**3, 90 - 2 * time, 3 * time**2, np.full(5, -2)], atol=1e-9)
    given = load_log("t,x,y,vx (km/h),vy (km/h)\n0,0,90,36,0\n1,5,90,0,0")
    np.testing.assert_allclose(given.states[5], [3.75, 90, 5, 0])


def test_latitude_and_longitude_become_metres_from_the_origin(load_log):
    # At 60° N a degree is 111,412 m to the north and 55,800 m to the east.
    scenario = load_log("time,lat,lon\n0,60.001,10\n10,60,10.002", "origin_deg = [60, 10]")
    np.testing.assert_allclose(scenario.states[[0, -1], :2], [[0, 111.412], [111.6, 0]], atol=0.005)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("time;x;y\n0;1,500;90\n1;2,500;90", r"Line 2: in '1,500'.*decimal_mark"),
        ("time;x;y\n0;1,5;90\n1;2.5;90", "Line 2 has '1,5' and line 3 has '2.5'"),
        ("time,x,y\n0,0,1,5,90\n1,0,2,5,90", "Line 2 has more cells"),
        (CSV.replace("47.75", ""), "Line 4 has no `x`"),
        (CSV.replace("47.75", "#N/A"), "Line 4: '#N/A' is not a number"),
        (CSV.replace("1.0,47", "#DIV/0!,47"), "Line 4: '#DIV/0!' is not a number"),
        ("time,x,y\n46085.5,0,90\n46085.50001,5,90", "time_days"),
        (CSV.replace("47.75", "4775"), "Lines 3 and 4 imply a speed"),
        (CSV.replace("1.0,47", "0.5,47"), "Lines 3 and 4 have the same time"),
        (CSV.replace("turning", '"turning'), "Close any open quote"),
        (CSV.replace(",x,", ",x (yd),"), r"'x \(yd\)' has no known unit"),
        (CSV.replace("altitude", "east"), "both 'x' and 'east'"),
        (CSV.replace("time", "when"), "No header"),
        ("time,x,y\n12:30,0,90\n12:31,5,90", "minutes or in seconds"),
        ("time,x,y\n1800000000000,0,90\n1800000000500,5,90", "time_ms"),
        ("time,lat,lon\n0,60,10\n1,60,10", "origin_deg"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_ambiguous_or_broken_log_names_the_file_the_place_and_the_fix(load_log, log, message):
    with pytest.raises(InputError, match=rf"log\.csv: .*{message}"):
        load_log(log)


def test_the_scenario_settles_an_ambiguous_mark(load_log):
    assert load_log("time;x;y\n0;1,500;90\n1;2,500;90", 'decimal_mark = ","').states[0, 0] == 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")
@pytest.mark.parametrize("sample", ["toml", "csv", "clock"])
def test_fuzzed_files_load_or_give_a_clean_error(load, load_log, mutations, sample):
    text, refused = {"toml": TOML, "csv": CSV, "clock": LOGS["day first"]}[sample], 0
    for mutated in mutations(text.encode(), 1500):
        refused += 1
        with contextlib.suppress(InputError):
            assert np.isfinite((load if sample == "toml" else load_log)(mutated).states).all()
            refused -= 1
    assert 300 < refused < 1500
