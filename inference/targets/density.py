"""The model of some targets with its data, as the core takes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mrblat.inference.core.density.binding import inspected
from mrblat.inference.core.density.joint import JointDensity, ModelSpec
from mrblat.inference.targets.scene import Scene, Target
from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.joint_filter import Signals
from mrblat.models.targets_model import TargetsModel, side_by_side
from mrblat.models.terms.kinematics import targets_names
from mrblat.models.terms.prior import Prior, unchecked_prior

_HELD = (1.0, 0.1)  # the first state's prior sds for a target that was not found: range cells, and cells a pulse


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class TargetsDensity(JointDensity):
    signals: Signals
    rig: Rig
    prior: Prior
    present: Any
    """(pulse, target), or None where who is there is summed out."""

    @property
    def may_slip(self) -> bool:
        return False

    @property
    def checked_data(self) -> tuple[Any, ...]:
        return (self.signals.echoes.profiles,)

    def readings(self, trace: Mapping[str, Any]) -> list[str]:
        """With existence summed out, a pulse's term depends on the pulses before, so none can be left out."""
        return [] if self.present is None else super().readings(trace)

    def run(self, *_: Any, **options: Any) -> Any:
        return super().run(self.signals, self.rig, self.prior, self.present, **options)


def bind(scene: Scene, targets: Sequence[Target], name: str, sums_existence: bool = False) -> TargetsDensity:
    spec = ModelSpec(TargetsModel(scene.sensor), name, targets_names(scene.sensor.dimensions, len(targets)))
    present = None if sums_existence else np.stack([target.present for target in targets], 1).astype(float)
    data = {"signals": scene.signals, "rig": scene.rig, "prior": _joint_prior(scene, targets), "present": present}
    return inspected(TargetsDensity(spec=spec, **jax.device_put(data)))


def _joint_prior(scene: Scene, targets: Sequence[Target]) -> Prior:
    """A flat prior on a track that nothing measures would leave no Gaussian to fit."""
    prior, shape = scene.prior, (len(targets), len(scene.prior.zeta))
    mean, sd = prior.initial_mean, prior.initial_sd
    if mean is None:
        held = scene.cell * np.repeat(np.divide(_HELD, [1, np.median(np.diff(scene.time))]), scene.sensor.dimensions)
        mean = np.array([target.state[0] * (target.track is None) for target in targets])
        sd = np.array([np.where(target.track is None, held, np.inf) for target in targets])
    values = {"zeta": prior.zeta, "chi": prior.chi, "initial_mean": mean, "initial_sd": sd}
    return unchecked_prior(
        **vars(prior) | {name: side_by_side(np.broadcast_to(part, shape)) for name, part in values.items()}
    )
