"""How the radars see a state in a frame of chirps: planar arrays for a track in space, or one radar's range alone."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.frames.windows import Windows
from mrblat.models.support.errors import InputError


class FrameSensor(Protocol):
    """The first three methods are the model's, and the others serve the search."""

    @property
    def dimensions(self) -> int: ...

    @property
    def has_bearing(self) -> bool:
        """Whether a radar's channels share one complex amplitude."""
        ...

    def check(self, rig: Rig) -> None:
        """Refuse radars that cannot measure such a track."""
        ...

    def view(self, rig: Rig, state: Any) -> View:
        """Of states (pulse, component), in NumPy or JAX."""
        ...

    def beams(self, windows: Windows, view: View, outputs: Complex[Array, "pulse radar channel"]) -> tuple[Array, Any]:
        """The sums (pulse, radar, beam) of the channels that share an amplitude, and their shares of the energy."""
        ...

    def view_slopes(self, rig: Rig, state: np.ndarray) -> Float[np.ndarray, "pulse radar 4 component"]:
        """In the position and the velocity."""
        ...

    def origin(self, rig: Rig) -> np.ndarray:
        """The position of the first radar."""
        ...

    def state_at(self, rig: Rig, radar: int, view: View) -> Float[np.ndarray, "pulse component"]:
        """A track that one radar sees so. It moves along the line of sight alone."""
        ...

    def mirrored(self, rig: Rig, state: np.ndarray) -> list[np.ndarray]:
        """Other tracks that the radars may see as they see this one."""
        ...

    def plausibility(self, rig: Rig, state: np.ndarray) -> float:
        """What settles a tie between such tracks."""
        ...


@dataclass(frozen=True)
class PlanarArrays:
    """In two dimensions, the target is at z = 0."""

    dimensions: int
    has_bearing: bool = True

    def check(self, rig: Rig) -> None:
        if len(np.unique(rig.position, axis=0)) < 2 and np.ptp(rig.elements[..., 0], axis=1).max() < 1e-6:
            raise InputError(
                "`element_position` has no spread over the channels, so one radar gives no bearing. Give the model "
                "`dimensions = 1` to track the range alone, or add a radar at another place."
            )

    def view(self, rig: Rig, state: Any) -> View:
        return rig.view(*self._in_space(state))

    def beams(self, windows: Windows, view: View, outputs: Array) -> tuple[Array, Any]:
        return jnp.sum(steered(windows.rig, view, outputs), -1, keepdims=True), 1.0

    def view_slopes(self, rig: Rig, state: np.ndarray) -> np.ndarray:
        return rig.view_slopes(*self._in_space(state))[..., np.r_[: self.dimensions, 3 : 3 + self.dimensions]]

    def origin(self, rig: Rig) -> np.ndarray:
        return rig.position[0, : self.dimensions]

    def state_at(self, rig: Rig, radar: int, view: View) -> np.ndarray:
        up = view.up * (self.dimensions == 3)
        unit = np.c_[view.right, up, np.sqrt(np.maximum(1 - view.right**2 - up**2, 0.01))] @ rig.axes[radar]
        unit = (unit / np.linalg.norm(unit, axis=1, keepdims=True))[:, : self.dimensions]
        return np.c_[rig.position[radar, : self.dimensions] + view.distance[:, None] * unit, view.rate[:, None] * unit]

    def mirrored(self, rig: Rig, state: np.ndarray) -> list[np.ndarray]:
        if self.dimensions < 3:
            return []
        return [state * [1, 1, -1, 1, 1, -1] + [0, 0, 2 * rig.position[:, 2].mean(), 0, 0, 0]]

    def plausibility(self, rig: Rig, state: np.ndarray) -> float:
        """A target is in front of the radars, and then above them."""
        offset = self._in_space(state)[0][:, None] - rig.position
        return float(2 * np.mean(np.sum(offset * rig.axes[:, 2], -1) > 0) + np.mean(offset[..., 2] > 0))

    def _in_space(self, state: Any) -> tuple[Any, Any]:
        axes, lift = self.dimensions, np.eye(self.dimensions, 3)
        return state[..., :axes] @ lift, state[..., axes : 2 * axes] @ lift


@dataclass(frozen=True)
class RangeOnly:
    """The state is the range and its rate. With no bearing to steer by, each channel has an amplitude of its own."""

    dimensions: int = 1
    has_bearing: bool = False

    def check(self, rig: Rig) -> None:
        if len(rig.position) > 1:
            raise InputError(
                f"`dimensions = 1` is the range from one radar, and this recording has {len(rig.position)}. Choose one "
                "with `select_radars`, or use 2 dimensions."
            )

    def view(self, rig: Rig, state: Any) -> View:
        return View(state[..., :1], state[..., 1:2], 0 * state[..., :1], 0 * state[..., :1])

    def beams(self, windows: Windows, view: View, outputs: Array) -> tuple[Array, Any]:
        return outputs, windows.channel_share

    def view_slopes(self, rig: Rig, state: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(4, 2), (len(state), 1, 4, 2))

    def origin(self, rig: Rig) -> np.ndarray:
        return np.zeros(1)

    def state_at(self, rig: Rig, radar: int, view: View) -> np.ndarray:
        return np.c_[view.distance, view.rate]

    def mirrored(self, rig: Rig, state: np.ndarray) -> list[np.ndarray]:
        return []

    def plausibility(self, rig: Rig, state: np.ndarray) -> float:
        return 0.0


def steered(rig: Rig, view: View, outputs: Array) -> Complex[Array, "pulse radar channel"]:
    turns = rig.elements[..., 0] * view.right[..., None] + rig.elements[..., 1] * view.up[..., None]
    return outputs * jnp.exp(-2j * jnp.pi * turns)
