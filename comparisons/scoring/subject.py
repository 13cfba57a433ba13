"""What a comparison knows of its subject beyond the results. A recording has a scene, and a plain model has none."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mrblat.comparisons.scoring.conditions import Conditions
from mrblat.comparisons.scoring.metrics import is_lost
from mrblat.inference.core.density.joint import Global
from mrblat.inference.results.result import Result
from mrblat.inference.sources import Source
from mrblat.models.chain import StateNames
from mrblat.models.signals.recording import Recording


class Subject(NamedTuple):
    names: StateNames
    time: np.ndarray
    listed: list[Global]
    """The latents that no other table shows."""
    truth: np.ndarray | None = None
    conditions: Conditions | None = None
    range_cell: float | None = None
    """By which a track is judged lost, where there is a truth or a reference to lose."""

    @classmethod
    def of(cls, source: Source, problem: Any, results: Mapping[str, Result], reference: Result | None) -> "Subject":
        spec = problem.density.spec
        if not isinstance(source, Recording):
            return cls(spec.names.reported, problem.time, list(spec.globals))
        truth, cell = source.known_truth, float(problem.echoes.sensors.resolution.min())
        return cls(
            spec.names.reported,
            source.time,
            [site for site in spec.globals if site.name not in problem.density.shared_with_paper],
            truth,
            Conditions.along(_best_track(truth, reference, results, problem), problem),
            None if truth is None and reference is None else cell,
        )

    @property
    def groups(self) -> dict[str, np.ndarray]:
        return {} if self.conditions is None else self.conditions.groups()

    @property
    def snr(self) -> np.ndarray | None:
        return None if self.conditions is None else self.conditions.snr(self.conditions.track[:, :2])

    def has_lost(self, result: Result) -> bool | None:
        if self.conditions is None or self.range_cell is None:
            return None
        distance = np.linalg.norm(result.mean[:, :2] - self.conditions.track[:, :2], axis=-1)
        return bool(is_lost(distance[None], self.range_cell)[0])


def _best_track(
    truth: np.ndarray | None, reference: Result | None, results: Mapping[str, Result], problem: Any
) -> np.ndarray:
    """The truth where it is known, or else the most trusted finite estimate."""
    ranked = sorted(results.values(), key=lambda r: (r is not reference, r.doubtful, r.method == "kalman"))
    track = next((result.mean[:, :4] for result in ranked if np.isfinite(result.mean).all()), None)
    if track is None:
        track = np.tile(np.r_[problem.start + problem.origin, 0, 0], (len(problem.echoes.time), 1))
    return track if truth is None else np.where(np.isfinite(truth), truth, track)
