"""Readings replicated from the posterior: y' ~ p(y | state, θ) at each draw, for every observed site of any model."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers

from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.importance import in_chunks, pooled_latents
from mrblat.inference.results.layout import spread
from mrblat.inference.results.result import Result
from mrblat.models.support.limits import GB
from mrblat.models.support.programs.program import program

LEAST_REPLICATES = 200
_MOST_BYTES = GB // 4  # or as many as the state's draws take
_REPLICATE = "replicate of "

Batch = tuple[np.ndarray, dict[str, np.ndarray]]
"""The data of a key for each draw, and the latents there."""


def with_replicated_sites(result: Result, density: JointDensity, key: Array) -> Result:
    """A site is left out if its distribution cannot be sampled, or if what it observes depends on a latent."""
    density, chains = jax.device_put(density), len(result.draws["state"])
    readings, _ = in_chunks(lambda draw: _replicate(density, *draw), draws_to_replicate(result, density, key, 2))
    observed = {
        name: rows[0]
        for name, rows in readings.items()
        if np.isrealobj(rows) and np.array_equal(rows[0], rows[-1], equal_nan=True) and not np.isnan(rows[0]).all()
    }
    if not observed:
        return result
    most = max(_MOST_BYTES, result.draws["state"].nbytes) // sum(8 * values.size for values in observed.values())
    batch = draws_to_replicate(result, density, key, max(most, LEAST_REPLICATES))

    def replicate(batch: Batch) -> dict[str, np.ndarray]:
        found = jax.device_get(_replicate(density, *batch)[1])
        return {name: _with_gaps_of(values, found[name]) for name, values in observed.items()}

    replicates = {name: part.reshape(chains, -1, *part.shape[1:]) for name, part in in_chunks(replicate, batch).items()}
    observed |= {  # ArviZ knows by their type that counts can tie
        name: values.astype(int)
        for name, values in observed.items()
        if replicates[name].dtype.kind in "iub" and not (values % 1).any()
    }
    return dataclasses.replace(result, observed=observed, replicates=replicates)


def draws_to_replicate(result: Result, density: JointDensity, key: Array, most: int) -> Batch:
    """Every draw, or about `most` that are spread evenly over each chain."""
    chains, count = result.draws["state"].shape[:2]
    chosen = slice(None) if chains * count <= most else spread(count, -(-most // chains))
    latents = pooled_latents(density, {name: result.draws[name][:, chosen] for name in density.spec.latents})
    return np.asarray(jax.random.key_data(jax.random.split(key, len(latents["state"])))), latents


def unwrapped(distribution: dist.Distribution) -> tuple[Any, Any]:
    """The distribution inside any plates and masks, and whether each entry of its value is read."""
    is_read: Any = np.True_
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
        if isinstance(distribution, dist.MaskedDistribution):
            is_read &= jnp.asarray(distribution._mask)[(..., *(None,) * distribution.event_dim)]
        distribution = distribution.base_dist
    return distribution, is_read


def _with_gaps_of(observed: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(observed), np.nan, values) if np.isnan(observed).any() else values


@program
def _replicate(density: JointDensity, keys: Array, draws: dict[str, Array]) -> tuple[dict[str, Array], ...]:
    """The readings, with NaN for those that are masked, and their replicates."""

    def at(key: Array, values: dict[str, Array]) -> tuple[dict[str, Array], ...]:
        model = handlers.substitute(handlers.seed(density.run, key), density.in_own_terms(values))
        with handlers.block():
            trace = handlers.trace(handlers.substitute(model, substitute_fn=_record_replicate)).get_trace()
        sites = {name: site for name, site in trace.items() if _REPLICATE + name in trace}
        readings = {name: jnp.where(unwrapped(site["fn"])[1], site["value"], jnp.nan) for name, site in sites.items()}
        replicates = {name: trace[_REPLICATE + name]["value"] for name in sites}
        names = [name for name in sites if readings[name].size == replicates[name].size]
        return {n: readings[n].reshape(replicates[n].shape) for n in names}, {n: replicates[n] for n in names}

    return jax.vmap(at)(jax.random.wrap_key_data(keys), draws)


def _record_replicate(site: Mapping[str, Any]) -> None:
    """The site keeps its value, so a later reading that depends on it is replicated given the data.

    This runs inside `scan`. The stacked distribution that `scan` returns may share one random number among all steps.
    """
    if site["type"] == "sample" and site["is_observed"] and not isinstance(distribution := site["fn"], dist.Unit):
        shape, key = jnp.shape(site["value"]), numpyro.prng_key()
        with contextlib.suppress(Exception):  # a fit needs `log_prob` alone, and must not be lost for want of `sample`
            batch = jnp.broadcast_shapes(distribution.batch_shape, shape[: len(shape) - distribution.event_dim])
            numpyro.deterministic(_REPLICATE + site["name"], distribution.expand(batch).sample(key))
