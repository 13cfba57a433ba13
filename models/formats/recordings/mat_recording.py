"""Recordings as MATLAB files, v5 to v7.3, where every array has two axes or more and none ends in a 1."""

import functools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from mrblat.models.formats.recordings.stored_fields import StoredField, joined
from mrblat.models.support import limits
from mrblat.models.support.errors import InputError

_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}

Fields = dict[str, StoredField | None]


def write(path: Path, arrays: dict[str, Any], version: int) -> None:
    iq = arrays["iq"]
    limits.check_bytes("`iq` in a .mat file", iq.size * iq.dtype.itemsize, 2 * limits.GB, "Save it as .nc.")
    scipy.io.savemat(path, arrays | {"iq": np.asarray(iq), "format_version": version}, do_compression=False)


@contextmanager
def opened(path: Path, wanted: tuple[str, ...]) -> Iterator[Fields]:
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            classes = {name: _hdf5_class(file[name]) for name in file if not name.startswith("#")}
            _check_classes(classes, wanted)
            yield _reshaped({name: _hdf5_field(file[name]) if name in wanted else None for name in classes})
    else:
        with _reading_v5():
            listed = scipy.io.whosmat(path)
        _check_whole(path)
        _check_classes({name: kind if 0 not in shape else "double" for name, shape, kind in listed}, wanted)
        yield _reshaped({name: _v5_field(path, name, *rest) if name in wanted else None for name, *rest in listed})


@contextmanager
def _reading_v5() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # SciPy warns of a variable that it cannot read, and goes on
            yield
    except (scipy.io.matlab.MatReadError, Warning, TypeError, IndexError, NotImplementedError) as error:
        raise ValueError(error) from error


def _check_whole(path: Path) -> None:
    """SciPy lists the variables up to a cut without a word. Each has a tag with its length."""
    with path.open("rb") as file:
        order: Any = "big" if file.read(128).endswith(b"MI") else "little"
        while tag := file.read(8):
            file.seek(int.from_bytes(tag[4:], order), os.SEEK_CUR)
        if file.tell() != path.stat().st_size:
            raise ValueError("it ends inside a variable")


def _check_classes(classes: dict[str, str], wanted: tuple[str, ...]) -> None:
    structs = [name for name, kind in classes.items() if kind == "struct"]
    if structs and "iq" not in classes:
        raise InputError(
            f"It holds the struct `{structs[0]}`. Save its fields as variables: "
            f"save('recording.mat', '-struct', '{structs[0]}')."
        )
    for name in wanted:
        if classes.get(name, "double") not in _NUMERIC:
            raise InputError(f"`{name}` is of MATLAB's class {classes[name]}. Store it as plain numbers, in SI units.")


def _v5_field(path: Path, name: str, shape: tuple[int, ...], kind: str) -> StoredField:
    def read(_: slice) -> np.ndarray:
        with _reading_v5():
            return scipy.io.loadmat(path, variable_names=[name])[name]

    # The listing does not say whether an array is complex, so the size allows for it.
    part_bytes = 4 if kind == "single" else 8
    dtype = np.dtype(f"c{2 * part_bytes}" if name == "iq" and len(shape) < 5 else f"f{part_bytes}")
    return StoredField(shape, dtype, read, in_blocks=False)


def _hdf5_class(entry: Any) -> str:
    if entry.attrs.get("MATLAB_empty"):
        return "double"
    kind = entry.attrs.get("MATLAB_class", "double" if isinstance(entry, h5py.Dataset) else "struct")
    return "sparse" if "MATLAB_sparse" in entry.attrs else kind.decode() if isinstance(kind, bytes) else str(kind)


def _hdf5_field(dataset: h5py.Dataset) -> StoredField:
    """MATLAB stores columns first, so HDF5 sees the axes in reverse."""
    is_complex = dataset.dtype.names == ("real", "imag")

    def read(rows: slice) -> np.ndarray:
        values = np.asarray(dataset[..., rows] if dataset.ndim else dataset[()]).T
        return joined(values["real"], values["imag"]) if is_complex else values

    dtype = np.result_type(dataset.dtype[0], np.complex64) if is_complex else dataset.dtype
    return StoredField((0, 0) if dataset.attrs.get("MATLAB_empty") else dataset.shape[::-1], dtype, read)


def _reshaped(stored: Fields) -> Fields:
    """With the shapes that a recording has. `[]` stands for an absent field."""
    fields = {name: field for name, field in stored.items() if field is None or 0 not in field.shape}
    iq, time, boresight = (fields.get(name) for name in ("iq", "time", "boresight"))
    if iq is None or time is None or boresight is None:
        return fields
    pulses, radars = max(time.shape, default=1), max(boresight.shape, default=1)
    axes = _iq_shape(iq.shape, pulses, radars)
    columns = dict(zip(("element_position", "noise_variance"), axes[2:], strict=False))
    shapes = {name: _field_shape(name, field.shape, radars, columns) for name, field in fields.items() if field}
    shapes["iq"] = axes
    return {name: field and _with_shape(field, shapes[name]) for name, field in fields.items()}


def _iq_shape(shape: tuple[int, ...], pulses: int, radars: int) -> tuple[int, ...]:
    """Put back the axes of size 1 that `squeeze` takes out, where the other fields leave no doubt."""
    leading = tuple(size for size in (pulses, radars) if size != 1)
    kept = tuple(size for size in shape if size != 1)
    if len(shape) < 4 and kept[: len(leading)] == leading and len(kept) - len(leading) in (1, 2):
        return (pulses, radars, *(1, *kept[len(leading) :])[-2:])
    return shape


def _field_shape(name: str, shape: tuple[int, ...], radars: int, columns: dict[str, int]) -> tuple[int, ...]:
    """A row or a column is a vector. `columns` has the fields that may also hold one value for each radar."""
    if len(shape) != 2 or 1 not in shape:
        return shape
    length = max(shape)
    if name in ("radar_position", "truth"):
        return (1, length)
    if length == 1:
        return ()
    is_per_radar = name in columns and length == radars != columns[name]
    is_per_radar |= name == "noise_variance" and shape == (radars, 1)
    return (radars, 1) if is_per_radar else (length,)


def _with_shape(field: StoredField, shape: tuple[int, ...]) -> StoredField:
    keeps_rows = field.in_blocks and shape[:1] == field.shape[:1]
    return StoredField(shape, field.dtype, functools.partial(_read_as, field, shape), keeps_rows)


def _read_as(field: StoredField, shape: tuple[int, ...], rows: slice) -> np.ndarray:
    return field.read(rows).reshape((-1, *shape[1:]) if shape else ())
