"""What a trace of a NumPyro function shows: its latents and state, or an error that names the site and cause."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from mrblat.inference.core.density.angles import Circle
from mrblat.inference.core.density.derived import derived_sites
from mrblat.inference.core.density.joint import Global, JointDensity, ModelSpec
from mrblat.inference.core.density.slips import check_readings
from mrblat.models.support.errors import InputError

STACK_THEM = "To give each step more latents, sample them as components of one site of shape (step, component)."


class _AnyValue(Messenger):
    """Gives each latent a value inside its support, and keeps the name of the last site for an error."""

    def __init__(self, state: str) -> None:
        self.state, self.latents = state, set[str]()
        self.last: str | None = None
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        name = message.get("name")
        if message["type"] in ("param", "mutable"):
            raise InputError(
                f"the site `{name}` is a numpyro.{message['type']}. Give it a prior, or make it a constant."
            )
        if message["type"] == "control_flow":
            message["kwargs"]["substitute_stack"].append(("substitute", self._inside_scan))
        if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise InputError(f"the plate `{name}` subsamples, so the density is random. Leave `subsample_size` out.")
        if message["type"] != "sample":
            return
        self.last = name
        if message["value"] is None:
            message["value"] = self._value(message)
        elif name not in self.latents:
            check_readings(message)

    def _inside_scan(self, site: dict[str, Any]) -> Array | None:
        self.last = site["name"]
        if site["value"] is None and site["name"] != self.state:
            advice = "Leave a missing reading out with `.mask`." if self.last.endswith("_unobserved") else STACK_THEM
            raise InputError(
                f"the site `{self.last}` is a latent inside scan or cond, where only the state `{self.state}` may be. "
                f"Sample the state itself there, and not its innovations. {advice}"
            )
        return self._value(site) if site["value"] is None else None

    def _value(self, site: dict[str, Any]) -> Array:
        if site["fn"].support.is_discrete:
            raise InputError(f"the site `{site['name']}` is discrete, and every method follows gradients. Sum it out.")
        self.latents.add(site["name"])
        transform = biject_to(site["fn"].support)
        return transform(jnp.ones(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))))


def inspect_model(density: JointDensity) -> tuple[ModelSpec, Any]:
    """All of the spec but its digest, and the program of the deterministic sites and each site's log density."""
    found: dict[str, Any] = {}
    state = density.spec.names.site
    handler = _AnyValue(state)

    def log_joint(density: JointDensity) -> tuple[dict[str, Array], ...]:
        def model() -> None:
            with handler:
                density.run()

        with handlers.block():
            log_probs, trace = compute_log_probs(model, (), {}, {})
        _check_state(trace, state, handler.latents, density.spec.state_shape)
        if not any(site["type"] == "sample" and site["is_observed"] for site in trace.values()):
            raise InputError("no site is observed, so there is no posterior. Give the readings' site `obs=`.")
        others = [name for name in trace if name in handler.latents - {state}]
        found["globals"] = tuple(_global(name, trace) for name in others)
        found["event_dims"] = tuple(trace[name]["fn"].event_dim for name in (*others, state))
        found["state_shape"] = shape = jnp.shape(trace[state]["value"])
        found["names"] = trace[state]["infer"].get("names") or density.spec.names.resized((*shape, 1)[1])
        return derived_sites(trace), log_probs

    try:
        program, (derived, _) = jax.make_jaxpr(log_joint, return_shape=True)(density)
    except InputError:
        raise
    except Exception as error:
        place = "before its first site" if handler.last is None else f"at or after the site `{handler.last}`"
        is_tracing = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        hint = " It is compiled, so use jax.numpy, and no Python `if`, on its arguments and latents." * is_tracing
        cause = str(error).partition("\n")[0]
        hint += " It must be in range, and not NaN even under `.mask`." * ("distribution got invalid" in cause)
        raise InputError(f"it fails {place}, with {type(error).__name__}: {cause}{hint}") from error
    size = sum(output.size * output.dtype.itemsize for output in derived.values())
    return dataclasses.replace(density.spec, derived_bytes=size, **found), program


def _global(name: str, trace: dict[str, Any]) -> Global:
    support, shape = trace[name]["fn"].support, jnp.shape(trace[name]["value"])
    transform = biject_to(support)
    free_shape = tuple(transform.inverse_shape(shape))
    constant: tuple[int, ...] = ()
    if math.prod(free_shape) < math.prod(shape):  # or a bijection would need every entry
        with jax.ensure_compile_time_eval():
            values = transform(0.1 * np.random.default_rng(0).standard_normal((4, *free_shape)))
        if not isinstance(values, jax.core.Tracer):
            constant = tuple(np.flatnonzero(np.ptp(np.asarray(values), axis=0) < 1e-12).tolist())
    is_positive = getattr(support, "base_constraint", support) is constraints.positive
    return Global(name, shape, free_shape, is_positive, constant, Circle.of(name, trace))


def _check_state(trace: dict[str, Any], name: str, latents: set[str], expected: tuple[int, ...]) -> None:
    if name not in trace:
        raise InputError(f"it has no site `{name}`, which is the chain. Its sites are {', '.join(trace) or 'none'}.")
    if name not in latents:
        raise InputError(
            f"the site `{name}` is fixed or computed from others. Sample the state itself, and not its innovations: "
            f'in scan, numpyro.sample("{name}", dist.Normal(step(previous), sd)). The methods whiten it for you.'
        )
    if name != "state" and "state" in trace:
        raise InputError(f"it has a site `state` beside its state `{name}`. The methods use that name, so rename it.")
    shape = jnp.shape(trace[name]["value"])
    if expected and (len(shape) != 2 or shape[0] != expected[0] or shape[1] < expected[1]):
        raise InputError(
            f"the site `{name}` has shape {shape}. It needs {expected}, or further components after those."
        )
    if len(shape) not in (1, 2) or shape[0] < 2 or not math.prod(shape):
        raise InputError(f"the site `{name}` has shape {shape}. It needs (step,) or (step, component), and two steps.")
    support = trace[name]["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is not constraints.real:
        raise InputError(
            f"the site `{name}` has the support {type(support).__name__.strip('_')}. Leave it real: sample a "
            "logarithm or a logit, or bound it by a smooth factor."
        )
