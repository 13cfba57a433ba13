"""Times as people hold them, in memory and in each format."""

import datetime
import struct
from fractions import Fraction
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from saved_arrays import save_v5, save_v73

from mrblat.models import (
    DoubtfulResultWarning,
    InputError,
    Recording,
    Scenario,
    load_recording,
    reduce_recording,
    save_recording,
)

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]

MICROS = np.array([0, 1, 125_000, 250_003, 61_000_000])
SECONDS = MICROS / 1e6
# Central Europe's clocks go back an hour during these.
DATES = np.datetime64("2025-10-26T00:59:59.900000", "us") + MICROS
LOCAL = pd.DatetimeIndex(DATES, tz="UTC").tz_convert(ZoneInfo("Europe/Oslo"))
ISO = [own.isoformat(timespec="microseconds") for own in LOCAL]
STEADY = np.arange(5) / 8
OTHERS = {
    "iq": np.ones((5, 1, 2, 3), complex),
    "frequency": 1e10 + 1e6 * np.arange(3),
    "radar_position": [[0, 0]],
    "boresight": [0],
    "element_position": [0, 0.015],
}


def through(path, time, **encoding):
    if path.suffix == ".nc":
        variables = {name: ([f"{name}_{i}" for i in range(np.ndim(own))], own) for name, own in OTHERS.items()}
        time = time if isinstance(time, xr.DataArray) else ("pulse", time)
        xr.Dataset(variables | {"time": time}).to_netcdf(path, engine="h5netcdf", encoding={"time": encoding})
    else:
        (save_v5 if path.suffix == ".mat" else lambda to, own: np.savez(to, **own))(path, OTHERS | {"time": time})
    return load_recording(path).time


def counted(counts, units):
    return xr.DataArray(counts, dims="pulse", attrs={"units": units})


FORMS = {
    "datetime64": DATES,
    "big-endian tenths of µs": DATES.astype(">M8[100ns]"),
    "timedelta64": MICROS.astype("m8[us]").astype("m8[ps]"),
    "zoned index": LOCAL,
    "zoned series": pd.Series(LOCAL, index=range(7, 12)),
    "zoned datetimes": list(LOCAL.to_pydatetime()),
    "datetimes": DATES.tolist(),
    "timedeltas": [datetime.timedelta(microseconds=int(own)) for own in MICROS],
    "timedelta series": pd.Series(LOCAL - LOCAL[0]),
    "iso": ISO,
    "iso bytes": DATES.astype("S30"),
    "times of day": [(datetime.datetime.min + (own - DATES[0]).item()).time() for own in DATES],
    "nullable series": pd.Series(SECONDS, dtype="Float64"),
    "objects": [Fraction(int(own), 10**6) for own in MICROS],
    "units": counted(MICROS.astype("u4"), "µs"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_that_states_its_unit_is_converted_exactly(form):
    np.testing.assert_allclose(Recording(time=FORMS[form], **OTHERS).time, SECONDS, rtol=1e-15, atol=0)
    np.testing.assert_allclose(Scenario(FORMS[form], np.ones((5, 4))).time, SECONDS, rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    ("suffix", "time", "encoding"),
    [
        *((suffix, ISO, {}) for suffix in (".npz", ".mat", ".nc")),
        (".nc", counted(DATES.astype("M8[ns]").astype("i8") + 1, "nanoseconds since 1970-01-01"), {"_FillValue": -1}),
        (".nc", counted(DATES.astype("i8"), "Microseconds since 1970-01-01 00:00:00 UTC"), {}),
        (".nc", counted(SECONDS / 86400, "days since 2025-10-26"), {}),
        (".nc", counted(MICROS / 1e3, "msec"), {"dtype": "int32", "scale_factor": 1e-3, "_FillValue": -1}),
    ],
    ids=range(7),
)
def test_a_file_that_states_its_unit_is_converted_exactly(tmp_path, suffix, time, encoding):
    np.testing.assert_allclose(through(tmp_path / f"r{suffix}", time, **encoding), SECONDS, rtol=1e-15, atol=0)


def test_matlabs_text_is_read_and_its_objects_are_named(tmp_path):
    save_v73(tmp_path / "r.mat", OTHERS | {"time": np.array([list(map(ord, own)) for own in ISO], "u2")})
    with h5py.File(tmp_path / "r.mat", "a") as file:
        file["time"].attrs["MATLAB_class"] = np.bytes_("char")
    np.testing.assert_array_equal(load_recording(tmp_path / "r.mat").time, SECONDS)
    save_v5(tmp_path / "r.mat", OTHERS)
    opaque = struct.pack("<4I", 6, 8, 17, 0) + b"\1\0\4\0time\1\0\4\0MCOS" + struct.pack("<2I", 1, 8) + b"datetime"
    with (tmp_path / "r.mat").open("ab") as file:
        file.write(struct.pack("<2I", 14, len(opaque)) + opaque)
    with pytest.raises(InputError, match=r"seconds\(time - time\(1\)\)"):
        load_recording(tmp_path / "r.mat")


@pytest.mark.parametrize(
    "time",
    [
        1_761_440_399 + np.arange(5),
        1_761_440_399 + SECONDS,
        739_915 + STEADY,
        1e-6 * np.arange(5),
        np.array([0, 0.1, 0.2, 90_000, 900_000]),
        np.float32(40_000 + STEADY),
        np.float32(0.1 * np.arange(5)),
        600.0 * np.arange(5),
    ],
    ids=range(8),
)
def test_seconds_stay_as_they_are_through_every_format(tmp_path, time):
    for name in ("r.nc", "r.npz", "r.mat"):
        save_recording(Recording(time=time, **OTHERS), tmp_path / name)
        np.testing.assert_array_equal(load_recording(tmp_path / name).time, time)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".nc"])
@pytest.mark.parametrize(
    ("time", "message"),
    [
        (1e3 * (1.5e9 + STEADY), r"in ms since 1970.*/ 1e3"),
        (DATES.astype("u8"), r"in µs since 1970.*datetime64\[us\]"),
        (DATES.astype("M8[ns]").astype("i8"), r"in ns since 1970.*/ 1e9"),
        (739_915.04 + STEADY / 86400, r"datenum.*\* 86400"),
        (45_956.5 + np.arange(5) / 86400, "count days"),
        (1e6 * STEADY, "in µs, give time / 1e6"),
        (1e9 * (5 + STEADY), "in ns, give time / 1e9"),
        (np.float32(1.5e9 + STEADY), "float32.*steps of 128"),
        (np.float32(500_000 + 0.1 * np.arange(5)), "float32.*steps of 0.0312"),
        (np.floor(1.5e9 + STEADY), "whole seconds"),
    ],
    ids=range(10),
)
def test_bare_numbers_in_another_unit_are_refused_with_the_conversion(tmp_path, suffix, time, message):
    with pytest.raises(InputError, match=message):
        through(tmp_path / f"r{suffix}", time)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (np.where(MICROS == 1, np.datetime64("NaT", "us"), DATES), r"nan at index \[1\]"),
        (np.ma.array(DATES, mask=MICROS == 0), r"nan at index \[0\]"),
        ([*ISO[:4], "2025-10-26T01:02:00"], "time zone"),
        ([*ISO[:3], "03/04/2025 12:00", ISO[4]], "'03/04/2025 12:00' at index 3"),
        (np.arange(5).astype("m8[M]"), "a unit from weeks"),
        (counted(STEADY, "frames"), "units 'frames'"),
        (1e-200 * STEADY, "must increase"),
    ],
    ids=range(7),
)
def test_a_time_that_is_missing_or_unclear_is_named(time, message):
    with pytest.raises(InputError, match=message):
        Recording(time=time, **OTHERS)


def test_milliseconds_from_the_start_are_doubted_and_one_long_gap_is_not(recording):
    fields = vars(recording.select(slice(5)))
    with pytest.warns(DoubtfulResultWarning, match="125 s apart. If it is in ms, give time / 1e3"):
        reduce_recording(Recording(**fields | {"time": 1e3 * STEADY}))
    reduce_recording(Recording(**fields | {"time": SECONDS}))
