"""p(Z | φ) for a frame of chirps: how the radars see a state, and the likelihood of what they then hear."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Complex, Float
from numpyro.distributions import constraints

from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.frames.windows import Windows
from mrblat.models.terms.likelihood import Amplitude, log_likelihood_ratio

_LEAST_ENERGY = 1e-12


class FrameSensor(Protocol):
    """A *beam* is a set of channels that share one complex amplitude."""

    @property
    def dimensions(self) -> int: ...

    def view(self, rig: Rig, state: Any) -> View:
        """Of states (pulse, component), in NumPy or JAX."""
        ...

    def view_slopes(self, rig: Rig, state: np.ndarray) -> Float[np.ndarray, "pulse radar 4 component"]:
        """In the position and the velocity."""
        ...

    def beams(self, windows: Windows, view: View, outputs: Complex[Array, "pulse radar channel"]) -> tuple[Array, Any]:
        """Each beam's output (pulse, radar, beam), and its share of the echo's energy."""
        ...


@dataclass(frozen=True)
class PlanarArrays:
    """In two dimensions, the target is at z = 0."""

    dimensions: int

    def view(self, rig: Rig, state: Any) -> View:
        return rig.view(*self._in_space(state))

    def view_slopes(self, rig: Rig, state: np.ndarray) -> np.ndarray:
        return rig.view_slopes(*self._in_space(state))[..., np.r_[: self.dimensions, 3 : 3 + self.dimensions]]

    def beams(self, windows: Windows, view: View, outputs: Array) -> tuple[Array, Any]:
        return jnp.sum(steered(windows.rig, view, outputs), -1, keepdims=True), 1.0

    def _in_space(self, state: Any) -> tuple[Any, Any]:
        axes, lift = self.dimensions, np.eye(self.dimensions, 3)
        return state[..., :axes] @ lift, state[..., axes : 2 * axes] @ lift


@dataclass(frozen=True)
class RangeOnly:
    """The state is the range and its rate. With no bearing to steer by, each channel has an amplitude of its own."""

    dimensions: int = 1

    def view(self, rig: Rig, state: Any) -> View:
        return View(state[..., :1], state[..., 1:2], 0 * state[..., :1], 0 * state[..., :1])

    def view_slopes(self, rig: Rig, state: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(4, 2), (len(state), 1, 4, 2))

    def beams(self, windows: Windows, view: View, outputs: Array) -> tuple[Array, Any]:
        return outputs, windows.channel_share


def steered(rig: Rig, view: View, outputs: Array) -> Complex[Array, "pulse radar channel"]:
    turns = rig.elements[..., 0] * view.right[..., None] + rig.elements[..., 1] * view.up[..., None]
    return outputs * jnp.exp(-2j * jnp.pi * turns)


class FrameEcho(dist.Distribution):
    """The samples of every pulse and radar, as `Windows.output`. The density is relative to that of noise alone.

    Static clutter under a flat prior takes the mean over the chirps out of both the samples and the echo. What is left
    of the echo's energy then depends on its rate, and is 0 for a target that stands still.
    """

    arg_constraints: ClassVar = {"strength": constraints.positive}
    support = constraints.independent(constraints.real, 3)
    pytree_data_fields = ("view", "strength", "windows")
    pytree_aux_fields = ("sensor", "amplitude")

    def __init__(
        self, sensor: FrameSensor, view: View, strength: Array, windows: Windows, amplitude: Amplitude
    ) -> None:
        self.sensor, self.view, self.strength, self.windows, self.amplitude = sensor, view, strength, windows, amplitude
        super().__init__(windows.output.shape[:2], windows.output.shape[2:])

    def power_and_snr(self, output: Array) -> tuple[Array, Array]:
        """|c|² and the SNR that is expected, each (pulse, radar, beam). Outside a window there is only noise."""
        outputs, energy, inside = self.windows._replace(output=output).at(self.view)
        beams, share = self.sensor.beams(self.windows, self.view, outputs)
        energy, inside = energy[..., None] * share, inside[..., None]
        power = (beams.real**2 + beams.imag**2) / (energy + _LEAST_ENERGY)
        return inside * power + 1 - inside, (self.strength**2 / self.view.distance**4)[..., None] * energy

    def log_prob(self, value: Array) -> Array:
        return log_likelihood_ratio(*self.power_and_snr(value), self.amplitude).sum(-1)
