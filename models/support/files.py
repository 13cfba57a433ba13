"""Checked paths, and atomic output: a reader sees the old file or the whole new one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mrblat.models.support.errors import InputError

PathLike = str | os.PathLike[str]


def prepare_directory(directory: PathLike) -> Path:
    """Create `directory`, so that a bad output path fails before the long work and not after it."""
    directory = Path(directory)
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {directory}: {error.strerror}. Choose another output path."
        ) from error
    if not os.access(directory, os.W_OK):
        raise InputError(f"The folder {directory} is not writable. Choose another output path.")
    return directory


def prepare_file(path: PathLike, suffixes: tuple[str, ...] = ()) -> Path:
    """Check that `path` can be written and, where `suffixes` are given, that it ends in one of them."""
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: end the name in {' or '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    prepare_directory(path.parent)
    return path


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    path = prepare_file(path)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix.lower()}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def existing_file(path: PathLike, kind: str) -> Path:
    path = Path(path)
    if not os.path.isfile(path):  # noqa: PTH113, since pathlib's raises on a name that is too long
        raise InputError(f"{path} is {'a folder' if os.path.isdir(path) else 'not there'}. Give {kind}.")  # noqa: PTH112
    return path


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file's name, or a place in it, before the message of any bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def check_format_version(found: object, newest: int) -> None:
    """Refuse a file that a later release wrote, since its fields may mean something else."""
    try:
        version = float(str(found))
    except ValueError:
        version = 0.0
    if not (version.is_integer() and version >= 1):
        raise InputError(f"format_version is {found!s:.40}. It must be a whole number from 1.")
    if version > newest:
        raise InputError(f"It has format_version {version:.0f}, but this release reads up to {newest}. Upgrade mrblat.")
