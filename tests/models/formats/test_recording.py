import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray as xr
from saved_arrays import assert_same, save_v5, save_v73

from mrblat.models import InputError, Recording, load_recording, reduce_recording, save_recording
from mrblat.models.signals import sample_file
from mrblat.models.support.files import atomic_path

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]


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


@pytest.mark.parametrize("name", ["r.nc", "r.npz", "R.NPZ", "r.mat"])
@pytest.mark.parametrize("full", [False, True])
def test_round_trip(tmp_path, arrays, name, full):
    arrays["iq"][1, 0] = complex(np.nan, np.nan)
    if full:
        arrays |= {"template": np.arange(5) + 1j, "noise_variance": [[1], [2]], "carrier_frequency": 1e10}
        arrays |= {
            "min_range": [1, 2],
            "max_range": 100,
            "truth": np.ones((3, 4)),
            "iq": arrays["iq"].astype(np.complex64),
        }
    save_recording(Recording(**arrays), tmp_path / name)
    assert_same(load_recording(tmp_path / name), Recording(**arrays))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_replaced_file_is_read_anew_while_xarray_holds_the_old_one(tmp_path, arrays):
    save_recording(Recording(**arrays), path := tmp_path / "r.nc")
    with xr.open_dataset(path, engine="h5netcdf"):
        save_recording(louder := Recording(**arrays | {"iq": 2 * arrays["iq"]}), path)
        assert_same(load_recording(path), louder)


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
        ("radar_position", np.zeros((2, 4)), r"`radar_position`.*\(radar, 2\)"),
        ("boresight", [1j, 0], "`boresight` is complex"),
        ("element_position", np.zeros(3), "`element_position`.*channel"),
        ("template", np.zeros(5), "`template` is zero"),
        ("noise_variance", -1, "`noise_variance` must be positive"),
        ("noise_variance", [1, 2, 3], r"`noise_variance`.*\(radar, 1\)"),
        ("noise_variance", None, "`noise_variance` cannot be read.*leave out"),
        ("carrier_frequency", 77, "`carrier_frequency`.*in Hz"),
        ("max_range", 0, "`max_range` must be positive"),
        ("min_range", -1, "`min_range` must lie between"),
        ("truth", np.zeros((3, 2)), r"`truth`.*\(pulse, 4\)"),
        ("noise_varaince", 1, "Rename it to `noise_variance`"),
        ("format_version", 3, "format_version 3.*Upgrade"),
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


@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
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


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
@pytest.mark.parametrize("radars", [1, 2])
def test_matlabs_habits(tmp_path, arrays, save, shape, radars):
    arrays |= {"iq": np.round(100 * arrays["iq"]), "time": np.array([0, 1, 3], "u1"), "noise_variance": [[1], [2]]}
    expected = Recording(**arrays).select_radars(list(range(radars)))
    vectors = {name: np.reshape(arrays[name], shape) for name in ("time", "frequency", "element_position")}
    vectors |= {name: np.reshape(np.ravel(arrays[name])[:radars], shape) for name in ("boresight", "noise_variance")}
    place = expected.radar_position.astype("i4").reshape(shape if radars == 1 else (2, 2))
    save(
        tmp_path / "r.mat", vectors | {"iq": expected.iq.squeeze(), "radar_position": place, "truth": np.zeros((0, 0))}
    )
    loaded = load_recording(tmp_path / "r.mat")
    assert_same(replace(loaded, iq=loaded.iq.astype(complex)), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda arrays: {"rec": arrays}, "'-struct', 'rec'"),
        (lambda arrays: arrays | {"boresight": "abc"}, "class char"),
    ],
)
def test_matlabs_other_classes_are_named(tmp_path, arrays, change, message):
    save_v5(tmp_path / "r.mat", change(arrays))
    with pytest.raises(InputError, match=message):
        load_recording(tmp_path / "r.mat")


@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
def test_a_recording_that_stays_on_disk_reduces_and_saves_alike(tmp_path, monkeypatch, recording, suffix):
    recording = replace(recording, iq=np.round(recording.iq * (3e3 / abs(recording.iq).max())), noise_variance=None)
    path = tmp_path / f"r{suffix}"
    if suffix == ".mat":
        save_v73(path, {name: value for name, value in vars(recording).items() if value is not None})
    else:
        save_recording(recording, path)
    monkeypatch.setattr(sample_file, "MOST_BYTES_IN_MEMORY", 10_000)
    monkeypatch.setattr(sample_file, "_BLOCK_BYTES", 1_000_000)
    on_disk = load_recording(path)
    assert isinstance(on_disk.iq, sample_file.SampleFile)
    assert np.array_equal(reduce_recording(on_disk).profiles, reduce_recording(recording).profiles)
    save_recording(on_disk, path)
    assert np.array_equal(load_recording(path).iq, recording.iq)


@pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])
@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("iq", (2_000_000, 1, 4, 5), "2,000,000 pulses, and the limit"),
        ("iq", (3, 500, 4, 5), "500 radars"),
        ("iq", (100_000, 100, 100, 1000), "the limit is 32 GB"),
        ("template", (100_000, 100_000), "`template` would take"),
    ],
)
def test_a_size_over_the_limit_is_refused_from_the_header_alone(tmp_path, arrays, suffix, name, shape, message):
    path, small = tmp_path / f"r{suffix}", {key: value for key, value in arrays.items() if key != name}
    if suffix == ".npz":
        np.savez(path, **small)
        with zipfile.ZipFile(path, "a") as archive, archive.open(f"{name}.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, {"descr": "<c8", "fortran_order": False, "shape": shape})
    else:
        save_v73(path, small)
        with h5py.File(path, "a") as file:
            file.create_dataset(name, shape[:: -1 if suffix == ".mat" else 1], "c8", chunks=True)
    with pytest.raises(InputError, match=message):
        load_recording(path)


@pytest.mark.filterwarnings("ignore:.*created on Python 2", "ignore::DeprecationWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize("part", ["archive", "header"])
def test_a_fuzzed_archive_loads_or_gives_a_clean_error(tmp_path, arrays, mutations, part):
    path, refused = tmp_path / "r.npz", 0
    np.savez(path, **arrays)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for mutated in mutations(path.read_bytes() if part == "archive" else members["iq.npy"][:128], 400):
        path.write_bytes(mutated)
        if part == "header":
            with zipfile.ZipFile(path, "w") as archive:
                for name, content in (members | {"iq.npy": mutated + members["iq.npy"][128:]}).items():
                    archive.writestr(name, content)
        try:
            load_recording(path)
        except InputError:
            refused += 1
    assert refused > 100
