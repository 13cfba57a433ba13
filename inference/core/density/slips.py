"""Mistakes in a user's model that compiled code passes in silence, where NumPy or eager NumPyro would raise."""

import contextlib
import functools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from mrblat.inference.core.density.joint import JointDensity
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import naming
from mrblat.models.support.programs.program import program

_MASK_IT = (
    "Leave a missing reading out with `.mask`, as in "
    "dist.Normal(mean, sd).mask(np.isfinite(readings)).to_event(), with the NaN still in `obs`."
)
_STATE_SIZES = (2, 4)  # as many steps as components is a coincidence, and no slip
_MOST_ROUNDING = 0.25  # of a reading's sd
_INDEXING = {"op", "__getitem__", "get", "set", "add", "subtract", "multiply", "divide", "power", "min", "max", "apply"}
_JAX, _NUMPYRO, _OURS = (Path(jax.__file__).parent, Path(numpyro.__file__).parent, Path(__file__).parents[3] / "models")


class _Slip(NamedTuple):
    text: str
    """With {} for the place of the first wrong entry."""
    is_certain: bool = True
    """False for one that a valid model may have, which is named only when the density has failed."""


def check_readings(site: Mapping[str, Any]) -> None:
    """What can be told of an observed site while the model is traced: shapes, and readings that are NumPy's."""
    value, name = site["value"], site["name"]
    if isinstance(value, np.ma.MaskedArray):
        raise InputError(
            f"the site `{name}` observes a masked array, whose mask JAX drops. Give readings.filled(np.nan). {_MASK_IT}"
        )
    if isinstance(site["fn"], dist.Unit):  # a factor
        return
    # A plate or a mask stretches the distribution, which hides the shape that it was given.
    for part in _wrappers(site["fn"]):
        if _pairs_all_with_all(np.shape(value), tuple(part.shape())):
            raise InputError(
                f"the site `{name}` observes shape {np.shape(value)} under a distribution of shape {part.shape()}. "
                "These broadcast so that each reading meets every other's mean. Give both one shape, with ravel or "
                "[:, None], or with broadcast_to if you mean it."
            )
    if isinstance(value, np.ndarray | np.number | int | float):
        with contextlib.suppress(jax.errors.TracerArrayConversionError):  # a support whose bounds are latent
            for slip, wrong in _in_readings(site):
                _raise_first({} if isinstance(wrong, jax.core.Tracer) else {slip: wrong})


def check_slips(density: JointDensity, values: Mapping[str, Any], has_failed: bool = False) -> None:
    """At these `values` of the latents. `has_failed` says that the density or its gradient is not finite there."""
    arguments = density, jax.device_get(dict(values))
    try:
        error, found = _with_index_errors(*arguments)
    except Exception:  # checkify is experimental, and knows no rule for some loops
        error, found = None, program(_slips)(*arguments)
    text, is_certain = _index_slip(error)
    with naming(f"The model `{density.spec.name}`"):
        if is_certain:
            raise InputError(text)
        _raise_first(found, has_failed, text and f" Also, {text}")
        if text and has_failed:
            raise InputError(text)


def _raise_first(found: Mapping[_Slip, Any], has_failed: bool = False, more: str = "") -> None:
    for slip, wrong in sorted(found.items(), key=lambda item: "observes NaN" not in item[0].text):
        if (slip.is_certain or has_failed) and np.any(wrong):
            place = f" at {np.argwhere(np.asarray(wrong))[0].tolist()}" if np.ndim(wrong) else ""
            raise InputError(slip.text.replace("{}", place) + more)


def _wrappers(distribution: Any) -> Iterator[Any]:
    """A distribution, and those inside it that take the same values."""
    yield distribution
    if isinstance(distribution, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
        yield from _wrappers(distribution.base_dist)


def _pairs_all_with_all(readings: tuple[int, ...], means: tuple[int, ...]) -> bool:
    """(N, 1) against (N,), or (N,) against means that have become (N, N) in that way."""
    try:
        joint = np.broadcast_shapes(readings, means)
    except ValueError:
        return False  # NumPyro refuses these itself
    read, others, both = ([size for size in shape if size > 1] for shape in (readings, means, joint))
    if len(both) != len(read) + 1 or not read or sorted(both) != sorted([read[0], *read]):
        return False
    return read == others or (both == others and read[0] not in _STATE_SIZES)


def _is_validated(distribution: Any) -> bool:
    """False where the user has said validate_args=False."""
    return bool(vars(distribution).get("_validate_args", True))


def _in_readings(site: Mapping[str, Any]) -> Iterator[tuple[_Slip, Any]]:
    value, name, parts = site["value"], site["name"], list(_wrappers(site["fn"]))
    base, is_read = parts[-1], np.True_

    def by_entry(flags: Any, event_dim: int) -> Any:
        flags = np.asarray(flags) if isinstance(flags, bool) else flags
        return flags[(..., *(None,) * event_dim)]

    for part in parts:
        if isinstance(part, dist.MaskedDistribution):
            is_read = is_read & by_entry(part._mask, part.event_dim)
    yield _Slip(f"the site `{name}` observes NaN{{}}. {_MASK_IT}"), is_read & (value != value)
    if base.support is None or constraints.is_dependent(base.support):
        return
    text = (
        f"the site `{name}` observes a value{{}} outside the support of {type(base).__name__}, {_named(base.support)}."
    )
    if base.support is constraints.circular:
        text += " Give angles in radians, from −π to π."
    # NumPyro gives such a reading no density, unless its validation is off. An angle's density is then right.
    is_certain = base._validate_args or (_is_validated(base) and base.support is not constraints.circular)
    yield _Slip(text, is_certain), is_read & ~by_entry(base.support(value), base.event_dim)
    if getattr(value, "dtype", None) == np.float32 and not base.support.is_discrete:
        step, exact = jnp.spacing(jnp.abs(value)).astype(float), jnp.asarray(value, float)
        bend = base.log_prob(exact + step) + base.log_prob(exact - step) - 2 * base.log_prob(exact)
        text = (
            f"the site `{name}` observes float32 readings, whose steps{{}} are over {_MOST_ROUNDING} of their sd. "
            "JAX rounds an array that is made outside the model. Keep the readings in a NumPy array of float64."
        )
        yield _Slip(text), is_read & by_entry(jnp.isfinite(bend) & (-bend > _MOST_ROUNDING**2), base.event_dim)


def _named(constraint: Any) -> str:
    """Without bounds, which may be traced."""
    constraint = getattr(constraint, "base_constraint", constraint)
    return next((name for name, known in vars(constraints).items() if known is constraint), None) or (
        re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(constraint).__name__.strip("_")).lower()
    )


def _in_parameters(name: str, distribution: Any, is_masked: bool = False) -> Iterator[tuple[_Slip, Any]]:
    is_masked = is_masked or isinstance(distribution, dist.MaskedDistribution)
    for parameter, constraint in distribution.arg_constraints.items():
        value = vars(distribution).get(parameter)
        if not isinstance(value, jax.Array | np.ndarray | float | int) or constraints.is_dependent(constraint):
            continue
        where = f"the site `{name}` gives {type(distribution).__name__} a `{parameter}` that is"
        is_certain = _is_validated(distribution) and not is_masked
        hint = "A missing value in it needs numpy.nan_to_num, as well as `.mask`."
        yield _Slip(f"{where} NaN{{}}. {hint}", is_certain), jnp.isnan(value)
        yield (
            _Slip(f"{where} invalid{{}}: it must be {_named(constraint)}.", is_certain),
            jnp.logical_not(constraint(value)),
        )
    for inner in jax.tree.leaves(vars(distribution), is_leaf=lambda node: isinstance(node, dist.Distribution)):
        if isinstance(inner, dist.Distribution):
            yield from _in_parameters(name, inner, is_masked)


def _slips(density: JointDensity, values: dict[str, Array]) -> dict[_Slip, Array]:
    found: dict[_Slip, Array] = {}
    for name, site in density.trace(None, values).items():
        if site["type"] != "sample" or isinstance(site["fn"], dist.Unit):
            continue
        found.update(_in_parameters(name, site["fn"]))
        if not any(site["value"] is data for data in density.checked_data):
            site = site | {"value": jnp.asarray(site["value"])}
            site["fn"].log_prob(site["value"])  # a user's own distribution may index
            found.update(_in_readings(site) if site["is_observed"] else ())
    return found


@program
def _with_index_errors(density: JointDensity, values: dict[str, Array]) -> tuple[Any, dict[_Slip, Array]]:
    from jax.experimental import checkify

    return checkify.checkify(functools.partial(_slips, density), checkify.index_checks)(values)


def _index_slip(error: Any) -> tuple[str, bool]:
    """The first index out of range, and whether the user wrote it with no `mode`. Libraries use some on purpose."""
    with contextlib.suppress(AttributeError):  # no error, or another version of checkify
        found = error.get_exception()
        text = f"it has {str(found).strip()} JAX would take the nearest entry or NaN, or drop the update."
        stack, called = found.traceback_info, ""
        for function, instruction in zip(*stack.raw_frames(), strict=True):
            path = Path(function.co_filename)
            if path.is_relative_to(_JAX):
                called = function.co_name
                continue
            has_mode = called not in ("op", "__getitem__") and any(
                isinstance(constant, tuple) and "mode" in constant for constant in function.co_consts
            )
            if called in _INDEXING and not (has_mode or path.is_relative_to(_NUMPYRO) or path.is_relative_to(_OURS)):
                return f"in line {stack.code_addr2line(function, instruction)} of {path.name}, {text}", True
            return "", False
        return text, False  # inside one of JAX's compiled functions, such as `take`
    return "", False
