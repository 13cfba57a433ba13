"""Recordings as NumPy archives. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from mrblat.models.formats.recordings.stored_fields import StoredField
from mrblat.models.signals.sample_file import pulse_blocks
from mrblat.models.support.errors import InputError


def write(path: Path, arrays: dict[str, Any], version: int) -> None:
    iq = arrays.pop("iq")
    np.savez(path, format_version=version, **arrays)
    with zipfile.ZipFile(path, "a") as archive, archive.open("iq.npy", "w", force_zip64=True) as member:
        header = {"descr": np.lib.format.dtype_to_descr(iq.dtype), "fortran_order": False, "shape": iq.shape}
        np.lib.format.write_array_header_1_0(member, header)
        for block in pulse_blocks(iq.shape):
            member.write(iq[block].tobytes())


@contextmanager
def opened(path: Path, wanted: tuple[str, ...]) -> Iterator[dict[str, StoredField | None]]:
    with zipfile.ZipFile(path) as archive, ExitStack() as members:
        names = {member.removesuffix(".npy"): member for member in archive.namelist()}
        yield {
            name: _field(name, members.enter_context(archive.open(member))) if name in wanted else None
            for name, member in names.items()
        }


def _field(name: str, member: IO[bytes]) -> StoredField:
    is_first_version = np.lib.format.read_magic(member) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, by_column, dtype = read_header(member)
    if dtype.hasobject and name == "time":
        raise InputError(
            "`time` cannot be read, since it is pickled. Store seconds, or NumPy's own dates: "
            "pandas.to_datetime(time, utc=True).values."
        )
    if dtype.hasobject:
        raise InputError(
            f"`{name}` cannot be read, since it is pickled. Store it as a plain numeric array, "
            "and leave out an optional field instead of saving None."
        )

    def read(rows: slice) -> np.ndarray:
        part = shape if rows.stop is None else (rows.stop - rows.start, *shape[1:])
        values = np.frombuffer(member.read(math.prod(part) * dtype.itemsize), dtype)
        return values.reshape(part, order="F" if by_column else "C").copy()

    return StoredField(shape, dtype, read, in_blocks=not by_column)
