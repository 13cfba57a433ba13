"""A recording's posterior, as a method is given it. The truth is not part of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from mrblat.inference.checks.bayes_factor import target_bayes_factor
from mrblat.inference.checks.model_fit import check_result
from mrblat.inference.checks.replicates import with_replicated_echoes
from mrblat.inference.core.checks.evidence import evidence_keys
from mrblat.inference.core.density.joint import JointDensity, Model
from mrblat.inference.core.fitter.search import COMPETING_NATS
from mrblat.inference.core.problem import Approximation, Checked, Family, MarkovProblem, ModeSearch
from mrblat.inference.core.svi.warm_start import WarmStart
from mrblat.inference.radar import approximation
from mrblat.inference.radar.density import RadarDensity, bind, check_model
from mrblat.inference.results.result import Result
from mrblat.inference.search.detections import Peaks, find_peaks
from mrblat.inference.search.point_fit import misfit_doubts
from mrblat.inference.search.start import find_start
from mrblat.inference.search.static_echoes import static_echo_doubts
from mrblat.inference.search.track_search import NamedPath, named_path
from mrblat.models.model import radar_model
from mrblat.models.signals.echoes import Echoes, Sensors
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.signals.padding import padded_echoes
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import reduce_with_doubts
from mrblat.models.support.arguments import check_arguments, check_seed, checked_point
from mrblat.models.support.errors import InputError, code_of
from mrblat.models.support.float64 import in_float64
from mrblat.models.terms.likelihood import Amplitude, check_amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import has_plane_snapshots, is_papers


@dataclass(frozen=True, eq=False)
class Problem(MarkovProblem):
    """The posterior of a recording, as a registered method or guide is given it. It never holds the truth.

    Positions are relative to `origin`, since map coordinates would cost precision. `fit` moves the result back to the
    recording's frame.

    This class is for one target in a plane, with one chirp a pulse. For other recordings and for a `StateSpaceModel`, a
    method gets an object of another class. Every kind has `model`, `model_args`, `time`, `seed`, `key`, `random` and
    `progress`, and `first_guess`, `FlatDensity` and `Whitening` take it.

    Attributes:
        key (jax.Array): the seed as a JAX key.
        random (np.random.Generator): a NumPy generator from the seed. Each read gives a fresh one with the same
            numbers, so keep it in a variable.
    """

    echoes: Echoes
    """The reduced data, with the radars' positions relative to `origin`."""
    prior: Prior
    """The fit's prior, with its `initial_mean` relative to `origin`."""
    amplitude: Amplitude
    """How the echo's amplitude varies, `constant` or `fluctuating`."""
    seed: int
    """The fit's seed. Take every random number from it, so that a study can be repeated and resumed."""
    given_start: np.ndarray | None
    """The caller's `start` relative to `origin`, or None."""
    progress: bool
    """Whether the caller asked for a progress bar."""
    origin: np.ndarray
    """(2) in m: the first radar's position in the recording's frame."""
    doubts: tuple[str, ...]
    """Warnings about the recording, which every result inherits."""
    given_model: Model | None = None
    """The user's model, which works in the recording's frame. None is the paper's."""
    interfered_pulses: tuple[int, ...] = ()
    """The pulses that count for less, because a radar had a burst of noise in them."""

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
    ) -> "Problem":
        """Make the problem that `fit` would give a method.

        Args:
            recording: the data, with one chirp a pulse and the radars in a plane.
            seed: as in `fit`.
            start: as in `fit`, in the recording's frame.
            amplitude: as in `fit`.
            prior: as in `fit`, in the recording's frame.
            progress: as in `fit`.
            model: as in `fit`. It must be of one target in a plane, with no `clutter`.
        """
        check_arguments(Problem.from_recording, locals())
        check_model(model)
        if not has_plane_snapshots(recording, model):
            raise InputError(
                "A Problem is for the paper's kind of data: one chirp a pulse, in a plane, with no `clutter`. Give "
                "this recording itself to `fit` or `FlatDensity`."
            )
        echoes, doubts, interfered = reduce_with_doubts(recording)
        problem = cls.from_echoes(
            echoes,
            seed=seed,
            start=start,
            amplitude=amplitude,
            prior=prior,
            progress=progress,
            doubts=doubts,
            model=model,
        )
        return replace(problem, interfered_pulses=interfered)

    @classmethod
    def from_echoes(
        cls,
        echoes: Echoes,
        *,
        seed: int = 0,
        start: ArrayLike | None = None,
        amplitude: Amplitude = "constant",
        prior: Prior | None = None,
        progress: bool = False,
        doubts: tuple[str, ...] = (),
        model: Model | None = None,
    ) -> "Problem":
        check_seed(seed)
        check_amplitude(amplitude)
        prior = Prior() if prior is None else prior.in_dimensions(2)
        prior.check_radar_count(len(echoes.sensors.position))
        _check_identifiable(echoes)
        origin = np.asarray(echoes.sensors.position[0])
        given = None if start is None else checked_start(start, echoes.sensors) - origin
        model = None if is_papers(model) else model
        return cls(
            echoes.moved(-origin), prior.moved(-origin), amplitude, int(seed), given, progress, origin, doubts, model
        )

    @property
    def model_args(self) -> tuple[Any, ...]:
        """The arguments of `model` and of a guide: `echoes`, `prior` and `amplitude`."""
        return self.device_echoes, self.prior, self.amplitude

    @property
    def model(self) -> Model:
        """The model of this fit, as a NumPyro function of `model_args`. Its `state` is relative to `origin`."""
        return radar_model if self.given_model is None else Partial(RadarDensity.model, self.density)

    @cached_property
    @in_float64
    def density(self) -> RadarDensity:
        return bind(self.given_model, self.device_echoes, self.prior, self.amplitude, self.origin)

    @cached_property
    @in_float64
    def paper_density(self) -> RadarDensity:
        return bind(None, self.device_echoes, self.prior, self.amplitude, self.origin)

    @property
    def time(self) -> np.ndarray:
        """(pulse): the times in s."""
        return np.asarray(self.echoes.time)

    @property
    def state_origin(self) -> np.ndarray:
        return np.pad(self.origin, (0, self.density.state_shape[1] - 2))

    @property
    def options(self) -> dict[str, Any]:
        return {
            "amplitude": self.amplitude,
            "start": None if self.given_start is None else (self.given_start + self.origin).tolist(),
            "prior": self.prior.moved(self.origin).as_settings(),
        }

    def approximate(self, search: ModeSearch, checked: bool = False) -> Approximation:
        return approximation.approximate(self, search, checked)

    def warm_start(self, family: Family) -> WarmStart:
        return approximation.warm_start(self, family)

    @property
    def assumed_density(self) -> RadarDensity:
        return self.paper_density

    def check(self, result: Result, density: JointDensity, is_near_exact: bool) -> Checked:
        return check_result(self, result, density, is_near_exact)

    def mass_elsewhere(self, result: Result) -> tuple[str, ...]:
        # Where a track has no echo, any other would fit as well.
        codes = {"lost", "stronger-echo"}
        if not target_bayes_factor(self, result.mean[:, :2]).log_bayes_factor > COMPETING_NATS:
            codes.add("no-target")
        return tuple(doubt for doubt in self.check(result, self.density, False).of_state if code_of(doubt) in codes)

    def with_replicates(self, result: Result) -> Result:
        return with_replicated_echoes(result, self.density, evidence_keys(self)[1])

    def outward(self, result: Result) -> Result:
        return result.moved(self.origin).reported(self.density.spec.names)

    @cached_property
    @in_float64
    def device_echoes(self) -> Echoes:
        return jax.device_put(self.echoes)

    @cached_property
    @in_float64
    def padded_echoes(self) -> Echoes:
        # `device_echoes` with missing pulses at the end, up to a length that many recordings share.
        return jax.device_put(padded_echoes(self.echoes))

    @cached_property
    def first_recorded(self) -> int:
        return int(np.argmax(self.echoes.present.any(1)))

    @cached_property
    def start(self) -> np.ndarray:
        """(2) in m: the position at the first recorded pulse. It is the caller's, or else is found from the data."""
        return find_start(self.echoes, self.prior) if self.given_start is None else self.given_start

    @property
    def hint(self) -> np.ndarray | None:
        # `start`, where it rests on more than the data: on the caller's word or on a proper prior.
        return None if self.given_start is None and self.prior.initial_mean is None else self.start

    def leaves_hint(self, path: np.ndarray) -> bool:
        # Whether the path begins outside the hint's main lobe at every radar.
        if self.hint is None:
            return False
        sensors, ends = self.echoes.sensors, np.stack([self.hint, path[self.first_recorded, :2]])
        distance, sine = np.ptp(range_and_sine(ends[:, None], sensors.position, sensors.facing), axis=1)
        return bool(((distance > 2 * sensors.resolution) | (sine * np.ptp(sensors.elements, 1) > 1)).all())

    @cached_property
    def peaks(self) -> Peaks:
        return find_peaks(self.echoes)

    @cached_property
    @in_float64
    def named_path(self) -> NamedPath | None:
        # A rough path of the target at the caller's start, if a stronger echo lies elsewhere.
        if self.given_start is None:
            return None
        return named_path(self.echoes, self.padded_echoes, self.peaks, self.given_start, self.seed)

    @cached_property
    def static_echoes(self) -> tuple[str, ...]:
        # A warning if something that stands still echoes beside the target.
        return static_echo_doubts(jax.device_get(self.echoes))

    @cached_property
    def misfit(self) -> tuple[str, ...]:
        # A warning if the echoes are not those of a point target.
        return misfit_doubts(self.echoes, self.peaks)


def _check_identifiable(echoes: Echoes) -> None:
    if (recorded := echoes.present.any(1).sum()) < 2:
        raise InputError(
            f"`iq` has data in {recorded} of its {len(echoes.time)} pulses (NaN, all-zero and stuck channels count "
            "as missing). A track needs at least 2."
        )
    if (steps := np.diff(echoes.time)).max() > 1e7:  # four months, over which the kinematics lose every digit
        raise InputError(
            f"`time` jumps by {steps.max():.3g} s after pulse {steps.argmax()}, as when a clock is set. Correct the "
            "times, or fit the two parts on their own."
        )
    places = np.unique(echoes.sensors.position[echoes.present.any(0)], axis=0)
    if len(places) < 2 and echoes.slope_covariance[..., 1, 1].max() < 1e-9:
        raise InputError(
            "`element_position` has no spread over the recorded channels, so one radar gives no bearing. "
            "Give each channel's position in m, or add a radar at another place."
        )


def checked_start(start: ArrayLike, sensors: Sensors) -> np.ndarray:
    position = checked_point("The start", start)
    distance = np.linalg.norm(position - sensors.position, axis=1)
    if (distance > sensors.max_range).all():
        raise InputError(
            f"The start is {distance.min():.6g} m from the nearest radar, beyond every radar's range. "
            "Give it in the frame of `radar_position`, or leave it out."
        )
    return position
