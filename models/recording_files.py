"""Recordings on disk, as .nc or .npz."""

import difflib
import zipfile
import zlib
from pathlib import Path

import numpy as np
import xarray as xr

from mrblat.models.errors import InputError
from mrblat.models.files import PathLike, atomic_path, check_format_version, prepare_file
from mrblat.models.recording import FIELDS, REQUIRED_FIELDS, Recording

FORMAT_VERSION = 1
SUFFIXES = (".nc", ".npz")

_DIMENSIONS = {
    "iq": ("pulse", "radar", "channel", "sample"),
    "time": ("pulse",),
    "frequency": ("radar", "sample"),
    "radar_position": ("radar", "axis"),
    "boresight": ("radar",),
    "element_position": ("radar", "channel"),
    "template": ("radar", "sample"),
    "noise_variance": ("radar", "sample"),
    "carrier_frequency": ("radar",),
    "max_range": ("radar",),
    "truth": ("pulse", "component"),
}
_UNITS = {
    "time": "s",
    "frequency": "Hz",
    "radar_position": "m",
    "boresight": "degree",
    "element_position": "m",
    "carrier_frequency": "Hz",
    "max_range": "m",
}
_UNIT_SPELLINGS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "Hz": ("hz", "hertz", "1/s", "s-1"),
    "m": ("m", "metre", "metres", "meter", "meters"),
    "degree": ("deg", "degree", "degrees", "°"),
}
_PART = "part"  # netCDF has no complex type, so real and imaginary parts lie along this last axis


def save_recording(recording: Recording, path: PathLike) -> None:
    """Write `recording` atomically, in the format that the suffix names."""
    path = prepare_file(path, SUFFIXES)
    arrays = {name: value for name in FIELDS if (value := getattr(recording, name)) is not None}
    with atomic_path(path) as scratch:
        if scratch.suffix == ".npz":
            np.savez(scratch, format_version=FORMAT_VERSION, **arrays)
        else:
            variables = {name: _netcdf_variable(name, value) for name, value in arrays.items()}
            dataset = xr.Dataset(variables, attrs={"format_version": FORMAT_VERSION})
            dataset.to_netcdf(scratch, engine="h5netcdf")


def load_recording(path: PathLike) -> Recording:
    """Read and check a recording. Nothing is unpickled."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not there'}. Give a recording file.")
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"Cannot read {path}: a recording ends in {' or '.join(SUFFIXES)}.")
    try:
        arrays = _read_npz(path) if suffix == ".npz" else _read_netcdf(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is not a readable {suffix} file ({error}). It may be cut short or of another kind: "
            "export it again (netCDF-4 for .nc, numpy.savez for .npz)."
        ) from error
    check_format_version(arrays.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    try:
        _check_names(set(arrays))
        return Recording(**{name: arrays[name] for name in FIELDS if name in arrays})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_names(names: set[str]) -> None:
    absent = [name for name in FIELDS if name not in names]
    # A misspelt optional field would otherwise be replaced by its default in silence.
    for name in sorted(names - set(FIELDS)):
        if meant := difflib.get_close_matches(name.lower(), absent, n=1, cutoff=0.85):
            raise InputError(f"`{name}` is not a field. Rename it to `{meant[0]}`, or remove it.")
    if missing := [name for name in REQUIRED_FIELDS if name in absent]:
        raise InputError(
            f"`{'`, `'.join(missing)}` missing. Add what is missing: a recording needs "
            f"{', '.join(REQUIRED_FIELDS)}; this file has {', '.join(sorted(names)) or 'no arrays'}."
        )


def _netcdf_variable(name: str, value: np.ndarray) -> xr.Variable:
    attributes = {"units": _UNITS[name]} if name in _UNITS else {}
    if np.iscomplexobj(value):
        return xr.Variable((*_DIMENSIONS[name], _PART), np.stack([value.real, value.imag], -1), attributes)
    return xr.Variable(_DIMENSIONS[name], value, attributes)


def _read_npz(path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name] if name in (*FIELDS, "format_version") else np.empty(0)
            except ValueError as error:
                raise InputError(
                    f"{path}: `{name}` cannot be read ({error}). Store it as a plain numeric array, "
                    "and leave out an optional field instead of saving None."
                ) from error
    return arrays


def _read_netcdf(path: Path) -> dict[str, np.ndarray]:
    with xr.open_dataset(
        path, engine="h5netcdf", decode_times=False, decode_timedelta=False, phony_dims="sort"
    ) as dataset:
        arrays = {
            str(name): _netcdf_values(path, str(name), variable) if name in FIELDS else np.empty(0)
            for name, variable in dataset.variables.items()
        }
        if "format_version" in dataset.attrs:
            arrays["format_version"] = dataset.attrs["format_version"]
    return arrays


def _netcdf_values(path: Path, name: str, variable: xr.Variable) -> np.ndarray:
    unit = str(variable.attrs.get("units", "")).split(" since ")[0].strip()
    if unit and name in _UNITS and unit.lower() not in _UNIT_SPELLINGS[_UNITS[name]]:
        raise InputError(f"{path}: `{name}` has units {unit!r}. Convert it to {_UNITS[name]}.")
    expected = _DIMENSIONS[name]
    if set(expected) <= set(variable.dims):
        variable = variable.transpose(*expected, ...)
    values = variable.values
    is_paired = _PART in variable.dims or (name == "iq" and values.ndim == 5)
    if is_paired and values.shape[-1] == 2 and values.dtype.kind in "iuf":
        return values[..., 0] + np.complex64(1j) * values[..., 1]
    return values
