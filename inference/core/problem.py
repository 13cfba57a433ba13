"""What a method is given, and all that the core asks of a kind of model. The truth is never part of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mrblat.inference.core.density.joint import JointDensity, Model
from mrblat.inference.core.targets import FlatTarget, RawTarget, Transport, WhiteTarget, centre_of
from mrblat.inference.results.guide import Guide
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.float64 import Sendable

ModeSearch = Literal["if-doubtful", "always", "never"]
Family = Literal["track", "pulse", "component", "point"]
"""What a Gaussian over the state keeps: every correlation, those within a step, none, or no spread at all."""


class Approximation(NamedTuple):
    """The guide at the best mode that a model's search found."""

    surrogate: Transport
    density: JointDensity
    """The problem's, with its angles' circles turned as the surrogate has them."""
    starts: Callable[[], list[Any]]
    """Gives the fitter's `Start` at each independent part of this guide, for a fit that goes on from it."""
    diagnostics: dict[str, Any]
    warnings: tuple[str, ...]
    """Of the guide alone."""
    search: dict[str, Any]
    competing: tuple[str, ...] = ()
    """The search's warning of another mode, which concerns a sampler too."""
    other_modes: Callable[[], list[Transport]] = list
    beyond_modes: tuple[str, ...] = ()
    """The warning that remains for a method that samples all these modes."""
    has_other_mode_near: Callable[[dict[str, np.ndarray]], bool] = lambda _: True
    """Whether a fit from these latents ends at another mode that may hold some mass. True if that is unknown."""
    joined: Callable[[list[Any]], Transport] = lambda parts: parts[0]
    """From a guide for each of `starts` to one of the whole."""

    def flat_target(self, whitened: bool) -> FlatTarget:
        """With zero near the mode's centre."""
        if whitened:
            return WhiteTarget.of(self.density, self.surrogate)
        values = centre_of(self.surrogate)
        return RawTarget(self.density, jnp.concatenate([self.density.unconstrain(values), values["state"].ravel()]))


class Unsuited(Exception):
    """A method's form for any model cannot fit this one. The text says why, and follows "because"."""


def convergence(converged: bool, steps: int, remaining_change: float) -> tuple[dict[str, Any], tuple[str, ...]]:
    """A fit's diagnostics and warnings."""
    moves = f"still moves by {remaining_change:.2g} sd" if np.isfinite(remaining_change) else "ran away"
    doubt = Doubt("not-converged", f"The fit did not converge: after {steps} steps it {moves}. Compare it with `nuts`.")
    return {"converged": converged, "steps": steps}, () if converged else (doubt,)


class Checked(NamedTuple):
    diagnostics: dict[str, Any]
    of_state: tuple[str, ...]
    """Of the data, of the method itself, and of its state."""
    of_model: tuple[str, ...]
    """These hold for the exact posterior too, so they do not keep a sampler from being the reference."""


class MarkovProblem(Sendable, ABC):
    """A posterior over a few global latents and a chain. A model supplies its own start and its own checks here."""

    seed: int
    progress: bool
    doubts: tuple[str, ...]
    """Warnings about the data, which every result inherits."""

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.seed)

    @property
    def random(self) -> np.random.Generator:
        """A fresh generator. Its numbers are not those of a simulation with the same seed."""
        return np.random.default_rng([self.seed, 3])

    @property
    def state_origin(self) -> np.ndarray:
        """Where the methods' `state` has its zero, in the frame of the results."""
        return np.zeros(self.density.state_shape[1])

    @property
    def model(self) -> Model:
        """The NumPyro function, of `model_args`."""
        return self.density.run

    @property
    def model_args(self) -> tuple[Any, ...]:
        return ()

    @property
    @abstractmethod
    def density(self) -> JointDensity: ...

    @property
    @abstractmethod
    def time(self) -> np.ndarray:
        """Of each step."""

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]:
        """What the user chose, as plain values for a result's settings."""

    @abstractmethod
    def approximate(self, search: ModeSearch, checked: bool = False) -> Approximation:
        """Find the best mode and fit the guide there. `search` says when to look for others, and `checked` tests it."""

    @abstractmethod
    def warm_start(self, family: Family) -> Any:
        """A `WarmStart` near the best Gaussian of `family`."""

    @property
    def assumed_density(self) -> JointDensity | None:
        """What the methods that are derived for one model work on, if they have a use here."""
        return None

    @abstractmethod
    def check(self, result: Result, density: JointDensity, is_near_exact: bool) -> Checked:
        """Test a finished `result` of `density`. Only draws that are near exact can show a fault of the steps."""

    def mass_elsewhere(self, result: Result) -> tuple[str, ...]:
        """Any sign in the data that much of the posterior lies far from `result`, where no search has been."""
        return ()

    def with_replicates(self, result: Result) -> Result:
        """`result` with a posterior predictive check, if the model has one."""
        return result

    @abstractmethod
    def outward(self, result: Result) -> Result:
        """`result` with the state under the model's own name, and in its shape and frame."""

    def inward(self, result: Result) -> Result:
        """What a user's estimator returns for this problem, with the methods' name and shape for its state."""
        return result

    def guide_inward(self, guide: Guide) -> Guide:
        """A guide that a user wrote for this problem, as one of the methods' `state`."""
        return guide
