"""What a comparison knows of its subject beyond the results. A recording has a scene, and a plain model has none."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mrblat.comparisons.scoring.conditions import Conditions
from mrblat.comparisons.scoring.metrics import is_lost
from mrblat.comparisons.scoring.targets import true_targets
from mrblat.comparisons.scoring.truth import known_states
from mrblat.inference.core.density.joint import Global
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.inference.sources import Source
from mrblat.models.chain import StateNames
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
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
    targets: np.ndarray | None = None
    """(pulse, target, component): the truth for a model of several, which has no `truth` and no `conditions`."""

    @classmethod
    def of(cls, source: Source, problem: Any, results: Mapping[str, Result], reference: Result | None) -> "Subject":
        spec = problem.density.spec
        if not isinstance(source, Recording):
            return cls(spec.names.reported, problem.time, list(spec.globals))
        if spec.names.targets:
            known = true_targets(source, spec.names.scored // spec.names.targets)
            return cls(spec.names, problem.time, list(spec.globals), range_cell=problem.scene.cell, targets=known)
        dimensions = 2 if isinstance(problem, Problem) else spec.names.scored
        truth = known_states(source, dimensions)
        ranked = sorted(results.values(), key=lambda r: (r is not reference, r.doubtful, r.method == "kalman"))
        ranked = [result for result in ranked if np.isfinite(result.mean).all()]
        track = ranked[0].mean[:, : 2 * dimensions] if ranked else _at_rest(problem, dimensions)
        track = track if truth is None else np.where(np.isfinite(truth), truth, track)
        if isinstance(problem, Problem):
            conditions, cell = Conditions.along(track, problem), problem.echoes.sensors.resolution.min()
            shown = problem.density.shared_with_paper
        else:
            conditions = Conditions.at_strength(track, source, _fitted_strength(ranked, len(source.boresight)))
            cell, shown = SPEED_OF_LIGHT / 2 / np.ptp(source.frequency, axis=1).max(), ("precision", "strength")
        listed = [site for site in spec.globals if site.name not in shown]
        can_lose = truth is not None or reference is not None
        return cls(spec.names.reported, source.time, listed, truth, conditions, float(cell) if can_lose else None)

    @property
    def groups(self) -> dict[str, np.ndarray]:
        return {} if self.conditions is None else self.conditions.groups()

    @property
    def snr(self) -> np.ndarray | None:
        return None if self.conditions is None else self.conditions.snr(self.conditions.position)

    def has_lost(self, result: Result) -> bool | None:
        if self.conditions is None or self.range_cell is None:
            return None
        position = self.conditions.position
        distance = np.linalg.norm(result.mean[:, : position.shape[1]] - position, axis=-1)
        return bool(is_lost(distance[None], self.range_cell)[0])


def _at_rest(problem: Any, dimensions: int) -> np.ndarray:
    """Stands for the track where every fit diverged."""
    state = problem.state_origin[: 2 * dimensions]
    return np.tile(
        state + np.r_[problem.start, 0, 0] if isinstance(problem, Problem) else state, (len(problem.time), 1)
    )


def _fitted_strength(ranked: list[Result], radars: int) -> np.ndarray:
    """κ of the first result that has one, or NaN."""
    draws = (result.draws["strength"] for result in ranked if "strength" in result.draws)
    return np.median(next(draws, np.full((1, 1, radars), np.nan)), axis=(0, 1))
