"""A result in ArviZ's groups, dimensions and names."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mrblat.inference.results.loo import PLAIN_LOO, guarded, recorded_pulses
from mrblat.models.support.errors import InputError
from mrblat.models.support.packages import version_of
from mrblat.models.terms.kinematics import TRACK

FORMAT_VERSION = 1
JSON_FIELDS = ("settings", "diagnostics", "versions", "warnings", "warning_codes", "fingerprint")  # netCDF cannot nest
OPTIONAL_FIELDS = {"compile_seconds": float, "gradients": int}
_SAMPLE = ("chain", "draw")
_COORDINATES = (*_SAMPLE, "pulse", "time", "component", "radar", "sample")  # ArviZ stacks the draws as `sample`


def spread(count: int, most: int) -> np.ndarray:
    """Up to `most` of `count` indices, at even intervals."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _variables(
    arrays: Mapping[str, np.ndarray], named_axes: Mapping[str, Mapping[str, int]], step: str
) -> tuple[dict[str, Any], dict[str, str]]:
    """Variables that netCDF and xarray accept, and the original name of each that had to be renamed.

    `named_axes` are a site's first after (chain, draw), and count only if their sizes fit.
    """
    variables, originals, taken = {}, {}, {*_COORDINATES, step}
    for name, values in arrays.items():
        stored = "".join(letter if letter.isprintable() and letter != "/" else "_" for letter in name)
        if stored in ("", ".", "..") or stored.startswith("_nc4_"):
            stored = f"site_{stored}"
        while stored in taken or (stored != name and stored in arrays):
            stored += "_"
        named = named_axes.get(name, {})
        named = named if tuple(named.values()) == values.shape[2 : 2 + len(named)] else {}
        axes = [f"{stored}_dim_{axis}" for axis in range(len(named), values.ndim - 2)]
        while any(axis in taken or axis in arrays for axis in axes):
            axes = [f"{axis}_" for axis in axes]
        taken |= {stored, *axes}
        variables[stored] = ((*_SAMPLE, *named, *axes), values)
        if stored != name:
            originals[stored] = name
    return variables, originals


def datatree(result: Any, steps: Sequence[int] | None = None, is_for_file: bool = False) -> xr.DataTree:
    """The groups of a `Result`, whose module is above this one. `steps` are those that `posterior` keeps."""
    step, components = result.names.step, list(result.names.components)
    sites, renamed = _variables(result.draws, _named_axes(result), step)
    attributes = _attributes(result) | {"renamed_sites": json.dumps(renamed)}
    moments = {
        "mean": ((step, "component"), result.mean),
        "covariance": ((step, "component", "other_component"), result.covariance),
    }
    moments |= {} if result.exists is None else {"exists": ((step, "target"), result.exists)}
    groups = {
        "posterior": xr.Dataset(sites, attrs=attributes),  # with `time` here, ArviZ 1.x's `summary` would fail
        "moments": xr.Dataset(moments, {"time": (step, result.time)}),
        "sample_stats": xr.Dataset(_variables(result.sample_stats, {}, step)[0]),
        "importance": xr.Dataset({} if result.log_weights is None else {"log_weights": (_SAMPLE, result.log_weights)}),
        **_predictive_groups(result),
    }
    if result.log_likelihood is not None:
        _add_log_likelihood(groups, result, is_for_file)
    labels = {"component": components, "other_component": components}
    library = {name: attributes[name] for name in ("inference_library", "inference_library_version")}
    groups = {name: _labelled(group, labels).assign_attrs(library) for name, group in groups.items() if group.data_vars}
    if steps is not None:
        groups["posterior"] = _at_steps(groups["posterior"], steps, len(result.mean))
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def _named_axes(result: Any) -> dict[str, dict[str, int]]:
    names, state = result.names, result.draws[result.names.site]
    per_radar = result.draws.get("strength") if result.observed_echo is None else result.observed_echo
    of_track = {
        "precision": {"component": len(names.components)},
        "strength": {"radar": 0 if per_radar is None else per_radar.shape[-1]},
    }
    axes = {
        name: dims
        for name, dims in of_track.items()
        if names.step == TRACK.step and np.ndim(result.draws.get(name)) == 3
    }
    if names.targets and "strength" in result.draws:
        axes["strength"] = dict(zip(("target", "radar"), result.draws["strength"].shape[2:], strict=False))
    return axes | {names.site: dict(zip((names.step, "component"), state.shape[2:], strict=False))}


def _attributes(result: Any) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "inference_library": "mrblat",
        "inference_library_version": result.versions.get("mrblat") or version_of("mrblat"),
        "method": result.method,
        "model": result.model,
        "seed": result.seed,
        "seconds": result.seconds,
        **{name: getattr(result, name) for name in OPTIONAL_FIELDS if getattr(result, name) is not None},
        "doubtful": int(result.doubtful),
        "is_reference": int(result.is_reference),
        "exact_moments": int(result.exact_moments),
        **{name: json.dumps(getattr(result, name)) for name in JSON_FIELDS},
        **({} if result.names == TRACK else {"names": json.dumps(result.names._asdict())}),
    }


def _labelled(group: xr.Dataset, labels: Mapping[Any, Any]) -> xr.Dataset:
    """With a coordinate for every dimension."""
    bare = {axis: size for axis, size in group.sizes.items() if axis not in group.coords}
    return group.assign_coords({axis: labels.get(axis, np.arange(size)) for axis, size in bare.items()})


def _predictive_groups(result: Any) -> dict[str, xr.Dataset]:
    step, observed, replicates, groups = result.names.step, result.observed, result.replicates, {}
    named_axes = {name: {step: len(result.mean)} for name in replicates}
    if result.observed_echo is not None and result.predicted_echo is not None:
        axes = dict(zip((step, "radar"), result.observed_echo.shape, strict=True))
        if replicates:
            echoes = {"observed": (tuple(axes), result.observed_echo)}
            groups["by_radar"] = xr.Dataset(echoes | {"predicted": (("replicate", *axes), result.predicted_echo)})
        else:  # an earlier release's result, which has these alone
            observed, replicates = {"echo": result.observed_echo}, {"echo": result.predicted_echo[None]}
            named_axes = {"echo": axes}
    variables, renamed = _variables(replicates, named_axes, step)
    readings = {name: (axes[2:], observed[renamed.get(name, name)]) for name, (axes, _) in variables.items()}
    predictive = xr.Dataset(variables)
    if result.replicates and predictive.sizes["draw"] < (count := result.state_draws.shape[1]):
        predictive["draw"] = spread(count, predictive.sizes["draw"])
    notes = {"renamed_sites": json.dumps(renamed)}
    return groups | {"observed_data": xr.Dataset(readings, attrs=notes), "posterior_predictive": predictive}


def _add_log_likelihood(groups: dict[str, xr.Dataset], result: Any, is_for_file: bool) -> None:
    """One variable, so that ArviZ leaves out a whole step. `loo_pit` needs the name and the steps of the readings."""
    step, values = result.names.step, result.log_likelihood
    readings = {name: array for name, array in groups["observed_data"].data_vars.items() if step in array.dims}
    name = next(iter(readings)) if len(readings) == 1 else "echo" if step == TRACK.step else "readings"
    read = (np.nonzero(array.notnull().values)[0] for array in readings.values())
    kept = np.unique(np.concatenate([recorded_pulses(values), *read]))
    if len(kept) < len(result.mean):
        values = values[..., kept]
        for group in ("observed_data", "posterior_predictive") if readings else ():
            groups[group] = groups[group].isel({step: kept}).assign_coords({step: kept})
    axes = (*_SAMPLE, step)
    if result.diagnostics.get("exact_sampler"):
        groups["log_likelihood"] = xr.Dataset({name: (axes, values)}, {step: kept})
    elif is_for_file:  # a file cannot warn, so ArviZ must not find it
        groups["importance"]["log_likelihood"] = (axes, result.log_likelihood)
        groups["importance"].attrs["warning"] = PLAIN_LOO
    else:
        pointwise = {name: (axes, guarded(values, result.method))}
        groups["log_likelihood"] = xr.Dataset(pointwise, {step: kept}, {"warning": PLAIN_LOO})


def _at_steps(posterior: xr.Dataset, steps: Sequence[int], count: int) -> xr.Dataset:
    """Any site whose first axis is as long as the state's, such as a deterministic one, is taken to go by steps."""
    chosen = list(steps) if np.iterable(steps) else [None]
    if not all(isinstance(step, int | np.integer) and -count <= step < count for step in chosen):
        raise InputError(f"`steps` must be a list of whole numbers from {-count} to {count - 1}, such as [0, -1].")
    firsts = {site.dims[2] for site in posterior.data_vars.values() if site.shape[2:3] == (count,)}
    axes = firsts - {"component", "radar", "target"}
    if not chosen:
        return posterior.drop_dims(axes)
    return posterior.isel(dict.fromkeys(axes, sorted({int(step) % count for step in chosen})))
