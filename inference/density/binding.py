"""From a user's NumPyro function to a `JointDensity`, or to an error that names the site and the cause."""

import dataclasses
import hashlib
import inspect
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from mrblat.inference.density.angles import Circle
from mrblat.inference.density.derived import derived_sites
from mrblat.inference.density.joint import PAPER_MODEL, Global, JointDensity, Model, ModelSpec
from mrblat.inference.density.slips import check_readings
from mrblat.models.likelihood import Amplitude
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.real_radars import RealRadarModel
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.code_digest import code_digest
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import naming

MOST_GLOBALS = 2000
_ARGUMENTS = "(echoes, prior, amplitude, observed=True)"


def model_name(model: Model | None) -> str:
    if model is None or model is radar_model:
        return PAPER_MODEL
    name = getattr(model, "__name__", None) or getattr(getattr(model, "func", None), "__name__", type(model).__name__)
    # A wrapper may carry the name of the function that it wraps.
    return f"changed {name}" if name == PAPER_MODEL else name


def check_model(model: Model | None) -> None:
    """What can be told before there are data."""
    if model is None:
        return
    if not callable(model):
        raise InputError(f"The model is {model!r:.60}. Give a NumPyro function with the arguments {_ARGUMENTS}.")
    try:
        inspect.signature(model).bind(None, None, None)
    except TypeError as error:
        raise InputError(f"The model `{model_name(model)}` must take the arguments {_ARGUMENTS}: {error}.") from None
    except ValueError:
        return  # it has no signature to read


def bind(model: Model | None, echoes: Echoes, prior: Prior, amplitude: Amplitude, origin: Any) -> JointDensity:
    """`echoes` and `prior` are relative to `origin`. The model is traced, and not run."""
    if model is None or model is radar_model:
        # It is the same in every frame, so it may as well see the precise one.
        return JointDensity(echoes, prior, jnp.zeros(2), ModelSpec.of_paper(len(echoes.sensors.position), amplitude))
    check_model(model)
    density = JointDensity(
        echoes, prior, jnp.asarray(origin, float), ModelSpec(model, model_name(model), "", amplitude, ())
    )
    with naming(f"The model `{density.spec.name}`"):
        if isinstance(model, RealRadarModel):
            density = dataclasses.replace(density, prepared=jax.device_put(model.prepare(echoes, amplitude)))
        spec, program = _inspect(density)
    # The program shows all that the model read, from a changed global variable to a changed file.
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", f"{program} {code_digest(model)}").encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    spec = dataclasses.replace(spec, digest=digest.hexdigest())
    if spec.size > MOST_GLOBALS:
        largest = max(spec.globals, key=lambda site: math.prod(site.free_shape))
        raise InputError(
            f"The model `{spec.name}` has {spec.size:,} latent values besides `state`, most of them in "
            f"`{largest.name}`. The methods hold their covariance as a dense matrix, and take up to {MOST_GLOBALS:,}. "
            "Use fewer pulses."
        )
    return dataclasses.replace(density, spec=spec)


class _AnyValue(Messenger):
    """Gives each latent a value inside its support, and keeps the name of the last site for an error."""

    last: str | None = None

    def process_message(self, message: dict[str, Any]) -> None:
        name = message.get("name")
        if message["type"] in ("param", "mutable"):
            raise InputError(
                f"the site `{name}` is a numpyro.{message['type']}. Give it a prior, or make it a constant."
            )
        if message["type"] == "control_flow":
            raise InputError("it has sites inside scan or cond. Sample each as one array, as `MarkovKinematics` does.")
        if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise InputError(f"the plate `{name}` subsamples, so the density is random. Leave `subsample_size` out.")
        if message["type"] != "sample":
            return
        self.last = name
        if message["value"] is not None:
            check_readings(message)
        else:
            if message["fn"].support.is_discrete:
                raise InputError(f"the site `{name}` is discrete, and every method follows gradients. Sum it out.")
            transform = biject_to(message["fn"].support)
            message["value"] = transform(
                jnp.ones(transform.inverse_shape(message["fn"].shape(message["kwargs"]["sample_shape"])))
            )
            message["infer"] = {**message["infer"], "is_latent": True}


def _inspect(density: JointDensity) -> tuple[ModelSpec, Any]:
    """All of the spec but its digest, and the program of the log density and the deterministic sites."""
    found: list[Global] = []
    event_dims: list[int] = []
    handler = _AnyValue()

    def log_joint(density: JointDensity) -> tuple[Array, dict[str, Array]]:
        def model() -> None:
            with handler:
                density.run()

        with handlers.block():
            log_probs, trace = compute_log_probs(model, (), {}, {})
        _check_state(trace, len(density.echoes.time))
        if not any(site["type"] == "sample" and site["is_observed"] for site in trace.values()):
            raise InputError("no site is observed, so there is no posterior. Give `echo` obs=echoes.profiles.")
        for name, site in trace.items():
            if name != "state" and site["type"] == "sample" and site["infer"].get("is_latent"):
                found.append(_global(name, trace))
        event_dims.extend(trace[name]["fn"].event_dim for name in (*(site.name for site in found), "state"))
        return jnp.asarray(sum(log_probs.values())), derived_sites(trace)

    try:
        program = jax.make_jaxpr(log_joint)(density)
    except InputError:
        raise
    except Exception as error:
        place = "before its first site" if handler.last is None else f"at or after the site `{handler.last}`"
        is_tracing = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        hint = " It is compiled, so use jax.numpy, and no Python `if`, on its arguments and latents." * is_tracing
        cause = str(error).partition("\n")[0]
        hint += " It must be in range, and not NaN even under `.mask`." * ("distribution got invalid" in cause)
        raise InputError(f"it fails {place}, with {type(error).__name__}: {cause}{hint}") from error
    size = sum(own.size * own.dtype.itemsize for own in program.out_avals[1:])
    spec = dataclasses.replace(density.spec, globals=tuple(found), event_dims=tuple(event_dims), derived_bytes=size)
    return spec, program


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


def _check_state(trace: dict[str, Any], pulses: int) -> None:
    if "state" not in trace:
        raise InputError(f"it has no site `state`, which is the track. Its sites are {', '.join(trace) or 'none'}.")
    site = trace["state"]
    if site["type"] != "sample" or not site["infer"].get("is_latent"):
        raise InputError(
            "the site `state` is fixed or computed from others. Sample the track itself: the methods whiten it for you."
        )
    if (shape := jnp.shape(site["value"])) != (pulses, 4):
        raise InputError(f"the site `state` has shape {shape}. It needs ({pulses}, 4): x, y, vx and vy at each pulse.")
    support = site["fn"].support
    if getattr(support, "base_constraint", support) is not constraints.real:
        raise InputError(f"the site `state` has the support {support}. Leave it real, and bound it by a smooth factor.")
