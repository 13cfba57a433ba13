"""Signal and noise drawn directly as `Echoes`, for Monte Carlo runs that never need the raw samples."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mrblat.models.signals.echoes import Echoes, spline_basis
from mrblat.models.signals.reduction import Reducer
from mrblat.models.simulation.echo_sampling import Target, sample_profiles
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.simulator import fading, simulate
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_bytes
from mrblat.models.support.threads import one_blas_thread
from mrblat.models.terms.likelihood import Amplitude


class _Faulty(NamedTuple):
    scenario: Scenario
    unit_strength: np.ndarray
    """κ (radar) of 1 m² of cross-section."""

    def profiles(self, blank: Any, seed: int, amplitude: Amplitude) -> np.ndarray:
        """Of the scatterers, without noise."""
        points, sensors, knots = self.scenario.scatterers(seed), blank.sensors, blank.profiles.shape[1]
        gain = (
            points.gain
            * self.unit_strength[:, None]
            * np.exp(-1j * sensors.carrier_wavenumber[:, None] * points.measured_range)
        )
        gain = gain * np.where(points.target >= 0, np.asarray(fading(self.scenario, seed, amplitude))[..., None], 1)
        share = blank.channel_share / np.sqrt(np.maximum(blank.channel_share.sum(-1, keepdims=True), 1e-300))
        total = np.zeros((*gain.shape[:2], knots, share.shape[-1]), complex)
        for radar, wavenumber in enumerate(sensors.wavenumber):
            basis = sensors.spectrum[radar, :, None] * spline_basis(wavenumber, sensors.spacing[radar], knots)
            ranges, places = np.unique(points.measured_range[:, radar], return_inverse=True)
            shapes = (np.exp(-1j * np.outer(ranges, wavenumber)) @ basis)[places.reshape(len(gain), -1)]
            # From the radar's position, and not from the array's centre, so that scatterers interfere as in `simulate`.
            elements = (
                sensors.elements[radar] - sensors.elements[radar, 0] + self.scenario.radars[radar].virtual_elements[0]
            )
            steering = np.exp(2j * np.pi * elements * points.sine[:, radar, :, None])
            total[:, radar] = shapes.mT @ (
                gain[:, radar, :, None] * steering * (points.channel_gain[radar] * share[:, radar, None])
            )
        return np.stack([total.real, total.imag], axis=-2)


class EchoSimulator(NamedTuple):
    """Its draws have the distribution of `reduce_recording(simulate(scenario))`, for one track in a plane."""

    blank: Echoes
    """All but the profiles, of which it holds the shape of one pulse."""
    states: np.ndarray
    strength: np.ndarray
    """κ (radar) in m², from the radar equation."""
    faulty: "_Faulty | None" = None

    @classmethod
    @one_blas_thread()
    def of(cls, scenario: Scenario, snr_offset: float = 0.0) -> "EchoSimulator":
        scenario.check_ranges(distance := scenario.distances)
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
        unit = scenario.waveform.received_power(np.array(1.0), 1.0) * 10 ** (snr_offset / 10)
        faulty = _Faulty(scenario, np.sqrt(unit * filter_gain)) if scenario.faults else None
        return cls(blank, scenario.states, np.sqrt(power * filter_gain) + 1e-300, faulty)

    def with_profiles(self, profiles: Any) -> Echoes:
        return self.blank._replace(profiles=profiles)

    @in_float64
    @one_blas_thread()  # or the last digits would depend on the number of threads
    def draw(self, seed: int, amplitude: Amplitude = "constant") -> Echoes:
        """The random numbers are not those of a fit with the same `seed`."""
        key = jax.random.fold_in(jax.random.key(seed), 2**31)
        strength = self.strength if self.faulty is None else np.full_like(self.strength, 1e-300)
        profiles = sample_profiles(Target(self.states[:, :2], strength, self.blank), key, amplitude)
        if self.faulty is not None:
            profiles += self.faulty.profiles(self.blank, seed, amplitude)
        return self.with_profiles(profiles)
