"""A result in ArviZ's groups, dimensions and names."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mrblat.inference.results.arviz_versions import native
from mrblat.inference.results.loo import PLAIN_LOO, guarded, recorded_pulses
from mrblat.models.terms.kinematics import TRACK

FORMAT_VERSION = 1
JSON_FIELDS = ("settings", "diagnostics", "versions", "warnings", "warning_codes", "fingerprint")  # netCDF cannot nest
OPTIONAL_FIELDS = {"compile_seconds": float, "gradients": int}
_SAMPLE = ("chain", "draw")
_COORDINATES = (*_SAMPLE, "pulse", "time", "component", "radar", "sample")  # ArviZ stacks the draws as `sample`


def _variables(
    arrays: Mapping[str, np.ndarray], named_axes: Mapping[str, Mapping[str, int]], step: str
) -> tuple[dict[str, Any], dict[str, str]]:
    """Variables that netCDF and xarray accept, and the original name of each that had to be renamed."""
    variables, originals, taken = {}, {}, {*_COORDINATES, step}
    for name, values in arrays.items():
        stored = "".join(letter if letter.isprintable() and letter != "/" else "_" for letter in name)
        if stored in ("", ".", "..") or stored.startswith("_nc4_"):
            stored = f"site_{stored}"
        while stored in taken or (stored != name and stored in arrays):
            stored += "_"
        if name in named_axes and tuple(named_axes[name].values()) == values.shape[2:]:
            axes = list(named_axes[name])
        else:
            axes = [f"{stored}_dim_{axis}" for axis in range(values.ndim - 2)]
            while any(axis in taken or axis in arrays for axis in axes):
                axes = [f"{axis}_" for axis in axes]
        taken |= {stored, *axes}
        variables[stored] = ((*_SAMPLE, *axes), values)
        if stored != name:
            originals[stored] = name
    return variables, originals


def datatree(result: Any) -> xr.DataTree:
    """The groups of a `Result`, whose module is above this one."""
    step, components, state = result.names.step, list(result.names.components), result.draws[result.names.site]
    pulses = {step: np.arange(len(result.time))}
    coordinates: dict[str, Any] = pulses | {"time": (step, result.time), "component": components}
    indices = {axis: np.arange(size) for axis, size in zip(_SAMPLE, state.shape, strict=False)}
    per_radar = result.draws.get("strength") if result.observed_echo is None else result.observed_echo
    of_track = {
        "precision": {"component": len(components)},
        "strength": {"radar": 0 if per_radar is None else per_radar.shape[-1]},
    }
    named_axes = (of_track if step == TRACK.step else {}) | {
        result.names.site: dict(zip((step, "component"), state.shape[2:], strict=False))
    }
    sites, renamed = _variables(result.draws, named_axes, step)
    attributes = {
        "format_version": FORMAT_VERSION,
        "method": result.method,
        "model": result.model,
        "seed": result.seed,
        "seconds": result.seconds,
        **{name: getattr(result, name) for name in OPTIONAL_FIELDS if getattr(result, name) is not None},
        "doubtful": int(result.doubtful),
        "is_reference": int(result.is_reference),
        "exact_moments": int(result.exact_moments),
        "renamed_sites": json.dumps(renamed),
        **{name: json.dumps(getattr(result, name)) for name in JSON_FIELDS},
        **({} if result.names == TRACK else {"names": json.dumps(result.names._asdict())}),
    }
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "posterior": xr.Dataset(sites, indices | coordinates, attributes),
        "moments": xr.Dataset(
            {
                "mean": ((step, "component"), result.mean),
                "covariance": ((step, "component", "other_component"), result.covariance),
            },
            coordinates | {"other_component": components},
        ),
    }
    if result.sample_stats:
        groups["sample_stats"] = xr.Dataset(_variables(result.sample_stats, {}, step)[0], indices)
    if result.log_likelihood is not None:
        note = {} if result.diagnostics.get("exact_sampler") else {"warning": PLAIN_LOO}
        pointwise = {"echo" if step == TRACK.step else "readings": ((*_SAMPLE, step), result.log_likelihood)}
        groups["log_likelihood"] = xr.Dataset(pointwise, indices | pulses, note)
    if result.log_weights is not None:
        groups["importance"] = xr.Dataset({"log_weights": (_SAMPLE, result.log_weights)}, indices)
    if result.observed_echo is not None and result.predicted_echo is not None:
        axes: dict[str, Any] = pulses | {"radar": np.arange(result.observed_echo.shape[1])}
        groups["observed_data"] = xr.Dataset({"echo": (tuple(axes), result.observed_echo)}, axes)
        axes = {"chain": [0], "draw": np.arange(len(result.predicted_echo))} | axes
        groups["posterior_predictive"] = xr.Dataset({"echo": (tuple(axes), result.predicted_echo[None])}, axes)
    return xr.DataTree.from_dict(groups)


def for_arviz(tree: xr.DataTree) -> Any:
    """The installed ArviZ's own type, without what its functions fail on or would misread."""
    groups = tree.to_dict()
    groups["/posterior"] = groups["/posterior"].drop_vars("time")  # 1.x's `summary` fails on a second coordinate
    if (stored := groups.get("/log_likelihood")) is not None:
        ((name, values),) = stored.data_vars.items()
        kept = stored.isel({values.dims[-1]: recorded_pulses(values.values)})
        if "warning" in kept.attrs:
            kept[name] = (kept[name].dims, guarded(kept[name].values, tree.attrs["method"]))
        groups["/log_likelihood"] = kept
    return native(xr.DataTree.from_dict(groups))
