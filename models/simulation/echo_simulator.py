"""Signal and noise drawn directly as `Echoes`, for Monte Carlo runs that never need the raw samples."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from mrblat.models.likelihood import Amplitude, RadarEcho
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.reduction import Reducer
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_bytes


class EchoSimulator(NamedTuple):
    """Its draws have the distribution of `reduce_recording(simulate(scenario))`."""

    blank: Echoes
    """All but the profiles, of which it holds the shape of one pulse."""
    states: np.ndarray
    strength: np.ndarray
    """κ (radar) in m², from the radar equation."""

    @classmethod
    def of(cls, scenario: Scenario, snr_offset: float = 0.0) -> "EchoSimulator":
        places = np.array([radar.position for radar in scenario.radars], float)
        distance = np.linalg.norm(scenario.states[:, None, :2] - places, axis=-1)
        scenario.check_ranges(distance)
        # The nearest pulses hold the strongest echoes, which decide how fine the profiles must be.
        nearest = simulate(scenario.select(np.unique(distance.argmin(0))), snr_offset=snr_offset)
        one = Reducer.design(nearest)[0].reduce(nearest.iq[:1], nearest.time[:1])
        size = len(scenario.time) * one.profiles.nbytes
        check_bytes("The range profiles of one run", size, MOST_ARRAY_BYTES, "Use fewer pulses, or a shorter range.")
        repeated = one._replace(profiles=one.profiles[:, :0]).select(np.zeros(len(scenario.time), int))
        blank = repeated._replace(time=scenario.time, profiles=one.profiles[0])  # type: ignore[arg-type]

        assert nearest.template is not None and nearest.noise_variance is not None
        filter_gain = nearest.iq.shape[2] * np.sum(nearest.template**2 / nearest.noise_variance, axis=1)
        power = scenario.waveform.received_power(np.array(1.0), scenario.cross_section) * 10 ** (snr_offset / 10)
        return cls(blank, scenario.states, np.sqrt(power * filter_gain) + 1e-300)

    def with_profiles(self, profiles: Any) -> Echoes:
        return self.blank._replace(profiles=profiles)

    @in_float64
    def draw(self, seed: int, amplitude: Amplitude = "constant") -> Echoes:
        """The random numbers are not those of a fit with the same `seed`."""
        return self.with_profiles(np.asarray(_draw(self, jax.random.fold_in(jax.random.key(seed), 2**31), amplitude)))


@functools.partial(jax.jit, static_argnames="amplitude")
def _draw(simulator: EchoSimulator, key: jax.Array, amplitude: Amplitude) -> jax.Array:
    blank: Any = simulator.blank
    position, strength = jax.numpy.asarray(simulator.states[:, :2]), jax.numpy.asarray(simulator.strength)
    return RadarEcho(position, strength, blank, amplitude).sample(key)
