"""Latents that live on a circle.

The methods work on the real line, so they cut the circle open somewhere. NumPyro cuts it at ±π, which parts a posterior
that lies there into two far modes. A circle that is turned first can be cut opposite the posterior, and the change of
variables stays exact.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import ComposeTransform, Transform

EDGE = 1e-9  # of a period: how near a value comes to a cut
_PERIODS = (2 * math.pi, 360.0)
_PULL_TO_THE_MIDDLE = 0.1  # of a unit vector, so that draws with no direction keep the usual cut
_KEPT_VARIANCE = 0.75


class Circle(NamedTuple):
    low: float = -math.pi
    period: float = 2 * math.pi
    most_jump: float = 10.0
    """In nat. Where the density jumps by more between the ends, the model itself is cut there."""

    @classmethod
    def of(cls, name: str, trace: Mapping[str, Any]) -> "Circle | None":
        """For a circular support, NumPyro's `CircularReparam`, or an interval of one whole turn."""
        site = trace[name]["fn"]
        support = getattr(site.support, "base_constraint", site.support)
        reparameterised = name.endswith("_unwrapped") and f"{name.removesuffix('_unwrapped')}_factor" in trace
        if support is constraints.circular or (reparameterised and isinstance(site, dist.ImproperUniform)):
            return cls()
        if not isinstance(support, constraints.interval):
            return None
        bounds = support.lower_bound, support.upper_bound
        if any(isinstance(bound, jax.core.Tracer) or len(np.unique(bound)) != 1 for bound in bounds):
            return None
        low, high = (float(np.ravel(bound)[0]) for bound in bounds)
        # Such an interval need not be an angle, so its ends must join with no jump at all.
        return (
            cls(low, high - low, 1e-3)
            if any(math.isclose(high - low, turn, rel_tol=1e-6) for turn in _PERIODS)
            else None
        )

    @property
    def middle(self) -> float:
        return self.low + self.period / 2

    def wrapped(self, value: Any, around: Any = None) -> Any:
        """The same angle, within half a turn of `around`, or else in the support."""
        low = self.low if around is None else around - self.period / 2
        return low + (value - low) % self.period

    def rough_centre(self, draws: Any) -> Any:
        """Over the first axis, of NumPy's or JAX's arrays."""
        xp, radians = draws.__array_namespace__(), 2 * math.pi / self.period
        angle = radians * (draws - self.middle)
        return self.middle + xp.atan2(xp.sin(angle).mean(0), xp.cos(angle).mean(0) + _PULL_TO_THE_MIDDLE) / radians

    def unwrapped(self, draws: np.ndarray, like: np.ndarray) -> np.ndarray:
        """`draws` with no jump where the mass of `like` (chain, draw, ...) is, so that their moments make sense."""
        pooled = np.asarray(like, float).reshape(-1, *like.shape[2:])
        centre = self.rough_centre(pooled)
        is_cut = self.wrapped(pooled, centre).var(0) < _KEPT_VARIANCE * pooled.var(0)
        return self.wrapped(draws, np.where(is_cut, centre, self.middle))

    def bijection(self, turn: Any) -> Transform:
        """From the real line, with zero at `middle` + `turn`."""
        return ComposeTransform([biject_to(constraints.interval(self.low, self.low + self.period)), _Turn(self, turn)])


class _Turn(Transform):
    def __init__(self, circle: Circle, turn: Any) -> None:
        self.circle, self.turn = circle, turn

    def __call__(self, value: Array) -> Array:
        return self.circle.wrapped(value + self.turn)

    def _inverse(self, value: Array) -> Array:
        low, period = self.circle[:2]
        return jnp.clip(self.circle.wrapped(value - self.turn), low + EDGE * period, low + (1 - EDGE) * period)

    def log_abs_det_jacobian(self, value: Array, turned: Array, intermediates: Any = None) -> Array:
        return jnp.zeros_like(value)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[tuple[str], dict[str, Circle]]]:
        return (self.turn,), (("turn",), {"circle": self.circle})
