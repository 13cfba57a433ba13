"""What a model records with `numpyro.deterministic`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.core.density.joint import JointDensity


def derived_sites(trace: Mapping[str, Any]) -> dict[str, Array]:
    """Each as an array. The arrays in a tuple or a dict get names such as `pair[0]`, and text is no draw."""
    return {
        name + jax.tree_util.keystr(path): jnp.asarray(leaf)
        for name, site in trace.items()
        if site["type"] == "deterministic"
        for path, leaf in jax.tree.leaves_with_path(site["value"])
        if isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float | complex)
        and any(jnp.issubdtype(getattr(leaf, "dtype", float), kind) for kind in (jnp.number, jnp.bool_))
    }


def derived_from(density: JointDensity, given: dict[str, Array]) -> dict[str, Array]:
    """Those sites that are functions of the `given` latents alone."""

    def sites(unknown: dict[str, Array]) -> dict[str, Array]:
        return derived_sites(density.trace(None, given | unknown))

    unknown = {name: jnp.ones(shape) for name, shape in density.shapes.items() if name not in given}
    if not unknown:
        return sites({})
    program, shapes = jax.make_jaxpr(sites, return_shape=True)(unknown)
    reached = set(map(id, program.jaxpr.invars))
    for step in program.jaxpr.eqns:
        if not reached.isdisjoint(map(id, step.invars)):
            reached.update(map(id, step.outvars))
    is_known = {name: id(var) not in reached for name, var in zip(sorted(shapes), program.jaxpr.outvars, strict=True)}
    return {name: value for name, value in sites(unknown).items() if is_known[name]}
