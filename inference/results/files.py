"""Results on disk: OUT.nc for ArviZ, and OUT.csv for everything else."""

import csv
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from mrblat.inference.results.layout import FORMAT_VERSION, JSON_FIELDS, OPTIONAL_FIELDS, datatree
from mrblat.inference.results.result import Result
from mrblat.models.chain import StateNames
from mrblat.models.formats.hdf5_files import ShelteredFile
from mrblat.models.formats.signatures import sign
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.files import PathLike, atomic_path, check_format_version, naming, prepare_file, write_text
from mrblat.models.terms.kinematics import TRACK

# Files with no codes hold one of these fixed phrases in each of the package's own warnings.
_CODES_BY_PHRASE = {
    "The fit diverged": "diverged",
    "There is no target on this track": "no-target",
    "the echo is missing there": "lost",
    "a much stronger echo lies elsewhere": "stronger-echo",
    "it reaches the end of every radar's gate": "end-of-gate",
    "the echo lies at endfire": "endfire",
    "the prior and the data disagree": "prior-conflict",
    "The mean field has no stable fixed point": "not-converged",
    "The search did not end at a mode": "not-converged",
    "SVI did not converge": "not-converged",
    "The fit did not converge": "not-converged",
    "A point target does not fit": "not-a-point",
    "ended early, and the others carried on": "node-ended",
    "NUTS failed its checks": "sampler-failed",
    "There are competing modes": "competing-modes",
    "dB from its `noise_variance`": "noise-level",
}


def to_datatree(result: Result) -> xr.DataTree:
    """Return a result in ArviZ's layout, as an xarray `DataTree`.

    ArviZ 0.23 does not take that type, so for ArviZ itself use `Result.to_arviz`.

    Args:
        result: what to convert. Its positions stay in the recording's frame.
    """
    check_arguments(to_datatree, locals())
    return datatree(result)


def _stem(out: PathLike) -> Path:
    out = Path(out)
    return out.with_suffix("") if out.suffix.lower() in (".nc", ".csv") else out


def prepare_result_files(out: PathLike) -> tuple[Path, Path]:
    """The paths OUT.nc and OUT.csv, checked so that a fit never replaces a recording."""
    if Path(out).name in ("", "..") or str(out).endswith("/"):
        raise InputError(f"Cannot write the result to {str(out)!r}: it names a folder. Add a file name.")
    netcdf, table = (prepare_file(f"{_stem(out)}{suffix}") for suffix in (".nc", ".csv"))
    if h5py.is_hdf5(netcdf) and _holds_iq(netcdf):
        raise InputError(f"{netcdf} is a recording, and the result would replace it. Choose another name.")
    return netcdf, table


def _holds_iq(path: Path) -> bool:
    try:
        with h5py.File(path) as file:
            return "iq" in file
    except OSError:
        return False


def save_result(result: Result, out: PathLike) -> tuple[Path, Path]:
    """Write a result atomically, as `OUT.nc` in ArviZ's layout and as `OUT.csv` with the table of `to_dataframe`.

    The `guide` is not saved. `Result.to_arviz` has notes on opening the file with ArviZ.

    A site whose name netCDF or ArviZ cannot use is stored under another, such as `a/b` as `a_b` and `pulse` as
    `pulse_`. The attribute `renamed_sites` maps the stored names to yours, and `load_result` restores them.

    Args:
        result: what to write.
        out: the path `OUT`, with either suffix or none.

    Returns:
        The paths of the `.nc` file and the `.csv` file.

    Raises:
        InputError: if `OUT.nc` is a recording, which the result would replace.
    """
    check_arguments(save_result, locals())
    netcdf, table = prepare_result_files(out)
    rows = result.to_dataframe()
    with atomic_path(netcdf) as scratch:
        with ShelteredFile(scratch, "w+") as stream:
            datatree(result, is_for_file=True).to_netcdf(stream, engine="h5netcdf")
        sign(scratch, "save_result")
        lines = [_header(rows.columns), *(",".join(map(repr, row)) for row in rows.itertuples(index=False))]
        write_text(table, "\n".join(lines) + "\n")
    return netcdf, table


def _header(names: Iterable[str]) -> str:
    """A spreadsheet would run a name that begins like a formula."""
    line = io.StringIO()
    csv.writer(line).writerow("'" * name.startswith(("=", "+", "-", "@", "\t", "\r")) + name for name in names)
    return line.getvalue().removesuffix("\r\n")


def load_result(out: PathLike) -> Result:
    """Read a result that `save_result` wrote.

    It also reads the layout of a file with no attribute `inference_library`. That has each radar's |c| as `echo`,
    `time` in `posterior`, and a guide's `log_likelihood` as a group. Saving it again moves those to `by_radar`,
    `moments` and `importance`, so point any script that reads them there.

    Args:
        out: the path that it was saved under, with `.nc`, `.csv` or no suffix. Only the `.nc` file is read.

    Returns:
        The result, without its `guide`.
    """
    check_arguments(load_result, locals())
    path = Path(out) if Path(out).suffix.lower() == ".nc" else Path(f"{_stem(out)}.nc")
    if not path.is_file():
        raise InputError(f"{path} is not there. Give the name that the result was saved under.")
    try:
        # Given the path, xarray may reuse the handle of a replaced file that ArviZ still has open.
        with path.open("rb") as stream, xr.open_datatree(stream, engine="h5netcdf") as tree, naming(path):
            check_format_version(tree.attrs["format_version"], FORMAT_VERSION)
            return _from_datatree(tree)
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{path} is not a whole mrblat result ({error!r}). Delete it, and fit again.") from error


def _code_from_text(warning: str) -> str:
    return next((code for phrase, code in _CODES_BY_PHRASE.items() if phrase in warning), "other")


def _from_datatree(tree: xr.DataTree) -> Result:
    nested: dict[str, Any] = {name: json.loads(tree.attrs[name]) for name in JSON_FIELDS if name in tree.attrs}
    codes = nested.pop("warning_codes", None) or map(_code_from_text, nested["warnings"])
    nested["warnings"] = tuple(Doubt(code, text) for code, text in zip(codes, nested["warnings"], strict=True))
    if "names" in tree.attrs:
        names = StateNames(**json.loads(tree.attrs["names"]))
        nested["names"] = names._replace(components=tuple(names.components), units=tuple(names.units))
    moments, step = tree.children["moments"].dataset, nested.get("names", TRACK).step

    def arrays(group: str, names_in: str | None = None, gap: float = np.nan) -> dict[str, np.ndarray]:
        """By the model's own names, and with `gap` at the steps that the group leaves out."""
        if group not in tree.children:
            return {}
        stored = tree.children[group].to_dataset()
        if step in stored.dims and stored.sizes[step] < moments.sizes[step]:
            stored = stored.reindex({step: moments[step].values}, fill_value=gap)
        renamed = json.loads(tree[names_in].attrs.get("renamed_sites", "{}")) if names_in else {}
        return {renamed.get(name, str(name)): values.values for name, values in stored.data_vars.items()}

    observed, replicates = (arrays(group, "observed_data") for group in ("observed_data", "posterior_predictive"))
    by_radar, importance = arrays("by_radar"), arrays("importance")
    if observed and "radar" in tree["observed_data"].dims:  # as earlier releases have it
        by_radar = {"observed": observed.pop("echo"), "predicted": replicates.pop("echo")[0]}
    return Result(
        mean=moments["mean"].values,
        covariance=moments["covariance"].values,
        exists=moments["exists"].values if "exists" in moments else None,
        time=moments["time"].values,
        draws=arrays("posterior", "/"),
        sample_stats=arrays("sample_stats"),
        log_likelihood=next(iter(arrays("log_likelihood", gap=0.0).values()), importance.get("log_likelihood")),
        log_weights=importance.get("log_weights"),
        observed=observed,
        replicates=replicates,
        observed_echo=by_radar.get("observed"),
        predicted_echo=by_radar.get("predicted"),
        exact_moments=bool(tree.attrs["exact_moments"]),
        method=str(tree.attrs["method"]),
        model=str(tree.attrs.get("model", "radar_model")),
        seed=int(tree.attrs["seed"]),
        seconds=float(tree.attrs["seconds"]),
        **{name: kind(tree.attrs[name]) for name, kind in OPTIONAL_FIELDS.items() if name in tree.attrs},
        **nested,
    )
