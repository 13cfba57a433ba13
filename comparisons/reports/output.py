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
        figure.savefig(scratch, dpi=110, metadata={"Software": None})


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """None and NaN become empty cells. Every text is ours, or a method's name, which cannot start a formula."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: f"{v:.6g}" if isinstance(v, float) else v for key, v in row.items() if v == v})
    write_text(path, text.getvalue())
