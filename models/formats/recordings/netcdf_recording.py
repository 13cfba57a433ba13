"""Recordings as netCDF-4, the native format."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from mrblat.models.formats.hdf5_files import ShelteredFile
from mrblat.models.formats.recordings.stored_fields import StoredField, held, joined
from mrblat.models.signals.array_shapes import iq_axes
from mrblat.models.signals.frame_times import FRAME_TIMES
from mrblat.models.signals.sample_file import pulse_blocks
from mrblat.models.support.errors import InputError

_DIMENSIONS = {
    "iq": ("pulse", "radar", "chirp", "channel", "sample"),
    "time": ("pulse",),
    "frequency": ("radar", "sample"),
    "radar_position": ("radar", "axis"),
    "boresight": ("radar",),
    "element_position": ("radar", "channel"),
    "template": ("radar", "sample"),
    "noise_variance": ("radar", "sample"),
    "carrier_frequency": ("radar",),
    "min_range": ("radar",),
    "max_range": ("radar",),
    "truth": ("pulse", "target", "component"),
    "chirp_time": ("radar", "chirp"),
    "channel_time": ("radar", "channel"),
    "sample_time": ("radar", "sample"),
    "element_height": ("radar", "channel"),
    "tilt": ("radar",),
}
_UNITS = {
    "time": "s",
    "frequency": "Hz",
    "radar_position": "m",
    "boresight": "degree",
    "element_position": "m",
    "carrier_frequency": "Hz",
    "min_range": "m",
    "max_range": "m",
    "element_height": "m",
    "tilt": "degree",
    **dict.fromkeys(FRAME_TIMES, "s"),
}
_UNIT_SPELLINGS = {
    "Hz": ("hz", "hertz", "1/s", "s-1"),
    "m": ("m", "metre", "metres", "meter", "meters"),
    "degree": ("deg", "degree", "degrees", "°"),
}
_PART = "part"  # netCDF has no complex type, so real and imaginary parts lie along this last axis


def write(path: Path, arrays: dict[str, Any], version: int) -> None:
    iq = arrays.pop("iq")
    variables = {name: _variable(name, value) for name, value in arrays.items()}
    with ShelteredFile(path, "w+") as stream:
        xr.Dataset(variables, attrs={"format_version": version}).to_netcdf(stream, engine="h5netcdf")
    with ShelteredFile(path, "r+") as stream, h5netcdf.File(stream, "a") as file:
        if _PART not in file.dimensions:
            file.dimensions[_PART] = 2
        stored = file.create_variable("iq", (*iq_axes(arrays), _PART), np.finfo(iq.dtype).dtype)
        for block in pulse_blocks(iq.shape):
            stored[block] = _parts(iq[block])
            stream.check()


def _parts(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], -1)


def _variable(name: str, value: np.ndarray) -> xr.Variable:
    attributes = {"units": _UNITS[name]} if name in _UNITS else {}
    if np.iscomplexobj(value):
        return xr.Variable((*_DIMENSIONS[name], _PART), _parts(value), attributes)
    axes = [axis for axis in _DIMENSIONS[name] if axis != "target" or value.ndim == 3]
    return xr.Variable(axes[-value.ndim :], value, attributes)


@contextmanager
def opened(path: Path, wanted: tuple[str, ...]) -> Iterator[dict[str, StoredField | None]]:
    lazily: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "create_default_indexes": False}
    lazily["mask_and_scale"] = {"time": False}
    with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort", cache=False, **lazily) as dataset:
        variables = {str(name): variable for name, variable in dataset.variables.items()}
        fields = {name: _field(name, variable) if name in wanted else None for name, variable in variables.items()}
        if "format_version" in dataset.attrs:
            fields["format_version"] = held(np.asarray(dataset.attrs["format_version"]))
        yield fields


def _field(name: str, variable: xr.Variable) -> StoredField:
    if name in ("time", *FRAME_TIMES):
        ordered = variable.transpose("radar", ..., missing_dims="ignore") if name in FRAME_TIMES else variable
        return StoredField(ordered.shape, variable.dtype, lambda _: _time(ordered), in_blocks=False)
    unit = str(variable.attrs.get("units", "")).strip()
    if unit and name in _UNITS and unit.lower() not in _UNIT_SPELLINGS[_UNITS[name]]:
        raise InputError(f"`{name}` has units {unit!r}. Convert it to {_UNITS[name]}.")
    expected = _DIMENSIONS.get(name, ())
    is_named = set(expected) - {"chirp", "target"} <= set(variable.dims) or set(variable.dims) <= {*expected, _PART}
    leading = [axis for axis in expected if is_named and axis in variable.dims]
    order = [*leading, *(axis for axis in variable.dims if axis not in leading and axis != _PART)]
    order += [_PART] * (_PART in variable.dims)
    shape = tuple(variable.sizes[axis] for axis in order)

    def read(rows: slice) -> np.ndarray:
        return (variable.isel({order[0]: rows}) if order else variable).compute().transpose(*order).values

    if name != "iq" and _PART in order and shape[-1] == 2 and variable.dtype.kind in "iuf":
        return StoredField(shape[:-1], np.dtype(complex), lambda rows: joined(*np.moveaxis(read(rows), -1, 0)))
    return StoredField(shape, variable.dtype, read)


def _time(variable: xr.Variable) -> Any:
    """With its `units`, for `Recording` to read. A fill value alone must not turn nanoseconds into rounded floats."""
    stored = variable.compute()
    decoded = xr.decode_cf(xr.Dataset({"stamps": stored}), decode_times=False, decode_timedelta=False)["stamps"]
    return stored if np.array_equal(stored.values, decoded.values) else decoded
