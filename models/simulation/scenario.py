"""What to simulate: radars, their waveform, and a target. The defaults are the paper's Table I."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import Boltzmann

from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.simulation.faults import Faults, Scatterers, scatterers
from mrblat.models.simulation.fmcw import Fmcw
from mrblat.models.simulation.random_track import RandomTrack
from mrblat.models.simulation.targets import has_rows, reals_or_absent, with_height, without_gaps
from mrblat.models.simulation.tracks import Track, Waypoints, checked_place, in_space, random_departure
from mrblat.models.support.arguments import check_arguments, checked_choice, finite_reals
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import naming
from mrblat.models.support.limits import check_count
from mrblat.models.support.times import check_pulse_times, read_times
from mrblat.models.terms.prior import Prior

_MOST_TIME_SAMPLES = 2**22


@dataclass(frozen=True)
class Waveform:
    """One linear chirp a pulse, and the receiver that samples its echo. The defaults follow the paper's Table I."""

    carrier_frequency: float = 10e9
    """The frequency in the middle of the chirp, in Hz."""
    bandwidth: float = 20e6
    """The band that the chirp sweeps, in Hz. A range cell is the speed of light over twice this."""
    duration: float = 16e-6
    """The chirp's length, in s."""
    sample_rate: float = 256e6
    """The receiver's sample rate in Hz, which is at least `bandwidth`."""
    power: float = 6.99
    """The transmitted power, in W."""
    gain: float = 1.0
    """Each antenna's gain, as a ratio of powers and not in dB."""
    noise_temperature: float = 290.0
    """The receiver's noise temperature, in K."""
    max_range: float = 450.0
    """The range in m out to which whole echoes are received. The paper's tracks pass its R_max of 300 m."""

    def __post_init__(self) -> None:
        check_arguments(Waveform, vars(self))
        for setting in fields(self):
            if not 0 < getattr(self, setting.name) < np.inf:
                raise InputError(f"The waveform's `{setting.name}` must be positive and finite.")
        if self.sample_rate < self.bandwidth:
            raise InputError("The waveform's `sample_rate` must be at least its `bandwidth`.")
        if self.bandwidth > self.carrier_frequency or self.bandwidth * self.duration < 2:
            raise InputError(
                "The waveform's `bandwidth` must lie between 2/`duration` and its `carrier_frequency`. Check the units."
            )
        if (samples := self._window * self.sample_rate) > _MOST_TIME_SAMPLES:
            raise InputError(
                f"The chirp and its farthest echo last {samples:.3g} time samples, and the limit is "
                f"{_MOST_TIME_SAMPLES:,}. Check the units of the chirp's duration, the sample rate and the range."
            )

    @property
    def _window(self) -> float:
        return self.duration + 2 * self.max_range / SPEED_OF_LIGHT

    @property
    def wavelength(self) -> float:
        """The carrier's wavelength, in m."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def noise_variance(self) -> float:
        """The noise power σ_w² of one time sample, in W."""
        return self.bandwidth * Boltzmann * self.noise_temperature

    @property
    def sample_times(self) -> np.ndarray:
        # Mid-points of the sampling intervals in one transmitter's receive window.
        return (np.arange(np.ceil(self._window * self.sample_rate)) + 0.5) / self.sample_rate

    def pulse_duration(self, transmitters: int) -> float:
        # In s. The paper takes a pulse for one instant.
        return 0.0

    def chirp(self, time: np.ndarray) -> np.ndarray:
        # u(t): unit magnitude while it sweeps from −BW/2 to +BW/2, and zero outside.
        phase = np.pi * self.bandwidth / self.duration * (time - self.duration / 2) ** 2
        return np.where((time >= 0) & (time < self.duration), np.exp(1j * phase), 0)

    def received_power(self, distance: np.ndarray, cross_section: float) -> np.ndarray:
        # |α|² in W, by the radar equation.
        return self.power * self.gain**2 * self.wavelength**2 * cross_section / ((4 * np.pi) ** 3 * distance**4)


@dataclass(frozen=True)
class Radar:
    """One radar of a scenario, with a channel for each pair of a transmitter and a receiver (a MIMO array).

    The default antennas are those of the paper's Table I.
    """

    position: tuple[float, ...]
    """(x, y) or (x, y, z) in m."""
    boresight: float = 0.0
    """The direction in which the array faces, in degrees clockwise from +y."""
    transmitters: tuple[Any, ...] = (0.0, 1.5, 3.0)
    """Each one's place in wavelengths, positive to the right of boresight. A planar array has pairs (right, up)."""
    receivers: tuple[Any, ...] = (0.0, 0.5, 1.0)
    """Each one's place, in the same form as `transmitters`."""
    tilt: float = 0.0
    """The boresight in degrees above the horizon, from −90 to 90."""

    def __post_init__(self) -> None:
        checked_place("The radar's `position`", self.position)
        check_arguments(Radar, {"boresight": self.boresight, "tilt": self.tilt})
        if abs(self.tilt) > 90:
            raise InputError(f"The radar's `tilt` is {self.tilt}. Give it in degrees, from -90 to 90.")
        for name in ("transmitters", "receivers"):
            places = finite_reals(getattr(self, name))
            if places is None or not places.size or places.shape[1:] not in ((), (2,)):
                raise InputError(
                    f"`{name}` is {getattr(self, name)!r:.60}. Give their places, in wavelengths: one number for "
                    "each, or a pair of right and up for each."
                )
            if not places.ndim:
                object.__setattr__(self, name, (float(places),))

    def __repr__(self) -> str:
        shown = (field.name for field in fields(self) if field.name != "tilt" or self.tilt)
        return f"Radar({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def virtual_elements(self) -> np.ndarray:
        """(channel): the sum of each transmitter's and receiver's place in wavelengths. The receiver runs fastest."""
        return self._virtual(0)

    @property
    def virtual_heights(self) -> np.ndarray:
        """(channel): the same as `virtual_elements`, along the array's up."""
        return self._virtual(1)

    def _virtual(self, axis: int) -> np.ndarray:
        sending, receiving = (
            in_space(np.reshape(places, (len(places), -1)))[:, axis] for places in (self.transmitters, self.receivers)
        )
        return np.add.outer(sending, receiving).ravel()


PAPER_RADARS = (Radar((0.0, 0.0)), Radar((50.0, 0.0)), Radar((100.0, 0.0)))


@dataclass(frozen=True, eq=False)
class Scenario:
    """What to simulate: the true states of one or more targets, the radars, and their waveform.

    `load_scenario` reads one from a file, and `from_track` makes one from a path.
    """

    time: np.ndarray
    """(pulse) in s, or in another form that `Recording.time` takes."""
    states: np.ndarray
    """(pulse, 4 or 6): the position in m, and then the velocity in m/s.

    If the target or any radar has a z, all have one, which is 0 by default. Several targets have the shape (pulse,
    target, 4 or 6), with NaN while one is absent.
    """
    radars: tuple[Radar, ...] = PAPER_RADARS
    """The radars. The default is the paper's three, at x = 0, 50 and 100 m, facing +y."""
    waveform: Waveform | Fmcw = field(default_factory=Waveform)
    """What every radar sends."""
    cross_section: Any = 0.05
    """The target's radar cross-section in m², which scales its echo's power. Several targets may have one each."""
    prior: Prior = field(default_factory=Prior)
    """The prior that a study of this scenario fits with."""
    faults: Faults = field(default_factory=Faults)
    """Imperfections that are simulated, and not stated in the recording."""
    random_acceleration: float = 0.0
    """The sd of the paper's random accelerations in m/s². Each seed then flies a new track about `states`."""

    def __post_init__(self) -> None:
        check_arguments(Scenario, vars(self))
        if (states := reals_or_absent(self.states)) is None:
            raise InputError("`states` must be finite numbers: a row of x, y, vx and vy for each pulse, in m and m/s.")
        object.__setattr__(self, "time", read_times("time", self.time).seconds)
        object.__setattr__(self, "states", states)
        object.__setattr__(self, "radars", tuple(self.radars))
        if self.time.ndim != 1 or not len(self.time) or not has_rows(states, len(self.time)):
            raise InputError(
                f"`time` has shape {self.time.shape} and `states` {self.states.shape}. "
                "Give (pulse) and (pulse, 4), or (pulse, 6) with height, with at least one pulse. "
                "Several targets go along a second axis."
            )
        if not np.isfinite(self.time).all():
            raise InputError("`time` must be finite.")
        check_pulse_times(self.time)
        if not self.radars:
            raise InputError("`radars` is empty. Give at least one Radar.")
        sizes = None if isinstance(self.cross_section, str | bytes) else finite_reals(self.cross_section)
        if sizes is None or sizes.shape not in ((), states.shape[1:-1]) or (sizes < 0).any():
            raise InputError("`cross_section` must be zero or more, in m²: one number, or one for each target.")
        object.__setattr__(self, "cross_section", tuple(sizes.tolist()) if sizes.ndim else self.cross_section)
        check_count("pulses", len(self.time))
        check_count("radars", len(self.radars))
        check_count("channels", max(len(radar.virtual_elements) for radar in self.radars))
        self.prior.check_radar_count(len(self.radars))
        self.faults.check_radar_count(len(self.radars))
        if self.random_acceleration < 0:
            raise InputError("`random_acceleration` must be zero or more, in m/s².")
        if any(len(radar.position) == 3 for radar in self.radars):
            object.__setattr__(self, "states", with_height(states))
        if self.dimensions == 3 and (self.faults.height_m or self.faults.height_sd_m):
            raise InputError(
                "The faults `height_m` and `height_sd_m` lift a track that has no z. Give this one's height as its z."
            )
        busy = max(self.waveform.pulse_duration(len(radar.transmitters)) for radar in self.radars)
        if busy > (interval := np.diff(self.time).min(initial=np.inf)) * (1 + 1e-9):
            raise InputError(
                f"One pulse's chirps take {busy:.3g} s, and the next pulse begins after {interval:.3g} s. Lower the "
                "pulse rate or the number of chirps, or check that the chirp interval is in s."
            )

    @property
    def dimensions(self) -> int:
        """The number of axes of a position, which is 2 or 3."""
        return self.states.shape[-1] // 2

    @property
    def radar_positions(self) -> np.ndarray:
        """(radar, 2 or 3) in m."""
        return np.array([in_space(radar.position) for radar in self.radars])[:, : self.dimensions]

    @property
    def distances(self) -> np.ndarray:
        """(pulse, radar) or (pulse, target, radar): the distance from each target to each radar, in m."""
        return np.linalg.norm(self.states[..., None, : self.dimensions] - self.radar_positions, axis=-1)

    @classmethod
    def from_track(
        cls, track: Track | Waypoints | RandomTrack, radars: tuple[Radar, ...] = PAPER_RADARS, pulse_rate: float = 10.0
    ) -> "Scenario":
        """Make a scenario from the whole of a track.

        Args:
            track: the target's path.
            radars: the radars that see it.
            pulse_rate: the pulses a second, in Hz. The first pulse is at time 0.
        """
        check_arguments(Scenario.from_track, {"radars": radars, "pulse_rate": pulse_rate})
        if not hasattr(track, "states") or pulse_rate <= 0:
            raise InputError(f"Give a Track and a positive `pulse_rate`, not {track!r:.40} and {pulse_rate}.")
        time = pulse_times(track.duration, pulse_rate)
        return cls(time, track.states(time), radars)

    def check_ranges(self, distance: np.ndarray) -> None:
        # Refuse distances (pulse, ..., radar) from which the receive window would not hold the echo.
        outside = (distance > self.waveform.max_range) | (distance < self.waveform.wavelength)
        if outside.any():
            pulse, *_, radar = place = tuple(np.argwhere(outside)[0])
            raise InputError(
                f"At pulse {pulse} the target is {distance[place]:.4g} m from radar {radar}. Keep it "
                f"between one wavelength and the waveform's `max_range` ({self.waveform.max_range:g} m), or raise that."
                + " An FMCW radar's grows with its `samples`."
                * isinstance(self.waveform, Fmcw)
            )

    def scatterers(self, seed: int) -> Scatterers:
        # The target with its faults, and any reflectors. Each must lie in the receive window.
        angles = np.array([(radar.boresight, radar.tilt) for radar in self.radars], float).T
        channels = max(len(radar.virtual_elements) for radar in self.radars)
        states, each = self.states.reshape(len(self.time), -1, 2 * self.dimensions), []
        for target, size in enumerate(np.broadcast_to(self.cross_section, states.shape[1])):
            faults = replace(self.faults, reflectors=()) if target else self.faults
            track = (self.time, without_gaps(states[:, target]), size)
            found = scatterers(faults, *track, self.radar_positions, angles[0], angles[1], channels, seed, target)
            is_there = np.isfinite(states[:, target, :1, None]) | (found.target < 0)
            with naming("With its faults and reflectors"):
                self.check_ranges(np.where(is_there, found.measured_range, np.nan).swapaxes(1, 2))
            each.append(found._replace(gain=np.where(is_there, found.gain, 0)))
        return Scatterers.joined(each)

    def flown(self, seed: int) -> "Scenario":
        """Return the scenario with one draw of the random accelerations in its `states`.

        They begin after the first pulse.

        Args:
            seed: the one given to `simulate`.
        """
        check_arguments(Scenario.flown, locals())
        if not self.random_acceleration:
            return self
        kicks = np.random.default_rng([seed, 8]).normal(0, self.random_acceleration, self.states[1:].shape)
        departure = random_departure(self.time, kicks * np.isfinite(self.states[:-1]))
        return replace(self, states=self.states + departure, random_acceleration=0.0)

    def with_reflectors(self, positions: ArrayLike, amplitude: ArrayLike) -> "Scenario":
        """Return the scenario with static reflectors added. It must have one target.

        Args:
            positions: (reflector, 2 or 3) in m.
            amplitude: each echo's amplitude at the first radar, over that of the target at its median distance. It is
                one value, or one for each reflector.
        """
        places, ratio = finite_reals(positions), finite_reals(amplitude)
        if places is None or places.shape[1:] not in ((2,), (3,)):
            raise InputError(f"`positions` is {positions!r:.60}. Give a row of x, y and perhaps z for each reflector.")
        if ratio is None or ratio.shape not in ((), (len(places),)) or (ratio < 0).any():
            raise InputError(f"`amplitude` is {amplitude!r:.60}. Give one ratio, or one for each reflector, from 0.")
        if self.states.ndim > 2 or not self.cross_section:
            raise InputError(
                "The target's cross-section is 0, or there are several. Give each reflector its own cross-section."
            )
        self.check_ranges(self.distances)
        distance = np.linalg.norm(in_space(places) - in_space(self.radars[0].position), axis=1)
        cross_section = self.cross_section * ratio**2 * (distance / np.median(self.distances[:, 0])) ** 4
        rows: Any = np.r_[self.faults.reflector_rows, np.c_[in_space(places), cross_section]]
        return replace(self, faults=replace(self.faults, reflectors=rows if len(rows) else ()))

    def with_radar_count(self, count: int) -> "Scenario":
        """Return the scenario with another number of radars, spread along the path through the present ones.

        Each new radar is a copy of the nearest present one on that path.

        Args:
            count: the number of radars. More than one needs a scenario with at least two.
        """
        check_arguments(Scenario.with_radar_count, locals())
        if count < 1 or (count > 1 and len(self.radars) == 1):
            raise InputError(f"Cannot spread {count} radars along the scenario's {len(self.radars)}.")
        check_count("radars", count)
        places, steps = self.radar_positions, np.arange(len(self.radars))
        radars = tuple(
            replace(self.radars[round(step)], position=tuple(float(np.interp(step, steps, axis)) for axis in places.T))
            for step in np.linspace(0, steps[-1], count)
        )
        return replace(self, radars=radars)

    def select(self, pulses: slice | np.ndarray) -> "Scenario":
        """Return the scenario of some pulses only.

        Args:
            pulses: a slice, a list of indices or a mask.
        """
        pulses = checked_choice("pulses", pulses, len(self.time))
        return replace(self, time=self.time[pulses], states=self.states[pulses])


def pulse_times(duration: float, pulse_rate: float) -> np.ndarray:
    count = np.floor(duration * pulse_rate + 1e-9) + 1
    check_count("pulses", count)
    return np.arange(count) / pulse_rate
