"""Which commands may have written a file, judged by its content. No record is kept, so files can be moved freely.

A file that the user edits in place still counts as the command's, unless its header changes.
"""

import csv
import json
import re
import zipfile
from pathlib import Path

import h5py
import scipy.io

from mrblat.models.formats.signatures import signature

DEMO_TITLE = "track A, pulses 100 to 299"
LATEX_MARK = "% A table from mrblat. It needs the package booktabs.\n"

_VERSION = r'\{\s+"format_version": \d+,\s+'
_PAGE = r"<!doctype html>.*?<title>mrblat: "
_TRACK = "time,x,y,vx,vy,sd_x,sd_y,sd_vx,sd_vy,cov_xy"
_WITH_CHARTS = "compare demo diagnose study calibrate suite"  # which never share the name of a chart or a table
# How each text file begins, and who writes it so. The first match counts.
_BEGINNINGS = (
    (rf'{_VERSION}"title": "{DEMO_TITLE}"|{_PAGE}(Posterior comparison: )?{DEMO_TITLE}<', "demo"),
    (rf"{_PAGE}Benchmark on |posterior,method,sd_ratio,", "suite"),
    (rf'{_VERSION}"title":|{_PAGE}', "compare"),
    (rf'{_VERSION}"recordings":', "budget"),
    (rf'{_VERSION}"runs": \d+,\s+"seed": \d+,\s+"amplitude":|method,runs,rmse,', "study"),
    (rf'{_VERSION}"runs": \d+,\s+"seed": \d+,\s+"snr_offset":|method,runs,flagged,verdict,', "calibrate"),
    (r"fault,size,layout,method,runs,|fault,runs,coverage,", "faults"),
    (r"track,method,figure,paper,ours,|\| method \| figure \| A, paper \|", "reproduce"),
    (r'\{"run": "', "study calibrate faults"),
    (f"{LATEX_MARK}|quantity,against,curve,x,y,low,high", _WITH_CHARTS),
)
# `write_figure` gives a PNG 110 dpi and no text, where other programs name themselves. The group is its width.
_FIGURE = re.compile(rb"\x89PNG.{8}IHDR(.{4}).{17}pHYs(?:\0\0\x10\xeb){2}\x01.{8}IDAT", re.DOTALL)
_INSPECTION_WIDTH = 1430
_PDF_INFO = 2**16  # bytes from the end, where Matplotlib writes it
_WITH_FIGURES = {"compare", "demo", "budget", "study", "calibrate", "faults", "reproduce", "suite"}
_OF_A_CAPTURE = {"iq", "time", "frequency", "radar_position", "boresight", "element_position"}
_OF_A_SIMULATION = {"truth", "template", "noise_variance", "carrier_frequency", "max_range"}


def authors(path: Path) -> set[str]:
    """None for a file of the user's, and several where the content fits more than one."""
    try:
        if path.is_symlink() or not path.is_file():
            return set()
        if path.suffix.lower() in (".nc", ".npz", ".mat"):
            return {signed} if (signed := signature(path)) else _of_unsigned(path)
        with path.open("rb") as file:
            beginning = file.read(4096)
        if beginning.startswith(b"%PDF"):
            return set(_WITH_CHARTS.split()) if b"/Creator (mrblat)" in path.read_bytes()[-_PDF_INFO:] else set()
        if figure := _FIGURE.match(beginning):
            return _of_figure(path, int.from_bytes(figure[1]))
        if (text := beginning.decode("latin-1")).splitlines()[0] == _TRACK:
            return _of_track(path)
        if re.match(r"time,.*,\W*sd_", text) and _is_table_of(text, netcdf := path.with_suffix(".nc")):
            return authors(netcdf)
        return set(next((names for start, names in _BEGINNINGS if re.match(start, text, re.DOTALL)), "").split())
    except Exception:  # each library has its own errors for a file that is not what its name says
        return set()


def is_renamed_result(path: Path) -> bool:
    """A comparison names each result after its method, so one under another name was put by."""
    if not authors(netcdf := path.with_suffix(".nc")):
        return False
    with netcdf.open("rb") as stream, h5py.File(stream) as file:
        return file.attrs.get("method") != path.stem


def _of_figure(path: Path, width: int) -> set[str]:
    if width == _INSPECTION_WIDTH:
        return {"inspect"}
    if path.name != "rmse.png":  # the one name that two commands use
        return _WITH_FIGURES
    is_study = any("study" in authors(path.with_name(name)) for name in ("study.json", "summary.csv"))
    return {"study"} if is_study else {"reproduce"}


def _of_track(path: Path) -> set[str]:
    """The CSV file of a result goes with its netCDF file."""
    return authors(path.with_suffix(".nc")) or _of_report_on(path) or {"fit", "network", "compare", "demo"}


def _is_table_of(text: str, result: Path) -> bool:
    """A state other than the paper's has columns that only its netCDF file knows."""
    with result.open("rb") as stream, h5py.File(stream) as file:
        columns = [
            name.lstrip("'") for name in next(csv.reader(text.encode("latin-1").decode(errors="ignore").splitlines()))
        ]
        return f"sd_{json.loads(file.attrs['names'])['components'][0]}" in columns


def _of_report_on(result: Path) -> set[str]:
    found = authors(metrics := result.with_name("metrics.json")) & {"compare", "demo"}
    return found if found and result.stem in json.loads(metrics.read_bytes())["methods"] else set()


def _of_unsigned(path: Path) -> set[str]:
    """A reference, or a recording or result of a release that signed nothing."""
    if path.suffix.lower() == ".mat":
        names = [name for name, *_ in scipy.io.whosmat(path)]
        return _of_recording(set(names)) if (names[0], names[-1]) == ("iq", "format_version") else set()
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
        if {"facts", "draws.state"} <= set(names):
            return {"references"}
        return _of_recording(set(names)) if (names[0], names[-1]) == ("format_version", "iq") else set()
    with path.open("rb") as stream, h5py.File(stream) as file:
        parts, method = {*file, *file.attrs}, file.attrs.get("method")
    if not {"format_version", "posterior", "moments"} <= parts:
        return _of_recording(parts - {"pulse", "radar", "channel", "sample", "axis", "part", "_NCProperties"})
    compared = {"compare", "demo"} if method == path.stem and "observed_data" in parts else set()
    return _of_report_on(path) or {"fit", *["network"] * (method == "network"), *compared}


def _of_recording(names: set[str]) -> set[str]:
    if not names >= {"format_version", *_OF_A_CAPTURE}:
        return set()
    is_imported = names <= {"format_version", "max_range", *_OF_A_CAPTURE}
    return {"clean", *["import"] * is_imported, *["simulate"] * (names >= _OF_A_SIMULATION)}
