"""Recordings with chirps, times within a pulse, heights and tilt: in memory and in each format."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from saved_arrays import assert_same, save_v5, save_v73

from mrblat.models import InputError, Recording, load_recording, save_recording
from mrblat.models.signals import sample_file

pytestmark = pytest.mark.quick
NEW = ("chirp_time", "channel_time", "sample_time", "element_height", "tilt")


@pytest.fixture
def arrays():
    """Whole numbers in `iq`, as a converter gives them."""
    return {
        "iq": np.random.default_rng(0).integers(-99, 99, (3, 2, 6, 4, 5, 2)) @ [1, 1j],
        "time": np.array([0, 0.1, 0.2]),
        "frequency": 77e9 + 1e7 * np.arange(5),
        "radar_position": np.array([[0, 0, 1], [5, 0, 2]]),
        "boresight": np.array([0, 10]),
        "element_position": 0.002 * np.arange(4),
        "truth": np.ones((3, 6)),
        "chirp_time": 120e-6 * np.arange(6),
        "channel_time": np.array([[0, 0, 60e-6, 60e-6], [0, 60e-6, 0, 60e-6]]),
        "sample_time": 5e-6 * np.arange(1, 6),
        "element_height": np.array([0, 0, 0.004, 0.004]),
        "tilt": np.array([15, -5]),
    }


def planar(arrays):
    kept = {name: value for name, value in arrays.items() if name not in (*NEW, "truth")}
    return kept | {"iq": arrays["iq"][:, :, 0], "radar_position": arrays["radar_position"][:, :2]}


def version_of(path):
    if path.suffix == ".nc":
        with h5py.File(path) as file:
            return file.attrs["format_version"]
    return (dict(np.load(path)) if path.suffix == ".npz" else scipy.io.loadmat(path))["format_version"]


@pytest.mark.parametrize("name", ["r.nc", "r.npz", "r.mat"])
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("radars", [[0, 1], [1]])
def test_round_trip(tmp_path, monkeypatch, arrays, name, is_large, radars):
    if is_large:
        monkeypatch.setattr(sample_file, "MOST_BYTES_IN_MEMORY", 100)
        monkeypatch.setattr(sample_file, "_BLOCK_BYTES", 4000)
        arrays |= {"iq": arrays["iq"].astype(np.complex64), "template": np.arange(5) + 1j}
    save_recording(recording := Recording(**arrays).select_radars(radars), tmp_path / name)
    loaded = load_recording(tmp_path / name)
    assert isinstance(loaded.iq, sample_file.SampleFile) == is_large
    assert_same(replace(loaded, iq=np.asarray(loaded.iq)), recording)


@pytest.mark.parametrize("name", ["r.nc", "r.npz", "r.mat"])
def test_only_what_a_release_would_misread_gets_the_new_version(tmp_path, arrays, name):
    save_recording(plain := Recording(**planar(arrays)), path := tmp_path / name)
    assert (plain.is_planar_snapshot, version_of(path)) == (True, 1)
    for field in (*NEW, "radar_position", "truth"):
        more = {field: arrays[field]} | ({"iq": arrays["iq"]} if field == "chirp_time" else {})
        save_recording(recording := replace(plain, **more), path)
        assert (recording.is_planar_snapshot, version_of(path)) == (field == "truth", 2)


def test_selections_and_facts(arrays):
    recording = Recording(**arrays)
    part = recording.select_radars([1]).select(slice(2))
    assert repr(part) == "Recording(2 pulses, 1 radars, 6 chirps, 4 channels, 5 samples)"
    assert (part.tilt.tolist(), part.channel_time.tolist()) == ([-5], arrays["channel_time"][1].tolist())
    assert "(5, 0, 2) m" in str(part) and "6 a pulse, over 0.6 ms" in str(part)
    assert replace(recording, truth=arrays["truth"] * [1, 1, np.nan, 1, 1, 1]).known_truth is None


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.parametrize("kept", [np.s_[:, :1], np.s_[:1], np.s_[:, :1, :, :1], np.s_[:, :, :1], np.s_[..., :2]])
def test_matlabs_squeezed_axes_are_put_back(tmp_path, arrays, save, kept):
    pulses, radars, chirps, channels, samples = (iq := arrays["iq"][kept]).shape
    lengths = {"time": pulses, "radar_position": radars, "boresight": radars, "chirp_time": chirps}
    lengths |= {"element_position": channels, "frequency": samples}
    fields = {name: arrays[name][:length] for name, length in lengths.items()}
    save(tmp_path / "r.mat", fields | {"iq": iq.squeeze(), "tilt": np.zeros((0, 0))})
    np.testing.assert_array_equal(load_recording(tmp_path / "r.mat").iq, iq)


def test_other_ways_to_store_the_same(tmp_path, arrays):
    np.savez(tmp_path / "r.npz", **arrays | {"iq": np.stack([arrays["iq"].real, arrays["iq"].imag], -1)})
    assert_same(recording := load_recording(tmp_path / "r.npz"), Recording(**arrays))
    save_recording(recording, tmp_path / "r.nc")
    turned = xr.load_dataset(tmp_path / "r.nc", engine="h5netcdf", decode_timedelta=False).transpose()
    turned["chirp_time"] = ("chirp", 120 * np.arange(6), {"units": "µs"})
    turned.to_netcdf(tmp_path / "t.nc", engine="h5netcdf")
    loaded = load_recording(tmp_path / "t.nc")
    np.testing.assert_allclose(loaded.chirp_time, recording.chirp_time)
    assert_same(replace(loaded, chirp_time=recording.chirp_time), recording)
    np.savez(tmp_path / "r.npz", **planar(arrays), chirp_time=[])
    assert load_recording(tmp_path / "r.npz").is_planar_snapshot


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("chirp_time", lambda _: [], "five axes, but `chirp_time` is missing"),
        ("iq", lambda iq: iq[:, :, 0], r"with `chirp_time` it needs the 5 axes.*\(3, 2, 6, 4, 5\)"),
        ("iq", lambda iq: iq.swapaxes(2, 3), r"iq.transpose\(0, 1, 3, 2, 4\).*permute\(iq, \[1 2 4 3 5\]\)"),
        ("chirp_time", lambda own: own[1:], r"`chirp_time` has shape \(5,\)"),
        ("chirp_time", lambda own: 1e6 * own, "`chirp_time` reaches 600 s.*µs"),
        ("chirp_time", lambda own: 1e3 * own, "`chirp_time` makes a pulse last 0.6.*0.1 s apart.*ms"),
        ("chirp_time", lambda own: own[[0, 1, 1, 3, 4, 5]], "`chirp_time` must increase, but chirp 2"),
        ("channel_time", lambda own: 1e6 * own, "`channel_time` reaches 60 s.*µs"),
        ("sample_time", lambda own: 1e6 * own, "`sample_time` reaches 25 s.*µs"),
        ("sample_time", lambda own: 1e3 * own, "`sample_time` spans 0.02 s.*ms"),
        ("tilt", lambda _: [10, -100], "`tilt` is -100"),
        ("element_height", lambda own: 1e3 * own, "`element_height` spans"),
        ("truth", lambda own: own[:, :5], r"`truth`.*\(pulse, 6\)"),
    ],
)
def test_a_mistake_is_named(tmp_path, arrays, name, change, message):
    arrays["sample_time"] = np.array([5, 5.1, 10, 20, 25]) * 1e-6
    arrays[name] = change(arrays[name])
    with pytest.raises(InputError, match=message):
        Recording(**arrays)
    np.savez(tmp_path / "r.npz", **arrays, format_version=2)
    with pytest.raises(InputError, match=message):
        load_recording(tmp_path / "r.npz")


@pytest.mark.parametrize(
    "times",
    [
        {"channel_time": [0, 0, 720e-6, 720e-6]},  # each transmitter sends all its chirps in turn
        {"sample_time": 720e-6 * np.arange(5), "channel_time": None},  # all chirps at one frequency, then the next
        {"chirp_time": np.arange(6) / 60},  # no pause between the frames
        {"chirp_time": 120e-6 * (np.arange(6) - 2.5)},  # stamped in the middle
    ],
)
def test_other_real_schedules_are_accepted(arrays, times):
    assert Recording(**arrays | times).iq.shape == arrays["iq"].shape
