"""Pulses that interference has hit. Each is given the noise level that it shows, and so counts for that much less.

A burst raises the noise at all ranges, in some directions or in all. A flash is one strong echo beside the target's,
where the pulses around it have none.

Interference in most of a radar's pulses counts as its usual noise.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.ndimage import percentile_filter

from mrblat.models.signals.beams import beam_map, lobes, steering_grid
from mrblat.models.signals.echoes import Echoes

_SUSPECT_SDS = 3.0  # of a pulse's energy under noise alone; only such pulses are mapped
_BURST_RISE = 2.5  # over the usual level; a smaller rise makes no peak that a tracker would follow
_LEAST_CELLS = 8  # for a level that the echo itself does not set
_LEAST_FLATNESS, _LEAST_QUIET_LEVEL = 0.1, 1.5
_USUAL_PULSES = 9
_WHOLE = 1e-5  # a channel's share this near to 0 or 1 has no missing samples
_NEIGHBOURS, _MOST_STEPS_AWAY = 6, 12
_NEAR_LOBES, _SAME_LOBES = 1.5, 0.35
# Over the second highest of six peaks. A fluctuating echo reaches these in 3 of 1,000 pulses, and in 2 of 100,000.
_RARE_GLINT, _NO_GLINT = 8.0, 30.0
_CLEAR_POWER, _NOISE_PEAK = 25.0, 4.0  # |c|² that noise never reaches, and that it often does
_LEAST_FADE, _MOST_TRACE = 0.1, 0.1  # of the target's echo in the flash's pulse, and of the flash in the others


class Map(NamedTuple):
    """One pulse of one radar, within its gate."""

    power: Float[np.ndarray, "range beam"]
    ranges: Float[np.ndarray, " range"]
    """In range cells."""
    bearings: Float[np.ndarray, " beam"]
    """In beamwidths."""
    level: float
    """The noise in the noisiest direction, less what the strongest echo may spill there. Noise alone gives about 1."""

    @classmethod
    def of(cls, echoes: Any, pulse: int, radar: int) -> "Map":
        sensor = jax.tree.map(lambda field: field[radar], echoes.sensors)
        (sines, steering), (cell, beam) = steering_grid(sensor.elements), lobes(sensor)
        power = beam_map(echoes.profiles[pulse, radar], steering)[: int(np.ceil(sensor.max_range / sensor.spacing))]
        rows = np.flatnonzero(power.any(1)) if power.any() else np.zeros(1, int)
        power, cells, level = power[rows], len(rows) * sensor.spacing / cell, 0.0
        if cells >= _LEAST_CELLS:
            share = echoes.channel_share[pulse, radar] * len(sensor.elements)
            is_whole = abs(share - share.round()).max() < _WHOLE
            spill = 4 / cells**2 if is_whole else 2 / cells  # missing samples spread it
            level = _noisiest_level(power) - float(spill * power.max())
        return cls(power, rows * sensor.spacing / cell, sines / beam, level)

    @property
    def peak(self) -> Float[np.ndarray, " 2"]:
        row, beam = divmod(self.power.argmax(), len(self.bearings))
        return np.array([self.ranges[row], self.bearings[beam]])

    def is_flat(self) -> bool:
        """Whether the level holds in every quarter of the gate, which a target's multipath does not fill."""
        quietest = min(map(_noisiest_level, np.array_split(self.power, 4)))
        return bool(quietest > max(_LEAST_FLATNESS * self.level, _LEAST_QUIET_LEVEL))

    def power_near(self, place: Float[np.ndarray, " 2"], reach: float = _NEAR_LOBES) -> float:
        near = np.ix_(abs(self.ranges - place[0]) < reach, abs(self.bearings - place[1]) < reach)
        return float(self.power[near].max(initial=0))


class Usual(NamedTuple):
    """What one radar's quieter pulses are like."""

    energy: float
    level: float

    @classmethod
    def of(cls, echoes: Any, radar: int) -> "Usual":
        if not len(recorded := np.flatnonzero(echoes.present[:, radar])):
            return cls(np.inf, 1.0)
        chosen = recorded[:: -(-len(recorded) // _USUAL_PULSES)]
        level = _lower_quartile([Map.of(echoes, pulse, radar).level for pulse in chosen])
        return cls(_lower_quartile(_energy(echoes, radar)[recorded]), max(level, 1.0))

    def burst_rise(self, pulse: Map) -> float:
        return pulse.level / self.level if pulse.level > _BURST_RISE * self.level and pulse.is_flat() else 1.0


def noise_rises(echoes: Echoes) -> Float[np.ndarray, "pulse radar"]:
    """By what factor interference has raised the noise. It is 1 in an ordinary pulse."""
    shape = echoes.present.shape
    rises, spikes, is_flash = np.ones(shape), np.zeros(shape), np.zeros(shape, bool)
    for radar, present in enumerate(echoes.present.T):
        if not len(recorded := np.flatnonzero(present)):
            continue
        usual = functools.cache(functools.partial(Usual.of, echoes, radar))  # most recordings never need it
        energy, time = _energy(echoes, radar)[recorded], np.asarray(echoes.time)[recorded]
        nearby = percentile_filter(energy, 40, 2 * _NEIGHBOURS + 1, mode="reflect")
        map_at = functools.lru_cache(2 * _NEIGHBOURS)(functools.partial(_recorded_map, echoes, recorded, radar))
        horizon = _MOST_STEPS_AWAY * np.median(np.diff(time)) if len(time) > 1 else 0.0
        is_suspect = energy > _suspect_ratio(echoes, radar) * np.minimum(nearby, _lower_quartile(energy))
        for index in np.flatnonzero(is_suspect).tolist():
            at = recorded[index], radar
            rises[at] = usual().burst_rise(map_at(index)) if map_at(index).level > _BURST_RISE else 1.0
            is_point = rises[at] == 1 or map_at(index).power.max() > _CLEAR_POWER * map_at(index).level
            if is_point and energy[index] > _suspect_ratio(echoes, radar) * nearby[index]:
                spikes[at], is_flash[at] = Spike.of(map_at(index), list(map(map_at, _neighbours(time, index, horizon))))
    # One radar may see a flash in the target's own cell, which another has told apart.
    return np.maximum(rises, spikes * is_flash.any(1, keepdims=True) / _NOISE_PEAK)


def burst_rise(pulse: Echoes, usual: Usual) -> float:
    """For one live pulse of one radar, which has no later ones to tell a flash by."""
    is_suspect = _energy(pulse, 0)[0] > _suspect_ratio(pulse, 0) * usual.energy
    return usual.burst_rise(Map.of(pulse, 0, 0)) if is_suspect else 1.0


def weigh_down(echoes: Any, rises: Float[np.ndarray, "pulse radar"]) -> None:
    """In place, whiten for a noise that is higher by `rises`. The echo's expected SNR falls with its share."""
    hit = rises > 1
    echoes.profiles[hit] /= np.sqrt(rises[hit])[:, None, None, None]
    echoes.channel_share[hit] /= rises[hit][:, None]


class Spike(NamedTuple):
    """A peak far above those of the pulses around it. It may be the target's own glint."""

    power: float = 0.0
    is_flash: bool = False

    @classmethod
    def of(cls, pulse: Map, others: list[Map]) -> "Spike":
        strength, echoes = float(pulse.power.max()), np.sort([other.power.max() for other in others])
        if not others or strength < 2 * (echo := np.median(echoes)) + _CLEAR_POWER:
            return cls()
        peaks = np.array([other.peak for other in others])
        agree = abs(peaks[:, None] - peaks).max(-1) < _NEAR_LOBES
        central = agree.sum(1).argmax()
        is_steady = agree[central].mean() > 0.5
        if echo > _CLEAR_POWER and not is_steady:  # a fast target, which is in a new place at every pulse
            return cls(strength)
        is_beside_target = is_steady and pulse.power_near(peaks[central]) > _LEAST_FADE * echo
        trace = np.median([other.power_near(pulse.peak, _SAME_LOBES) for other in others])
        is_new = (
            abs(pulse.peak - peaks[agree[central]]).max(-1).min() > 2 * _SAME_LOBES and trace < _MOST_TRACE * strength
        )
        height = strength / echoes[-2:][0]
        return cls(strength, bool(height > _NO_GLINT or (is_new and (is_beside_target or height > _RARE_GLINT))))


def _noisiest_level(power: Float[np.ndarray, "range beam"]) -> float:
    """The highest of the beams' medians, as a mean power. A sort of short rows is many times faster than np.median."""
    ordered, rows = np.sort(np.ascontiguousarray(power.T)), len(power)
    return float((ordered[:, (rows - 1) // 2] + ordered[:, rows // 2]).max() / np.log(4))


def _neighbours(time: np.ndarray, index: int, horizon: float) -> np.ndarray:
    near = np.arange(max(index - _NEIGHBOURS, 0), min(index + _NEIGHBOURS + 1, len(time)))
    near = near[np.argsort(abs(time[near] - time[index]), kind="stable")][1 : _NEIGHBOURS + 1]
    return near[abs(time[near] - time[index]) <= horizon]


def _recorded_map(echoes: Echoes, recorded: np.ndarray, radar: int, index: int) -> Map:
    return Map.of(echoes, recorded[index], radar)


def _energy(echoes: Any, radar: int) -> Float[np.ndarray, " pulse"]:
    rows = echoes.profiles[:, radar].reshape(len(echoes.time), -1)
    return np.vecdot(rows, rows)


def _suspect_ratio(echoes: Any, radar: int) -> float:
    sensors = echoes.sensors
    return 1 + _SUSPECT_SDS / np.sqrt(sensors.elements.shape[1] * sensors.max_range[radar] / sensors.resolution[radar])


def _lower_quartile(values: Any) -> float:
    return float(np.quantile(values, 0.25, method="lower"))
