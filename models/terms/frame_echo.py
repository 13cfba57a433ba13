"""p(Z | φ) for frames of chirps, with the echo's complex amplitude and any static clutter integrated out."""

from typing import ClassVar

import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from mrblat.models.signals.frames.rig import View
from mrblat.models.signals.frames.windows import Windows
from mrblat.models.terms.frame_sensors import FrameSensor
from mrblat.models.terms.likelihood import Amplitude, log_likelihood_ratio

_LEAST_ENERGY = 1e-12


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

    def log_prob(self, value: Array) -> Array:
        """`value` stands for the windows that this was given. Outside them there is only noise."""
        outputs, energy, inside = self.windows.at(self.view)
        beams, share = self.sensor.beams(self.windows, self.view, outputs)
        energy, inside = energy[..., None] * share, inside[..., None]
        power = (beams.real**2 + beams.imag**2) / (energy + _LEAST_ENERGY)
        snr = (self.strength**2 / self.view.distance**4)[..., None] * energy
        return log_likelihood_ratio(inside * power + 1 - inside, snr, self.amplitude).sum(-1)
