"""What any Markov model may tell the core about its state: the names of its parts, and the form of its steps."""

from typing import NamedTuple, Protocol, runtime_checkable

from jaxtyping import Array, Float

from mrblat.models.support.errors import InputError

AUXILIARY = "state_auxiliary"


class StateNames(NamedTuple):
    """How results, files and figures label a state."""

    site: str
    step: str
    """The word for one time point."""
    components: tuple[str, ...]
    units: tuple[str, ...]
    """Of each component, or empty text."""
    scored: int
    """How many of the first components the checks and the pooled scores are about."""
    auxiliary: int = 0
    """How many of the last components only help the fit. A result has their draws as AUXILIARY, and no moments."""
    targets: int = 0
    """Where the state is that of several targets, how many. Their scored components come first, target by target."""

    @classmethod
    def plain(cls, site: str, size: int, components: tuple[str, ...] | None = None) -> "StateNames":
        """For a state that has no units, and whose components all count alike."""
        numbered = (site,) if size == 1 else tuple(f"{site}[{index}]" for index in range(size))
        return cls(site, "step", components or numbered, ("",) * size, size)

    def checked(self) -> "StateNames":
        """The names become columns of tables and parts of the keys of metrics."""
        columns = {"time", "cov_xy", "quantiles", *self.components, *(f"sd_{name}" for name in self.components)}
        if len(columns) != 3 + 2 * len(self.components) or not all(self.components):
            raise InputError(
                "The names of the state's components become columns of a table. Give each a name of its own that is "
                "not `time`."
            )
        return self

    def resized(self, size: int) -> "StateNames":
        """The first `size` components, with numbers for any that have no name."""
        more = [f"{self.site}[{index}]" for index in range(len(self.components), size)]
        components, units = (*self.components, *more)[:size], (*self.units, *("" for _ in more))[:size]
        return self._replace(components=components, units=units, auxiliary=0)

    def with_auxiliary(self, count: int) -> "StateNames":
        return self.resized(len(self.components) + count)._replace(auxiliary=count)

    @property
    def reported(self) -> "StateNames":
        return self.resized(len(self.components) - self.auxiliary)

    @property
    def owners(self) -> list[int]:
        """The target of each component."""
        return [index % self.scored * self.targets // self.scored for index in range(len(self.components))]

    def of_target(self, target: int) -> list[int]:
        return [index for index, owner in enumerate(self.owners) if owner == target]

    def label(self, index: int) -> str:
        return self.components[index] + (f" ({self.units[index]})" if self.units[index] else "")


class Steps(NamedTuple):
    """Gaussian steps, in each state's departure d_n from a path:

        d_n = transition_n d_{n−1} + residual_n + noise,   noise ~ N(0, diag(precision_n)⁻¹).

    The first step is the prior of the first state. Its transition is zero, and so is its precision if that is flat.
    """

    transition: Float[Array, "component component step"]
    precision: Float[Array, "component step"]
    residual: Float[Array, "component step"]


@runtime_checkable
class GaussianSteps(Protocol):
    """A distribution of a whole chain that states its steps, so that the core need not differentiate it for them."""

    def steps_near(self, path: Float[Array, "step component"]) -> Steps:
        """The steps, linearised along `path`, which is in the distribution's own frame."""
        ...
