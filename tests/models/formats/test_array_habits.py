"""Arrays as MATLAB and NumPy users hold and save them, in every format."""

import itertools
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from saved_arrays import assert_same, save_v5, save_v73

from mrblat.models import InputError, Recording, load_recording
from mrblat.models.signals import sample_file

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]


def save_netcdf(path, arrays):
    variables = {name: ([f"{name}_{i}" for i in range(np.ndim(value))], value) for name, value in arrays.items()}
    xr.Dataset(variables).to_netcdf(path, engine="h5netcdf")


SAVERS = {
    "npz": (".npz", lambda path, arrays: np.savez(path, **arrays)),
    "nc": (".nc", save_netcdf),
    "v5": (".mat", save_v5),
    "v7.3": (".mat", save_v73),
}


@pytest.fixture
def through(tmp_path):
    def loaded(way, arrays):
        if way == "memory":
            return Recording(**arrays)
        suffix, save = SAVERS[way]
        save(tmp_path / f"r{suffix}", arrays)
        recording = load_recording(tmp_path / f"r{suffix}")
        return replace(recording, iq=np.asarray(recording.iq, complex))

    return loaded


def full_arrays(pulses=3, radars=2, channels=4, samples=5):
    """Every field in its stored shape, with no two values alike."""
    random = np.random.default_rng(0)
    return {
        "iq": random.integers(-999, 999, (pulses, radars, channels, samples, 2)) @ [1, 1j],
        "time": 0.125 * np.arange(pulses),
        "frequency": 1e10 + 1e6 * np.arange(radars * samples).reshape(radars, samples),
        "radar_position": random.normal(size=(radars, 2)),
        "boresight": random.normal(size=radars),
        "element_position": random.normal(size=(radars, channels)),
        "noise_variance": random.uniform(1, 2, (radars, 1)),
        "max_range": random.uniform(50, 60, radars),
        "truth": random.normal(size=(pulses, 4)),
    }


@pytest.mark.parametrize("way", ["memory", *SAVERS])
def test_axes_of_size_one_come_and_go(through, way):
    random = np.random.default_rng(1)
    every = list(itertools.product([1, 3], [1, 2], [1, 2], [5]))
    for sizes in every[::3] if way == "nc" else every:  # netCDF is slow to open, and shares this code with .npz
        arrays = full_arrays(*sizes)
        changed = {name: value.squeeze() for name, value in arrays.items()}
        for name, value in changed.items():
            if value.ndim < 2 and random.random() < 0.7:
                changed[name] = value.reshape([(1, -1), (-1, 1)][random.integers(2)])
        assert_same(through(way, changed | {"min_range": np.zeros((0, 0))}), Recording(**arrays))


def test_a_vector_of_noise_variances_is_per_sample_unless_it_is_a_column():
    arrays = full_arrays(radars=2, samples=2)
    assert Recording(**arrays | {"noise_variance": [[1, 2]]}).noise_variance.tolist() == [[1, 2], [1, 2]]
    assert Recording(**arrays | {"noise_variance": [[1], [2]]}).noise_variance.tolist() == [[1, 1], [2, 2]]


@pytest.mark.parametrize("way", SAVERS)
@pytest.mark.parametrize("radars", [1, 2])
def test_i_and_q_along_a_last_axis(through, way, radars):
    arrays = full_arrays(radars=radars)
    pairs = np.stack([arrays["iq"].real, arrays["iq"].imag], -1).astype("i2").squeeze()
    assert_same(through(way, arrays | {"iq": pairs}), Recording(**arrays))


@pytest.mark.parametrize("names", ["real,imag", "re,im", "r,i", "I,Q"])
@pytest.mark.parametrize("step", [1, -1])
def test_records_of_two_parts_are_complex(through, names, step):
    arrays = full_arrays()
    parts = [arrays["iq"].real.astype(">i2"), arrays["iq"].imag.astype(">i2")]
    records = np.rec.fromarrays(parts[::step], names=names.split(",")[::step])
    assert_same(through("npz", arrays | {"iq": records}), Recording(**arrays))


def test_a_squeezed_iq_still_stays_on_disk(tmp_path, monkeypatch):
    arrays = full_arrays(pulses=40, radars=1)
    np.savez(tmp_path / "r.npz", **arrays | {"iq": arrays["iq"].squeeze()})
    monkeypatch.setattr(sample_file, "MOST_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(sample_file, "_BLOCK_BYTES", 1000)
    iq = load_recording(tmp_path / "r.npz").iq
    assert isinstance(iq, sample_file.SampleFile) and np.array_equal(iq, arrays["iq"])


@pytest.mark.parametrize("way", ["memory", "npz", "nc"])
@pytest.mark.parametrize("start", [np.timedelta64(0, "ns"), np.datetime64("2026-03-04T13:45:07.001", "ns")])
def test_numpys_dates_and_durations_become_seconds(through, way, start):
    arrays = full_arrays()
    assert_same(through(way, arrays | {"time": start + np.array([0, 125, 250], "m8[ms]")}), Recording(**arrays))


def test_what_is_masked_is_missing():
    arrays = full_arrays()
    hidden = arrays["iq"].real > 0
    assert np.array_equal(np.isnan(Recording(**arrays | {"iq": np.ma.array(arrays["iq"], mask=hidden)}).iq), hidden)


def test_named_netcdf_axes_may_be_squeezed_and_reordered(tmp_path):
    arrays = full_arrays(radars=1, channels=5)
    variables = {name: ([f"{name}_{i}" for i in range(value.ndim)], value) for name, value in arrays.items()}
    variables["iq"] = (("sample", "channel", "pulse"), arrays["iq"].squeeze().T)
    xr.Dataset(variables).to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    assert_same(load_recording(tmp_path / "r.nc"), Recording(**arrays))


@pytest.mark.parametrize("way", ["memory", *SAVERS])
@pytest.mark.parametrize("radars", [1, 2])
def test_another_order_of_axes_is_refused_with_advice_that_works(through, way, radars):
    arrays = full_arrays(radars=radars)
    cube = arrays["iq"].transpose(3, 2, 0, 1).squeeze()
    with pytest.raises(InputError, match=r"permute\(iq, \[3 4 2 1\]\)") as refusal:
        through(way, arrays | {"iq": cube})
    assert np.array_equal(eval(re.search("Use (.*), or in", str(refusal.value))[1], {"iq": cube}), arrays["iq"])


def test_no_order_is_advised_for_axes_of_one_length():
    arrays = full_arrays(channels=5)
    with pytest.raises(InputError, match="Reorder its axes"):
        Recording(**arrays | {"iq": arrays["iq"].T})


@pytest.mark.parametrize("name", ["truth", "radar_position", "frequency"])
def test_a_transposed_field_is_named(name):
    arrays = full_arrays(radars=3)
    with pytest.raises(InputError, match=f"`{name}` has shape.*Transpose it"):
        Recording(**arrays | {name: arrays[name].T})


@pytest.mark.parametrize("offset", [-27, 4], ids=["complex with no second part", "unknown type"])
def test_a_damaged_v5_variable_is_refused(tmp_path, offset):
    scipy.io.savemat(tmp_path / "r.mat", full_arrays())
    content = bytearray((tmp_path / "r.mat").read_bytes())
    content[content.index(b"time") + offset] = 8
    (tmp_path / "r.mat").write_bytes(content)
    with pytest.raises(InputError, match="no known type"):
        load_recording(tmp_path / "r.mat")


def test_a_damaged_v73_name_is_refused(tmp_path):
    save_v73(tmp_path / "r.mat", full_arrays())
    with h5py.File(tmp_path / "r.mat", "a") as file:
        file.move("truth", b"tru\xffh")
    with pytest.raises(InputError, match=r"not a readable \.mat file"):
        load_recording(tmp_path / "r.mat")
