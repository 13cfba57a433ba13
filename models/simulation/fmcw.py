"""An FMCW radar's frame: a train of chirps, each of which is mixed with its echo and then sampled."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.constants import Boltzmann

from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.limits import check_count


@dataclass(frozen=True)
class Fmcw:
    """The waveform of a frequency-modulated continuous-wave (FMCW) radar, which sends a train of chirps in each pulse.

    A chirp is a sweep in frequency. It is mixed with its echo and then sampled. Give this as a `Scenario`'s `waveform`.
    """

    carrier_frequency: float = 77e9
    """The frequency in the middle of the sampled sweep, in Hz."""
    bandwidth: float = 1e9
    """The band that is swept while a chirp is sampled, in Hz."""
    sample_rate: float = 10e6
    """The rate of complex samples, in Hz."""
    samples: int = 256
    """The number of samples in one chirp."""
    chirps: int = 32
    """The number of chirps that each transmitter sends in one pulse."""
    chirp_interval: float = 100e-6
    """The time in s from the start of one chirp to that of the next, whichever transmitter sends it."""
    transmitters_in_turn: bool = True
    """Whether the transmitters take turns. Otherwise they send at once, and are told apart with no loss."""
    power: float = 0.02
    """The transmitted power, in W."""
    gain: float = 1.0
    """Each antenna's gain, as a ratio of powers and not in dB."""
    noise_temperature: float = 290.0
    """The receiver's noise temperature, in K."""

    def __post_init__(self) -> None:
        check_arguments(Fmcw, vars(self))
        for setting in fields(self):
            if setting.type is not bool and not getattr(self, setting.name) >= 1e-15:
                raise InputError(f"The FMCW radar's `{setting.name}` must be positive.")
        if self.samples < 2:
            raise InputError("The FMCW radar's `samples` is 1, which gives no range. Give at least 2.")
        check_count("samples", self.samples)
        check_count("chirps", self.chirps)
        if self.bandwidth > self.carrier_frequency:
            raise InputError("The FMCW radar's `bandwidth` exceeds its `carrier_frequency`. Give both in Hz.")
        if (sampling := self.samples / self.sample_rate) > self.chirp_interval * (1 + 1e-9):
            raise InputError(
                f"Sampling one chirp takes {sampling:.3g} s, and the chirp interval is {self.chirp_interval:.3g} s. "
                "Lengthen the interval, or take fewer samples at a higher rate."
            )

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength, in m."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def max_range(self) -> float:
        """The range in m at which the beat frequency reaches the sample rate."""
        return SPEED_OF_LIGHT * self.samples / (2 * self.bandwidth)

    @property
    def noise_variance(self) -> float:
        """The noise power of one sample, in W."""
        return self.sample_rate * Boltzmann * self.noise_temperature

    def chirp_spacing(self, transmitters: int) -> float:
        # From one chirp of a transmitter to its next, in s.
        return self.chirp_interval * (transmitters if self.transmitters_in_turn else 1)

    def pulse_duration(self, transmitters: int) -> float:
        # In s.
        return self.chirps * self.chirp_spacing(transmitters)

    def received_power(self, distance: np.ndarray, cross_section: float) -> np.ndarray:
        # |α|² in W, by the radar equation.
        return self.power * self.gain**2 * self.wavelength**2 * cross_section / ((4 * np.pi) ** 3 * distance**4)
