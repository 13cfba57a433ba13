"""Keeping compiled code between commands. Setting that up does not import JAX."""

import contextlib
import importlib
import os
import sys
from pathlib import Path
from typing import Any

from mrblat.models.support.programs import cache_folder

_IN_A_COMMAND = "_MRBLAT_IN_A_COMMAND"  # in the environment, so that the command's workers have it too


def keep_compilations() -> None:
    """Compiling takes longer than most fits, so keep the code between commands: in JAX's folder, if it has one."""
    if not _jax_setting("jax_compilation_cache_dir"):
        try:
            directory = cache_folder.default_cache()
        except RuntimeError:
            return
        _set_up_jax("jax_compilation_cache_dir", str(directory))
        _set_up_jax("jax_persistent_cache_min_compile_time_secs", 0.1)
    os.environ[_IN_A_COMMAND] = "1"
    if "jax" in sys.modules:
        store_jaxs_entries()


def _jax_setting(name: str) -> object:
    return sys.modules["jax"].config.values[name] if "jax" in sys.modules else os.environ.get(name.upper())


def _set_up_jax(name: str, value: object) -> None:
    """JAX reads the environment once, as it is imported."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)


def store_jaxs_entries() -> None:
    """In a command, JAX's cache goes into our files. In a user's own program it stays theirs.

    JAX writes an entry in place and never replaces it, so one that is cut off would warn for good. Nor could ours be
    told from other programs', to limit their size. It has no public way to take another store.
    """
    if _IN_A_COMMAND not in os.environ or "://" in str(_jax_setting("jax_compilation_cache_dir")):
        return
    with contextlib.suppress(ImportError, AttributeError):
        jaxs: Any = importlib.import_module("jax._src.compilation_cache")
        if jaxs.get_file_cache is not _open_store:
            jaxs.get_file_cache = _open_store
            jaxs.reset_cache()


def _open_store(path: str, *_: Any, **__: Any) -> tuple["_Store", str]:
    return _Store(cache_folder.own_folder(path)), path


class _Store:
    """JAX's `CacheInterface`."""

    def __init__(self, folder: Path) -> None:
        self._path = folder

    def get(self, key: str) -> bytes | None:
        return cache_folder.read(self._file(key))

    def put(self, key: str, value: bytes) -> None:
        cache_folder.write(self._file(key), value)

    def _file(self, key: str) -> Path:
        return self._path / f"jit-{cache_folder.digest(key)}.jax"
