"""A recording: radar samples with the facts needed to interpret them, checked on construction."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrblat.models.signals import array_shapes
from mrblat.models.signals.frame_times import FRAME_TIMES, check_frame_times
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.sample_file import SampleFile, pulse_blocks
from mrblat.models.support.arguments import LARGEST, checked_choice, numbers
from mrblat.models.support.display import as_html, as_text, time_span
from mrblat.models.support.errors import InputError
from mrblat.models.support.limits import MOST_APERTURE, check_iq_size
from mrblat.models.support.times import check_pulse_times, read_times

_LOWEST_RF_HZ = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Radar samples with the geometry needed to interpret them, checked on construction.

    A pulse is one time step. A channel is one pair of a transmitter and a receiver, and a sample is its reading at one
    frequency. For each pulse and radar, a point target in the plane gives

    `iq[m, f] = α · exp(+j2π d_m sinθ/λ) · template[f] · exp(−j2π f τ) + noise`

    Here α is an unknown complex amplitude, d_m is channel m's `element_position`, θ is the bearing from the boresight,
    and λ is the wavelength. The delay is τ = 2(r + ṙt)/c, where r and ṙ are the range and its rate at the pulse's
    `time`. t is the sum of `chirp_time`, `channel_time` and `sample_time`.

    Those three times may have a row for each of several radars, and keep that shape. Other fields that radars may share
    are stored with a row for each. Axes of size 1 may be added or left out, so a vector may be a row or a column.
    """

    iq: np.ndarray
    """(pulse, radar, channel, sample): the complex samples Z, at any scale. NaN marks what is missing.

    With `chirp_time` it is (pulse, radar, chirp, channel, sample). When it is loaded and large it stays on disk, and
    offers `shape`, indexing and `numpy.asarray` only.
    """
    time: np.ndarray
    """(pulse): the times in s. They must increase by at least 0.1 ns, and need not be even.

    These forms are converted:

    | given | read as |
    |---|---|
    | numbers | seconds |
    | `timedelta64`, `timedelta`, or text such as `13:45:07.25` | seconds |
    | `datetime64`, `datetime`, pandas' dates, or ISO 8601 text | seconds since the first pulse |
    | numbers with `units`, such as `ms`, in a `.nc` file or a `DataArray` | seconds |

    In any unit but s, a count of over three years is taken for a date. Dates count from the first pulse because float64
    would round seconds since 1970 to 0.2 µs.

    Bare numbers that cannot be seconds are refused, and the message says how to correct them:

    | bare numbers | taken for |
    |---|---|
    | over 3 · 10¹¹ | ms, µs or ns since 1970 |
    | starting between 10,000 and 2,500,000, with nine steps in ten under 6.4 · 10⁻⁵ | days, as in `datenum` |
    | four or more, with a median step of 10,000 or more | µs or ns |
    | float32 with a rounding over 1, or over 5% of a step if the steps are uneven | damaged |

    A median step of 10 or more may be in ms. It is read as seconds, and a fit warns with `log-assumed`.
    """
    frequency: np.ndarray
    """(sample) or (radar, sample): each sample's radio frequency in Hz, in any order or spacing."""
    radar_position: np.ndarray
    """(radar, 2) in m, or (radar, 3) with z upwards."""
    boresight: np.ndarray
    """(radar): the direction in which each array faces, in degrees clockwise from +y."""
    element_position: np.ndarray
    """(channel) or (radar, channel): each channel's place along the array in m, positive to the right of boresight."""
    template: np.ndarray | None = None
    """The echo's spectrum at zero delay, shaped as `frequency`. The default is 1."""
    noise_variance: np.ndarray | None = None
    """E|noise|² of one sample, as a scalar, (radar, 1) or shaped as `frequency`. It is estimated if absent."""
    carrier_frequency: np.ndarray | None = None
    """A scalar or (radar) in Hz, which sets λ. The default is the mean of `frequency`."""
    max_range: np.ndarray | None = None
    """A scalar or (radar) in m: the farthest echo to look for. The default is the unambiguous range."""
    truth: np.ndarray | None = None
    """(pulse, 4): the true x, y, vx and vy in m and m/s, with NaN where unknown. It is used for scoring only.

    With height it is (pulse, 6): x, y, z, vx, vy, vz. With several targets it is (pulse, target, 4 or 6), with NaN
    while a target is absent.
    """
    min_range: np.ndarray | None = None
    """A scalar or (radar) in m: the nearest echo to look for. The default is 0."""
    chirp_time: np.ndarray | None = None
    """(chirp) in s after the pulse's `time`, increasing. It is needed where `iq` has five axes.

    This, `channel_time` and `sample_time` may be durations. These cases suggest a wrong unit, and are refused:

    - Any of the three is beyond 10 s.
    - A pulse lasts over 1.1 times the median step of `time`.
    - `sample_time` spans more than the step between chirps, unless all chirps fit between two samples.
    """
    channel_time: np.ndarray | None = None
    """(channel) in s after the chirp's time, where transmitters take turns. The default is 0."""
    sample_time: np.ndarray | None = None
    """(sample) in s after the channel's chirp begins, where the band is swept. The default is 0."""
    element_height: np.ndarray | None = None
    """(channel) or (radar, channel) in m, along the array's own up. The default is 0."""
    tilt: np.ndarray | None = None
    """A scalar or (radar): the boresight in degrees above the horizon, from −90 to 90. The default is 0."""

    def __post_init__(self) -> None:
        given = {name: _numeric(name, value) for name in _FORMS if (value := getattr(self, name)) is not None}
        shapes = {name: array.shape for name, array in given.items() if array.size or name in REQUIRED_FIELDS}
        object.__setattr__(self, "iq", _checked_iq(self.iq, shapes))
        sizes = dict(zip(array_shapes.iq_axes(shapes), self.iq.shape, strict=True))
        for name, forms in _FORMS.items():
            if name == "truth" and len(shape := shapes.get(name, ())) == 3 and shape[1] > 1:
                forms = [*forms, *((form[0], shape[1], form[1]) for form in forms)]
            if name in shapes:
                object.__setattr__(self, name, _shaped(name, given[name], forms, sizes))
            elif name in REQUIRED_FIELDS:
                raise InputError(f"`{name}` is missing. Add it, with shape {_spell(forms)}.")
            else:  # MATLAB's [] stands for None
                object.__setattr__(self, name, None)
        _check_values(self)

    def __repr__(self) -> str:
        return f"Recording({', '.join(f'{size} {axis}s' for axis, size in self._sizes.items())})"

    def __str__(self) -> str:
        return as_text("Recording", self._facts())

    def _repr_html_(self) -> str:
        return as_html("Recording", self._facts().items())

    @property
    def _sizes(self) -> dict[str, int]:
        axes = array_shapes.iq_axes([] if self.chirp_time is None else ["chirp_time"])
        return dict(zip(axes, self.iq.shape, strict=True))

    def _facts(self) -> dict[str, str]:
        """Nothing here reads `iq`, which may be on disk."""
        pulses, radars, *_, channels, samples = self.iq.shape
        places = ", ".join(f"({', '.join(f'{x:.10g}' for x in place)})" for place in self.radar_position[:4].round(2))
        known = self._has_position.sum()
        facts = {
            "pulses": time_span(self.time),
            "radars": f"{radars}, at {places}{', …' if radars > 4 else ''} m",
            "channels × samples": f"{channels} × {samples}",
            "frequency": f"{self.frequency.min() / 1e9:.6g} to {self.frequency.max() / 1e9:.6g} GHz",
            "noise variance": "to be estimated" if self.noise_variance is None else "given",
            "truth": f"for {known} of {pulses} pulses" if known else "none",
        }
        if self.max_range is not None:
            near = 0 if self.min_range is None else self.min_range.min()
            facts["range gate"] = f"{near:.4g} to {self.max_range.max():.4g} m"
        if self.truth is not None and self.truth.ndim == 3:
            facts["truth"] += f", of {self.truth.shape[1]} targets"
        if self.chirp_time is not None:
            facts["chirps"] = (
                f"{self._sizes['chirp']} a pulse, over {1e3 * np.ptp(self.chirp_time, axis=-1).max():.4g} ms"
            )
        for label, times in (("channels in turn", self.channel_time), ("sweep", self.sample_time)):
            if times is not None:
                facts[label] = f"over {1e6 * np.ptp(times, axis=-1).max():.6g} µs"
        if self.element_height is not None:
            facts["array height"] = f"{1e3 * np.ptp(self.element_height, axis=-1).max():.4g} mm"
        if self.tilt is not None:
            facts["tilt"] = ", ".join(f"{tilt:.4g}°" for tilt in self.tilt[:4]) + (", …" if radars > 4 else "")
        return facts

    @property
    def _has_position(self) -> np.ndarray:
        """(pulse): whether `truth` gives a whole position."""
        if self.truth is None:
            return np.zeros(len(self.time), bool)
        return np.isfinite(self.truth[..., : self.truth.shape[-1] // 2]).all(-1).reshape(len(self.time), -1).any(1)

    @property
    def known_truth(self) -> np.ndarray | None:
        """`truth`, or None if that gives no pulse's position."""
        return self.truth if self._has_position.any() else None

    @property
    def is_planar_snapshot(self) -> bool:
        """Whether each pulse is one instant and the radars lie in one plane: no chirps, times within it or heights."""
        return self.radar_position.shape[1] == 2 and all(getattr(self, name) is None for name in _BEYOND_SNAPSHOT)

    def select(self, pulses: slice | np.ndarray) -> "Recording":
        """Return the recording of some pulses only.

        Args:
            pulses: a slice, a list of indices or a mask.
        """
        pulses = checked_choice("pulses", pulses, len(self.time))
        truth = None if self.truth is None else self.truth[pulses]
        return replace(self, iq=self.iq[pulses], time=self.time[pulses], truth=truth)

    def select_radars(self, radars: list[int]) -> "Recording":
        """Return the recording of some radars only.

        Args:
            radars: their indices, from 0.
        """
        radars = checked_choice("radars", radars, len(self.boresight))
        given = {name: value for name in _FORMS if (value := getattr(self, name)) is not None}
        changes = {name: value[radars] for name, value in given.items() if _has_radar_rows(name, value)}
        return replace(self, iq=self.iq[:, radars], **changes)


_Form = tuple[str | int, ...]
# The accepted shapes of each field. One that radars share is stored as the first, but for `FRAME_TIMES`.
_FORMS: dict[str, list[_Form]] = {
    "time": [("pulse",)],
    "frequency": [("radar", "sample"), ("sample",)],
    "radar_position": [("radar", 2), ("radar", 3)],
    "boresight": [("radar",)],
    "element_position": [("radar", "channel"), ("channel",)],
    "template": [("radar", "sample"), ("sample",)],
    "noise_variance": [("radar", "sample"), ("sample",), ("radar", 1), ()],
    "carrier_frequency": [("radar",), ()],
    "min_range": [("radar",), ()],
    "max_range": [("radar",), ()],
    "truth": [("pulse", 4), ("pulse", 6)],
    "chirp_time": [("chirp",), ("radar", "chirp")],
    "channel_time": [("channel",), ("radar", "channel")],
    "sample_time": [("sample",), ("radar", "sample")],
    "element_height": [("radar", "channel"), ("channel",)],
    "tilt": [("radar",), ()],
}
_BEYOND_SNAPSHOT = (*FRAME_TIMES, "element_height", "tilt")
REQUIRED_FIELDS = ("iq", "time", "frequency", "radar_position", "boresight", "element_position")
FIELDS = ("iq", *_FORMS)


def _has_radar_rows(name: str, value: np.ndarray) -> bool:
    return any(form[0] == "radar" for form in _FORMS[name] if len(form) == value.ndim > 0)


def _spell(forms: list[_Form]) -> str:
    return " or ".join(f"({', '.join(map(str, form))})" if form else "a scalar" for form in forms)


def _numeric(name: str, value: Any) -> np.ndarray:
    return read_times(name, value).seconds if name in ("time", *FRAME_TIMES) else numbers(name, value)


def _checked_iq(value: Any, shapes: dict[str, array_shapes.Shape]) -> Any:
    if value is None:
        raise InputError("`iq` is missing. Add it, with shape (pulse, radar, channel, sample).")
    iq: Any = value if isinstance(value, SampleFile) else _numeric("iq", value)
    if (shape := array_shapes.iq_shape(iq.shape, shapes)) != iq.shape:
        iq = np.reshape(np.asarray(iq), shape)
    if advice := array_shapes.reordering_advice(iq.shape, shapes):
        raise InputError(advice)
    if iq.ndim != len(array_shapes.iq_axes(shapes)):
        raise InputError(array_shapes.missing_axes(iq.shape, shapes))
    if iq.dtype.kind != "c":
        raise InputError(f"`iq` holds real numbers ({iq.dtype}). Store complex samples, I + 1j*Q.")
    if iq.size == 0:
        raise InputError(f"`iq` has shape {iq.shape}, so it is empty. Every axis needs an entry.")
    check_iq_size(iq.shape, iq.dtype.itemsize)
    for block in pulse_blocks(iq.shape):
        if (infinite := np.isinf(iq[block]).any(tuple(range(1, iq.ndim)))).any():
            raise InputError(f"`iq` is infinite in pulse {block.start + infinite.argmax()}. Mark bad samples with NaN.")
    return iq


def _shaped(name: str, array: np.ndarray, forms: list[_Form], sizes: dict[str, int]) -> np.ndarray:
    if array.dtype.kind == "c" and name != "template":
        raise InputError(f"`{name}` is complex. Store it as real numbers.")
    shapes = [tuple(sizes[axis] if isinstance(axis, str) else axis for axis in form) for form in forms]
    if (shape := array_shapes.matching(array.shape, shapes)) is None:
        raise InputError(
            f"`{name}` has shape {array.shape}. {'Transpose it, to give it' if array.T.shape in shapes else 'Give it'} "
            f"as {_spell(forms)}, which is {' or '.join(map(str, shapes))} for `iq` of shape {tuple(sizes.values())}."
        )
    array = array.reshape(shape)
    bad = np.isinf(array) if name == "truth" else ~np.isfinite(array)
    if name not in ("template", "noise_variance"):  # which have the scale of `iq`
        bad |= abs(array.astype(float)) > LARGEST
    if bad.any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(f"`{name}` is {array[bad].flat[0]}{place}. Give a finite value, in SI units.")
    if name in FRAME_TIMES:
        stored = shapes[0] if sizes["radar"] == 1 else shape  # MATLAB cannot tell one radar's row from a vector
        return array.reshape(stored).astype(float)
    stored = shape if name in ("radar_position", "truth") else shapes[0]
    return np.broadcast_to(array, stored).astype(complex if array.dtype.kind == "c" else float)


def _check_values(recording: Recording) -> None:
    check_pulse_times(recording.time)
    radars = len(recording.boresight)
    offsets = {name: value for name in FRAME_TIMES if (value := getattr(recording, name)) is not None}
    check_frame_times(recording.time, {name: value + np.zeros((radars, 1)) for name, value in offsets.items()})
    if recording.tilt is not None and abs(steepest := max(recording.tilt, key=abs)) > 90:
        raise InputError(f"`tilt` is {steepest:g}. Give it in degrees above the horizon, from -90 to 90.")
    carrier_name = "frequency" if recording.carrier_frequency is None else "carrier_frequency"
    if (lowest := getattr(recording, carrier_name).min()) < _LOWEST_RF_HZ:
        raise InputError(
            f"`{carrier_name}` goes down to {lowest:g} Hz. Give RF frequencies in Hz (10 GHz is 1e10), "
            "not baseband ones or GHz."
        )
    if recording.element_height is not None:
        height = np.ptp(recording.element_height, axis=1).max()
        if height * lowest > MOST_APERTURE * SPEED_OF_LIGHT:
            raise InputError(f"`element_height` spans {height:g} m, over {MOST_APERTURE} wavelengths. Give it in m.")
    if recording.max_range is not None and recording.max_range.min() <= 0:
        raise InputError("`max_range` must be positive. Give it in m, or leave it out.")
    if (near := recording.min_range) is not None:
        far = np.inf if recording.max_range is None else recording.max_range
        if ((near < 0) | (near >= far)).any():
            raise InputError("`min_range` must lie between 0 and `max_range`. Give it in m, or leave it out.")

    support = np.ones_like(recording.frequency, bool) if recording.template is None else recording.template != 0
    for radar, used in enumerate(support):
        if not used.any():
            raise InputError(f"`template` is zero throughout for radar {radar}. Leave it out for a flat one.")
        if (span := np.ptp(recording.frequency[radar, used])) < 1e3:
            raise InputError(
                f"`frequency` spans {span:g} Hz for radar {radar}, which gives no range. "
                "Give each sample's own frequency, in Hz."
            )
    noise = recording.noise_variance
    if noise is not None and ((noise < 0) | ((noise == 0) & support)).any():
        raise InputError(
            "`noise_variance` must be positive wherever the template is not zero. Leave it out to have it estimated."
        )
