"""Scenarios as TOML files. Every key ends in its unit."""

from importlib.resources import as_file, files
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from mrblat.models.formats.flight_logs.flight_log import FlightLog, read_flight_log
from mrblat.models.formats.flight_logs.logged_rows import Axes, LogKeys, TimeUnit
from mrblat.models.formats.toml_files import (
    AnyCase,
    Count,
    Keys,
    Number,
    Point,
    Positive,
    Size,
    beside,
    checked,
    read_toml,
)
from mrblat.models.simulation.faults import Faults
from mrblat.models.simulation.fmcw import Fmcw
from mrblat.models.simulation.random_track import RandomTrack
from mrblat.models.simulation.scenario import Radar, Scenario, Waveform, pulse_times
from mrblat.models.simulation.targets import on_one_clock
from mrblat.models.simulation.tracks import Arc, Leg, Stop, Straight, Track, Waypoints, in_space
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, existing_file, naming
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import DynamicsName

PAPER_TRACKS = ("track-a", "track-b")
BUILT_IN = (*PAPER_TRACKS, "climb", "doppler", "clutter", "crossing", "traffic")

_AsList = pydantic.BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_Several = Annotated[list[Positive], _AsList, pydantic.Field(min_length=1)]
_PerRadar = Annotated[list[Number], _AsList, pydantic.Field(min_length=1)]
_Place = Annotated[list[Number], pydantic.Field(min_length=2, max_length=3)]
_Coordinates = Annotated[list[Number], pydantic.Field(min_length=1, max_length=3)]
_Antenna = Annotated[list[Number], _AsList, pydantic.Field(min_length=1, max_length=2)]
_Antennas = Annotated[list[_Antenna], pydantic.Field(min_length=1, max_length=64)]
_LEGS: dict[str, tuple[type, tuple[str, ...]]] = {
    "arc": (Arc, ("radius_m", "turn_deg")),
    "straight": (Straight, ("length_m",)),
    "stop": (Stop, ("turn_deg",)),
}


class _Waveform(Keys):
    carrier_frequency_hz: Annotated[Number, pydantic.Field(ge=1e6)] = Waveform.carrier_frequency
    bandwidth_hz: Annotated[Number, pydantic.Field(ge=1e3)] = Waveform.bandwidth
    chirp_duration_s: Positive = Waveform.duration
    sample_rate_hz: Positive = Waveform.sample_rate
    power_w: Positive = Waveform.power
    antenna_gain_db: Annotated[Number, pydantic.Field(ge=-100, le=100)] = 0.0
    noise_temperature_k: Positive = Waveform.noise_temperature
    max_range_m: Positive = Waveform.max_range
    pulse_rate_hz: Positive = 10.0


class _Fmcw(Keys):
    carrier_frequency_hz: Annotated[Number, pydantic.Field(ge=1e6)] = Fmcw.carrier_frequency
    bandwidth_hz: Annotated[Number, pydantic.Field(ge=1e4)] = Fmcw.bandwidth
    sample_rate_hz: Positive = Fmcw.sample_rate
    samples: Count = Fmcw.samples
    chirps: Count = Fmcw.chirps
    chirp_interval_s: Positive = Fmcw.chirp_interval
    transmitters_in_turn: bool = Fmcw.transmitters_in_turn
    power_w: Positive = Fmcw.power
    antenna_gain_db: Annotated[Number, pydantic.Field(ge=-100, le=100)] = 0.0
    noise_temperature_k: Positive = Fmcw.noise_temperature
    pulse_rate_hz: Positive = 10.0


class _Radar(Keys):
    position_m: _Place
    boresight_deg: Number = 0.0
    tilt_deg: Annotated[Number, pydantic.Field(ge=-90, le=90)] = 0.0
    transmitters_wavelengths: _Antennas = [[place] for place in Radar.transmitters]
    receivers_wavelengths: _Antennas = [[place] for place in Radar.receivers]


class _Leg(Keys):
    kind: Annotated[Literal["arc", "straight", "stop"], AnyCase]
    radius_m: Positive | None = None
    length_m: Positive | None = None
    turn_deg: Number | None = None
    climb_m: Number | None = None


class _Waypoint(Keys):
    time_s: Size
    position_m: _Place


class _Track(Keys):
    cross_section_m2: Size = Scenario.cross_section
    random_acceleration_m_s2: Size = 0.0
    waypoints: list[_Waypoint] | None = None
    start_m: _Place | None = None
    heading_deg: Number | None = None
    speed_m_s: Positive = Track.speed
    acceleration_m_s2: Positive = Track.acceleration
    legs: list[_Leg] | None = None
    log: str | None = None
    decimal_mark: Literal[".", ","] | None = None
    origin_deg: Point | None = None
    origin_altitude_m: Number | None = None
    time_column: str | None = None
    time_unit: Annotated[TimeUnit, AnyCase] | None = None
    axes: Annotated[Axes, AnyCase] | None = None
    span_s: Point | None = None
    pulses_at_log_times: bool = False
    dynamics: DynamicsName | None = None
    duration_s: Positive | None = None
    acceleration_sd_m_s2: Annotated[Positive, pydantic.Field(ge=1e-6, le=1e6)] = 0.5
    first_acceleration_m_s2: Point = [0.0, 0.0]
    jerk_sd_m_s3: Positive = 1.0
    turn_rate_deg_s: Number = 0.0
    turn_sd_deg_s2: Positive = 5.0
    seed: Annotated[int, pydantic.Field(ge=0, lt=2**63, strict=True)] = 0


class _Target(_Track):
    enters_s: Size = 0.0
    leaves_s: Positive | None = None


class PriorKeys(Keys):
    zeta: _Several = [1.0]
    chi_m2_s4: _Several = [1.0]
    initial_position_m: _Coordinates | None = None
    initial_position_sd_m: Positive | None = None
    initial_velocity_m_s: _Coordinates | None = None
    initial_velocity_sd_m_s: Positive | None = None
    strength_median_m2: _Several | None = None
    strength_log_sd: _Several = [Prior.strength_log_sd]


class _Reflector(Keys):
    position_m: _Place
    cross_section_m2: Size | None = None
    relative_amplitude: Size | None = None


class _Faults(Keys):
    boresight_deg: _PerRadar = [0.0]
    boresight_sd_deg: Size = 0.0
    range_bias_m: _PerRadar = [0.0]
    range_bias_sd_m: Size = 0.0
    clock_s: _PerRadar = [0.0]
    clock_sd_s: Size = 0.0
    channel_phase_sd_deg: Size = 0.0
    height_m: Number = 0.0
    height_sd_m: Size = 0.0
    wander_sd_m: Size = 0.0
    wander_time_s: Size = Faults.wander_time_s
    wander_shared: bool = False
    reflectors: list[_Reflector] = []
    extent_m: Size = 0.0
    multipath_share: Size = 0.0
    multipath_m: Size = Faults.multipath_m


class _PriorFile(Keys):
    prior: PriorKeys


class _Scenario(Keys):
    radars: Annotated[list[_Radar], pydantic.Field(min_length=1)]
    track: _Track | None = None
    targets: list[_Target] = []
    waveform: _Waveform = _Waveform()
    fmcw: _Fmcw | None = None
    prior: PriorKeys = PriorKeys()
    faults: _Faults = _Faults()


_AnyTrack = Track | Waypoints | FlightLog | RandomTrack
_KEYS_OF_ANY_TRACK = {"cross_section_m2", "random_acceleration_m_s2", "enters_s", "leaves_s"}
_LEG_KEYS = {"start_m", "heading_deg", "speed_m_s", "acceleration_m_s2", "legs"}
_LOG_KEYS = {"log", "pulses_at_log_times", *LogKeys._fields}
_RANDOM_KEYS = {"dynamics", "duration_s", "acceleration_sd_m_s2", "seed"}
_KEYS_OF_DYNAMICS = {
    "constant-velocity": set(),
    "constant-acceleration": {"first_acceleration_m_s2", "jerk_sd_m_s3"},
    "coordinated-turn": {"turn_rate_deg_s", "turn_sd_deg_s2"},
}


def load_scenario(name: PathLike) -> Scenario:
    """Load a built-in scenario, or one from a TOML file.

    Args:
        name: the path of a TOML file, or one of `track-a`, `track-b`, `climb`, `doppler`, `clutter`, `crossing` and
            `traffic`. The first two are the paper's.

    Note: Flight logs
        A `log` in `[track]` names a file, relative to the scenario. Its content tells its format:

        | source | position | time |
        |---|---|---|
        | PX4's `.ulg`, or its CSV export | the local position, else the global one, else GPS | `timestamp`, in µs |
        | ArduPilot's `.bin` or `.log` | `POS`, or else `GPS` | `TimeUS` or `TimeMS` |
        | a CSV file of `mavlogdump.py` | `Lat` and `Lng`, or `PN` and `PE` | the same |
        | Airdata, Litchi | `latitude` and `longitude` | `time(millisecond)` |
        | EuRoC's ground truth | `p_RS_R_x` and `p_RS_R_y` | `timestamp`, in ns |
        | TUM, with or without a header | `tx` and `ty` | the first column, in s |
        | GPX | the points of all tracks, and no routes or waypoints | `<time>` |

        Latitude and longitude are on WGS 84, and need `origin_deg`. PX4's local position counts from where its
        estimator started, unless `origin_deg` moves it there. EuRoC's and TUM's x and y are the room's own. Of several
        receivers or filters in an ArduPilot log, the one with the most fixes is used. The log keeps its height if a
        radar has a z.

        Rows with no fix, at 0°, 0°, or marked invalid are left out with a warning. So is a row with the time of the one
        before, if the two lie within 2 m and at most one row in 20 is such. Time 0 is the first row that is used. If
        any row lacks a valid velocity, the positions give all of it.

    Note: Your own table as a log
        A unit may follow the title, as in `x (ft)` or `time_ms`, or stand in a row below it. The first is the default.

        | column | titles | units |
        |---|---|---|
        | time | `time`, `t`, `timestamp`, `datetime` | s, ms, us, ns, min, days |
        | position | `x` or `east`, and `y` or `north` | m, km, cm, mm, ft |
        | or on the globe | `lat` and `lon` | deg, rad, degE7 |
        | height, in three dimensions | `z`, `height`, or `altitude` with `origin_altitude_m` | as the position |
        | velocity, optional | `vx` and `vy` | m/s, km/h, kn, mph, ft/s |

        A time may also be a stamp, such as `13:45:07.25`, `45:07.2` or `2026-03-04T13:45:07Z`. The encoding, the
        separator, the decimal mark, letter case and the order of rows and columns make no difference. Other columns are
        ignored, and so are title, comment and empty rows. Columns that you copied out of a PX4 log need `axes =
        "north-east-down"`.

        These are refused: an empty or non-numeric cell, a speed over 1000 m/s, and a time such as `12:30`, which may
        end in minutes or in seconds.
    """
    check_arguments(load_scenario, locals())
    return load_scenario_and_track(name)[0]


def load_scenario_and_track(name: PathLike) -> tuple[Scenario, _AnyTrack]:
    if name in BUILT_IN:
        with as_file(files("mrblat.models").joinpath("scenarios", f"{name}.toml")) as path:
            return load_scenario_and_track(path)
    path = existing_file(name, f"a scenario: {', '.join(BUILT_IN)} or a TOML file")
    with naming(path):
        stated = checked(read_toml(path), _Scenario)
        if {"waveform", "fmcw"} <= stated.model_fields_set:
            raise InputError("It has both [waveform] and [fmcw]. Keep one. Either takes `pulse_rate_hz`.")
        if (stated.track is None) == (not stated.targets):
            raise InputError("It needs a `track` table, or else a [[targets]] table for each of several targets.")
        keys: list[Any] = stated.targets or [stated.track]
        tracks = [_track(own, path, any(len(radar.position_m) == 3 for radar in stated.radars)) for own in keys]
        pulse_rate = (stated.fmcw or stated.waveform).pulse_rate_hz
        scenario = Scenario(
            *(_of_several if stated.targets else _of_one)(keys, tracks, pulse_rate),
            tuple(map(_radar, stated.radars)),
            _fmcw(stated.fmcw) if stated.fmcw else _waveform(stated.waveform),
            tuple(own.cross_section_m2 for own in keys) if stated.targets else keys[0].cross_section_m2,
            prior_from(stated.prior),
            _faults(stated.faults),
            keys[0].random_acceleration_m_s2,
        )
        if relative := [point for point in stated.faults.reflectors if point.relative_amplitude is not None]:
            amplitudes: Any = [point.relative_amplitude for point in relative]
            scenario = scenario.with_reflectors([in_space(point.position_m) for point in relative], amplitudes)
    return scenario, tracks[0]


def _of_one(keys: list[Any], tracks: list[Any], pulse_rate: float) -> tuple[np.ndarray, np.ndarray]:
    time = tracks[0].time if keys[0].pulses_at_log_times else pulse_times(tracks[0].duration, pulse_rate)
    return time, tracks[0].states(time)


def _of_several(keys: list[Any], tracks: list[Any], pulse_rate: float) -> tuple[np.ndarray, np.ndarray]:
    if len({own.random_acceleration_m_s2 for own in keys}) > 1 or any(own.pulses_at_log_times for own in keys):
        raise InputError("All `targets` need one `random_acceleration_m_s2`, and none may have `pulses_at_log_times`.")
    if any(own.leaves_s is not None and own.leaves_s <= own.enters_s for own in keys):
        raise InputError("One of the `targets` has a `leaves_s` that is not after its `enters_s`.")
    ends = [own.enters_s + track.duration for own, track in zip(keys, tracks, strict=True)]
    spans = [(own.enters_s, min(own.leaves_s or end, end)) for own, end in zip(keys, ends, strict=True)]
    time = pulse_times(max(ends), pulse_rate)
    return time, on_one_clock([(track, *span) for track, span in zip(tracks, spans, strict=True)], time)


def load_prior(path: PathLike) -> Prior:
    """Load a prior from the `[prior]` table of a TOML file.

    | key | field of `Prior` |
    |---|---|
    | `zeta`, `chi_m2_s4` | `zeta`, `chi` |
    | `initial_position_m`, `initial_velocity_m_s` | `initial_mean` |
    | `initial_position_sd_m`, `initial_velocity_sd_m_s` | `initial_sd` |
    | `strength_median_m2`, `strength_log_sd` | `strength_median`, `strength_log_sd` |

    The table needs at least one key. Give all four `initial_` keys, or none for a flat prior on the first state.

    Args:
        path: the file, which may be a whole scenario.
    """
    check_arguments(load_prior, locals())
    path = existing_file(path, "a TOML file with a [prior] table")
    with naming(path):
        tables = {
            name: table
            for name, table in read_toml(path).items()
            if name not in ("radars", "track", "targets", "waveform", "fmcw", "faults")
        }
        if not (stated := checked(tables, _PriorFile).prior).model_fields_set:
            raise InputError("Its [prior] table holds no keys. Write one, such as `zeta = 5`, or give no prior file.")
        return prior_from(stated)


def _radar(stated: _Radar) -> Radar:
    transmitters, receivers = (
        tuple(tuple(place) if len(place) == 2 else place[0] for place in places)
        for places in (stated.transmitters_wavelengths, stated.receivers_wavelengths)
    )
    return Radar(tuple(stated.position_m), stated.boresight_deg, transmitters, receivers, stated.tilt_deg)


def _waveform(stated: _Waveform) -> Waveform:
    return Waveform(
        carrier_frequency=stated.carrier_frequency_hz,
        bandwidth=stated.bandwidth_hz,
        duration=stated.chirp_duration_s,
        sample_rate=stated.sample_rate_hz,
        power=stated.power_w,
        gain=10 ** (stated.antenna_gain_db / 10),
        noise_temperature=stated.noise_temperature_k,
        max_range=stated.max_range_m,
    )


def _fmcw(stated: _Fmcw) -> Fmcw:
    return Fmcw(
        carrier_frequency=stated.carrier_frequency_hz,
        bandwidth=stated.bandwidth_hz,
        sample_rate=stated.sample_rate_hz,
        samples=stated.samples,
        chirps=stated.chirps,
        chirp_interval=stated.chirp_interval_s,
        transmitters_in_turn=stated.transmitters_in_turn,
        power=stated.power_w,
        gain=10 ** (stated.antenna_gain_db / 10),
        noise_temperature=stated.noise_temperature_k,
    )


def _track(stated: _Track, path: Path, with_height: bool) -> _AnyTrack:
    given = stated.model_fields_set
    if stated.waypoints is not None:
        if unused := given - _KEYS_OF_ANY_TRACK - {"waypoints"}:
            raise InputError(f"`track.{min(unused)}` has no use with `waypoints`. Keep one.")
        return Waypoints([point.time_s for point in stated.waypoints], [point.position_m for point in stated.waypoints])
    if given & _RANDOM_KEYS.union(*_KEYS_OF_DYNAMICS.values()):
        return _random_track(stated)
    if given & _LEG_KEYS and given & _LOG_KEYS:
        raise InputError(
            f"`track.{min(given & _LEG_KEYS)}` is for legs and `track.{min(given & _LOG_KEYS)}` for a log. Keep one."
        )
    if stated.log is not None:
        log = existing_file(beside(path, stated.log), "`track.log` relative to the scenario's folder")
        with naming(log):
            return read_flight_log(
                log, LogKeys(**stated.model_dump(include=set(LogKeys._fields)), with_height=with_height)
            )
    if stated.start_m is None or stated.heading_deg is None or not stated.legs:
        raise InputError("`track` needs `start_m`, `heading_deg` and `legs`, or else a `log` or `waypoints`.")
    legs = tuple(_leg(leg, number) for number, leg in enumerate(stated.legs, 1))
    return Track(tuple(stated.start_m), stated.heading_deg, legs, stated.speed_m_s, stated.acceleration_m_s2)


def _random_track(stated: _Track) -> RandomTrack:
    if stated.dynamics is None or stated.start_m is None or stated.heading_deg is None or stated.duration_s is None:
        raise InputError("A random `track` needs `dynamics`, `start_m`, `heading_deg` and `duration_s`.")
    if len(stated.start_m) == 3:
        raise InputError("`dynamics` draws a track with no z. Give `waypoints` and `random_acceleration_m_s2`.")
    allowed = {"cross_section_m2", "enters_s", "leaves_s", "start_m", "heading_deg", "speed_m_s", *_RANDOM_KEYS}
    if unused := stated.model_fields_set - allowed - _KEYS_OF_DYNAMICS[stated.dynamics]:
        raise InputError(f"`track.{min(unused)}` has no use with the dynamics {stated.dynamics}. Leave it out.")
    further, latents = {
        "constant-acceleration": (stated.first_acceleration_m_s2, {"jerk_sd": stated.jerk_sd_m_s3}),
        "coordinated-turn": ([np.deg2rad(stated.turn_rate_deg_s)], {"turn_sd": np.deg2rad(stated.turn_sd_deg_s2)}),
    }.get(stated.dynamics, ([], {}))
    velocity = stated.speed_m_s * np.exp(1j * np.deg2rad(stated.heading_deg))
    first, latents["precision"] = (
        [*stated.start_m, velocity.real, velocity.imag, *further],
        stated.acceleration_sd_m_s2**-2,
    )
    return RandomTrack(stated.dynamics, first, stated.duration_s, latents, stated.seed)


def _leg(stated: _Leg, number: int) -> Leg:
    kind, keys = _LEGS[stated.kind]
    values = ({"turn_deg": 0.0} if kind is Stop else {}) | stated.model_dump(exclude={"kind"}, exclude_none=True)
    climb = [values.pop("climb_m")] if "climb_m" in values and kind is not Stop else []
    if set(values) != set(keys):
        raise InputError(f"`track.legs[{number}]` is of kind {stated.kind}, so give it `{'` and `'.join(keys)}` only.")
    return kind(*(values[key] for key in keys), *climb)


def _faults(stated: _Faults) -> Faults:
    values: dict[str, Any] = {
        name: part[0] if isinstance(part, list) and len(part) == 1 else part for name, part in stated
    }
    for number, point in enumerate(stated.reflectors, 1):
        if (point.cross_section_m2 is None) == (point.relative_amplitude is None):
            raise InputError(f"`faults.reflectors[{number}]` needs `cross_section_m2` or else `relative_amplitude`.")
    sized = [point for point in stated.reflectors if point.cross_section_m2 is not None]
    axes = max((len(point.position_m) for point in sized), default=2)
    values["reflectors"] = [(*in_space(point.position_m)[:axes], point.cross_section_m2) for point in sized]
    return Faults(**values)


def prior_from(stated: PriorKeys) -> Prior:
    def one_or_all(values: list[float] | None) -> Any:
        return None if values is None else np.squeeze(values)

    initial = {name: value for name, value in stated if name.startswith("initial_")}
    if (missing := [name for name, value in initial.items() if value is None]) and len(missing) < len(initial):
        raise InputError(f"`prior.{missing[0]}` is missing. Give all four `initial_` keys, or none for a flat prior.")
    position, position_sd, velocity, velocity_sd = initial.values()
    if not missing and len(position) != len(velocity):
        raise InputError("`prior.initial_position_m` and `prior.initial_velocity_m_s` differ in length. Match them.")
    return Prior(
        zeta=one_or_all(stated.zeta),
        chi=one_or_all(stated.chi_m2_s4),
        initial_mean=None if missing else [*position, *velocity],
        initial_sd=None if missing else np.repeat([position_sd, velocity_sd], len(position)),
        strength_median=one_or_all(stated.strength_median_m2),
        strength_log_sd=one_or_all(stated.strength_log_sd),
    )
