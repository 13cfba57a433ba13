"""Checked paths, and atomic output: a reader sees the old files or the whole new ones, and no scratch stays behind."""

import errno
import os
import platform
import re
import shutil
import threading
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mrblat.models.support.errors import InputError

PathLike = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# A scratch's name says which process made it, so that a later one can tell whether it is still in use.
_SCRATCH = re.compile(r"\.(?:(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-f]{32}\.partial(\.\w+)?")
_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_LONGEST_RUN = 7 * 86400  # s, of another machine's process, which we cannot see
_scratches: set[Path] = set()
_changing = threading.RLock()


class WriteError(InputError):
    """The fault lies with a folder or its disk, and with no input."""


@contextmanager
def writing(what: object, folder: Path, other_way: str = "choose another output path") -> Iterator[None]:
    """Report a failure to write `what` as one of `folder`."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        if error.errno in NO_ROOM:
            cure = f"There is no room in the folder {folder.absolute()} ({reason}). Free some space there"
        else:
            cure = f"{reason}. Check the folder {folder.absolute()}"
        raise WriteError(f"Cannot write {what}: {cure}, or {other_way}.") from error


def prepare_directory(directory: PathLike) -> Path:
    """Create `directory`, so that a bad output path fails before the long work and not after it."""
    directory = Path(directory)
    try:
        with _changing:
            directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(
            f"Cannot create the folder {directory}: {error.strerror}. Choose another output path."
        ) from error
    if not os.access(directory, os.W_OK):
        raise WriteError(f"The folder {directory} is not writable. Choose another output path.")
    return directory


def prepare_file(path: PathLike, suffixes: tuple[str, ...] = ()) -> Path:
    """Check that `path` can be written and, where `suffixes` are given, that it ends in one of them."""
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: end the name in {' or '.join(suffixes)}.")
    prepare_directory(path.parent)
    with writing(path, path.parent):
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    return path


@contextmanager
def _scratch(folder: Path, suffix: str = "") -> Iterator[Path]:
    path = folder / f".{_HOST}-{os.getpid()}-{uuid.uuid4().hex}.partial{suffix}"
    with _changing:
        _scratches.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _scratches.discard(path)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """A hidden folder in `folder`, which lasts until the block ends."""
    with _scratch(folder) as path:
        with _changing, writing("anything", folder):
            path.mkdir(0o700)
        yield path


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    path = prepare_file(path)
    meant = Path(*(part for part in path.parent.parts if not _SCRATCH.fullmatch(part)), path.name)
    with _scratch(path.parent, path.suffix.lower()) as scratch, writing(meant, meant.parent):
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)


def move_together(moves: Iterable[tuple[Path, Path]]) -> None:
    """Move each file from the first path to the second, which is free. If any fails, all go back."""
    begun = []
    with _changing:
        try:
            for source, target in moves:
                begun.append((source, target))
                source.replace(target)
        except BaseException:
            for source, target in reversed(begun):
                if not source.exists() and target.exists():
                    target.replace(source)
            raise


def abandon_scratches() -> None:
    """For a process that is about to end. Other threads finish moving their files, and can begin no more."""
    _changing.acquire()
    for path in 2 * list(_scratches):  # twice, since a thread may be adding a file to a folder
        _remove(path)


def clear_leftovers(folder: Path) -> None:
    """Remove the scratch of processes that were killed."""
    for path in folder.glob(".*.partial*"):
        with suppress(OSError):
            if (name := _SCRATCH.fullmatch(path.name)) and not _is_in_use(path, name["host"], name["process"]):
                _remove(path)


def _is_in_use(scratch: Path, host: str | None, process: str | None) -> bool:
    import psutil

    if process is None:
        return False
    if host != _HOST:
        return time.time() - scratch.lstat().st_mtime < _LONGEST_RUN
    if int(process) == os.getpid():  # in a container, every run may get the same number
        return scratch.name in {path.name for path in list(_scratches)}
    try:
        return psutil.Process(int(process)).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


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
    except WriteError:
        raise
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
