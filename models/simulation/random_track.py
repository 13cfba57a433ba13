"""A true track that is drawn from a model's own dynamics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from numpyro import handlers

from mrblat.models.support.arguments import check_arguments, finite_reals
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.times import read_times
from mrblat.models.terms.dynamics import Dynamics, flight, state_names
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import DYNAMICS


@dataclass(frozen=True, eq=False)
class RandomTrack:
    """A true track in a plane, drawn from a model's dynamics with one random step for each pulse.

    Give it to `Scenario.from_track`.
    """

    dynamics: str | Dynamics
    """`constant-velocity`, `constant-acceleration`, `coordinated-turn`, or your own `Dynamics`."""
    first: ArrayLike
    """The first state: x and y in m, vx and vy in m/s, and the dynamics' further components."""
    duration: float
    """The track's length in time, in s."""
    latents: Mapping[str, Any] = field(default_factory=dict)
    """Values for the dynamics' sites by name, such as `precision`. Any other site is drawn from its prior."""
    seed: int = 0
    """The seed of the steps, and of the latents that are drawn."""

    def __post_init__(self) -> None:
        check_arguments(RandomTrack, vars(self))
        if isinstance(self.dynamics, str) and self.dynamics not in DYNAMICS:
            raise InputError(f"There is no dynamics {self.dynamics!r}. Choose from {', '.join(DYNAMICS)}.")
        names, first = state_names(self._dynamics).components, finite_reals(self.first)
        if first is None or first.shape != (len(names),) or self.duration <= 0:
            raise InputError(
                f"Give a positive `duration`, and as `first` a finite number for each of {', '.join(names)}."
            )

    @property
    def _dynamics(self) -> Dynamics:
        return DYNAMICS[self.dynamics] if isinstance(self.dynamics, str) else self.dynamics

    def states(self, time: np.ndarray) -> np.ndarray:
        """Draw the positions and velocities. The same `time` always gives the same track.

        Args:
            time: (pulse) in s. The first of these times has the state `first`.

        Returns:
            An array (pulse, 4) of x, y, vx and vy.
        """
        return self.whole_states(time)[:, :4]

    @in_float64
    def whole_states(self, time: np.ndarray) -> np.ndarray:
        """Draw the same track as `states`, with the dynamics' further components.

        Args:
            time: (pulse) in s.

        Returns:
            An array (pulse, component).
        """
        time = read_times("time", time).seconds.ravel()
        # The fits take a seed itself, so the truth must come from other random numbers.
        prior_key, key = jax.random.split(jax.random.fold_in(jax.random.key(self.seed), 2**31 + 1))
        given = {name: finite_reals(value) for name, value in self.latents.items()}
        with handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=prior_key):
            latents = handlers.substitute(self._dynamics.latents, substitute_fn=lambda site: _fitted(given, site))(
                Prior()
            )
        if unknown := [name for name in given if name not in sites]:
            raise InputError(f"`latents` names {unknown[0]!r}. These dynamics have {', '.join(sites) or 'none'}.")
        return np.asarray(flight(self._dynamics, latents, time, Prior()).onward(key, np.asarray(self.first, float)))  # type: ignore[arg-type]


def _fitted(given: Mapping[str, np.ndarray | None], site: Mapping[str, Any]) -> np.ndarray | None:
    """The value that was given for `site`, in its shape."""
    if (name := site["name"]) not in given:
        return None
    value, shape = given[name], site["fn"].shape()
    if value is None or value.shape not in ((), shape) or not np.all(site["fn"].support(np.broadcast_to(value, shape))):
        raise InputError(f"The latent `{name}` needs one number or the shape {shape}, inside its support.")
    return np.broadcast_to(value, shape)
