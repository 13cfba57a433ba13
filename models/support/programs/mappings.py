"""Letting compiled programs go. Each takes megabytes, and hundreds of memory mappings.

Linux limits the mappings, and at that limit XLA crashes.
"""

import contextlib
import gc
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax

_LIMIT, _MAPS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_MOST_SHARE = 0.75
_MOST_OF_USERS = 80  # a `structured` fit needs about 12, and a comparison 30
_STORES: list[dict[Any, Any]] = []
_OF_USERS: OrderedDict[int, tuple[dict[Any, Any], Any]] = OrderedDict()


def are_running_out() -> bool:
    try:
        return _MAPS.read_bytes().count(b"\n") > _MOST_SHARE * int(_LIMIT.read_text())
    except (OSError, ValueError):  # another system, which has no such limit
        return False


def may_empty(programs: dict[Any, Any]) -> None:
    _STORES.append(programs)


def hold_for_a_while(programs: dict[Any, Any], key: Any) -> None:
    """For the program of a user's model or guide, of which every edit makes another. The least recently used go."""
    _OF_USERS[id(programs[key])] = programs, key
    while len(_OF_USERS) > _MOST_OF_USERS:
        store, oldest = _OF_USERS.popitem(last=False)[1]
        store.pop(oldest, None)


def mark_used(compiled: object) -> None:
    with contextlib.suppress(KeyError):
        _OF_USERS.move_to_end(id(compiled))


def make_room() -> None:
    """What is needed again is loaded or compiled again."""
    if are_running_out():
        for programs in _STORES:
            programs.clear()
        _OF_USERS.clear()
        jax.clear_caches()
        gc.collect()
