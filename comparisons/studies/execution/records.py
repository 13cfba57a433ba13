"""What one run found: its file, and whether two runs found the same."""

import re
import zipfile
from pathlib import Path

import numpy as np

from mrblat.models.support.errors import InputError

Record = dict[str, np.ndarray]
"""The first axis of every array is the method."""

_ROUNDING = 1e-6


def run_path(directory: Path, case: int, run: int) -> Path:
    return directory / "runs" / f"{case:03d}-{run:06d}.npz"


def read_record(path: Path) -> Record:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged. Delete what is left of it, and resume.") from error


def differences(first: Record, second: Record) -> dict[int | None, str]:
    """For each method that differs by more than time and rounding, an array in which it does. None stands for all."""
    found: dict[int | None, str] = {}
    for name in (name for name in first | second if not name.endswith("seconds")):
        if name not in first or name not in second or first[name].shape != second[name].shape:
            return {None: name}
        for index, pair in enumerate(zip(first[name], second[name], strict=True)):
            if not _agree(*map(np.asarray, pair)):
                found.setdefault(index, name)
    return found


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.dtype.kind == second.dtype.kind == "U":
        # A warning may quote a time, or a number that rounds either way.
        return re.sub(r"\d+", "", str(first.tolist())) == re.sub(r"\d+", "", str(second.tolist()))
    if not first.dtype.kind == second.dtype.kind == "f":
        return np.array_equal(first, second)
    # A value near zero carries the rounding of its neighbours. The median, since a lost track's errors are huge.
    sizes = np.abs(first[np.isfinite(first)])
    floor = _ROUNDING * float(np.median(sizes)) if sizes.size else 0.0
    return np.allclose(first, second, rtol=_ROUNDING, atol=floor + 1e-12, equal_nan=True)
