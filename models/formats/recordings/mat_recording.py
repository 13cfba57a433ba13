"""Recordings as MATLAB files, v5 to v7.3, where every array has two axes or more and none ends in a 1."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from mrblat.models.formats.hdf5_files import ShelteredFile
from mrblat.models.formats.recordings.stored_fields import StoredField, held
from mrblat.models.signals import sample_file
from mrblat.models.support import limits
from mrblat.models.support.errors import InputError, warnings_of_thread

_NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_TIME_AS_NUMBERS = "Store a datetime or a duration as seconds(time - time(1)), and text as char(time)."

# Codes of the v5 format.
_MATRIX, _NUMBER_TYPES, _NUMERIC_CLASSES, _COMPLEX_FLAG = 14, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}, range(6, 16), 0x800

Fields = dict[str, StoredField | None]


def write(path: Path, arrays: dict[str, Any], version: int) -> None:
    iq = arrays["iq"]
    if version > 1 and iq.size * iq.dtype.itemsize > sample_file.MOST_BYTES_IN_MEMORY:
        _write_in_blocks(path, arrays | {"format_version": np.array(float(version))})
        return
    limits.check_bytes("`iq` in a .mat file", iq.size * iq.dtype.itemsize, 2 * limits.GB, "Save it as .nc.")
    scipy.io.savemat(path, arrays | {"iq": np.asarray(iq), "format_version": version}, do_compression=False)


def _write_in_blocks(path: Path, arrays: dict[str, Any]) -> None:
    """As v7.3, which is HDF5 behind a header, with the axes in reverse. SciPy reads and writes v5 only as a whole."""
    with ShelteredFile(path, "w+") as stream:
        with h5py.File(stream, "w", userblock_size=512) as file:
            for name, values in arrays.items():
                values = values if name == "iq" else np.atleast_2d(values)
                part = np.dtype("f4" if values.dtype == np.complex64 else "f8")
                kind = np.dtype([("real", part), ("imag", part)]) if values.dtype.kind == "c" else part
                chunk = (*values.shape[:0:-1], _pulses_in_chunk(values.shape)) if name == "iq" else None
                stored = file.create_dataset(name, values.shape[::-1], kind, chunks=chunk)
                stored.attrs["MATLAB_class"] = np.bytes_("single" if part.itemsize == 4 else "double")
                for block in sample_file.pulse_blocks(values.shape):
                    stored[..., block] = np.ascontiguousarray(
                        values[block].T, f"{values.dtype.kind}{kind.itemsize}"
                    ).view(kind)
                    stream.check()
        stream.seek(0)
        stream.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")


def _pulses_in_chunk(shape: tuple[int, ...]) -> int:
    return int(np.clip(2**14 // math.prod(shape[1:]), 1, shape[0]))


@contextmanager
def opened(path: Path, wanted: tuple[str, ...]) -> Iterator[Fields]:
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            with _reading():
                classes = {name: _hdf5_class(file[name]) for name in file if not name.startswith("#")}
            _check_classes(classes, wanted)
            with _reading():
                fields = {name: _hdf5_field(file[name]) if name in wanted else None for name in classes}
            yield fields
    else:
        with _reading():
            listed = _listing(path)
        _check_whole(path)
        _check_classes({name: kind if 0 not in shape else "double" for name, shape, kind in listed}, wanted)
        yield {name: _v5_field(path, name, shape, kind) if name in wanted else None for name, shape, kind in listed}


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings_of_thread("error"):  # SciPy warns of a variable that it cannot read, and goes on
            yield
    except (scipy.io.matlab.MatReadError, Warning, TypeError, IndexError, AttributeError, NotImplementedError) as error:
        raise ValueError(error) from error


def _listing(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return scipy.io.whosmat(path)
    except TypeError as error:
        if "NoneType" not in str(error):  # the shape of an object
            raise
        raise InputError(
            f"It holds one of MATLAB's objects, such as a datetime or a table. Save arrays only. {_TIME_AS_NUMBERS}"
        ) from None


def _check_whole(path: Path) -> None:
    """SciPy lists the variables up to a cut without a word. Each has a tag with its length."""
    with path.open("rb") as file:
        order: Any = "big" if file.read(128).endswith(b"MI") else "little"
        while tag := file.read(8):
            end = file.tell() + int.from_bytes(tag[4:], order)
            if int.from_bytes(tag[:4], order) == _MATRIX:
                _check_number_types(file, order)
            file.seek(end)
        if file.tell() != path.stat().st_size:
            raise ValueError("it ends inside a variable")


def _check_number_types(file: IO[bytes], order: Any) -> None:
    """SciPy ends the process on an unknown one, and an uncompressed variable has no checksum to catch it."""
    flags = int.from_bytes(file.read(16)[8:12], order)
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return
    for part in ("shape", "name", "real", "imaginary")[: 4 if flags & _COMPLEX_FLAG else 3]:
        kind, length = (int.from_bytes(file.read(4), order) for _ in range(2))
        if part in ("real", "imaginary") and kind & 0xFFFF not in _NUMBER_TYPES:
            raise ValueError("a variable's numbers are of no known type")
        if kind <= 0xFFFF:  # or else up to 4 bytes of data lie in the tag itself
            file.seek(length + -length % 8, os.SEEK_CUR)


def _check_classes(classes: dict[str, str], wanted: tuple[str, ...]) -> None:
    structs = [name for name, kind in classes.items() if kind == "struct"]
    if structs and "iq" not in classes:
        raise InputError(
            f"It holds the struct `{structs[0]}`. Save its fields as variables: "
            f"save('recording.mat', '-struct', '{structs[0]}')."
        )
    for name in wanted:
        if (kind := classes.get(name, "double")) not in _NUMERIC and (name, kind) != ("time", "char"):
            fix = _TIME_AS_NUMBERS if name == "time" else "Store it as plain numbers, in SI units."
            raise InputError(f"`{name}` is of MATLAB's class {kind}. {fix}")


def _v5_field(path: Path, name: str, shape: tuple[int, ...], kind: str) -> StoredField:
    def read(_: slice) -> np.ndarray:
        with _reading():
            return scipy.io.loadmat(path, variable_names=[name])[name]

    # The listing does not say whether an array is complex. `iq` is taken to be, unless its last axis may be I and Q.
    part_bytes = 4 if kind == "single" else 8
    dtype = np.dtype(f"c{2 * part_bytes}" if name == "iq" and shape[-1] != 2 else f"f{part_bytes}")
    return StoredField(shape, dtype, read, in_blocks=False)


def _hdf5_class(entry: Any) -> str:
    if entry.attrs.get("MATLAB_empty"):
        return "double"
    kind = entry.attrs.get("MATLAB_class", "double" if isinstance(entry, h5py.Dataset) else "struct")
    return "sparse" if "MATLAB_sparse" in entry.attrs else kind.decode() if isinstance(kind, bytes) else str(kind)


def _hdf5_field(dataset: h5py.Dataset) -> StoredField:
    """MATLAB stores columns first, so HDF5 sees the axes in reverse."""

    def read(rows: slice) -> np.ndarray:
        return np.asarray(dataset[..., rows] if dataset.ndim else dataset[()]).T

    if dataset.attrs.get("MATLAB_empty"):  # it then holds its shape
        return held(np.zeros((0, 0)))
    if _hdf5_class(dataset) == "char":  # a row of UTF-16 codes for each time
        codes = StoredField(dataset.shape[::-1], dataset.dtype, read)
        codes.check_size("time")
        return held(np.array(["".join(map(chr, row)) for row in np.atleast_2d(read(slice(None)))]))
    return StoredField(dataset.shape[::-1], dataset.dtype, read)
