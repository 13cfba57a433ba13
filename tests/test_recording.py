from dataclasses import fields, replace

import numpy as np
import pytest
import xarray as xr

from mrblat.models import InputError, Recording, load_recording, save_recording
from mrblat.models.files import atomic_path


@pytest.fixture
def arrays():
    random = np.random.default_rng(0)
    return {
        "iq": random.normal(size=(3, 2, 4, 5)) + 1j * random.normal(size=(3, 2, 4, 5)),
        "time": np.array([0, 0.1, 0.3]),
        "frequency": 1e10 + 1e6 * np.arange(5),
        "radar_position": np.array([[0, 0], [5, 0]]),
        "boresight": np.array([0, 10]),
        "element_position": 0.015 * np.arange(4),
    }


def assert_same(first, second):
    for field in fields(Recording):
        np.testing.assert_array_equal(getattr(first, field.name), getattr(second, field.name), strict=True)


@pytest.mark.parametrize("name", ["r.nc", "r.npz", "R.NPZ"])
@pytest.mark.parametrize("full", [False, True])
def test_round_trip(tmp_path, arrays, name, full):
    arrays["iq"][1, 0] = complex(np.nan, np.nan)
    if full:
        arrays |= {"template": np.arange(5) + 1j, "noise_variance": [[1], [2]], "carrier_frequency": 1e10}
        arrays |= {"max_range": 100, "truth": np.ones((3, 4)), "iq": arrays["iq"].astype(np.complex64)}
    save_recording(Recording(**arrays), tmp_path / name)
    assert_same(load_recording(tmp_path / name), Recording(**arrays))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_named_netcdf_axes_may_come_in_any_order(tmp_path, arrays):
    save_recording(Recording(**arrays), tmp_path / "r.nc")
    xr.load_dataset(tmp_path / "r.nc", engine="h5netcdf").transpose().to_netcdf(tmp_path / "t.nc", engine="h5netcdf")
    assert_same(load_recording(tmp_path / "t.nc"), Recording(**arrays))


def test_other_netcdf_units_are_refused(tmp_path, arrays):
    save_recording(Recording(**arrays), tmp_path / "r.nc")
    dataset = xr.load_dataset(tmp_path / "r.nc", engine="h5netcdf")
    dataset["boresight"].attrs["units"] = "rad"
    dataset.to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=r"`boresight` has units 'rad'\. Convert it to degree"):
        load_recording(tmp_path / "r.nc")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("iq", np.ones((3, 2, 4, 5)), r"`iq` holds real.*I \+ 1j"),
        ("iq", np.ones((3, 4, 5), complex), "`iq`.*4 axes"),
        ("iq", np.full((3, 2, 4, 5), np.inf, complex), "`iq` is infinite in pulse 0.*NaN"),
        ("iq", np.ones((0, 2, 4, 5), complex), "`iq`.*empty"),
        ("time", [0, 0.2, 0.2], "`time` must increase, but pulse 2"),
        ("time", [0, 1], r"`time` has shape \(2,\).*\(3,\)"),
        ("time", ["a", "b", "c"], "`time` holds.*numbers"),
        ("time", [0, np.nan, 1], r"`time` is nan at index \[1\]"),
        ("frequency", 10 + np.arange(5) / 1e3, "`frequency`.*in Hz"),
        ("frequency", np.full(5, 1e10), "`frequency` spans 0 Hz"),
        ("radar_position", np.zeros((2, 3)), r"`radar_position`.*\(radar, 2\)"),
        ("boresight", [1j, 0], "`boresight` is complex"),
        ("element_position", np.zeros(3), "`element_position`.*channel"),
        ("template", np.zeros(5), "`template` is zero"),
        ("noise_variance", -1, "`noise_variance` must be positive"),
        ("noise_variance", [1, 2], r"`noise_variance`.*\(radar, 1\)"),
        ("noise_variance", None, "`noise_variance` cannot be read.*leave out"),
        ("carrier_frequency", 77, "`carrier_frequency`.*in Hz"),
        ("max_range", 0, "`max_range` must be positive"),
        ("truth", np.zeros((3, 2)), r"`truth`.*\(pulse, 4\)"),
        ("noise_varaince", 1, "Rename it to `noise_variance`"),
        ("format_version", 2, "format_version 2.*Upgrade"),
    ],
)
def test_a_malformed_field_is_named_with_its_fix(tmp_path, arrays, name, value, message):
    np.savez(tmp_path / "bad.npz", **arrays | {name: value})
    with pytest.raises(InputError, match=rf"bad\.npz.*{message}"):
        load_recording(tmp_path / "bad.npz")


def test_a_missing_field_is_named_and_an_extra_one_is_ignored(tmp_path, arrays):
    np.savez(tmp_path / "r.npz", **arrays, notes={"pickled": "never read"})
    assert_same(load_recording(tmp_path / "r.npz"), Recording(**arrays))
    del arrays["boresight"]
    np.savez(tmp_path / "r.npz", **arrays)
    with pytest.raises(InputError, match="`boresight` missing"):
        load_recording(tmp_path / "r.npz")


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cut_off_file_is_refused(tmp_path, arrays, suffix, kept):
    path = tmp_path / f"r{suffix}"
    save_recording(Recording(**arrays), path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="not a readable"):
        load_recording(path)


def test_replace_checks_again(arrays):
    with pytest.raises(InputError, match="`time`"):
        replace(Recording(**arrays), time=np.zeros(3))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept.txt", "old")]
