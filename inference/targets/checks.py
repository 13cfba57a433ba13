"""Whether the targets that were found explain the recording. The tests read the data only."""

from collections.abc import Sequence

import numpy as np

from mrblat.inference.checks.track_check import FALSE_LOSS_RATE, silent_stretches
from mrblat.inference.search.detections import Peaks
from mrblat.inference.search.point_fit import misfit_doubts
from mrblat.inference.targets.scene import Scene, Target
from mrblat.inference.targets.search import Found
from mrblat.models.support.errors import Doubt

_CLEAR, _MOST_CHECKED = 25.0, 3  # |c|², and the strongest targets
_BESIDE, _MOST_LEFT = (-2.0, -1.0, 1.0, 2.0), 1.5  # range cells, and times the noise
_MOST_JITTER = 0.03  # range cells
NO_POINTS = Doubt(
    "not-a-point",
    "Point targets do not fit the echoes. So the fit counts more noise beside strong echoes, and takes each echo's "
    "mean power from the data. The sds and the number of targets are then rough. The cause may be clutter, extended "
    "targets, multipath, or uncalibrated channels.",
)


def count_doubts(found: Found, most: int, is_known: bool) -> tuple[str, ...]:
    if found.has_more:
        text = f"The data hold more than {most} target{'s' * (most > 1)}, and the rest count as noise."
        return (Doubt("more-targets", f"{text} Raise `max_targets`."),)
    if found.unfound and is_known:
        text = f"Only {most - found.unfound} of {most} targets were found: the last ones' means and sds describe noise."
        return (Doubt("no-target", f"{text} For an unknown number, give `max_targets`."),)
    text = "There is no target: it is absent, or too faint. The result holds a placeholder, which never exists."
    return (Doubt("no-target", text),) if found.unfound else ()


def lost_doubts(scene: Scene, targets: Sequence[Target]) -> tuple[str, ...]:
    """Of targets that should be there throughout."""
    alone = scene.alone(targets)
    power, expected = (part.reshape(len(part), -1, len(targets)) for part in (alone.power, alone.snr * alone.energy))
    for index, target in enumerate(targets):
        if target.track is not None and len(
            pulses := np.flatnonzero(silent_stretches(power[..., index], expected[..., index]))
        ):
            text = (
                f"The echo of target {index} is missing between pulses {pulses[0]} and {pulses[-1]}, so it is lost "
                f"(false-alarm rate {FALSE_LOSS_RATE:g}). If targets come and go, give `max_targets`."
            )
            return (Doubt("lost", text),)
    return ()


def _leaves_much(scene: Scene, targets: Sequence[Target]) -> bool:
    """Whether much more than noise is left beside the tracks, once their echoes are taken out."""
    left, view = scene.without(targets, range(len(targets))), scene.view(targets)
    present, powers = np.stack([target.present for target in targets], 1)[..., None], []
    for offset in _BESIDE:
        beside = view._replace(distance=view.distance + offset * scene.lobes[0])
        power = np.mean(abs(left.outputs(beside, scene.sensor.has_bearing)) ** 2, 2).swapaxes(1, 2)
        powers += np.minimum(power, _CLEAR)[present & (left.in_gate(beside) == 1)].tolist()
    return bool(powers) and np.mean(powers) > _MOST_LEFT + 6 / np.sqrt(len(powers))


def has_misfit(found: Found) -> bool:
    """Whether the targets that were found are no points."""
    scene, targets = found.scene, found.targets
    if found.has_shadows or scene.jitter(targets) > _MOST_JITTER or _leaves_much(scene, targets):
        return True
    alone, view = scene.alone(targets), scene.view(targets)
    is_apart = scene.separations(targets).min(2).swapaxes(1, 2) > 1
    power = alone.power.sum(2) * np.stack([target.present for target in targets], 1)[:, None] * is_apart
    checks_shape = scene.sensor.has_bearing or alone.power.shape[2] == 1
    for index in np.argsort(-power.sum((0, 1)))[: _MOST_CHECKED * checks_shape]:
        echoes = scene.without(targets, [other for other in range(len(targets)) if other != index]).echoes
        peaks = Peaks(view.distance[:, index], view.right[:, index], power[..., index], _CLEAR, 1.0)  # type: ignore[arg-type]
        if misfit_doubts(echoes, peaks):
            return True
    return False
