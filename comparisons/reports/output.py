"""Writing figures, JSON and CSV, atomically."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mrblat.models.support.files import atomic_path, write_text
from mrblat.models.support.plain_values import plain


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(plain(value), indent=1, allow_nan=False) + "\n")


def write_figure(path: Path, figure: Figure) -> None:
    with atomic_path(path) as scratch:
        # Lay it out once, at the final size. `savefig` would draw the whole figure twice.
        figure.set_dpi(110)
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(scratch, dpi=110, metadata={"Software": None})


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return f"{value:.6g}" if isinstance(value, float) else value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """None and NaN become empty cells. A user's text, such as a site's name, never starts a formula."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: _cell(v) for key, v in row.items() if v == v})
    write_text(path, text.getvalue())
