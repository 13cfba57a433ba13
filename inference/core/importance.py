"""The model's density at draws, and a guide's log importance weights, whose mean is its ELBO."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer.util import log_density

from mrblat.inference.core.density.derived import derived_from
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.results.guide import Guide, as_pytree
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program
from mrblat.models.support.threads import in_threads

WEIGHT_DRAWS = 4000
_CHUNK = 50  # draws in one compiled call, so that any number of them shares one compilation


def in_chunks(function: Callable[[Any], Any], batch: Any, chunk: int = _CHUNK, threaded: bool = False) -> Any:
    """`function` on `chunk` rows of `batch` at a time, joined as NumPy arrays."""
    count = len(jax.tree.leaves(batch)[0])
    rows = np.minimum(np.arange(-(-count // chunk) * chunk), count - 1).reshape(-1, chunk)

    def on_chunk(index: int) -> Any:
        return function(jax.tree.map(lambda leaf: leaf[rows[index]], batch))

    if threaded:
        parts = in_threads(lambda index: jax.device_get(on_chunk(index)), len(rows))
    else:
        parts = [on_chunk(index) for index in range(len(rows))]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _draw(guide: Guide, key: Array, density: JointDensity) -> tuple[dict[str, Array], Float[Array, ""]]:
    log_q, trace = log_density(handlers.seed(guide, key), density.arguments, {}, {})
    return {name: trace[name]["value"] for name in density.spec.latents}, log_q


def log_weight(guide: Guide, key: Array, density: JointDensity) -> Float[Array, ""]:
    """log p(Z, θ) − log q(θ) at one draw θ of the guide."""
    values, log_q = _draw(guide, key, density)
    return density.log_joint(values) - log_q


@program
def _draws(guide: Partial, density: JointDensity, keys: Array) -> tuple[dict[str, Array], Array]:
    return jax.lax.map(lambda key: _draw(guide, key, density), jax.random.wrap_key_data(keys))


def _over_draws(use: Callable[..., Any], guide: Guide, key: Array, count: int, density: JointDensity) -> Any:
    """`use` of the latents and of log q. The guide and the model are compiled apart, so that each is compiled once."""
    keys, arguments = (
        np.asarray(jax.random.key_data(jax.random.split(key, count))),
        jax.device_put((as_pytree(guide), density)),
    )
    return in_chunks(lambda chunk: use(*_draws(*arguments, chunk)), keys, threaded=True)


def draw_from(guide: Guide, key: Array, count: int, density: JointDensity) -> dict[str, np.ndarray]:
    """The model's latent sites, as one chain of `count` independent draws."""
    return {
        name: values[None] for name, values in _over_draws(lambda draw, _: draw, guide, key, count, density).items()
    }


def last_states_and_log_q(guide: Guide, key: Array, count: int, density: JointDensity) -> tuple[np.ndarray, np.ndarray]:
    """Of the draws that `draw_from` makes with the same key."""
    return _over_draws(lambda draws, log_q: (np.asarray(draws["state"])[:, -1], log_q), guide, key, count, density)


def log_weights(guide: Guide, key: Array, count: int, density: JointDensity) -> np.ndarray:
    return log_weights_and_states(guide, key, count, density, slice(0))[0]


def log_weights_and_states(
    guide: Guide, key: Array, count: int, density: JointDensity, steps: slice
) -> tuple[np.ndarray, np.ndarray]:
    density = jax.device_put(density)

    def kept(values: dict[str, Array], log_q: Array) -> tuple[Any, ...]:
        return _at_draws(density, values)[0], log_q, np.array(np.asarray(values["state"])[:, steps])

    log_p, log_q, states = _over_draws(kept, guide, key, count, density)
    return log_p - log_q, states


def guide_mismatch(guide: Guide, density: JointDensity) -> tuple[str | None, bool]:
    """Why `guide` is none for this model, and whether its density can be evaluated at any values of the latents."""
    shapes, computed, auxiliary = {}, set(), set()

    def record(guide: Partial, density: JointDensity) -> None:
        for name, site in handlers.trace(handlers.seed(guide, 0)).get_trace(*density.arguments).items():
            if site["type"] == "sample" and not site["is_observed"]:
                shapes[name] = jnp.shape(site["value"])
                if isinstance(getattr(site["fn"], "base_dist", site["fn"]), dist.Delta):
                    computed.add(name)
                if site["infer"].get("is_auxiliary"):
                    auxiliary.add(name)

    jax.eval_shape(record, as_pytree(guide), density)
    wanted, others = density.shapes, shapes.keys() - density.shapes.keys()
    if missing := [name for name in wanted if name not in shapes]:
        return f"does not sample {', '.join(missing)}. It needs {', '.join(wanted)}", False
    if wrong := [name for name in wanted if shapes[name] != wanted[name]]:
        return f"gives `{wrong[0]}` the shape {shapes[wrong[0]]}, and the model's is {wanted[wrong[0]]}", False
    # A site that the latents are computed from is the guide's own, marked as auxiliary or not.
    if stray := sorted((others & computed if computed else others) - auxiliary):
        return (
            f"samples `{stray[0]}`, which the model `{density.spec.name}` lacks. Give the guide's own `model=`",
            False,
        )
    return None, not (computed or others)


def check_guide(guide: Guide, density: JointDensity) -> None:
    if (mismatch := guide_mismatch(guide, density)[0]) is not None:
        raise InputError(f"The guide {mismatch}.")


@program
def _at_draws(density: JointDensity, draws: dict[str, Array]) -> tuple[Array, Array | None]:
    def at(values: dict[str, Array]) -> tuple[Array, Array | None]:
        (terms, trace), steps = density.log_probs_and_trace(values), density.state_shape[0]
        readings = [terms[name] for name in density.readings(trace)]
        is_pointwise = readings and all(jnp.shape(term)[:1] == (steps,) for term in readings)
        total = jnp.asarray(sum(jnp.sum(term) for term in terms.values()))
        return total, jnp.asarray(sum(term.reshape(steps, -1).sum(1) for term in readings)) if is_pointwise else None

    return jax.lax.map(at, draws)


def at_draws(density: JointDensity, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    """The log joint density (chain, draw), and each step's log-likelihood if the readings have an axis for it."""
    shape, pooled = draws["state"].shape[:2], pooled_latents(density, draws)
    found = in_chunks(functools.partial(_at_draws, jax.device_put(density)), pooled)
    return jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), found)


def pooled_latents(density: JointDensity, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.asarray(draws[name], float).reshape(-1, *draws[name].shape[2:]) for name in density.spec.latents}


def missing_latent(density: JointDensity, draws: Mapping[str, np.ndarray]) -> str | None:
    """The first latent of the model that `draws` lacks, or holds with another shape."""
    present = density.latents_in(draws)
    return next((name for name in density.shapes if name not in present), None)


def has_finite_latents(density: JointDensity, draws: Mapping[str, np.ndarray]) -> bool:
    return all(np.isfinite(values).all() for values in density.latents_in(draws).values())


def derived_draws(density: JointDensity, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The model's deterministic sites, in its own frame. Those that need a latent which `draws` lacks are left out."""
    given = density.latents_in(draws)
    if not (density.spec.derived_bytes and "state" in given):
        return {}
    lead = given["state"].shape[:2]
    pooled = {name: np.asarray(site, float).reshape(math.prod(lead), *site.shape[2:]) for name, site in given.items()}
    found = in_chunks(functools.partial(_derived_draws, jax.device_put(density)), pooled)
    return {name: values.reshape(*lead, *values.shape[1:]) for name, values in found.items()}


@program
def _derived_draws(density: JointDensity, draws: dict[str, Array]) -> dict[str, Array]:
    return jax.lax.map(functools.partial(derived_from, density), draws)
