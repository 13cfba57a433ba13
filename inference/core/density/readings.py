"""A model's observed sites with other values than its function gives them, so that one compilation serves them all."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def put_readings(readings: Mapping[str, Array], site: dict[str, Any]) -> None:
    """A `substitute_fn`. It sets the value itself, since `scan` would guess the step's axis from a returned one."""
    if site["type"] == "sample" and site["name"] in readings:
        step, whole = site["infer"].get("_scan_current_index"), jnp.asarray(readings[site["name"]])
        site["value"] = (whole if step is None else whole[step]).reshape(jnp.shape(site["value"]))
