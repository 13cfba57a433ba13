"""`svi-flow`: FlowJAX's affine coupling flow as a guide, which starts as the identity and is trained by SVI."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pydantic
from jax.tree_util import Partial
from jaxtyping import Array

from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.general.common import FlatSettings, labelled, library, target_for
from mrblat.inference.core.guides import sample_at
from mrblat.inference.core.importance import draw_from
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.svi.training import SviSettings, train
from mrblat.inference.core.targets import FlatTarget
from mrblat.inference.results.result import Result

_RAW_FIRST_SD = 0.01


class FlowSettings(FlatSettings, SviSettings):
    step_size: float = pydantic.Field(default=1e-3, gt=0)
    """Adam's first step size, in the networks' weights."""
    layers: int = pydantic.Field(default=6, ge=1, le=64)
    width: int = pydantic.Field(default=32, ge=1, le=1024)
    """Of each layer's hidden layer."""


def fit_flow(problem: MarkovProblem, settings: FlowSettings) -> Result:
    for name in ("flowjax", "flowjax.flows"):
        library(name, "svi-flow")
    target, competing = target_for(problem, settings)
    weights, push = _identity_flow(target.size, settings.layers, settings.width)
    unit = 1.0 if settings.variables == "whitened" else _RAW_FIRST_SD
    build = Partial(_guide_of, Partial(push), unit, target, problem.density)
    training = train(problem, build, {"weights": weights}, settings, "svi-flow")
    guide = build(training.coordinates)
    result = Result.from_draws(draw_from(guide, problem.key, settings.draws, problem.density), guide=guide)
    return labelled(training.label(result), {}, competing)


@functools.lru_cache(maxsize=8)  # one function for each size, so that its compilations are used again
def _identity_flow(size: int, layers: int, width: int) -> tuple[list[Array], Callable[..., tuple[Array, Array]]]:
    """The weights, and the function from weights and a standard normal vector to a draw and its log Jacobian."""
    # As statements, so that a program is not kept past an upgrade of the libraries.
    import equinox
    from flowjax import distributions, flows

    base = distributions.StandardNormal((size,))  # type: ignore[call-arg]
    flow = flows.coupling_flow(jax.random.key(0), base_dist=base, flow_layers=layers, nn_width=width, invert=False)

    def outputs(bijection: Any) -> tuple[Array, Array]:
        last = bijection.bijection.bijections[0].conditioner.layers[-1]
        return last.weight, last.bias

    bijection = equinox.tree_at(outputs, flow.bijection, replace_fn=jnp.zeros_like)
    trained, fixed = equinox.partition(bijection, equinox.is_inexact_array)
    weights, layout = jax.tree.flatten(trained)

    def push(weights: list[Array], white: Array) -> tuple[Array, Array]:
        centre, log_scale, *of_layers = weights
        layered = equinox.combine(jax.tree.unflatten(layout, of_layers), fixed)
        vector, log_jacobian = layered.transform_and_log_det(centre + jnp.exp(log_scale) * white)
        return vector, log_jacobian + log_scale.sum()

    # The base is trained too, since the layers' random orders leave some variables in none of them.
    return [jnp.zeros(size), jnp.zeros(size), *weights], _Push(push, (size, layers, width))


class _Push:
    """FlowJAX's layers do not survive a pickle, so they are built again from their sizes."""

    def __init__(self, function: Callable[..., tuple[Array, Array]], sizes: tuple[int, int, int]) -> None:
        self.function, self.sizes = function, sizes

    def __call__(self, weights: list[Array], white: Array) -> tuple[Array, Array]:
        return self.function(weights, white)

    def __reduce__(self) -> Any:
        return _push_of, self.sizes


def _push_of(*sizes: int) -> Callable[..., tuple[Array, Array]]:
    return _identity_flow(*sizes)[1]


def _guide_of(push: Partial, unit: float, target: FlatTarget, density: JointDensity, coordinates: dict) -> Partial:
    return Partial(_guide, push, unit, target, density, coordinates["weights"])


def _guide(
    push: Partial, unit: float, target: FlatTarget, density: JointDensity, weights: list[Array], *_: Any, **__: Any
) -> None:
    white = numpyro.sample("flat_latent", dist.Normal(jnp.zeros(target.size)).to_event(1), infer={"is_auxiliary": True})
    vector, of_flow = push(weights, white)
    values, log_jacobian = target.transport(unit * vector)
    sample_at(values, log_jacobian + of_flow + target.size * jnp.log(unit), density.spec)
