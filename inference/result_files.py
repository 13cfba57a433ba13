"""Results on disk: OUT.nc for ArviZ, and OUT.csv for everything else."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from mrblat.inference.result import Result
from mrblat.models.kinematics import COMPONENTS
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, atomic_path, check_format_version, naming, prepare_file

FORMAT_VERSION = 1
_CSV_HEADER = "time,x,y,vx,vy,sd_x,sd_y,sd_vx,sd_vy,cov_xy"
_SITE_DIMENSIONS = {"state": ("pulse", "component"), "precision": ("component",), "strength": ("radar",)}
_JSON_FIELDS = ("settings", "diagnostics", "versions", "warnings")  # netCDF attributes cannot nest


def to_datatree(result: Result) -> xr.DataTree:
    """The result in ArviZ's layout, as it is saved."""
    coordinates: dict[str, Any] = {
        "pulse": np.arange(len(result.time)),
        "time": ("pulse", result.time),
        "component": list(COMPONENTS),
    }
    chains, draws = result.draws["state"].shape[:2]
    indices = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attributes = {
        "format_version": FORMAT_VERSION,
        "method": result.method,
        "seed": result.seed,
        "seconds": result.seconds,
        "doubtful": int(result.doubtful),
        "is_reference": int(result.is_reference),
        "exact_moments": int(result.exact_moments),
        **{name: json.dumps(getattr(result, name)) for name in _JSON_FIELDS},
    }

    def variable(name: str, values: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        unnamed = tuple(f"{name}_dim_{axis}" for axis in range(values.ndim - 2))
        return ("chain", "draw", *_SITE_DIMENSIONS.get(name, unnamed)), values

    groups = {
        "/": xr.Dataset(attrs=attributes),
        "posterior": xr.Dataset(
            {name: variable(name, values) for name, values in result.draws.items()}, indices | coordinates, attributes
        ),
        "moments": xr.Dataset(
            {
                "mean": (("pulse", "component"), result.mean),
                "covariance": (("pulse", "component", "other_component"), result.covariance),
            },
            coordinates | {"other_component": list(COMPONENTS)},
        ),
    }
    if result.sample_stats:
        stats = {name: variable(name, values) for name, values in result.sample_stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, indices)
    if result.log_likelihood is not None:
        pointwise = {"echo": (("chain", "draw", "pulse"), result.log_likelihood)}
        groups["log_likelihood"] = xr.Dataset(pointwise, indices | {"pulse": coordinates["pulse"]})
    if result.observed_echo is not None and result.predicted_echo is not None:
        axes = {"pulse": coordinates["pulse"], "radar": np.arange(result.observed_echo.shape[1])}
        groups["observed_data"] = xr.Dataset({"echo": (tuple(axes), result.observed_echo)}, axes)
        axes = {"chain": [0], "draw": np.arange(len(result.predicted_echo))} | axes
        groups["posterior_predictive"] = xr.Dataset({"echo": (tuple(axes), result.predicted_echo[None])}, axes)
    return xr.DataTree.from_dict(groups)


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
    """Write OUT.nc and OUT.csv atomically, and return their paths. `out` may end in either suffix."""
    netcdf, table = prepare_result_files(out)
    rows = np.c_[result.time, result.mean, result.sd, result.covariance[:, 0, 1]]
    with atomic_path(netcdf) as netcdf_scratch, atomic_path(table) as table_scratch:
        to_datatree(result).to_netcdf(netcdf_scratch, engine="h5netcdf")
        lines = [_CSV_HEADER, *(",".join(map(repr, row)) for row in rows.tolist())]
        table_scratch.write_text("\n".join(lines) + "\n", encoding="ascii")
    return netcdf, table


def load_result(out: PathLike) -> Result:
    """Read back the OUT.nc that `save_result` wrote."""
    path = Path(out) if Path(out).suffix.lower() == ".nc" else Path(f"{_stem(out)}.nc")
    if not path.is_file():
        raise InputError(f"{path} is not there. Give the name that the result was saved under.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree, naming(path):
            check_format_version(tree.attrs["format_version"], FORMAT_VERSION)
            return _from_datatree(tree)
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{path} is not a whole mrblat result ({error!r}). Run the fit again.") from error


def _from_datatree(tree: xr.DataTree) -> Result:
    def arrays(group: str) -> dict[str, np.ndarray]:
        variables = tree[group].data_vars if group in tree.children else {}  # type: ignore[union-attr]
        return {str(name): values.values for name, values in variables.items()}

    nested: dict[str, Any] = {name: json.loads(tree.attrs[name]) for name in _JSON_FIELDS}
    nested["warnings"] = tuple(nested["warnings"])
    moments = tree.children["moments"].dataset
    return Result(
        mean=moments["mean"].values,
        covariance=moments["covariance"].values,
        time=moments["time"].values,
        draws=arrays("posterior"),
        sample_stats=arrays("sample_stats"),
        log_likelihood=arrays("log_likelihood").get("echo"),
        observed_echo=arrays("observed_data").get("echo"),
        predicted_echo=arrays("posterior_predictive").get("echo", [None])[0],
        exact_moments=bool(tree.attrs["exact_moments"]),
        method=str(tree.attrs["method"]),
        seed=int(tree.attrs["seed"]),
        seconds=float(tree.attrs["seconds"]),
        **nested,
    )
