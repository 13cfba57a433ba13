"""A model with its data, as one argument of compiled code.

The methods call the chain `state`, give it the axes (step, component), and measure it from `shift`. The model's own run
sees its own name, shape and frame. Every other latent is a *global*, and has its place in one unconstrained vector.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import Transform
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from mrblat.inference.core.density.angles import Circle
from mrblat.inference.core.density.model_data import put_back
from mrblat.inference.core.density.readings import put_readings
from mrblat.inference.core.density.scans import StepsAtOnce
from mrblat.models.chain import StateNames
from mrblat.models.support.threads import separate_numpyro_handlers

Model = Callable[..., Any]

separate_numpyro_handlers()


class Global(NamedTuple):
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    """Of its unconstrained value."""
    is_positive: bool
    constant: tuple[int, ...] = ()
    """The flat places of the entries that its support fixes, such as the diagonal of a correlation matrix."""
    circle: Circle | None = None

    @property
    def varying(self) -> np.ndarray:
        """The flat places of its other entries."""
        return np.delete(np.arange(math.prod(self.shape)), self.constant)


@dataclass(frozen=True)
class ModelSpec:
    """What a compilation depends on. Two models with one `digest` compute the same, and share their programs."""

    function: Model = field(compare=False)
    name: str
    names: StateNames
    state_shape: tuple[int, ...] = ()
    """As the model has it."""
    digest: str = ""
    globals: tuple[Global, ...] = ()
    event_dims: tuple[int, ...] = ()
    """Of each of `latents`, which NumPyro's SVI wants a guide to match."""
    derived_bytes: int = 0
    """Of one draw of its deterministic sites."""
    template: Any = field(default=None, compare=False)
    """`function` without the arrays that a density holds as its `data`."""

    @property
    def latents(self) -> tuple[str, ...]:
        return (*(site.name for site in self.globals), "state")

    @property
    def size(self) -> int:
        return sum(math.prod(site.free_shape) for site in self.globals)

    @property
    def places(self) -> dict[str, slice]:
        """Of each global in the vector."""
        ends = [0, *itertools.accumulate(math.prod(site.free_shape) for site in self.globals)]
        return {site.name: slice(*pair) for site, pair in zip(self.globals, itertools.pairwise(ends), strict=True)}

    @property
    def circles(self) -> dict[str, Circle]:
        return {site.name: site.circle for site in self.globals if site.circle is not None}

    def unwrapped(
        self, draws: Mapping[str, np.ndarray], like: Mapping[str, np.ndarray] | None = None
    ) -> dict[str, np.ndarray]:
        """`draws` (chain, draw, ...), with no jump in an angle where its mass is, in them or else in `like`."""
        like = draws if like is None else like
        angles = [name for name in self.circles if name in draws and draws[name].shape[2:] == like[name].shape[2:]]
        return {**draws, **{name: self.circles[name].unwrapped(draws[name], like[name]) for name in angles}}

    def to_diagnose(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The latents' `draws` as R-hat and ESS need them. The model says what is constant: a stuck chain is too."""
        latents = self.unwrapped({name: draws[name] for name in draws if name in self.latents})
        fixed = (site for site in self.globals if site.constant)
        return latents | {
            site.name: latents[site.name].reshape(*latents["state"].shape[:2], -1)[..., site.varying] for site in fixed
        }


class ProperImputation(Messenger):
    """`obs_mask=` makes a latent with a flat density in the entries that were read, so the posterior has no integral.

    Nothing uses those entries. With their own distribution they integrate to one, and change no other latent.
    """

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"].endswith("_unobserved") and not message["is_observed"]:
            distribution = message["fn"]
            while isinstance(distribution, dist.MaskedDistribution | dist.ExpandedDistribution):
                distribution = distribution.base_dist
            message["fn"] = distribution.expand(message["fn"].batch_shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class JointDensity:
    """Of a model that takes no arguments. A kind of model that takes some overrides `run` and the properties."""

    spec: ModelSpec = field(metadata={"static": True})
    turns: dict[str, Any] = field(default_factory=dict)
    """How far each angle's circle is turned. It changes what the unconstrained vector means, and not the model."""
    other_readings: dict[str, Any] = field(default_factory=dict)
    """Values for observed sites, in place of the function's own."""
    data: tuple[Any, ...] = ()
    """The arrays that a user's function reads. As arguments of a program, new ones need no compilation."""

    @property
    def arguments(self) -> tuple[Any, ...]:
        """Those of a guide."""
        return ()

    @property
    def shift(self) -> Any:
        """Where the methods' `state` has its zero, in the model's frame."""
        return 0.0

    @property
    def may_slip(self) -> bool:
        """Whether to look for mistakes in the model, which costs a compilation."""
        return True

    @property
    def checked_data(self) -> tuple[Any, ...]:
        """Observed arrays that are known to be sound."""
        return ()

    @property
    def state_shape(self) -> tuple[int, int]:
        return self.spec.state_shape[0], len(self.spec.names.components)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the latent sites."""
        return {site.name: site.shape for site in self.spec.globals} | {"state": self.state_shape}

    def latents_in(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Those that `draws` (chain, draw, ...) has, with the model's shape."""
        lead = np.shape(draws.get("state", ()))[:2]
        return {
            name: draws[name] for name, shape in self.shapes.items() if np.shape(draws.get(name, ())) == (*lead, *shape)
        }

    def bijection(self, site: Mapping[str, Any]) -> Transform:
        """From a global's unconstrained value to its support."""
        circle = self.spec.circles.get(site["name"])
        return biject_to(site["fn"].support) if circle is None else circle.bijection(self.turns.get(site["name"], 0.0))

    def run(self, *arguments: Any, **options: Any) -> Any:
        """The model in its own frame."""
        model = put_back(self.spec.template, self.data) if self.data else self.spec.function
        if self.other_readings:
            model = handlers.substitute(model, substitute_fn=functools.partial(put_readings, self.other_readings))
        with ProperImputation(), StepsAtOnce():
            return model(*arguments, **options)

    def readings(self, trace: Mapping[str, Any]) -> list[str]:
        """The observed sites whose first axis is the step, and so make up each step's likelihood."""
        return [
            name
            for name, site in trace.items()
            if site["type"] == "sample" and site["is_observed"] and not isinstance(site["fn"], dist.Unit)
            if jnp.shape(site["value"])[:1] == self.state_shape[:1]
        ]

    def log_probs(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Of every sample site and factor, along its batch axes, at these `values` of the latents."""
        return self.log_probs_and_trace(values)[0]

    def log_probs_and_trace(self, values: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, Any]]:
        with handlers.block():
            return compute_log_probs(self.run, (), {}, self.in_own_terms(values), sum_log_prob=False)

    def log_joint(self, values: Mapping[str, Array]) -> Float[Array, ""]:
        return jnp.asarray(sum(jnp.sum(term) for term in self.log_probs(values).values()))

    def trace(self, vector: Array | None, given: Mapping[str, Array]) -> dict[str, Any]:
        """The model's run, in its own frame. Latents that are not `given` come from the unconstrained `vector`."""
        free = {} if vector is None else {name: part for name, part in self._split(vector).items() if name not in given}

        def constrained(site: dict[str, Any]) -> Array | None:
            return self.bijection(site)(free[site["name"]]) if site["name"] in free else None

        model = handlers.substitute(handlers.substitute(self.run, self.in_own_terms(given)), substitute_fn=constrained)
        with handlers.block():
            return handlers.trace(model).get_trace()

    def constrain(self, vector: Array, given: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        """Every latent's value, and the log Jacobian of each that came from `vector`. `given` must hold `state`."""
        trace, free = self.trace(vector, given), self._split(vector)
        values = {name: trace[name]["value"] for name in free if name not in given}
        jacobians = {
            name: jnp.sum(self.bijection(trace[name]).log_abs_det_jacobian(free[name], value))
            for name, value in values.items()
        }
        return values | dict(given), jacobians

    def unconstrain(self, values: Mapping[str, Array]) -> Float[Array, " global"]:
        trace = self.trace(None, values)
        parts = [self.bijection(trace[site.name]).inv(values[site.name]).ravel() for site in self.spec.globals]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def log_density(self, vector: Array, state: Array) -> Float[Array, ""]:
        """Of the unconstrained globals and the state."""
        values, jacobians = self.constrain(vector, {"state": state})
        return self.log_joint(values) + sum(jacobians.values())

    def in_own_terms(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """With the state under the model's own name, and in its shape and frame."""
        return self.outward({**values, "state": jnp.asarray(values["state"]) + self.shift})

    def outward(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With the state under the model's own name and in its shape, behind any leading axes. Its frame stays."""
        shape = (*np.shape(values["state"])[:-2], *self.spec.state_shape)
        return {
            self.spec.names.site if name == "state" else name: value.reshape(shape) if name == "state" else value
            for name, value in values.items()
        }

    def _split(self, vector: Array) -> dict[str, Array]:
        places = self.spec.places
        return {site.name: vector[places[site.name]].reshape(site.free_shape) for site in self.spec.globals}
