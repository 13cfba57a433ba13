"""Each compiled program takes hundreds of memory mappings, and Linux limits them. At that limit XLA crashes."""

import gc
from pathlib import Path
from typing import Any

import jax

_LIMIT, _MAPS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_MOST_SHARE = 0.75
_STORES: list[dict[Any, Any]] = []


def are_running_out() -> bool:
    try:
        return _MAPS.read_bytes().count(b"\n") > _MOST_SHARE * int(_LIMIT.read_text())
    except (OSError, ValueError):  # another system, which has no such limit
        return False


def may_empty(programs: dict[Any, Any]) -> None:
    _STORES.append(programs)


def make_room() -> None:
    """What is needed again is loaded or compiled again."""
    if are_running_out():
        for programs in _STORES:
            programs.clear()
        jax.clear_caches()
        gc.collect()
