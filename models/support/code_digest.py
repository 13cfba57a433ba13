"""A digest of a callable, or any other value, and all that it reaches. It is the same in every process.

Installed packages count by name and version. Comments, docstrings and line numbers do not count, and nor does what a
function reads as it runs: files, the environment, and the state of a random generator.
"""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import random
import sys
import types
from collections import ChainMap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mrblat.models.support.bytecode import Reading, read_code, skim_code
from mrblat.models.support.errors import warnings_of_thread
from mrblat.models.support.packages import SOURCE_FOLDERS, release_of

_ATOMS = (type(None), bool, float, complex, str, type(...))
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
# Documentation, and what Python and pydantic derive from the rest or fill in on first use.
_INCIDENTAL = frozenset(
    {"__doc__", "__module__", "__qualname__", "__dict__", "__weakref__", "__annotations__", "__firstlineno__"}
    | {"__slotnames__", "_abc_impl", "__signature__", "__pydantic_core_schema__", "__pydantic_validator__"}
    | {"__pydantic_serializer__", "__pydantic_parent_namespace__", "__pydantic_setattr_handlers__"}
    | {"__pydantic_decorators__"}  # it holds the class's address
)
_PURE_PACKAGES = frozenset(
    {"python", "jax", "jaxlib", "jaxtyping", "numpy", "numpyro", "scipy"}
    | {"pydantic", "pydantic_core", "annotated_types", "typing_extensions"}
)
# No part of the maths. Their state changes as they work, or they reach libraries that no program calls.
_KEEPERS = frozenset(
    {f"mrblat.models.support.{name}" for name in ("programs.program_files", "programs.mappings", "threads", "float64")}
    | {"mrblat.inference.results.result"}
)


class Survey(NamedTuple):
    digest: str
    has_user_code: bool
    """Whether it reaches code from anywhere but mrblat, NumPy and Python itself."""


def code_digest(value: object) -> str:
    """32 hexadecimal digits."""
    return survey(value).digest


def survey(value: object) -> Survey:
    digest, packages = _walked(value, release_of)
    return Survey(digest, bool(packages - {"mrblat", "numpy", "python"}))


def packages_reached(value: object) -> set[str]:
    """The installed packages that the user's own code in `value` refers to, by the names that they are imported by."""
    return _walked(value, release_of)[1] - {"", "python"}


def digest_of_own_code(value: object) -> str | None:
    """With mrblat's code and constants as they are in memory, so that a patched function counts.

    None if it reaches anyone else's code, which could depend on what no digest shows.
    """
    digest, packages = _walked(
        value, lambda name: None if _is_ours(name) and name not in _KEEPERS else release_of(name)
    )
    return None if packages - _PURE_PACKAGES - {"mrblat"} else digest


def _is_ours(module: object) -> bool:
    """A named tuple's constructor has a module of its own."""
    return isinstance(module, str) and module.startswith(("mrblat.", "namedtuple_"))


def _walked(value: object, releases: Callable[[str], str | None]) -> tuple[str, set[str]]:
    walk = _Walk(ChainMap(), set(), releases)
    with warnings_of_thread("ignore"):  # of deprecated attributes, which nobody asked for
        return walk.digest(value), walk.packages


class _Walk(NamedTuple):
    seen: ChainMap[int, tuple[int, object]]
    """By id: the order of the first visit, and the object, kept alive so that no other takes its id."""
    packages: set[str]
    release_of: Callable[[str], str | None]
    """None for a module whose code is to be read."""

    def digest(self, root: object) -> str:
        # A stack of our own, since a long chain of objects would overflow Python's.
        digest, stack = hashlib.sha256(), [root]
        while stack:
            value = stack.pop()
            if (kind := type(value)) in _ATOMS:
                token = repr(value)
            elif kind is int:
                token = hex(value)  # type: ignore[arg-type]
            elif kind is bytes:
                token = f"bytes {hashlib.sha256(value).hexdigest()}"  # type: ignore[arg-type]
            elif id(value) in self.seen:
                token = f"seen {self.seen[id(value)][0]}"
            else:
                if kind not in (tuple, frozenset, types.CodeType):  # which the compiler shares as it likes
                    self.seen[id(value)] = sum(map(len, self.seen.maps)), value
                parts: list[Any] = []
                # An object that will not be inspected counts by its type and whatever it gave before it failed.
                with contextlib.suppress(Exception):
                    for part in self._parts(value):
                        parts.append(part)
                token = f"{kind.__name__} of {len(parts)}"
                stack += reversed(parts)
            digest.update(token.encode(errors="backslashreplace") + b"\0")
        return digest.hexdigest()[:32]

    def _read(self, code: types.CodeType) -> Reading:
        """Our own code is read only beside the digest of its files, so only what was changed in memory must show."""
        is_ours = code.co_filename.startswith(SOURCE_FOLDERS) and self.release_of is not release_of
        return skim_code(code) if is_ours else read_code(code)

    def _release(self, module: object) -> str | None:
        release = self.release_of(module) if isinstance(module, str) else None
        self.packages.add(release.split()[0] if release else "mrblat" * _is_ours(module))
        return release

    def _parts(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        if kind in (tuple, list, set, frozenset, dict, types.MappingProxyType):
            yield from self._contents(value)
        elif kind is types.CodeType:
            yield from self._read(value)[:2]
        elif isinstance(value, types.ModuleType):
            if release := self._release(value.__name__):
                yield release, value.__name__
            else:
                yield from sorted(item for item in vars(value).items() if not item[0].startswith("__"))
        elif kind is types.FunctionType:
            yield from self._function(value)
        elif kind is types.MethodType:
            yield value.__func__, value.__self__
        elif callable(value) and (name := self._installed_name(value)):
            yield name
        elif isinstance(value, type):
            yield self._release(value.__module__), value.__name__, value.__bases__
            yield from sorted(item for item in vars(value).items() if item[0] not in _INCIDENTAL)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            yield from _array(value)
        else:
            yield kind
            yield from self._instance(value)

    def _contents(self, value: Any) -> Iterator[Any]:
        if isinstance(value, dict | types.MappingProxyType):
            yield from value.items()
        elif isinstance(value, set | frozenset):  # whose order differs between processes
            yield from sorted(self._replace(seen=self.seen.new_child()).digest(member) for member in value)
        elif isinstance(value, tuple | list):
            yield from value

    def _installed_name(self, value: Any) -> tuple[str | None, str, str] | None:
        """If an installed package holds this very object under its name. A wrapper only borrows the name."""
        with contextlib.suppress(Exception):
            module, name = value.__module__, getattr(value, "__qualname__", None) or value.__name__
            is_native = isinstance(value, type) and not value.__flags__ & 512  # not made at run time
            if self.release_of(module) and (
                is_native or functools.reduce(getattr, name.split("."), sys.modules[module]) is value
            ):
                return self._release(module), module, name
        return None

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        code, scope = function.__code__, function.__globals__
        if release := self._release(scope.get("__name__")):
            if name := self._installed_name(function):
                yield name
                return
            yield release, scope["__name__"], code.co_qualname, code
        else:
            yield code
            reading = self._read(code)
            yield from (self._named(scope, *path) for path in reading.names if path[0] in scope)
            for statement in reading.imports:
                yield from self._imported(scope.get("__package__"), *statement)
        yield function.__defaults__, function.__kwdefaults__, vars(function)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                yield cell.cell_contents

    def _imported(self, package: str | None, module: str, level: int, names: tuple[str, ...]) -> list[Any]:
        """A function's own import. We make it now, or the digest would depend on whether the function has run."""
        try:
            module = importlib.util.resolve_name("." * level + module, package)
            if release := self._release(module):
                return [release]
            top_or_leaf = __import__(module, fromlist=names)
            return [getattr(top_or_leaf, name) for name in names] or [top_or_leaf]
        except (Exception, SystemExit):
            return []

    def _instance(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        if isinstance(value, _GENERATORS):
            return
        is_installed, attributes = release_of(kind.__module__), getattr(value, "__dict__", {})
        if isinstance(value, functools.partial):
            yield value.func, value.args, value.keywords
            if is_installed:
                return
        if isinstance(value, property):
            yield value.fget, value.fset, value.fdel
        elif isinstance(value, staticmethod | classmethod):
            yield value.__func__
        elif isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
            yield value.__name__
        elif is_installed and "__wrapped__" in attributes:
            # Such as jit and custom_jvp. Their other attributes hold caches and line numbers.
            yield attributes["__wrapped__"]
            for name, attribute in sorted(attributes.items()):
                if not name.startswith("__") and (callable(attribute) or type(attribute) in (*_ATOMS, int, tuple)):
                    yield name, attribute
        else:
            has_recipe = kind.__reduce__ is not object.__reduce__ or kind.__reduce_ex__ is not object.__reduce_ex__
            # Pickle's recipe shows what lies outside the attributes, and leaves out a library's caches.
            if has_recipe or not attributes or isinstance(value, int | float | str | bytes):
                with contextlib.suppress(Exception):
                    recipe = value.__reduce_ex__(4)
                    if not isinstance(recipe, str) and not isinstance(value, set | frozenset):
                        yield recipe[:3], *(list(items or ()) for items in recipe[3:5])
                        if is_installed:
                            return
            yield from self._contents(value)
            yield from sorted(attributes.items())
            for base in kind.__mro__:
                for name, slot in vars(base).items():
                    if isinstance(slot, types.MemberDescriptorType) and name not in _INCIDENTAL:
                        yield name, getattr(value, name, None)

    def _named(self, scope: dict[str, Any], name: str, *attributes: str) -> Any:
        """Of the user's own module, only the attribute that the code takes counts. If it takes none, all of them do."""
        value = scope[name]
        for attribute in attributes:
            if type(value) is not types.ModuleType or self.release_of(value.__name__) or attribute not in vars(value):
                break
            value = vars(value)[attribute]
        return value


def _array(value: Any) -> Iterator[Any]:
    yield str(value.dtype), value.shape
    if isinstance(value, jax.Array):
        value = jax.random.key_data(value) if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key) else value
    elif isinstance(value, np.ma.MaskedArray):
        yield np.ma.getmaskarray(value)
    array = np.asarray(value)
    yield array.tolist() if array.dtype.hasobject else array.tobytes()
