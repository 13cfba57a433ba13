"""The cache's files. An entry that is damaged, gone or cannot be written costs a compilation, and no more.

Each version of the code and its libraries has a folder, CACHE/programs/VERSION. An entry's time is that of its last
use. Processes need no lock, since an entry appears whole and any of them may go at any time.
"""

import contextlib
import hashlib
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

_MOST_BYTES = 10**9
_ROOM = 0.1  # the share of the limit that tidying leaves free, and that a process writes before it tidies again
_GRACE_SECONDS = 3 * 24 * 3600  # so that two versions that are used in turn keep their entries

# The cache may hold anything else of the user's, so only what has one of these names is ever deleted.
_VERSION = re.compile(r"[0-9a-f]{32}")
_ENTRY = re.compile(r".+-[0-9a-f]{32}\.(label|executable|jax)")
_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial\.(label|executable|jax)")
_JAXS_OWN = re.compile(r"jit_.+-[0-9a-f]{64}-cache")

_written_since_tidying: dict[Path, int] = {}


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mrblat"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def own_folder(cache: str) -> Path:
    """This version's. The first call tidies the cache."""
    from mrblat.models.support.packages import SOURCE_DIGEST, version_of  # which a command's help need not wait for

    folder = Path(cache, "programs", digest(SOURCE_DIGEST, sys.version, *map(version_of, ("jax", "jaxlib"))))
    if folder not in _written_since_tidying:
        tidy(folder)
    return folder


def read(path: Path) -> bytes | None:
    """A name says all that its entry depends on, so one in another version's folder serves too, and moves over."""
    for found in _places(path):
        if (content := _sound_content(found)) is not None:
            with contextlib.suppress(OSError):
                os.utime(found)
                path.parent.mkdir(exist_ok=True)
                found.replace(path)
            return content
    return None


def _places(path: Path) -> Iterator[Path]:
    yield path
    yield from (folder / path.name for folder in _versions(path.parents[1]) if folder != path.parent)


def write(path: Path, content: bytes) -> None:
    """The checksum spares the wait for the disk that `atomic_path` has."""
    folder, scratch = path.parent, path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            scratch.write_bytes(_checksum(path, content) + content)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    _written_since_tidying[folder] = written = _written_since_tidying.get(folder, 0) + len(content)
    if written > _ROOM * _size_limit():
        tidy(folder)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _sound_content(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(path, content := stored[32:]):
            return content
    return None


def _size_limit() -> int:
    import jax

    asked = jax.config.values.get("jax_compilation_cache_max_size", -1)
    return _MOST_BYTES if asked < 0 else asked


def tidy(current: Path) -> None:
    """Drop what other versions and killed processes left, and then the least recently used, down to the limit."""
    _written_since_tidying[current], room, found = 0, (1 - _ROOM) * _size_limit(), []
    for path in _our_files(current.parent):
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((time.time() - status.st_mtime, status.st_size, path))
    for age, size, path in sorted(found):
        is_left_over = age > _GRACE_SECONDS and (path.parent != current or _PARTIAL.fullmatch(path.name))
        room -= 0 if is_left_over else size
        if is_left_over or room < 0:
            with contextlib.suppress(OSError):
                path.unlink()
    for folder in set(_versions(current.parent)) - {current}:
        with contextlib.suppress(OSError):
            folder.rmdir()  # only when it is empty


def _our_files(programs: Path) -> Iterator[Path]:
    """With those of earlier releases, which had no folder for each version and left some entries to JAX."""
    for folder in (*_versions(programs), programs):
        yield from (*_named(folder, _ENTRY), *_named(folder, _PARTIAL))
    with contextlib.suppress(RuntimeError):  # of a user with no home
        if programs.parent == default_cache():  # anywhere else, other programs may have made them
            yield from _named(programs.parent, _JAXS_OWN)


def _versions(programs: Path) -> list[Path]:
    return _named(programs, _VERSION)


def _named(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        return [folder / entry.name for entry in entries if pattern.fullmatch(entry.name) and not entry.is_symlink()]
    return []
