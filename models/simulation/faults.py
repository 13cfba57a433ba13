"""What a simulation can hold that its recording does not state, and the point scatterers that it then consists of."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from mrblat.models.simulation.tracks import in_space
from mrblat.models.support.arguments import check_arguments, finite_reals
from mrblat.models.support.errors import InputError
from mrblat.models.terms.sensor import Installation

_BODY_SCATTERERS, _MULTIPATH_SCATTERERS = 12, 12
_MOST_REFLECTORS = 1000


@dataclass(frozen=True)
class Faults:
    """Imperfections that a scenario simulates, and that its recording does not state.

    Each field has the same name as its key in a scenario's `[faults]` table.

    A radar's error is constant in time. It is the sum of a stated part and a normal draw, which is new for each seed
    and for each run of a study. The signs are those of `Installation`.
    """

    boresight_deg: Any = 0.0
    """The true boresight minus the stated one, in degrees. It is one value, or one for each radar."""
    boresight_sd_deg: float = 0.0
    """The sd of each radar's random boresight error, in degrees."""
    range_bias_m: Any = 0.0
    """The measured range minus the true one, in m. It is one value, or one for each radar."""
    range_bias_sd_m: float = 0.0
    """The sd of each radar's random range bias, in m."""
    clock_s: Any = 0.0
    """A pulse's true time minus its stated time, in s. It is one value, or one for each radar."""
    clock_sd_s: float = 0.0
    """The sd of each radar's random clock offset, in s."""
    channel_phase_sd_deg: float = 0.0
    """The sd of the random phase that each channel adds, in degrees."""
    height_m: float = 0.0
    """The target's constant height above the radars, in m. It is for a scenario with no z."""
    height_sd_m: float = 0.0
    """The sd of a random part of that height, in m. The absolute value of the sum is used."""
    wander_sd_m: float = 0.0
    """The sd of the echo's centre about the target's, in m, in x and in y."""
    wander_time_s: float = 0.5
    """The correlation time in s of that wander, and of the scatterers' amplitudes. 0 makes them new at each pulse."""
    wander_shared: bool = False
    """Whether all radars see the same wander."""
    reflectors: tuple[tuple[float, ...], ...] = ()
    """Up to 1000 static point reflectors, as rows of x, y and perhaps z in m, and then the cross-section in m².

    In TOML, each is a table with `position_m`, and with `cross_section_m2` or `relative_amplitude`. The latter is the
    `amplitude` of `Scenario.with_reflectors`.
    """
    extent_m: float = 0.0
    """The diameter in m of a disc of 12 scatterers that make up the target. 0 leaves it a point."""
    multipath_share: float = 0.0
    """The power of 12 later echoes that come by longer paths, over that of the direct echo."""
    multipath_m: float = 1.0
    """The mean extra range of those echoes, in m."""

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            given = getattr(self, name)
            value = None if isinstance(given, str) else finite_reals(given)
            value = np.array(np.nan) if value is None else value
            is_valid: Any
            if name == "reflectors":
                is_valid = value.size == 0 or (
                    value.shape[1:] in ((3,), (4,)) and len(value) <= _MOST_REFLECTORS and (value[:, -1] >= 0).all()
                )
                wanted = f"up to {_MOST_REFLECTORS} rows of x, y and a cross-section, or of x, y, z and one"
            elif name in _PER_RADAR:
                is_valid, wanted = value.ndim <= 1, "one finite value, or one for each radar"
            else:
                is_valid, wanted = (
                    value.ndim == 0 and (name == "height_m" or value >= 0),
                    "one finite value, and no negative size",
                )
            if not (is_valid and np.isfinite(value).all()):
                raise InputError(f"The fault `{name}` is {given!r:.60}. Give {wanted}.")
            if value.ndim:
                object.__setattr__(
                    self, name, tuple(map(tuple, value.tolist())) if value.ndim == 2 else tuple(value.tolist())
                )

    def __bool__(self) -> bool:
        return self != Faults()

    @property
    def reflector_rows(self) -> np.ndarray:
        # (reflector, 4): x, y, z and the cross-section.
        rows = np.array(self.reflectors, float) if np.size(self.reflectors) else np.zeros((0, 4))
        return np.c_[in_space(rows[:, :-1]), rows[:, -1]]

    def check_radar_count(self, radars: int) -> None:
        for name in _PER_RADAR:
            if np.shape(getattr(self, name)) not in ((), (radars,)):
                raise InputError(f"The fault `{name}` needs one value, or one for each of {radars} radars.")

    def draw(self, seed: int, radars: int, channels: int) -> Installation:
        """Return the errors that a simulation with this seed has.

        Args:
            seed: the one given to `simulate`.
            radars: the number of radars.
            channels: the largest number of channels of any radar.

        Returns:
            The errors as NumPy arrays, with the stated and the random parts added.
        """
        check_arguments(Faults.draw, locals())
        if min(radars, channels) < 1:
            raise InputError(f"There are {radars} radars and {channels} channels. Give at least one of each.")
        self.check_radar_count(radars)
        normal = np.random.default_rng([seed, 5]).standard_normal
        errors: tuple[Any, ...] = (
            np.add(self.boresight_deg, self.boresight_sd_deg * normal(radars)),
            np.add(self.range_bias_m, self.range_bias_sd_m * normal(radars)),
            np.add(self.clock_s, self.clock_sd_s * normal(radars)),
            self.channel_phase_sd_deg * normal((radars, channels)),
            np.abs(self.height_m + self.height_sd_m * normal()),
        )
        return Installation(*errors)


_PER_RADAR = ("boresight_deg", "range_bias_m", "clock_s")


class Scatterers(NamedTuple):
    """Each (pulse, radar, scatterer)."""

    measured_range: np.ndarray
    rate: np.ndarray
    """Of the range, in m/s."""
    sine: np.ndarray
    """The direction's component along the array's right."""
    up: np.ndarray
    """That along its up."""
    gain: np.ndarray
    """Complex: √cross-section / distance², without the carrier's phase over `measured_range`."""
    channel_gain: np.ndarray
    """(radar, channel)."""
    target: np.ndarray
    """(scatterer): whose each is, or −1 for a reflector."""

    @classmethod
    def joined(cls, each: list["Scatterers"]) -> "Scatterers":
        """Of several targets before the same radars."""
        fields = [np.concatenate(parts, -1) for parts in zip(*each, strict=True)]
        return cls(*fields)._replace(channel_gain=each[0].channel_gain)

    def scaled(self, target_gain: np.ndarray | float) -> "Scatterers":
        """`target_gain` (pulse, radar[, target]) multiplies the targets' amplitudes."""
        gain = np.atleast_3d(target_gain)
        return self._replace(gain=self.gain * np.where(self.target < 0, 1, gain.take(self.target, -1, mode="clip")))


def scatterers(
    faults: Faults,
    time: np.ndarray,
    states: np.ndarray,
    cross_section: float,
    places: np.ndarray,
    boresights: np.ndarray,
    tilts: np.ndarray,
    channels: int,
    seed: int,
    target: int = 0,
) -> Scatterers:
    """In the frame of `states` and of the radars' `places`. It shares no geometry with the model's `sighting`."""
    random, radars = np.random.default_rng([seed, 6, *[target] * (target > 0)]), len(places)
    errors: Any = faults.draw(seed, radars, channels)
    centre, velocity = map(in_space, _motion(time, states, time[:, None] + errors.clock_offset))
    centre[..., 2] += errors.height
    centre[..., :2] += faults.wander_sd_m * _drifting(
        random, time, faults.wander_time_s, (1 if faults.wander_shared else radars, 2)
    )

    def speckle(count: int) -> np.ndarray:
        return _drifting(random, time, faults.wander_time_s, (radars, count, 2)).view(complex)[..., 0] / np.sqrt(
            2 * count
        )

    offsets, weights, lags = np.zeros((1, 2)), np.ones((len(time), radars, 1), complex), np.zeros((radars, 1))
    if faults.extent_m:
        disc = (
            faults.extent_m
            / 2
            * np.sqrt(random.random(_BODY_SCATTERERS))
            * np.exp(2j * np.pi * random.random(_BODY_SCATTERERS))
        )
        offsets, weights, lags = (
            (disc - disc.mean()).view(float).reshape(-1, 2),
            speckle(len(disc)),
            np.zeros((radars, len(disc))),
        )
    if faults.multipath_share:
        offsets = np.r_[offsets, np.zeros((_MULTIPATH_SCATTERERS, 2))]
        weights = np.concatenate([weights, np.sqrt(faults.multipath_share) * speckle(_MULTIPATH_SCATTERERS)], -1)
        lags = np.c_[lags, random.exponential(faults.multipath_m, (radars, _MULTIPATH_SCATTERERS))]

    reflectors = faults.reflector_rows
    is_target = np.arange(len(offsets) + len(reflectors)) < len(offsets)
    still = np.broadcast_to(reflectors, (len(time), radars, *reflectors.shape))
    points = np.concatenate([centre[:, :, None] + in_space(offsets), still[..., :3]], 2) - in_space(places)[:, None]
    distance = np.sqrt(np.sum(points**2, -1))
    angle, tilt = np.deg2rad(boresights + errors.boresight_error)[:, None], np.deg2rad(tilts)[:, None]
    (east, north, height), length = np.moveaxis(points, -1, 0), np.maximum(distance, 1e-300)
    return Scatterers(
        distance + errors.range_bias[:, None] + np.pad(lags, ((0, 0), (0, len(reflectors)))),
        is_target * np.sum(points * velocity[:, :, None], -1) / length,
        (east * np.cos(angle) - north * np.sin(angle)) / length,
        (height * np.cos(tilt) - (east * np.sin(angle) + north * np.cos(angle)) * np.sin(tilt)) / length,
        np.concatenate([np.sqrt(cross_section) * weights, np.sqrt(still[..., 3])], -1)
        / np.maximum(distance, 1e-100) ** 2,
        np.exp(1j * np.deg2rad(errors.channel_phase)),
        np.where(is_target, target, -1),
    )


def _motion(time: np.ndarray, states: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Position and velocity on the cubic through the states, and straight on past either end."""
    (position, velocity), inside = np.hsplit(states, 2), np.clip(at, time[0], time[-1])
    if len(time) > 1:
        curve = CubicHermiteSpline(time, position, velocity)
        here, moving = curve(inside), curve(inside, 1)
    else:
        here, moving = position[0], np.broadcast_to(velocity[0], (*at.shape, velocity.shape[1]))
    end_velocity = np.where((at < time[0])[..., None], velocity[0], velocity[-1])
    return here + (at - inside)[..., None] * end_velocity, moving


def _drifting(random: np.random.Generator, time: np.ndarray, memory: float, shape: tuple[int, ...]) -> np.ndarray:
    """(pulse, *shape): Ornstein-Uhlenbeck processes of unit variance."""
    values = random.standard_normal((len(time), *shape))
    for pulse, kept in enumerate(np.exp(-np.diff(time) / memory) if memory else (), 1):
        values[pulse] = kept * values[pulse - 1] + np.sqrt(1 - kept**2) * values[pulse]
    return values
