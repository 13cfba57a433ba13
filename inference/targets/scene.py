"""Rough tracks of several targets, and what the joint likelihood says of them. It is all in NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from mrblat.inference.frames.rough_track import RoughTrack
from mrblat.models.signals.beams import lobes
from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.joint_filter import Signals
from mrblat.models.terms.frame_sensors import FrameSensor
from mrblat.models.terms.joint_echo import CHANGE, joint_log_ratio, whitened
from mrblat.models.terms.prior import Prior

GROSS_JITTER = 0.1  # more than the sidelobes of targets that are not yet found would cause
_GONE = 5.0  # nat a pulse


class Target(NamedTuple):
    state: Float[np.ndarray, "pulse component"]
    present: Bool[np.ndarray, " pulse"]
    strength: Float[np.ndarray, " radar"]
    track: RoughTrack | None = None
    """With the rest, it is set once the target is refined."""
    occam: float = 0.0
    """What the track's prior and its width add to the log evidence."""
    profile: Any = None
    """(pulse, radar, knot): the spline coefficients of its unit echo."""


class Alone(NamedTuple):
    """Each target's matched filter once the others are integrated out. Each is (pulse, radar, beam, target)."""

    output: np.ndarray
    energy: np.ndarray
    """The output's variance for noise, which is the share of the echo that the others cannot mimic."""
    snr: np.ndarray
    """That of its echo, if it is there."""
    is_outside: Bool[np.ndarray, "pulse target"]

    @property
    def power(self) -> np.ndarray:
        return np.abs(self.output) ** 2 / self.energy

    @property
    def log_ratio(self) -> Float[np.ndarray, "pulse target"]:
        """That it is there, against that it is not. Outside every gate it counts as gone."""
        seen = self.snr * self.energy
        return np.sum(self.power * seen / (1 + seen) - np.log1p(seen), (1, 2)) - _GONE * self.is_outside


@dataclass(frozen=True, eq=False)
class Scene:
    signals: Signals
    rig: Rig
    sensor: FrameSensor
    prior: Prior
    """Of one target."""

    @property
    def time(self) -> Any:
        return self.signals.echoes.time

    @property
    def sensors(self) -> Any:
        return self.signals.echoes.sensors

    @cached_property
    def lobes(self) -> tuple[np.ndarray, np.ndarray]:
        """A peak's width in range and in sinθ, for each radar."""
        cell, beam = lobes(self.sensors)
        return cell, beam if self.sensor.has_bearing else np.full(len(cell), 1e3)

    @property
    def cell(self) -> float:
        return float(self.lobes[0].min())

    def view(self, targets: Sequence[Target]) -> View:
        """Each is (pulse, target, radar)."""
        return self.sensor.view(self.rig, np.stack([target.state for target in targets], 1))

    def lobes_between(self, one: View, other: View) -> np.ndarray:
        return np.hypot((one.distance - other.distance) / self.lobes[0], (one.right - other.right) / self.lobes[1])

    def separations(self, targets: Sequence[Target]) -> Float[np.ndarray, "pulse target other radar"]:
        """In lobes. It is infinite unless both are there, and the radar recorded them."""
        view, present = self.view(targets), np.stack([target.present for target in targets], 1)
        apart = self.lobes_between(View(*(part[:, :, None] for part in view)), View(*(part[:, None] for part in view)))
        both = present[:, :, None] & present[:, None] & ~np.eye(len(targets), dtype=bool)
        return np.where(both[..., None] & self.signals.echoes.present[:, None, None], apart, np.inf)

    def farthest_separations(self, targets: Sequence[Target]) -> Float[np.ndarray, "pulse target other"]:
        """At the radar that tells each two apart best."""
        apart = self.separations(targets)
        return np.where(np.isfinite(apart).any(-1), np.where(np.isfinite(apart), apart, 0).max(-1), np.inf)

    def is_merged(self, targets: Sequence[Target]) -> Bool[np.ndarray, "pulse target"]:
        """Whether another lies within its main lobe at every radar."""
        return self.farthest_separations(targets).min(-1) < 1

    def jitter(self, targets: Sequence[Target]) -> float:
        """The largest sd of a position's own steps in range cells, beyond what its velocity and the prior explain."""
        precisions = [own.track.precision for own in targets if own.track is not None]
        sds = np.reshape(precisions, (-1, 2, self.sensor.dimensions)) ** -0.5
        usual = np.maximum(sds[:, 1], np.sqrt(self.prior.chi / self.prior.zeta).max())
        return float(np.median(np.diff(self.time)) ** 2 / 2 * np.max(sds[:, 0] - 3 * usual, initial=0) / self.cell)

    def log_ratio(self, targets: Sequence[Target]) -> float:
        outputs, gram, sd, present = self._parts(targets)
        return float(joint_log_ratio(outputs, gram, sd * present).sum())

    def amplitudes(self, targets: Sequence[Target]) -> Complex[np.ndarray, "pulse radar beam target"]:
        """Their posterior means."""
        return self.amplitude_moments(targets)[0]

    def amplitude_moments(self, targets: Sequence[Target]) -> tuple[np.ndarray, np.ndarray]:
        outputs, gram, sd, present = self._parts(targets)
        sd = sd * present
        covariance = sd[..., None] * np.linalg.inv(whitened(outputs, gram, sd)[1]) * sd[..., None, :]
        return (covariance @ outputs[..., None])[..., 0], covariance

    def alone(self, targets: Sequence[Target]) -> Alone:
        outputs, gram, sd, present = self._parts(targets)
        pull, matrix = whitened(outputs, gram, sd * present)
        inverse, columns = np.linalg.inv(matrix), (sd * present)[..., None] * gram
        mimicked, own = inverse @ columns, np.einsum("...kk->...k", inverse).real
        output = outputs - np.einsum("...jk,...j->...k", mimicked.conj(), pull)
        energy = np.einsum("...kk->...k", gram).real - np.sum(columns.conj() * mimicked, -2).real
        is_outside: Any = ~(self.signals.in_gate(self.view(targets)) > 0.5).any(-1)
        return Alone(output / own, np.clip(energy / own, 1e-9, 1), sd**2, is_outside)

    def unit_profile(self, state: np.ndarray) -> Complex[np.ndarray, "pulse radar knot"]:
        return self.signals.unit_profile(self.sensor.view(self.rig, state).distance, self._basis)

    def without(self, targets: Sequence[Target], taken: Sequence[int]) -> Signals:
        """Less the echoes of the `taken` targets, at their posterior means among all `targets`."""
        if not (chosen := [targets[index] for index in taken]):
            return self.signals
        parts = self.view(chosen), self.amplitudes(targets)[..., taken], [target.profile for target in chosen]
        return self.signals._replace(echoes=self.signals.without(*parts, self.sensor.has_bearing))

    @cached_property
    def _basis(self) -> np.ndarray:
        return self.signals.basis()

    def _parts(self, targets: Sequence[Target]) -> tuple[Any, Any, Any, Any]:
        view, signals, has_bearing = self.view(targets), self.signals, self.sensor.has_bearing
        gram = signals.own_gram(view, has_bearing)
        sd = signals.echo_sd(view, np.array([target.strength for target in targets]), has_bearing)
        present = np.stack([target.present for target in targets], 1)[:, None, None]
        return signals.outputs(view, has_bearing), gram, sd, present


def log_odds_of_presence(log_ratio: Float[np.ndarray, "pulse ..."]) -> np.ndarray:
    """Of a target that enters and leaves as a two-state Markov chain, by the forward-backward algorithm."""
    limit, both_ways = np.log((1 - CHANGE) / CHANGE), np.stack([log_ratio, log_ratio[::-1]], 1)
    before = np.zeros_like(both_ways)
    for pulse in range(1, len(log_ratio)):
        odds = before[pulse - 1] + both_ways[pulse - 1]
        before[pulse] = np.logaddexp(odds + limit, 0) - np.logaddexp(odds, limit)
    return before[:, 0] + log_ratio + before[::-1, 1]
