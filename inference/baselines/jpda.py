"""`jpda`: Stone Soup's joint probabilistic data association tracker, on CFAR detections of the same samples.

Its states are the filter's, unsmoothed, and it finds its own number of targets, whatever the model's key says. The
defaults gave the least GOSPA on two runs of `traffic` that no study uses, with the settings varied one at a time. A
weaker signal needs them tuned again.
"""

import datetime
import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
import pydantic

from mrblat.inference.baselines.cfar import detections
from mrblat.inference.core.settings import Settings
from mrblat.inference.results.result import Result
from mrblat.inference.targets.problem import TargetsProblem
from mrblat.inference.targets.scene import Scene
from mrblat.models.support.errors import InputError
from mrblat.models.targets_model import side_by_side
from mrblat.models.terms.kinematics import targets_names

_EPOCH = datetime.datetime(2000, 1, 1)
_DRAWS = 50
_GATE = 0.999


class JpdaSettings(Settings):
    false_alarm_rate: float = pydantic.Field(default=1e-3, gt=0, lt=1)
    """Of one resolution cell."""
    detection_probability: float = pydantic.Field(default=0.8, gt=0, lt=1)
    diffusion: float = pydantic.Field(default=0.3, gt=0)
    """Of the velocity, in m²/s³."""
    speed_sd: float = pydantic.Field(default=7.0, gt=0)
    """Of a new track, in m/s."""
    confirmations: int = pydantic.Field(default=6, ge=2)
    """The detections that make a track."""
    patience: int = pydantic.Field(default=8, ge=1)
    """The pulses for which a track goes on with no detection."""


def fit_jpda(problem: Any, settings: JpdaSettings) -> Result:
    """In the recording's frame. A track exists from its first detection to its last, and is NaN otherwise."""
    if not isinstance(problem, TargetsProblem):
        raise InputError("`jpda` is the baseline for several targets. Give the model `targets` or `max_targets`.")
    if importlib.util.find_spec("stonesoup") is None:
        raise InputError("`jpda` needs Stone Soup. Install it: pip install 'mrblat[baseline]'")
    scene = problem.point_scene
    tracks, size = _tracked(scene, settings) or [{}], 2 * scene.sensor.dimensions
    mean = np.full((len(scene.time), len(tracks), size), np.nan)
    blocks = np.tile(np.eye(size), (*mean.shape[:2], 1, 1))
    for index, track in enumerate(tracks):
        for pulse, (state, covariance) in track.items():
            mean[pulse, index], blocks[pulse, index] = state + np.r_[problem.origin, 0 * problem.origin], covariance
    draws = mean + (np.linalg.cholesky(blocks) @ problem.random.standard_normal((_DRAWS, *mean.shape, 1)))[..., 0]
    names, exists = targets_names(size // 2, len(tracks)), np.isfinite(mean[..., 0])
    whole = np.zeros((len(mean), *[size * len(tracks)] * 2))
    for index in range(len(tracks)):
        own = np.array(names.of_target(index))
        whole[:, own[:, None], own] = np.where(exists[:, index, None, None], blocks[:, index], np.nan)
    states = {"state": side_by_side(draws)[None]}
    return Result(mean=side_by_side(mean), covariance=whole, draws=states, names=names, exists=1.0 * exists)


def _tracked(scene: Scene, settings: JpdaSettings) -> list[dict[int, tuple[np.ndarray, np.ndarray]]]:
    """Each track's filtered mean and covariance by pulse, with the positions first."""
    axes, stamps = (
        scene.sensor.dimensions,
        [_EPOCH + datetime.timedelta(0, time) for time in scene.time - scene.time[0]],
    )
    order, pulse_of = np.r_[0 : 2 * axes : 2, 1 : 2 * axes : 2], {stamp: pulse for pulse, stamp in enumerate(stamps)}
    tracks = {track for _, current in _tracker(scene, settings, stamps) for track in current}
    found = []
    for track in tracks:
        last = max(index for index, state in enumerate(track.states) if index == 0 or _was_detected(state))
        kept = {pulse_of[state.timestamp]: state for state in track.states[: last + 1]}
        found.append(
            {pulse: (np.ravel(own.mean)[order], np.array(own.covar)[order][:, order]) for pulse, own in kept.items()}
        )
    return sorted(found, key=lambda track: (min(track), *track[min(track)][0]))


def _was_detected(state: Any) -> bool:
    """More probably than not."""
    hypothesis: Any = getattr(state, "hypothesis", None)
    if not hasattr(hypothesis, "single_hypotheses"):
        return bool(hypothesis)
    return bool(np.sum([float(single.probability) for single in hypothesis.single_hypotheses if single]) > 0.5)


def _tracker(scene: Scene, settings: JpdaSettings, stamps: list[datetime.datetime]) -> Any:
    """Each radar's detections are a scan of their own, at the pulse's time."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.dataassociator.probability import JPDA
    from stonesoup.deleter.base import Deleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetMixtureTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    axes, radars = scene.sensor.dimensions, len(scene.rig.position)

    def measured(covariance: np.ndarray) -> Any:
        return LinearGaussian(2 * axes, tuple(range(0, 2 * axes, 2)), covariance)

    def scans() -> Iterator[tuple[datetime.datetime, set[Any]]]:
        for stamp, of_pulse in zip(stamps, detections(scene, settings.false_alarm_rate), strict=True):
            for scan in of_pulse:
                yield (
                    stamp,
                    {Detection(own.position, stamp, measurement_model=measured(own.covariance)) for own in scan},
                )

    def deleter(pulses: int) -> Any:
        # Stone Soup's own deleters count every scan as an update, since JPDA always makes one.
        class Unseen(Deleter):
            def check_for_deletion(self, track: Any, **_: Any) -> bool:
                return len(track.states) > pulses * radars and not any(
                    map(_was_detected, track.states[-pulses * radars :])
                )

        return Unseen()

    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(settings.diffusion)] * axes))
    updater = KalmanUpdater(measured(np.eye(axes)))
    cell = scene.cell * (np.median(scene.lobes[1] * scene.sensors.max_range / 2) if axes > 1 else 1)
    associator = PDAHypothesiser(
        predictor, updater, settings.false_alarm_rate / cell, settings.detection_probability, _GATE
    )
    initiator = MultiMeasurementInitiator(
        GaussianState(np.zeros(2 * axes), np.diag([0, settings.speed_sd**2] * axes)),
        deleter(max(settings.patience // 4, 1)),
        GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), 3.5)),
        updater,
        measurement_model=measured(np.eye(axes)),
        min_points=settings.confirmations,
    )
    return MultiTargetMixtureTracker(initiator, deleter(settings.patience), scans(), JPDA(associator), updater)
