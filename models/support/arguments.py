"""Checks on what a public function is passed, so that a slip gives a message and no error from deep inside."""

import contextlib
import operator
import os
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from mrblat.models.support.errors import InputError

LARGEST = 1e15  # of any quantity in SI units; its powers then stay finite
_WORDS = {
    int: "a whole number",
    float: "a finite number",
    bool: "True or False",
    str: "text",
    os.PathLike: "a path",
    Mapping: "a dict",
    Callable: "a function",
    types.NoneType: "None",
}
_WITH_THEIR_OWN_CHECKS = ("model", "results")
_LISTS = (Sequence, Iterable, tuple, list)


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 to 2^63 - 1.")


def numbers(name: str, value: Any) -> np.ndarray:
    """An array of integers, reals or complex numbers, with NaN where `value` is masked."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` has rows of different lengths. Give a rectangular array.") from None
    if array.dtype.kind == "O" and not any(item is None or isinstance(item, str | bytes) for item in array.flat):
        with contextlib.suppress(TypeError, ValueError, OverflowError):  # such as a table's column, or Decimal
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    if array.dtype.kind not in "iufc":
        raise InputError(f"`{name}` holds {array.dtype} values. Store it as plain numbers, in SI units.")
    # asarray alone would expose whatever lies under a mask.
    is_masked = isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)
    return np.where(np.ma.getmaskarray(value), np.nan, array) if is_masked else array


def finite_reals(value: Any) -> np.ndarray | None:
    """As float64, or None if `value` is anything else or absurdly large. Text that spells a number will do."""
    try:
        array = np.asarray(value)
        array = array.astype(float) if array.dtype.kind in "bSU" else numbers("", value)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind != "c" and (abs(array.astype(float)) <= LARGEST).all() else None


def checked_point(what: str, value: Any, dimensions: int = 2) -> np.ndarray:
    point = finite_reals(value)
    if point is None or point.ndim > 1 or point.size != dimensions:
        wanted = ("one finite number, the range", "two finite numbers, x and y", "three finite numbers, x, y and z")
        raise InputError(f"{what} is {value!r:.60}. Give {wanted[dimensions - 1]} in m.")
    return point.ravel()


def checked_choice(name: str, choice: Any, count: int) -> Any:
    """A slice, numbers or a mask that picks some of `count` pulses or radars. One number keeps its axis."""
    try:
        picked = np.arange(count)[list(choice) if isinstance(choice, tuple) else choice]
    except (IndexError, TypeError, ValueError, OverflowError):
        picked = np.empty(0, int)
    if picked.ndim > 1 or not picked.size:
        raise InputError(
            f"`{name}` is {choice!r:.60}. Give a slice, a list of whole numbers or a mask that picks some of the "
            f"{count} {name}, which count from 0."
        )
    return choice if isinstance(choice, slice) else np.atleast_1d(picked)


def check_arguments(owner: Any, values: Mapping[str, Any]) -> None:
    """Against the annotations of a function, with its `locals()`, or of a dataclass, with its `vars`.

    Whatever serves as the annotated type passes: NumPy's numbers, and any iterable for a list. Arrays are left to the
    code that knows their shape.
    """
    for name, kind in owner.__annotations__.items():
        if name not in values or name in _WITH_THEIR_OWN_CHECKS:
            continue
        if name == "seed":
            check_seed(values[name])
        elif not _fits(values[name], kind):
            shown = " ".join(repr(values[name]).split())
            raise InputError(f"`{name}` is {shown:.60}{'…' * (len(shown) > 60)}. Give {_described(kind)}.")


def _fits(value: Any, kind: Any) -> bool:
    base, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if base in (typing.Union, types.UnionType):
        return any(_fits(value, part) for part in parts)
    if base is typing.Literal:
        return isinstance(value, str)  # its own check lists the choices
    if base is int:
        with contextlib.suppress(TypeError):
            return abs(operator.index(value)) < 2**63
        return False
    if base is float:
        return not isinstance(value, str | bytes) and (array := finite_reals(value)) is not None and array.ndim == 0
    if base is str:
        return isinstance(getattr(value, "scheduler_address", value), str)  # Dask takes a cluster for its address
    if base is bool:
        return value is None or (not isinstance(value, str) and np.isscalar(np.asarray(value, object)[()]))
    if base in _LISTS:
        if isinstance(value, str):
            return parts[0] is str
        if not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
            return False
        return not isinstance(value, Sized) or all(_fits(entry, parts[0]) for entry in value)
    if base is Mapping:
        return isinstance(value, Mapping) and all(_fits(key, parts[0]) and _fits(value[key], parts[1]) for key in value)
    if base is Any or not isinstance(base, type) or base.__module__.partition(".")[0] in ("numpy", "jax", "jaxtyping"):
        return True
    return isinstance(value, base)


def _described(kind: Any) -> str:
    base, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if base in (typing.Union, types.UnionType):
        words = dict.fromkeys(map(_described, parts))
        return " or ".join(word for word in words if word != "text" or "a path" not in words)
    if base is typing.Literal:
        return " or ".join(map(repr, parts))
    if base in _LISTS:
        return f"a list in which each is {_described(parts[0])}"
    if base is Mapping and parts[1] is not Any:
        return f"a dict by name in which each is {_described(parts[1])}"
    return _WORDS.get(base) or f"a{'n' * (base.__name__[0] in 'AEIOU')} {base.__name__}"
