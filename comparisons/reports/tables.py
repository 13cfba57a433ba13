"""Tables of scores, shared by the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from mrblat.models.support.display import Table


def number(value: float | None, style: str = ".3g") -> str:
    return "-" if value is None or value != value else format(value, style)


def metric_table(
    first: str, scores: Mapping[str, Mapping[str, Any]], columns: Mapping[str, tuple[str, str]], errors: bool = False
) -> Table:
    """A row for each entry of `scores`. `columns` maps a key to its title and format; unused ones are left out."""
    used = [key for key in columns if any(entry.get(key) is not None for entry in scores.values())]

    def cell(entry: Mapping[str, Any], key: str) -> str:
        text, error = number(entry.get(key), columns[key][1]), entry.get(f"{key}_mcse")
        return f"{text} ± {float(f'{error:.1g}'):g}" if errors and error and error > 1e-9 else text

    return Table(
        [first, *(columns[key][0] for key in used)],
        [[name, *(cell(entry, key) for key in used)] for name, entry in scores.items()],
    )
