"""The posterior of a recording with several targets, or with an unknown number. The truth is not part of it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from mrblat.inference.core.checks.heaviest_mode import heaviest_mode
from mrblat.inference.core.density.joint import JointDensity, Model
from mrblat.inference.core.fitter.quality import approximation_of
from mrblat.inference.core.problem import Approximation, Checked, Family, MarkovProblem, ModeSearch
from mrblat.inference.radar.density import model_name
from mrblat.inference.results.layout import spread
from mrblat.inference.results.result import Result
from mrblat.inference.search.static_echoes import static_echo_doubts
from mrblat.inference.targets import checks
from mrblat.inference.targets.density import TargetsDensity, bind
from mrblat.inference.targets.groups import MOST_JOINED, Group, fit_group, grouped
from mrblat.inference.targets.haze import hazy, with_one_agility
from mrblat.inference.targets.noise import noise_doubts, noise_left, with_noise
from mrblat.inference.targets.product import Layout, Product
from mrblat.inference.targets.scene import Scene, Target, log_odds_of_presence
from mrblat.inference.targets.search import Found, search
from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.joint_filter import Signals
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import reduce_with_doubts
from mrblat.models.support.arguments import check_seed
from mrblat.models.support.errors import Doubt, InputError, code_of
from mrblat.models.support.float64 import in_float64
from mrblat.models.targets_model import by_target
from mrblat.models.terms.likelihood import Amplitude, check_amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import dimensions_of, frame_model, keys_of

MOST_SUMMED = 4  # targets whose existence the density sums out, over all their subsets
_EXISTENCE_DRAWS = 25
_NEGLIGIBLE = 0.01  # the probability of another reading


@dataclass(frozen=True, eq=False)
class TargetsProblem(MarkovProblem):
    """Positions here are relative to `origin`. The amplitudes fluctuate, since no others integrate out jointly."""

    point_scene: Scene
    name: str
    most: int
    is_known: bool
    """Whether there are `most` targets throughout."""
    seed: int
    progress: bool
    origin: np.ndarray
    doubts: tuple[str, ...]
    has_stated_noise: bool

    @classmethod
    def from_recording(
        cls,
        recording: Recording,
        *,
        seed: int = 0,
        start: ArrayLike | None = None,
        amplitude: Amplitude = "fluctuating",
        prior: Prior | None = None,
        progress: bool = False,
        model: Model | None = None,
    ) -> "TargetsProblem":
        check_seed(seed)
        check_amplitude(amplitude)
        if not recording.is_planar_snapshot:
            raise InputError(
                "`targets` and `max_targets` work on range profiles only. Those are recordings with one chirp a pulse, "
                "no times within a pulse and no heights. For this recording, follow one target at a time. Choose it "
                "with `start`, or with `min_range` and `max_range`."
            )
        if start is not None:
            raise InputError("`start` names one target. Leave it out with `targets` or `max_targets`, which find all.")
        keys, axes, rig = keys_of(model), dimensions_of(recording, model), Rig.of(recording)
        sensor, prior = frame_model(None, axes).sensor, (Prior() if prior is None else prior).in_dimensions(axes)
        prior.check_radar_count(len(rig.position))
        sensor.check(rig)
        echoes, doubts, _ = reduce_with_doubts(recording)
        if (recorded := echoes.present.any(1).sum()) < 2:
            raise InputError(f"`iq` has data in {recorded} of its {len(echoes.time)} pulses. A track needs at least 2.")
        origin = sensor.origin(rig)
        signals = Signals.of(echoes.moved(-recording.radar_position[0]), recording.min_range)
        scene = Scene(signals, rig.moved(-rig.position[0]), sensor, prior.moved(-origin))
        most = keys.targets or keys.max_targets or 1
        doubts = tuple(doubt for doubt in doubts if code_of(doubt) != "noise-level")  # which `check` measures anew
        facts = (int(seed), progress, origin, doubts, recording.noise_variance is not None)
        return cls(scene, model_name(model), most, bool(keys.targets), *facts)

    @cached_property
    def _as_points(self) -> Found:
        return search(self.point_scene, self.most, self.is_known, np.random.default_rng([self.seed, 5]), self.progress)

    @cached_property
    @in_float64
    def found(self) -> Found:
        options = (self.most, self.is_known, np.random.default_rng([self.seed, 6]), self.progress)
        found = self._as_points
        if (
            not (has_misfit := checks.has_misfit(found))
            and not self.has_stated_noise
            and (levels := noise_left(found)).min() < 1
        ):
            has_misfit = checks.has_misfit(found := search(with_noise(found.scene, levels), *options))
        if not has_misfit:
            return found
        found = search(hazy(found.scene), *options)
        return search(with_one_agility(found.scene, found.targets), *options)

    @property
    def scene(self) -> Scene:
        return self.found.scene

    @cached_property
    def _grouping(self) -> tuple[list[tuple[int, ...]], bool]:
        return grouped(self.scene, self.found.targets)

    @cached_property
    @in_float64
    def groups(self) -> list[Group]:
        return [fit_group(self, self.scene, self.found.targets, own, not self.is_known) for own in self._grouping[0]]

    @cached_property
    def targets(self) -> list[Target]:
        """The rough tracks of the best readings."""
        best = {
            index: own for group in self.groups for index, own in zip(group.members, group.best.targets, strict=True)
        }
        return [best[index] for index in sorted(best)]

    @cached_property
    @in_float64
    def density(self) -> TargetsDensity:
        targets = self.found.targets
        sums_existence = not self.is_known and not self.found.unfound and len(targets) <= MOST_SUMMED
        return bind(self.scene, targets if sums_existence or self.is_known else self.targets, self.name, sums_existence)

    def density_in_own_frame(self) -> TargetsDensity:
        density = self.density
        rig, prior = density.rig.moved(np.pad(self.origin, (0, 3 - len(self.origin)))), density.prior
        return dataclasses.replace(density, rig=rig, prior=prior.moved(self.state_origin))

    @property
    def time(self) -> np.ndarray:
        return self.point_scene.time

    @property
    def state_origin(self) -> np.ndarray:
        return np.outer([1, 0], np.tile(self.origin, len(self.found.targets))).ravel()

    @property
    def options(self) -> dict[str, Any]:
        return {
            "amplitude": "fluctuating",
            "start": None,
            "prior": self.point_scene.prior.moved(self.origin).as_settings(),
        }

    def approximate(self, search: ModeSearch, checked: bool = False) -> Approximation:
        each = [approximation_of(group.best.fit, self.seed, checked) for group in self.groups]
        layout = Layout(self.density.spec, tuple(group.members for group in self.groups))
        parts, doubts = tuple(found.surrogate for found in each), [doubt for found in each for doubt in found.warnings]
        if self._grouping[1]:
            text = f"More than {MOST_JOINED} targets overlap, and the guide keeps some of them independent."
            doubts.append(Doubt("poor-guide", f"{text} Its sds may be too small there. Compare it with `nuts`."))
        diagnostics = {
            name: (min if name == "converged" else max)(found.diagnostics[name] for found in each)
            for name in each[0].diagnostics
        }
        rivals = [
            Product(layout, (*parts[:index], crossing.rival.fit.surrogate, *parts[index + 1 :]))  # type: ignore[arg-type]
            for index, group in enumerate(self.groups)
            for crossing in group.crossings
            if crossing.rival is not None and min(crossing.crossed, 1 - crossing.crossed) > _NEGLIGIBLE / 100
        ]
        return Approximation(
            Product(layout, parts),  # type: ignore[arg-type]
            self.density,
            lambda: [group.best.fit.start for group in self.groups],
            diagnostics,
            tuple(dict.fromkeys(doubts)),
            {"groups": [list(group.members) for group in self.groups], "crossings": self._crossings},
            competing=tuple(_of_crossing(entry) for entry in self._crossings if _is_open(entry)),
            other_modes=lambda: rivals,  # type: ignore[arg-type, return-value]
            joined=lambda guides: Product(layout, tuple(guides)),
        )

    @cached_property
    def _crossings(self) -> list[dict[str, Any]]:
        return [
            {
                "targets": [group.members[index] for index in crossing.approach.pair],
                "pulse": crossing.approach.pulse,
                "time": float(self.time[crossing.approach.pulse]),
                "between": [int(pulse) for pulse in crossing.approach.ends],
                "crossed": crossing.crossed,
                "turned_back": 1 - crossing.crossed,
                "shown": "crossed" if crossing.is_shown_crossed else "turned_back",
            }
            for group in self.groups
            for crossing in group.crossings
        ]

    def warm_start(self, family: Family) -> Any:
        raise InputError("This method fits one target only. For several, use `structured`, `blocked` or `nuts`.")

    @cached_property
    def _of_model(self) -> tuple[str, ...]:
        static = static_echo_doubts(self.point_scene.signals.echoes)
        return static if self.scene.signals.haze is None else (checks.NO_POINTS, *static)

    @cached_property
    def _of_noise(self) -> tuple[str, ...]:
        return noise_doubts(noise_left(self._as_points)) if self.has_stated_noise else ()

    def check(self, result: Result, density: JointDensity, is_near_exact: bool) -> Checked:
        given = (*self.doubts, *self._of_noise, *result.warnings)
        if not (np.isfinite(result.mean).all() and np.isfinite(result.covariance).all()):
            text = "The fit diverged: its means or covariances are not finite."
            return Checked({}, (*given, Doubt("diverged", text)), ())
        result, of_mixture = heaviest_mode(result, density.spec.names.scored)
        of_tracks = checks.count_doubts(self.found, self.most, self.is_known)
        of_tracks += checks.lost_doubts(self.scene, self._at(result.mean)) if self.is_known else ()
        found = {name: list(doubts) for name, doubts in (("misfit", self._of_model), ("mixture", of_mixture)) if doubts}
        return Checked(found, (*given, *of_tracks), (*of_mixture, *self._of_model))

    def outward(self, result: Result) -> Result:
        names, exists = self.density.spec.names, self._exists(result)
        return dataclasses.replace(result, names=names, exists=exists).moved(self.state_origin)

    def _at(self, state: np.ndarray, strength: Any = None) -> list[Target]:
        states = by_target(state, self.scene.sensor.dimensions).swapaxes(0, 1)
        strengths = [target.strength for target in self.targets] if strength is None else strength
        each = zip(self.targets, states, strengths, strict=True)
        return [target._replace(state=own, strength=size) for target, own, size in each]

    def _exists(self, result: Result) -> np.ndarray:
        """(pulse, target): each one's probability given a draw and the others' presence, averaged over some draws."""
        shape, draws = (len(self.time), len(self.found.targets)), result.draws
        if self.is_known or self.found.unfound or not np.isfinite(draws["state"]).all():
            return np.full(shape, 1.0 if self.is_known else 0.0 if self.found.unfound else np.nan)
        pooled = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
        ratios = [
            self.scene.alone(
                self._at(pooled["state"][draw], pooled["strength"][draw] if "strength" in pooled else None)
            ).log_ratio
            for draw in spread(len(pooled["state"]), _EXISTENCE_DRAWS)
        ]
        return expit(log_odds_of_presence(np.stack(ratios, 1))).mean(1)


def _is_open(crossing: dict[str, Any]) -> bool:
    return min(crossing["crossed"], crossing["turned_back"]) > _NEGLIGIBLE


def _of_crossing(crossing: dict[str, Any]) -> str:
    return Doubt(
        "competing-modes",
        "There are competing modes: near pulse {pulse}, targets {targets[0]} and {targets[1]} crossed with the "
        "probability {crossed:.2f}, and turned back with {turned_back:.2f}. This result describes the more probable "
        "one.".format(**crossing),
    )
