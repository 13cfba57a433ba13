"""Writing figures and JSON, atomically."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mrblat.models.files import atomic_path, write_text


def plain(value: Any) -> Any:
    """Built-in types only, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(plain(value), indent=1, allow_nan=False) + "\n")


def write_figure(path: Path, figure: Figure) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110, metadata={"Software": None})
