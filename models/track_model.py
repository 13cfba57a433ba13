"""A model of a track from three parts: how the target moves, where the radars see it, and what it echoes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import numpyro
import pydantic
from jaxtyping import Array

from mrblat.models.formats.toml_files import AnyCase, Keys, Number, Size, checked, read_toml
from mrblat.models.frame_model import FrameModel
from mrblat.models.model import echo_strength, observe, radar_model
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.recording import Recording
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, existing_file, naming
from mrblat.models.support.float64 import require_float64
from mrblat.models.terms.constant_acceleration import ConstantAcceleration
from mrblat.models.terms.coordinated_turn import CoordinatedTurn
from mrblat.models.terms.dynamics import ConstantVelocity, Dynamics, flight, state_names
from mrblat.models.terms.extended_target import Body, Wander
from mrblat.models.terms.frame_sensors import PlanarArrays, RangeOnly
from mrblat.models.terms.likelihood import Amplitude, Echo, PointEcho
from mrblat.models.terms.prior import Prior
from mrblat.models.terms.sensor import LineArray, Sensor, checked_sighting

DynamicsName = Annotated[Literal["constant-velocity", "constant-acceleration", "coordinated-turn"], AnyCase]
DYNAMICS: dict[str, Dynamics] = {
    "constant-velocity": ConstantVelocity(),
    "constant-acceleration": ConstantAcceleration(),
    "coordinated-turn": CoordinatedTurn(),
}
_BEYOND_A_PLANE = {("constant-acceleration", axes): ConstantAcceleration(axes) for axes in (1, 3)}
_NOT_OF_THE_SENSOR = {"dynamics", "extent_m", "dimensions", "clutter", "targets", "max_targets"}
MOST_TARGETS = 12
_Targets = Annotated[int, pydantic.Field(ge=1, le=MOST_TARGETS, strict=True)]
_PARTS: dict[str, tuple[Any, str]] = {
    "dynamics": (Dynamics, "one of their names, or an object with `further`, `latents` and `step`"),
    "sensor": (Sensor, "an object with the method `sighting`"),
    "echo": (Echo, "an object with the method `distribution`"),
}


class ModelKeys(Keys):
    """Zero leaves a term out."""

    dynamics: DynamicsName = "constant-velocity"
    boresight_sd_deg: Annotated[Size, pydantic.Field(le=45)] = 0.0
    range_bias_sd_m: Size = 0.0
    clock_sd_s: Size = 0.0
    channel_phase_sd_deg: Annotated[Size, pydantic.Field(le=60)] = 0.0
    height_m: Number = 0.0
    height_sd_m: Size = 0.0
    extent_m: Size = 0.0
    dimensions: Annotated[int, pydantic.Field(ge=1, le=3, strict=True)] | None = None
    """None is 3 where the radars have heights, and otherwise 2."""
    clutter: Annotated[Literal["none", "static"], AnyCase] = "none"
    targets: _Targets | None = None
    """A known number, present throughout."""
    max_targets: _Targets | None = None
    """An unknown number up to this, which may come and go."""

    @property
    def has_targets(self) -> bool:
        return bool(self.targets or self.max_targets)


@dataclass(frozen=True)
class TrackModel:
    """A NumPyro function with the arguments of `radar_model`. Two with the same description are equal."""

    keys: ModelKeys
    given: tuple[tuple[str, Any], ...] = ()
    """The user's own parts, by their kind."""

    @property
    def __name__(self) -> str:
        keys = self.keys.model_dump(exclude_defaults=True).items()
        parts = [f"{name}={value!r}" if isinstance(value, str) else f"{name}={value:g}" for name, value in keys]
        return f"build_model({', '.join([*parts, *(f'{kind}={type(part).__name__}' for kind, part in self.given)])})"

    def prepare(self, echoes: Echoes, amplitude: Amplitude) -> Body | None:
        """What cannot be worked out in compiled code, since it sets the shapes of arrays."""
        return Body.seen_in(echoes, self.keys.extent_m, amplitude) if self.keys.extent_m else None

    def __call__(
        self,
        echoes: Echoes,
        prior: Prior | None = None,
        amplitude: Amplitude = "constant",
        observed: bool = True,
        prepared: Body | None = None,
    ) -> Array:
        check_arguments(radar_model, {"echoes": echoes, "prior": prior})
        if self.keys.dimensions not in (None, 2) or self.keys.clutter != "none" or self.keys.has_targets:
            raise InputError("This model needs more than range profiles. Give the recording and the model to `fit`.")
        require_float64()
        prior, parts = Prior() if prior is None else prior, dict(self.given)
        dynamics, echo = parts.get("dynamics", DYNAMICS[self.keys.dynamics]), parts.get("echo", PointEcho())
        sensor = parts.get("sensor", LineArray(**self.keys.model_dump(exclude=_NOT_OF_THE_SENSOR)))
        names = state_names(dynamics)
        if (body := self.prepare(echoes, amplitude) if prepared is None else prepared) is not None:
            echo = body
            dynamics = sensor = Wander(dynamics, sensor, echo, echoes)
            names = names.with_auxiliary(dynamics.count)

        latents, strength = dynamics.latents(prior), echo_strength(echoes.sensors, prior)
        state = numpyro.sample("state", flight(dynamics, latents, echoes.time, prior), infer={"names": names})
        sighting = checked_sighting(sensor, state, echoes)
        observe(echo.distribution(sighting, strength, echoes, amplitude), echoes, observed)
        return state


def build_model(**keys: Any) -> Callable[..., Any]:
    """Build a model of a track from its dynamics, its sensor and its echo.

    Every key is optional. With no keys, or only their defaults, the model is `radar_model`.

    | key | meaning |
    |---|---|
    | `dynamics` | `constant-velocity` (default), `constant-acceleration`, `coordinated-turn`, or your own `Dynamics` |
    | `boresight_sd_deg` | the prior sd of each radar's pointing error `boresight_error`, in degrees, up to 45 |
    | `range_bias_sd_m` | the prior sd of each radar's `range_bias`, in m |
    | `clock_sd_s` | the prior sd of each radar's `clock_offset`, in s |
    | `channel_phase_sd_deg` | the prior sd of each channel's `channel_phase`, in degrees, up to 60 |
    | `height_m` | the target's constant height above the radars, in m |
    | `height_sd_m` | the prior sd of that height, in m. The site `height` is its absolute value |
    | `extent_m` | the diameter of a target that is no point, in m |
    | `dimensions` | 1 (range alone), 2 or 3. The default is 3 if the radars have heights, and otherwise 2 |
    | `clutter` | `none` (default), or `static` to integrate out what stays the same over a pulse's chirps |
    | `targets` | a known number of targets that are present throughout, up to 12 |
    | `max_targets` | a limit of up to 12 on an unknown number of targets, which may come and go |
    | `sensor` | your own `Sensor` |
    | `echo` | your own `Echo` |

    The keys in degrees, m and s are 0 by default, which leaves their term out. A radar's error is constant in time,
    with a normal prior about 0 and the sign that `Installation` gives it. `constant-acceleration` adds an acceleration
    in m/s² for each axis to the state, and `coordinated-turn` adds `turn_rate` in rad/s.

    Some keys have conditions:

    - `extent_m` must be at least a range cell, and needs the amplitude `fluctuating`. It excludes `echo`.
    - `sensor` excludes the radars' errors and the height. Give those to a `LineArray` that yours builds on.
    - The static clutter needs at least two chirps in a pulse.
    - For one target with chirps, heights, or 1 or 3 dimensions, only `dynamics`, `dimensions` and `clutter` apply.
    - `targets` and `max_targets` exclude each other, and every other key but `dimensions` of 1 or 2. They need a
      recording with one chirp a pulse and no heights.

    Args:
        **keys: those of the table.

    Returns:
        A model to give as `model=` to `fit`, `compare`, `study` or `calibrate`.

    Note: Errors of the radars
        - The fit goes on from the track of the paper's model. So keep a range's error well under a range cell, a
          boresight's under a beamwidth, and a clock's under a time step.
        - The checks for such errors compare the radars with each other. They miss an echo centre that wanders slowly
          and alike for all, and often a fault of about the track's own sd. Two radars show the least, since two ranges
          always meet. So put in every error that you cannot rule out.
        - `diagnostics["fault_p_values"]` is None where the radars were not compared. That is so for a track that is off
          the target, after the warnings `noise-level`, `static-echoes` and `more-targets`, and for an echo other than a
          point's `RadarEcho`.

    Note: An extended target
        With `extent_m`, the echo's centre wanders for each radar. The wander is part of the model's `state`, after the
        dynamics' own components, and a guide or sampler of your own must draw that whole state. `wander` is no latent:
        a guide that samples it must be rewritten, and a reference that has it as one must be sampled again. A result
        has the parts as the draws `state_auxiliary`, and their sum about every 0.5 s as `wander`.

        - Each radar adds two components to the state, or four if it is an array, so the cost grows fast with the
          radars.
        - Each radar must find the echo on its own, so faint targets are out of reach. Remove static clutter first.
        - There is no search for competing modes, whatever `rivals` says, and a second target is not noticed. `start`
          only chooses between places that the radars' ranges allow, such as mirror images.
        - The reduction counts the echo beyond one point as noise, so it may warn `noise-level` of a level that is
          right.
        - Another model function cannot call this one.

    Note: Static clutter
        `clutter="static"` takes the mean over a pulse's chirps out of both the samples and the echo. A radar is then
        blind to a range rate of 0 or of a whole period of the Doppler, and the posterior widens there. A long hover is
        far from Gaussian, so `structured` often warns `poor-guide`. With the amplitude `constant`, a weak echo counts
        as a sign of a blind speed, so choose `fluctuating` for a target that fades.

    Note: Several targets
        The search sets the number of tracks. A result holds those that it found, or one placeholder if there is none.
        `structured` and `mrblat` hold each target's presence at the search's answer, and `exists` then comes from their
        draws. The samplers sum the presence out for up to 4 targets, and hold it likewise for more.

        After the warning `not-a-point`, all targets share one process noise in place of the prior's. A target that
        stays beside one with ten times its power then counts as part of that one.
    """
    given = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in keys.items()
        if value is not None
    }
    parts = {
        kind: given.pop(kind) for kind in _PARTS if kind in given and (kind, type(given[kind])) != ("dynamics", str)
    }
    stated = checked(given, ModelKeys)
    for kind, part in parts.items():
        if isinstance(part, type) or not isinstance(part, _PARTS[kind][0]):
            hint = f" Write {part.__name__}() for an object of that class." if isinstance(part, type) else ""
            raise InputError(f"`{kind}` is {part!r:.60}. Give {_PARTS[kind][1]}.{hint}")
    if "sensor" in parts and (errors := stated.model_dump(exclude_defaults=True, exclude=_NOT_OF_THE_SENSOR)):
        raise InputError(
            f"`{min(errors)}` is a key of the built-in sensor. Give it to the LineArray that yours builds on."
        )
    if "echo" in parts and stated.extent_m:
        raise InputError("`extent_m` brings an echo of its own. Leave it or `echo` out.")
    if "dynamics" in parts:
        state_names(parts["dynamics"])
    return _model(stated, tuple(parts.items()))


def load_model(path: PathLike) -> Callable[..., Any]:
    """Build a model from a TOML file.

    Args:
        path: a file with at least one key of `build_model` at its top level. It cannot hold parts of your own.

    Returns:
        A model to give as `model=`.
    """
    check_arguments(load_model, locals())
    path = existing_file(path, "a TOML file with the model's keys")
    with naming(path):
        if not (keys := read_toml(path)):
            raise InputError(
                "It holds no keys. Write one in TOML, such as `boresight_sd_deg = 2`. For the paper's model, give no "
                "model file."
            )
        return _model(checked(keys, ModelKeys), ())


def keys_of(model: Callable[..., Any] | None) -> ModelKeys:
    return model.keys if isinstance(model, TrackModel) else ModelKeys()


def dimensions_of(recording: Recording, model: Callable[..., Any] | None) -> int:
    return keys_of(model).dimensions or recording.radar_position.shape[1]


def is_papers(model: Callable[..., Any] | None) -> bool:
    return (
        model is None
        or model is radar_model
        or (isinstance(model, TrackModel) and model == TrackModel(ModelKeys(dimensions=2)))
    )


def has_plane_snapshots(recording: Recording, model: Callable[..., Any] | None) -> bool:
    """Whether range profiles hold all that `model` needs of `recording`."""
    is_plain = keys_of(model).clutter == "none" and not keys_of(model).has_targets
    return recording.is_planar_snapshot and dimensions_of(recording, model) == 2 and is_plain


def named_dynamics(name: str, dimensions: int) -> Dynamics:
    if (name, dimensions) == ("coordinated-turn", 1):
        raise InputError("A range alone cannot turn. With `dimensions = 1`, choose another `dynamics`.")
    return _BEYOND_A_PLANE.get((name, dimensions), DYNAMICS[name])


def frame_model(model: Callable[..., Any] | None, dimensions: int) -> FrameModel:
    """What `model` means for a recording with chirps or heights, or for range alone."""
    keys, parts = keys_of(model), dict(model.given) if isinstance(model, TrackModel) else {}
    if keys.has_targets:
        raise InputError("This follows one target. Give a model with `targets` or `max_targets` to `fit`.")
    unsuited = [
        *keys.model_dump(exclude_defaults=True, exclude={"dynamics", "dimensions", "clutter"}),
        *(parts.keys() - {"dynamics"}),
    ]
    if unsuited or not (is_papers(model) or isinstance(model, TrackModel)):
        what = f"`{unsuited[0]}`" if unsuited else "A model function of your own"
        raise InputError(
            f"{what} works on range profiles in a plane: one chirp a pulse, no heights, and `dimensions = 2`. Here a "
            "model takes `dimensions`, `clutter` and `dynamics`, which may be your own."
        )
    dynamics = parts.get("dynamics") or named_dynamics(keys.dynamics, dimensions)
    return FrameModel(dynamics, RangeOnly() if dimensions == 1 else PlanarArrays(dimensions))


def _model(keys: ModelKeys, given: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    if keys.targets and keys.max_targets:
        raise InputError("Give `targets` for a known number or `max_targets` for an unknown one, and not both.")
    others = [*keys.model_dump(exclude_defaults=True, exclude={"targets", "max_targets", "dimensions"}), *dict(given)]
    if keys.has_targets and (others or keys.dimensions == 3):
        what = f"`{others[0]}`" if others else "`dimensions = 3`"
        raise InputError(f"{what} works for one target only. Several have the paper's model, in 1 or 2 `dimensions`.")
    return TrackModel(keys, given) if given or keys != ModelKeys() else radar_model
