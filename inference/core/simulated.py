"""A `StateSpaceModel` with readings that it has drawn itself, and the state that gave them."""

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
from mrblat.inference.core.state_space import StateSpaceProblem
from mrblat.models.state_space import StateSpaceModel
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import naming
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.programs.program import program


@in_float64
def simulated(source: StateSpaceModel, seed: int, latents: Mapping[str, Any]) -> tuple[StateSpaceProblem, np.ndarray]:
    """Each latent that is not among `latents` comes from its prior."""
    problem = StateSpaceProblem(source, seed)
    density, given = problem.density, problem.checked_latents(latents, "latents")
    with naming(f"The model `{density.spec.name}` cannot be simulated"):
        try:  # the fits take the seed itself, so the truth must come from other random numbers
            state, readings, is_put = jax.device_get(_drawn(density, given, jax.random.key(seed ^ 2**62)))
        except NotImplementedError as error:
            raise InputError(
                "a site's distribution has no `sample`. If it is a latent, fix it in `latents`."
            ) from error
        if not is_put:
            raise InputError("its readings cannot be replaced. Observe them outside a reversed or nested scan.")
    return dataclasses.replace(problem, readings=readings), state


@program
def _drawn(density: JointDensity, given: dict[str, Array], key: Array) -> tuple[Array, dict[str, Array], Array]:
    def redraw(site: dict[str, Any]) -> None:
        if site["type"] == "sample" and site["is_observed"]:
            if isinstance(distribution := site["fn"], dist.Unit):
                raise InputError(f"`{site['name']}` is a factor, which gives no readings. Observe a distribution.")
            batch = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - distribution.event_dim]
            site["value"] = distribution.expand(jnp.broadcast_shapes(batch, distribution.batch_shape)).sample(
                numpyro.prng_key()
            )

    def observed(trace: Mapping[str, Any]) -> dict[str, Array]:
        return {name: site["value"] for name, site in trace.items() if site["type"] == "sample" and site["is_observed"]}

    model = handlers.substitute(handlers.substitute(density.run, given), substitute_fn=redraw)
    with handlers.block():
        trace = handlers.trace(handlers.seed(model, key)).get_trace()
    state, readings = trace[density.spec.names.site]["value"].reshape(density.state_shape), observed(trace)
    values = {site.name: trace[site.name]["value"] for site in density.spec.globals} | {"state": state}
    put = observed(dataclasses.replace(density, other_readings=readings).trace(None, values))
    is_put = [jnp.array_equal(put[name], reading, equal_nan=True) for name, reading in readings.items()]
    return state, readings, jnp.stack(is_put).all()
