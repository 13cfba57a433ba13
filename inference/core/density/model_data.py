"""The arrays that a user's model reads, taken out of it, so that compiled code can get them as arguments.

They may be its arguments, its global variables, what it closes over, or attributes of those. The user's own objects
are never changed: whatever leads to an array is copied, with a `Slot` in the array's place.
"""

import copy
import functools
import types
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mrblat.models.support.bytecode import read_code
from mrblat.models.support.packages import release_of

# On other types, NumPy's arithmetic is more precise than JAX's.
_NUMPY_TYPES = (np.float64, np.complex128, np.int64, np.bool_)
_MOST_OBJECTS = 5000


@dataclass(frozen=True)
class Slot:
    index: int


class _NumPy:
    """Stands for `numpy`, and passes any call on a traced array to `jax.numpy`."""

    def __init__(self, *path: str) -> None:
        self._path = path

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = functools.reduce(getattr, (*self._path, name), np)
        is_followed = isinstance(found, types.ModuleType) or (callable(found) and not isinstance(found, type))
        return _NumPy(*self._path, name) if is_followed else found

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, named)))
        function: Any = functools.reduce(getattr, self._path, jnp if is_traced else np)
        return function(*arguments, **named)


def taken_out(model: Any, kept: Container[int] = ()) -> tuple[Any, list[Any]]:
    """`model` with slots, and all its arrays in their order. Those whose places are `kept` stay in it."""
    arrays: list[Any] = []

    def replace(value: Any) -> Any:
        if value is np:
            return _NumPy()
        if not _is_data(value):
            return value
        arrays.append(value.copy() if isinstance(value, np.ndarray) else value)  # the user may go on to change it
        return value if len(arrays) - 1 in kept else Slot(len(arrays) - 1)

    return _Copier(replace)(model), arrays


def put_back(template: Any, arrays: Sequence[Any]) -> Any:
    return _Copier(lambda value: arrays[value.index] if isinstance(value, Slot) else value)(template)


def _is_data(value: Any) -> bool:
    if isinstance(value, jax.Array):
        return value.ndim > 0 and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    return type(value) is np.ndarray and value.ndim > 0 and value.dtype in _NUMPY_TYPES


def _is_users(module: Any) -> bool:
    return release_of(module) is None if isinstance(module, str) else True


def _is_set(cell: types.CellType) -> bool:
    return cell != types.CellType()  # with an empty cell, Python does not compare the contents


class _Copier:
    """Calls `replace` once on each object that it reaches. What holds nothing new is returned as it is."""

    def __init__(self, replace: Callable[[Any], Any]) -> None:
        self._replace, self._done = replace, dict[int, tuple[Any, Any]]()

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = value, value  # a cycle ends at the original, whose arrays count as constants
            new = self._replace(value)
            self._done[id(value)] = value, self._inside(value) if new is value else new
        return self._done[id(value)][1]

    def _changes(self, items: Any) -> dict[Any, Any]:
        return {key: new for key, old in list(items) if (new := self(old)) is not old}

    def _inside(self, value: Any) -> Any:
        kind = type(value)
        if kind in (tuple, list) or (isinstance(value, tuple) and hasattr(kind, "_make")):
            if len(value) > _MOST_OBJECTS or not (changes := self._changes(enumerate(value))):
                return value
            return getattr(kind, "_make", kind)(changes.get(place, entry) for place, entry in enumerate(value))
        if kind is dict:
            return (
                value | changes if len(value) <= _MOST_OBJECTS and (changes := self._changes(value.items())) else value
            )
        if kind is types.FunctionType:
            return self._function(value) if _is_users(value.__globals__.get("__name__")) else value
        if kind is functools.partial:
            new = self(parts := (value.func, value.args, value.keywords))
            return value if new is parts else functools.partial(new[0], *new[1], **new[2])
        if kind is types.MethodType:
            new = self(pair := (value.__func__, value.__self__))
            return value if new is pair else types.MethodType(*new)
        is_holder = _is_users(kind.__module__) or kind.__module__ in ("numpyro.handlers", "types")
        if not is_holder or isinstance(value, type) or not hasattr(value, "__dict__"):
            return value
        if not (changes := self._changes(vars(value).items())) or (twin := copy.copy(value)) is value:
            return value
        if vars(twin) is vars(value):
            return value
        vars(twin).update(changes)
        return twin

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code, scope, cells = function.__code__, function.__globals__, function.__closure__ or ()
        names = self._changes((path[0], scope[path[0]]) for path in read_code(code).names if path[0] in scope)
        contents = self._changes((place, cell.cell_contents) for place, cell in enumerate(cells) if _is_set(cell))
        defaults = self(given := (function.__defaults__, function.__kwdefaults__))
        if not (names or contents) and defaults is given:
            return function
        closure = tuple(types.CellType(contents[at]) if at in contents else cell for at, cell in enumerate(cells))
        twin = types.FunctionType(code, scope | names, function.__name__, defaults[0], closure)
        twin.__kwdefaults__ = defaults[1]
        vars(twin).update(vars(function))
        return twin
