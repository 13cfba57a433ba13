"""Which command or function wrote a recording or a result. It stands where no reader takes it for an array."""

import re
import zipfile
from pathlib import Path

import h5py

from mrblat.models.formats.hdf5_files import ShelteredFile

_ATTRIBUTE = "written_by"
_MAT_TEXT_BYTES = 116  # free text, with which a .mat file begins


def sign(path: Path, writer: str) -> None:
    """Files of other formats stay as they are."""
    text, suffix = f"mrblat {writer}", path.suffix.lower()
    if suffix == ".nc":
        with ShelteredFile(path, "r+") as stream, h5py.File(stream, "r+") as file:
            file.attrs[_ATTRIBUTE] = text
    elif suffix == ".npz":
        with zipfile.ZipFile(path, "a") as archive:
            archive.comment = text.encode()
    elif suffix == ".mat":
        with path.open("r+b") as header:
            version = "7.3" if header.read(10) == b"MATLAB 7.3" else "5.0"
            header.seek(0)
            header.write(f"MATLAB {version} MAT-file, written by {text}".ljust(_MAT_TEXT_BYTES).encode())


def signature(path: Path) -> str | None:
    """The `writer` that `sign` was given."""
    text, suffix = "", path.suffix.lower()
    if suffix == ".nc":
        with path.open("rb") as stream, h5py.File(stream) as file:  # a stream, since a notebook may hold a lock
            text = str(file.attrs.get(_ATTRIBUTE))
    elif suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            text = archive.comment.decode("latin-1")
    elif suffix == ".mat":
        with path.open("rb") as stream:
            text = stream.read(_MAT_TEXT_BYTES).decode("latin-1")
    return found[1] if (found := re.search(r"mrblat (\w+)", text)) else None
