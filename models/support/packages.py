"""Telling installed packages, which have a version, from the user's own modules, which do not."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import platform
import sys
import sysconfig
from pathlib import Path

_distributions = functools.cache(importlib.metadata.packages_distributions)
_ROOT = Path(__file__).parents[2]
SOURCE_FOLDERS = tuple(f"{_ROOT / top}{os.sep}" for top in ("models", "inference", "comparisons"))


def _source_digest() -> str:
    paths = (path for folder in SOURCE_FOLDERS for path in Path(folder).rglob("[!.]*.py"))
    return _digest(
        repr(sorted((path.relative_to(_ROOT).as_posix(), _digest(path.read_bytes())) for path in paths)).encode()
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


# Taken on import: the files may be edited later, while this process goes on with the code that it loaded.
SOURCE_DIGEST = _source_digest()


def release_of(module: str) -> str | None:
    """Such as "numpy 2.3.1" for any module of an installed package, and None for the user's own. Imports nothing."""
    top = module.partition(".")[0]
    if top == "mrblat":  # also where it runs from a checkout
        return f"{top} {version_of(top)}"
    if top in sys.modules:
        names = getattr(sys.modules[top], "__dict__", {})
        return _release(top, names.get("__file__") or next(iter(names.get("__path__", ())), None))
    spec = importlib.util.find_spec(top) if top.isidentifier() else None
    if spec is None:
        return None
    return _release(top, spec.origin if spec.has_location else next(iter(spec.submodule_search_locations or ()), None))


@functools.cache
def _release(top: str, location: str | None) -> str | None:
    if top == "__main__":
        return None
    if location and {"site-packages", "dist-packages"} & set(Path(location).parts):
        return f"{top} {version_of(top)}"
    if top in sys.stdlib_module_names and (not location or Path(location).is_relative_to(sysconfig.get_path("stdlib"))):
        return f"python {platform.python_version()}"
    return None


@functools.cache
def version_of(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # its distribution has another name, and that search is slow
        return " ".join(map(importlib.metadata.version, sorted(_distributions().get(package, ()))))
