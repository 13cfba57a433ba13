"""Each compiled program takes hundreds of memory mappings, and Linux limits them. At that limit XLA crashes."""

from pathlib import Path

_LIMIT, _MAPS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_MOST_SHARE = 0.75


def are_running_out() -> bool:
    try:
        return _MAPS.read_bytes().count(b"\n") > _MOST_SHARE * int(_LIMIT.read_text())
    except (OSError, ValueError):  # another system, which has no such limit
        return False
