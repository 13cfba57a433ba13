"""The posterior of a recording with chirps or heights, or of its range alone. The truth is not part of it."""

import copy
import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mrblat.inference.core.checks.heaviest_mode import heaviest_mode
from mrblat.inference.core.density.binding import inspected
from mrblat.inference.core.density.centres import prior_centre
from mrblat.inference.core.density.joint import JointDensity, Model, ModelSpec
from mrblat.inference.core.fitter.fitting import fit_surrogate
from mrblat.inference.core.fitter.quality import approximation_of
from mrblat.inference.core.fitter.start import Guess, start_at
from mrblat.inference.core.problem import Approximation, Checked, Family, MarkovProblem, ModeSearch
from mrblat.inference.core.svi.warm_start import WarmStart
from mrblat.inference.frames.checks import height_is_unseen, rival_doubts, track_doubts
from mrblat.inference.frames.search import Found, search
from mrblat.inference.radar.density import check_model, model_name
from mrblat.inference.results.result import Result
from mrblat.models.frame_model import FrameModel
from mrblat.models.signals.frames.cutting import cut_windows
from mrblat.models.signals.frames.receiver import Receiver
from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.frames.windows import Windows
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.stuck_channels import stuck_doubts
from mrblat.models.support.arguments import check_arguments, check_seed, checked_point
from mrblat.models.support.errors import Doubt, code_of
from mrblat.models.support.float64 import in_float64
from mrblat.models.terms.frame_sensors import FrameSensor
from mrblat.models.terms.kinematics import track_names
from mrblat.models.terms.likelihood import Amplitude, check_amplitude
from mrblat.models.terms.prior import Prior, unchecked_prior
from mrblat.models.track_model import dimensions_of, frame_model, keys_of

_MOVE = 0.01  # range cells
_NOISE_MISMATCH = 1.5  # dB
_HELD = (0.1, 1.0)  # the prior sds of what nothing measures: of the range, and m/s


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class FrameDensity(JointDensity):
    windows: Windows
    prior: Prior
    amplitude: Amplitude = field(metadata={"static": True})
    origin: Any
    """Where the frame of `windows` and `prior` has its zero, in the frame that the model sees."""
    is_users: bool = field(default=False, metadata={"static": True})

    @property
    def shift(self) -> Any:
        return jnp.pad(self.origin, (0, self.state_shape[1] - len(self.origin)))

    @property
    def may_slip(self) -> bool:
        return self.is_users

    @property
    def checked_data(self) -> tuple[Any, ...]:
        return (self.windows.output,)

    def run(self, *_: Any, **options: Any) -> Any:
        rig = self.windows.rig.moved(jnp.pad(self.origin, (0, 3 - len(self.origin))))
        return super().run(self.windows._replace(rig=rig), self.prior.moved(self.origin), self.amplitude, **options)


@dataclass(frozen=True, eq=False)
class FrameProblem(MarkovProblem):
    """Positions here are relative to `origin`, since map coordinates would cost precision."""

    recording: Recording
    frame_model: FrameModel
    given_model: Model | None
    receivers: list[Receiver]
    prior: Prior
    amplitude: Amplitude
    seed: int
    given_start: np.ndarray | None
    progress: bool
    origin: np.ndarray
    doubts: tuple[str, ...]

    @classmethod
    def from_recording(
        cls,
        recording: Recording,
        *,
        seed: int = 0,
        start: ArrayLike | None = None,
        amplitude: Amplitude = "constant",
        prior: Prior | None = None,
        progress: bool = False,
        model: Model | None = None,
    ) -> "FrameProblem":
        check_arguments(FrameProblem.from_recording, locals())
        check_model(model)
        check_seed(seed)
        check_amplitude(amplitude)
        axes, radars = dimensions_of(recording, model), range(len(recording.boresight))
        built, prior = frame_model(model, axes), (Prior() if prior is None else prior).in_dimensions(axes)
        prior.check_radar_count(len(radars))
        receivers = [Receiver.of(recording, radar, keys_of(model).clutter == "static") for radar in radars]
        built.sensor.check(Rig.of(recording)._replace(elements=np.array([each.elements for each in receivers])))
        origin = built.sensor.origin(Rig.of(recording))
        given = None if start is None else checked_point("The start", start, axes) - origin
        recording = copy.copy(recording)  # `replace` would read every sample again
        object.__setattr__(recording, "truth", None)
        doubts = _noise_doubts(receivers)
        return cls(
            recording,
            built,
            model,
            receivers,
            prior.moved(-origin),
            amplitude,
            int(seed),
            given,
            progress,
            origin,
            doubts,
        )

    @property
    def sensor(self) -> FrameSensor:
        return self.frame_model.sensor

    @cached_property
    def rig(self) -> Rig:
        return Rig.of(self.recording).moved(-np.pad(self.origin, (0, 3 - len(self.origin))))

    @cached_property
    def found(self) -> Found:
        return search(
            self.recording, self.rig, self.receivers, self.sensor, self.prior, self.given_start, self.progress
        )

    @cached_property
    def windows(self) -> Windows:
        path = self.sensor.view(self.rig, self.found.track.state)
        return cut_windows(self.recording, self.rig, self.receivers, path, self.found.weight, self.progress)

    @cached_property
    def _holds_height(self) -> bool:
        return self.found.has_target and height_is_unseen(self.found, self._distance)

    @property
    def _distance(self) -> float:
        return float(np.median(self.sensor.view(self.rig, self.found.track.state).distance))

    @cached_property
    def _used_prior(self) -> Prior:
        """A flat prior on a height or a track that nothing measures would leave no Gaussian to fit."""
        if self.prior.initial_mean is not None or (self.found.has_target and not self._holds_height):
            return self.prior
        sd = np.repeat([_HELD[0] * self._distance, _HELD[1]], self.sensor.dimensions)
        if self.found.has_target:
            sd[[0, 1, 3, 4]] *= 1e4
        return unchecked_prior(**vars(self.prior) | {"initial_mean": self.found.track.state[0], "initial_sd": sd})

    @cached_property
    @in_float64
    def density(self) -> FrameDensity:
        is_users = bool(getattr(self.given_model, "given", ()))
        spec = ModelSpec(self.frame_model, model_name(self.given_model), track_names(self.sensor.dimensions))
        data = {"windows": jax.device_put(self.windows), "prior": self._used_prior, "amplitude": self.amplitude}
        # The built-in dynamics are the same in every frame, so they may as well see the precise one.
        return inspected(FrameDensity(spec=spec, origin=jnp.asarray(self.origin * is_users), is_users=is_users, **data))

    def density_in_own_frame(self) -> FrameDensity:
        return dataclasses.replace(self.density, origin=self.origin)

    @property
    def time(self) -> np.ndarray:
        return self.recording.time

    @property
    def state_origin(self) -> np.ndarray:
        return np.pad(self.origin, (0, self.density.state_shape[1] - len(self.origin)))

    @property
    def options(self) -> dict[str, Any]:
        start = None if self.given_start is None else (self.given_start + self.origin).tolist()
        return {"amplitude": self.amplitude, "start": start, "prior": self.prior.moved(self.origin).as_settings()}

    def approximate(self, search: ModeSearch, checked: bool = False) -> Approximation:
        fitted = fit_surrogate(self, start_at(self.density, self._guess, self.random))
        competing = tuple(doubt for doubt in self._of_geometry if code_of(doubt) == "competing-modes")
        found = approximation_of(fitted, self.seed, checked)
        return found._replace(competing=competing, beyond_modes=competing, has_other_mode_near=lambda _: True)

    @cached_property
    def _guess(self) -> Guess:
        density, track = self.density, self.found.track
        further = (0, density.state_shape[1] - track.state.shape[1])
        state, distance = np.pad(track.state, ((0, 0), further)), self.sensor.view(self.rig, track.state).distance
        energy = np.maximum(self.windows.energy[..., 0], 0) / distance**4
        strength = np.sqrt(
            np.maximum(self.found.snr.sum(0), 0.1 * len(state)) / np.maximum(energy.sum(0), distance.max() ** -4)
        )
        known = {"state": state, "precision": track.precision, "strength": strength}
        known = {name: value for name, value in known.items() if density.shapes.get(name) == value.shape}
        vector, reach = map(np.array, prior_centre(density, known))
        information = np.pad(track.information, ((0, 0), further, further))
        shift = information @ state[..., None] + np.pad(track.slope, ((0, 0), further))[..., None]
        return Guess(vector, reach, state, _MOVE * min(each.range_cell for each in self.receivers), information, shift)

    def warm_start(self, family: Family) -> WarmStart:
        return WarmStart.given_the_state(self.approximate("never").surrogate)  # type: ignore[arg-type]

    @cached_property
    def _of_geometry(self) -> tuple[str, ...]:
        if not self._holds_height:
            return rival_doubts(self.found) if self.found.has_target else ()
        text = (
            "These radars cannot see the target's height, nor tell it from its range along the ground. So z, and much "
            "of x and y, are the prior's and not measured. Use planar arrays or radars off one line, or "
            "`dimensions = 2`."
        )
        return (Doubt("height-unseen", text),)

    def check(self, result: Result, density: JointDensity, is_near_exact: bool) -> Checked:
        given = (*self.doubts, *stuck_doubts(self.found.stuck), *result.warnings)
        if not (np.isfinite(result.mean).all() and np.isfinite(result.covariance).all()):
            return Checked(
                {}, (*given, Doubt("diverged", "The fit diverged: its means or covariances are not finite.")), ()
            )
        result, of_mixture = heaviest_mode(result, density.spec.names.scored)
        of_track, of_model = track_doubts(self, result.mean)
        of_model += tuple(doubt for doubt in self._of_geometry if code_of(doubt) != "competing-modes")
        found: dict[str, Any] = {"interfered_pulses": np.flatnonzero((self.found.weight < 1).any(1)).tolist()}
        found |= {name: list(doubts) for name, doubts in (("misfit", of_model), ("mixture", of_mixture)) if doubts}
        return Checked(found, (*given, *of_track), (*of_mixture, *of_model))

    def mass_elsewhere(self, result: Result) -> tuple[str, ...]:
        doubts = self.check(result, self.density, False).of_state
        return tuple(doubt for doubt in doubts if code_of(doubt) in ("lost", "stronger-echo", "no-target"))

    def outward(self, result: Result) -> Result:
        return (
            dataclasses.replace(result, names=self.density.spec.names)
            .moved(self.origin)
            .reported(self.density.spec.names)
        )


def _noise_doubts(receivers: list[Receiver]) -> tuple[str, ...]:
    excess = np.array([receiver.band.noise_excess for receiver in receivers])
    if abs(excess[radar := abs(excess).argmax()]) < _NOISE_MISMATCH:
        return ()
    text = (
        f"Radar {radar}'s `iq` has {abs(excess[radar]):.1f} dB {'more' if excess[radar] > 0 else 'less'} noise than "
        "`noise_variance` says, so the sds are wrong. Correct it, or leave it out. Other echoes count as noise."
    )
    return (Doubt("noise-level", text),)
