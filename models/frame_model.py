"""The Bayesian network of the paper's (5), for frames of chirps and for a track in one to three dimensions."""

from dataclasses import dataclass

import numpyro
from jaxtyping import Array

from mrblat.models.model import echo_strength
from mrblat.models.signals.frames.windows import Windows
from mrblat.models.terms.dynamics import Dynamics, flight, state_names
from mrblat.models.terms.frame_echo import FrameEcho
from mrblat.models.terms.frame_sensors import FrameSensor
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior


@dataclass(frozen=True)
class FrameModel:
    """A NumPyro function with the sites of `radar_model`."""

    dynamics: Dynamics
    sensor: FrameSensor

    def __call__(self, windows: Windows, prior: Prior, amplitude: Amplitude) -> Array:
        latents, strength = self.dynamics.latents(prior), echo_strength(windows, prior)
        names = state_names(self.dynamics, self.sensor.dimensions)
        state = numpyro.sample("state", flight(self.dynamics, latents, windows.time, prior), infer={"names": names})
        echo = FrameEcho(self.sensor, self.sensor.view(windows.rig, state), strength, windows, amplitude)
        with numpyro.plate("pulse", len(state), dim=-2), numpyro.plate("radar", len(strength), dim=-1):
            numpyro.sample("echo", echo, obs=windows.output)
        return state
