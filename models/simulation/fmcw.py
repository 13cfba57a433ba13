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
    """It stands where a `Waveform` does in a `Scenario`. In SI units."""

    carrier_frequency: float = 77e9
    """In the middle of the sampled sweep."""
    bandwidth: float = 1e9
    """What is swept while a chirp is sampled."""
    sample_rate: float = 10e6
    """Of complex samples."""
    samples: int = 256
    """Of one chirp."""
    chirps: int = 32
    """Of each transmitter in one pulse."""
    chirp_interval: float = 100e-6
    """From the start of one chirp to that of the next, whichever transmitter sends it."""
    transmitters_in_turn: bool = True
    """Otherwise they send at once, and are told apart with no loss."""
    power: float = 0.02
    gain: float = 1.0
    noise_temperature: float = 290.0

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
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def max_range(self) -> float:
        """Where the beat frequency reaches the sample rate."""
        return SPEED_OF_LIGHT * self.samples / (2 * self.bandwidth)

    @property
    def noise_variance(self) -> float:
        """Of one sample, in W."""
        return self.sample_rate * Boltzmann * self.noise_temperature

    def chirp_spacing(self, transmitters: int) -> float:
        """From one chirp of a transmitter to its next, in s."""
        return self.chirp_interval * (transmitters if self.transmitters_in_turn else 1)

    def pulse_duration(self, transmitters: int) -> float:
        """In s."""
        return self.chirps * self.chirp_spacing(transmitters)

    def received_power(self, distance: np.ndarray, cross_section: float) -> np.ndarray:
        """|α|² in W, by the radar equation."""
        return self.power * self.gain**2 * self.wavelength**2 * cross_section / ((4 * np.pi) ** 3 * distance**4)
