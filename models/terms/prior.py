"""The priors of the model."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mrblat.models.signals.echoes import Sensors
from mrblat.models.support.arguments import finite_reals
from mrblat.models.support.errors import InputError


@dataclass(frozen=True)
class Prior:
    """The defaults are the paper's, with a weak prior on the echo strength that it leaves unknown."""

    zeta: Any = 1.0
    """ζ, one value or four: each entry of diag Λ_a is Gamma(shape ζ/2, rate χ/2)."""
    chi: Any = 1.0
    """χ in (m/s²)², one value or four."""
    initial_mean: Any = None
    """With `initial_sd`, a normal prior on φ_0 = (x, y, vx, vy). Flat if both are None."""
    initial_sd: Any = None
    strength_median: Any = None
    """The median of each radar's log-normal κ in m², one value or one a radar. Default: max_range²."""
    strength_log_sd: Any = 4.0

    def __post_init__(self) -> None:
        if (self.initial_mean is None) != (self.initial_sd is None):
            raise InputError("The prior needs both `initial_mean` and `initial_sd`, or neither.")
        for name in _NAMES:
            value = getattr(self, name)
            if value is None and name in ("initial_mean", "initial_sd", "strength_median"):
                continue
            array = finite_reals(value)
            if array is None or (name != "initial_mean" and (array < 1e-12).any()):
                raise InputError(
                    f"The prior's `{name}` is {value!r:.60}. Give finite values, and positive scales, "
                    "from 1e-12 to 1e15."
                )
            if not name.startswith("strength"):
                if array.shape not in ((), (4,)):
                    raise InputError(f"The prior's `{name}` has shape {array.shape}. Give one value or four.")
                array = np.broadcast_to(array, 4)
            object.__setattr__(self, name, array)

    def check_radar_count(self, radars: int) -> None:
        for name in ("strength_median", "strength_log_sd"):
            if np.shape(getattr(self, name)) not in ((), (radars,)):
                raise InputError(f"The prior's `{name}` needs one value, or one for each of {radars} radars.")

    def log_strength_median(self, sensors: Sensors) -> jax.Array:
        median = sensors.max_range**2 if self.strength_median is None else self.strength_median
        return jnp.broadcast_to(jnp.log(median), sensors.max_range.shape)

    def moved(self, offset: Any) -> "Prior":
        """The same prior in a frame where every position is larger by `offset`."""
        if self.initial_mean is None:
            return self
        return unchecked_prior(**vars(self) | {"initial_mean": self.initial_mean + offset @ np.eye(2, 4)})


_NAMES = tuple(field.name for field in fields(Prior))


def unchecked_prior(**values: Any) -> Prior:
    """For JAX's tracers, whose values the constructor could not check."""
    prior = object.__new__(Prior)
    prior.__dict__.update(values)
    return prior


jax.tree_util.register_pytree_node(
    Prior,
    lambda prior: (tuple(getattr(prior, name) for name in _NAMES), None),
    lambda _, values: unchecked_prior(**dict(zip(_NAMES, values, strict=True))),
)
