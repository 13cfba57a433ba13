"""Recordings on disk, as .nc, .npz or .mat."""

import difflib
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mrblat.models.formats.recordings import mat_recording, netcdf_recording, npz_recording
from mrblat.models.formats.recordings.stored_fields import StoredField
from mrblat.models.formats.signatures import sign
from mrblat.models.signals.frame_times import FRAME_TIMES
from mrblat.models.signals.recording import FIELDS, REQUIRED_FIELDS, Recording
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, atomic_path, check_format_version, existing_file, naming, prepare_file

FORMAT_VERSION = 2
_FORMATS = {".nc": netcdf_recording, ".npz": npz_recording, ".mat": mat_recording}
SUFFIXES = tuple(_FORMATS)
_BROKEN_FILE_ERRORS = (
    *(OSError, ValueError, KeyError, EOFError, RuntimeError, OverflowError),
    *(zipfile.BadZipFile, zlib.error, SyntaxError, tokenize.TokenError),
)


def save_recording(recording: Recording, path: PathLike) -> None:
    """Write a recording to a file, atomically.

    A `.mat` file is written as v5, which holds an `iq` of up to 2 GB. A recording with chirps, heights or several
    targets is written as v7.3 if its `iq` is over 256 MB. SciPy's `loadmat` does not read v7.3.

    Args:
        recording: what to write.
        path: the file. Its suffix chooses the format, and is `.nc` (netCDF-4), `.npz` or `.mat`.
    """
    check_arguments(save_recording, locals())
    path = prepare_file(path, SUFFIXES)
    arrays = {name: value for name in FIELDS if (value := getattr(recording, name)) is not None}
    with atomic_path(path) as scratch:
        _FORMATS[scratch.suffix].write(scratch, arrays, version_needed(recording))
        sign(scratch, "save_recording")


def version_needed(recording: Recording) -> int:
    """A release that reads only version 1 would drop the chirps' times and the heights in silence."""
    return 1 if recording.is_planar_snapshot and (recording.truth is None or recording.truth.shape[1:] == (4,)) else 2


def load_recording(path: PathLike) -> Recording:
    """Read a recording from a file, and check it.

    The file holds the fields of `Recording` as arrays of the same names. Other arrays are ignored, unless their name
    looks like a misspelt field. Nothing is unpickled, and an `iq` over 256 MB stays on disk.

    In MATLAB, save the fields as variables, as v5 to v7.3: `save('mine.mat', 'iq', 'time', ...)`, or `save('mine.mat',
    '-struct', 'rec')`. In NumPy, name them: `np.savez("mine.npz", iq=iq, time=time, ...)`.

    | in the file | read as |
    |---|---|
    | a row or a column for a vector; a 1 × 1 array for a scalar | the vector; the scalar |
    | axes of size 1 left out, as in an `iq` of (pulse, channel, sample) | the full shape, by the other fields |
    | `[]` for an optional field | absent |
    | integer types, either byte order, Fortran order | the same numbers |
    | a real `iq` with I and Q along a last axis of 2 | complex |
    | records with the parts `real` and `imag`, `re` and `im`, `r` and `i`, or `i` and `q` | complex |
    | in a `.nc` file, axes in any order that are named `pulse`, `radar`, `channel` and so on | in the right order |

    Any other order of axes is refused. Two axes of one length cannot be told apart, so check their order yourself: with
    two radars, each row of `radar_position` is one radar.

    Args:
        path: a `.nc` (netCDF-4), `.npz` or `.mat` file.
    """
    check_arguments(load_recording, locals())
    path = existing_file(path, "a recording file")
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"Cannot read {path}: a recording ends in {' or '.join(SUFFIXES)}.")
    with naming(path):
        arrays, is_ours = _read(path, suffix)
        return _as_saved(arrays) if is_ours else Recording(**arrays)


def _as_saved(arrays: dict[str, Any]) -> Recording:
    """Released versions saved times in any unit. Such a file opens as it is, and a fit names the unit."""
    try:
        return Recording(**arrays)
    except InputError:
        time = np.ravel(arrays["time"])
        if arrays.keys() & set(FRAME_TIMES):  # no release saved these beside wrong times
            raise
        if time.dtype != float or not (np.isfinite(time).all() and (np.diff(time) > 0).all()):
            raise
    recording = Recording(**arrays | {"time": np.arange(len(time))})
    object.__setattr__(recording, "time", time)
    return recording


def _read(path: Path, suffix: str) -> tuple[dict[str, Any], bool]:
    """The fields, and whether `save_recording` wrote them."""
    try:
        with _FORMATS[suffix].opened(path, (*FIELDS, "format_version")) as fields:
            is_ours = fields.get("format_version") is not None
            return _checked_arrays(fields), is_ours
    except InputError:
        raise
    except _BROKEN_FILE_ERRORS as error:
        raise InputError(
            f"It is not a readable {suffix} file ({error}). It may be cut short or of another kind: "
            "export it again (netCDF-4 for .nc, numpy.savez for .npz, MATLAB's save for .mat)."
        ) from error


def _checked_arrays(fields: dict[str, StoredField | None]) -> dict[str, np.ndarray]:
    if (version := fields.pop("format_version", None)) is not None:
        version.check_size("format_version")
        check_format_version(np.squeeze(version.read(slice(None))), FORMAT_VERSION)
    _check_names(set(fields))
    known = {name: field.with_parts_joined() for name, field in fields.items() if field is not None}
    known["iq"] = known["iq"].as_iq({name: field.shape for name, field in known.items()})
    for name, field in known.items():
        field.check_size(name)
    return {name: field.samples() if name == "iq" else field.read(slice(None)) for name, field in known.items()}


def _check_names(names: set[str]) -> None:
    absent = [name for name in FIELDS if name not in names]
    # A misspelt optional field would otherwise be replaced by its default in silence.
    for name in sorted(names - set(FIELDS)):
        if meant := difflib.get_close_matches(name.lower(), absent, n=1, cutoff=0.85):
            raise InputError(f"`{name}` is not a field. Rename it to `{meant[0]}`, or remove it.")
    if missing := [name for name in REQUIRED_FIELDS if name in absent]:
        raise InputError(
            f"`{'`, `'.join(missing)}` missing. Add what is missing: a recording needs "
            f"{', '.join(REQUIRED_FIELDS)}; this file has {', '.join(sorted(names)) or 'no arrays'}."
        )
