"""Compiled programs on disk. A file that is stale, damaged or cannot be written costs a compilation, and no more.

An executable is named by a digest of its lowered text and constants. A label, named by a digest of the Python code,
points to it. So an edit that leaves the maths alone costs tracing only.
"""

import contextlib
import copyreg
import functools
import hashlib
import importlib
import os
import pickle
import platform
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mrblat.models.support.code_digest import digest_of_own_code, survey
from mrblat.models.support.packages import SOURCE_DIGEST, release_of
from mrblat.models.support.programs import cache_folder
from mrblat.models.support.programs.compilation_cache import store_jaxs_entries
from mrblat.models.support.programs.xla_hints import switch
from mrblat.models.support.threads import shared_by_threads

_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "scipy")
_SHORTEST_CACHED = "jax_persistent_cache_min_compile_time_secs"

store_jaxs_entries()  # a command sets its cache up before JAX is imported


def _automatic_layout() -> Any:
    return getattr(jax.typeof(0.0), "layout", None)


@functools.cache
def _serialiser() -> Any:
    """JAX's module that saves and loads an executable. It is experimental, and without it no program is kept."""
    with contextlib.suppress(Exception):
        # JAX 0.12 compares this layout by identity, so a loaded program's results could not be differentiated through.
        if pickle.loads(pickle.dumps(layout := _automatic_layout())) != layout:
            copyreg.pickle(
                type(layout), lambda given: (_automatic_layout, ()) if given is layout else given.__reduce_ex__(4)
            )
        return importlib.import_module("jax.experimental.serialize_executable")
    return None


def label_for(name: str, code: object, tree: Any, leaves: list[Any]) -> Path | None:
    """The file for all that the program depends on, or None if that cannot be told or nothing is kept."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not (folder and "://" not in folder and settings["jax_enable_compilation_cache"] and _surroundings()):
        return None
    if not switch("MRBLAT_PROGRAM_CACHE", True):
        return None
    if _serialiser() is None or (digest := digest_of_own_code((code, _nodes(tree)))) is None:
        return None
    return cache_folder.own_folder(folder) / f"{name}-{_key(SOURCE_DIGEST, digest, *map(jax.typeof, leaves))}.label"


def runs_users_code(tree: Any) -> bool:
    return survey(_nodes(tree)).has_user_code


def _key(*parts: object) -> str:
    settings = sorted((name, str(value)) for name, value in jax.config.values.items() if "cache" not in name)
    return cache_folder.digest(parts, settings, os.environ.get("XLA_FLAGS"), _surroundings())


def _nodes(tree: Any) -> tuple[Any, ...]:
    """The classes and static fields of the arguments, whose methods the function may call."""
    return tree.node_data(), *map(_nodes, tree.children())


@functools.cache
def _surroundings() -> tuple[Any, ...] | None:
    """None with a library that runs from a checkout, or on other devices than one CPU."""
    releases = tuple(map(release_of, _LIBRARIES))
    if None in releases or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    return releases, platform.python_version(), platform.machine(), _processor()


def _processor() -> list[str]:
    """Machines that share a home folder need not share their instructions."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0].splitlines()
        if lines := [line for line in first if line.startswith(("model", "flags", "Features"))]:
            return lines
    return [platform.node()]


def load(label: Path) -> Callable[..., Any] | None:
    if (found := _read(label)) is None:
        return None
    name, *trees = found
    return _load_executable(label.with_name(name), *trees)


def _load_executable(path: Path, *trees: Any) -> Callable[..., Any] | None:
    with contextlib.suppress(Exception):
        if (content := _read(path)) is not None:
            return _serialiser().deserialize_and_load(content, *trees)
    return None


def compile_and_keep(
    function: Callable[..., Any], leaves: list[Any], options: dict[str, Any], label: Path
) -> Callable[..., Any]:
    # An executable that came out of JAX's cache loses its kernels when it is saved again. A new name is in no cache.
    name, novelty = function.__name__, f"_{uuid.uuid4().hex}"
    function.__name__ += novelty
    # With its unused arguments dropped, the text would not say which of two like ones the program reads.
    lowered = jax.jit(function, keep_unused=True, compiler_options=options).lower(*leaves)
    text, trees = lowered.as_text().replace(novelty, ""), (lowered.in_tree, lowered.out_tree)
    if (constants := _hoisted_constants(lowered)) is None:
        return _compiled_outside_jaxs_cache(lowered)
    key = _key(text, constants, options, *map(jax.typeof, leaves), lowered.out_info)
    path = label.with_name(f"{name}-{key}.executable")
    if (compiled := _load_executable(path, *trees)) is None:
        compiled = _compiled_outside_jaxs_cache(lowered)
        if "callback" not in text:
            with contextlib.suppress(Exception):
                _write(path, _serialiser().serialize(compiled)[0])
    # Lowering is what sets up LAPACK. A program that calls it would crash in a process that only loads it.
    if "custom_call" not in text:
        with contextlib.suppress(Exception):
            _write(label, (path.name, *trees))
    return compiled


def _hoisted_constants(lowered: Any) -> list[str] | None:
    """Digests of the arrays that JAX 0.12 leaves out of the text but saves with the executable. None if unknown."""
    with contextlib.suppress(AttributeError, TypeError):
        return [hashlib.sha256(np.asarray(array).tobytes()).hexdigest() for array in lowered._lowering.const_args]
    return None


def _compiled_outside_jaxs_cache(lowered: Any) -> Any:
    with _outside_jaxs_cache():
        return lowered.compile()


@shared_by_threads
@contextlib.contextmanager
def _outside_jaxs_cache() -> Iterator[None]:
    before = jax.config.values[_SHORTEST_CACHED]
    jax.config.update(_SHORTEST_CACHED, float("inf"))
    try:
        yield
    finally:
        jax.config.update(_SHORTEST_CACHED, before)


def _read(path: Path) -> Any:
    with contextlib.suppress(Exception):
        if (content := cache_folder.read(path)) is not None:
            return pickle.loads(zlib.decompress(content))
    return None


def _write(path: Path, value: object) -> None:
    cache_folder.write(path, zlib.compress(pickle.dumps(value), 1))
