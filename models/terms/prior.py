"""The priors of the model."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mrblat.models.support.arguments import finite_reals
from mrblat.models.support.errors import InputError
from mrblat.models.terms.kinematics import track_names


@dataclass(frozen=True)
class Prior:
    """The priors on the process noise, the first state and the echo's strength.

    The defaults are the paper's, with a weak prior on the strength, which the paper leaves unknown.
    """

    zeta: Any = 1.0
    """ζ in the prior Gamma(shape ζ/2, rate χ/2) of each entry of diag Λ_a, the random accelerations' precision.

    It is one value, or one for each position and velocity.
    """
    chi: Any = 1.0
    """χ in that prior, in (m/s²)². It is shaped as `zeta`."""
    initial_mean: Any = None
    """The mean of a normal prior on the first state: positions in m, then velocities in m/s. None makes it flat."""
    initial_sd: Any = None
    """The sds of that prior, as one value or one for each component. Give it together with `initial_mean`."""
    strength_median: Any = None
    """The median in m² of the log-normal prior on κ, where the echo's signal-to-noise ratio is κ²/distance⁴.

    It is one value, or one for each radar. None is the square of each radar's `max_range`.
    """
    strength_log_sd: Any = 4.0
    """The sd of log κ, as one value or one for each radar."""

    def __post_init__(self) -> None:
        if (self.initial_mean is None) != (self.initial_sd is None):
            raise InputError("The prior needs both `initial_mean` and `initial_sd`, or neither.")
        size = 4
        for name in ("initial_mean", *_NAMES):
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
                size = 2 if name == "initial_mean" and array.shape == (2,) else size
                if array.shape not in ((), (size,), (6,)):
                    raise InputError(
                        f"The prior's `{name}` has shape {array.shape}. Give one value or four, or six with height. "
                        "For range alone, give two beside an `initial_mean` of two."
                    )
                array = array if array.ndim else np.broadcast_to(array, size)
            object.__setattr__(self, name, array)

    def in_dimensions(self, dimensions: int) -> "Prior":
        # With a value for each position and velocity of such a track. Equal values stand for any number of them.
        values, size = dict(vars(self)), 2 * dimensions
        for name in ("zeta", "chi", "initial_mean", "initial_sd"):
            if (value := values[name]) is not None and len(value) != size:
                if np.ptp(value) or (name == "initial_mean" and value[0]):
                    raise InputError(
                        f"The prior's `{name}` has {len(value)} values, and this track has {size}: "
                        f"{', '.join(track_names(dimensions).components)}."
                    )
                values[name] = np.full(size, value[0])
        return unchecked_prior(**values)

    def as_settings(self) -> dict[str, Any]:
        # Plain values, from which the constructor makes this prior again.
        found = {name: None if (value := getattr(self, name)) is None else value.tolist() for name in _NAMES}
        is_short = len(self.zeta) == 2 and self.initial_mean is None
        return found | ({"zeta": float(self.zeta[0]), "chi": float(self.chi[0])} if is_short else {})

    def check_radar_count(self, radars: int) -> None:
        for name in ("strength_median", "strength_log_sd"):
            if np.shape(getattr(self, name)) not in ((), (radars,)):
                raise InputError(f"The prior's `{name}` needs one value, or one for each of {radars} radars.")

    def log_strength_median(self, sensors: Any) -> Any:
        # `sensors` has each radar's `max_range`.
        median = sensors.max_range**2 if self.strength_median is None else self.strength_median
        xp = jnp if isinstance(median, jax.Array) else np  # outside a program, JAX would compile each operation
        return xp.broadcast_to(xp.log(median), sensors.max_range.shape)

    def moved(self, offset: Any) -> "Prior":
        # The same prior in a frame where every position is larger by `offset`.
        if self.initial_mean is None:
            return self
        return unchecked_prior(
            **vars(self) | {"initial_mean": self.initial_mean + offset @ np.eye(len(offset), len(self.initial_mean))}
        )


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
