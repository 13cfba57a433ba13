"""Whether something else echoes away from a single target's track."""

from typing import Any

import numpy as np
from scipy.special import gammainccinv

from mrblat.inference.search.maps import BLOCK, Maps
from mrblat.models.signals.beams import lobes
from mrblat.models.signals.frames.rig import Rig, View, array_axes
from mrblat.models.signals.joint_filter import Signals
from mrblat.models.support.errors import Doubt
from mrblat.models.terms.frame_sensors import PlanarArrays

FALSE_SECOND_RATE = 1e-6
_BLOCKS = 4
_APART, _LEAST_SHARE = 1.2, 0.05  # lobes from the track, and of its power
_SEEN = 1.8  # times the noise, at a second radar


def second_target_doubts(echoes: Any, position: np.ndarray) -> tuple[str, ...]:
    """The track's echo is taken out of a few blocks of pulses, and all radars look at what is left."""
    recorded, sensors, sensor = np.flatnonzero(echoes.present.any(1)), echoes.sensors, PlanarArrays(2)
    if not (blocks := min(_BLOCKS, len(recorded) // BLOCK)):
        return ()
    firsts = np.linspace(0, len(recorded) - BLOCK, 2 * blocks + 1)[1::2].astype(int)
    pulses = recorded[(firsts[:, None] + np.arange(BLOCK)).ravel()]
    boresight = np.rad2deg(np.arctan2(*sensors.facing.T))
    rig: Any = Rig(np.pad(sensors.position, ((0, 0), (0, 1))), array_axes(boresight, 0 * boresight), *[None] * 4)  # type: ignore[arg-type]
    signals = Signals(echoes.select(pulses), None, 0 * sensors.max_range)  # type: ignore[arg-type]
    track = sensor.view(rig, np.pad(position[pulses, None], ((0, 0), (0, 0), (0, 2))))
    size = signals.outputs(track, True)
    left = signals.without(track, size, [signals.unit_profile(track.distance[:, 0], signals.basis())], True)
    cell, beam = lobes(sensors)
    places = blocks * np.sum(sensors.max_range / cell * (1 + 2 / beam)) * 10  # the maps are finer than the lobes

    def is_echo(first: int, power: np.ndarray, is_apart: Any = True) -> bool:
        """Whether a place with this `power` (radar) in a block is beyond noise, and seen from two radars."""
        live, of_track = echoes.present[pulses[first : first + BLOCK]].any(0), size[first : first + BLOCK, :, 0, 0]
        is_seen = (power - 1 > _LEAST_SHARE * np.mean(abs(of_track) ** 2, 0)) & (power > _SEEN) & is_apart
        least = gammainccinv(BLOCK * live.sum(), FALSE_SECOND_RATE / places)
        return bool(BLOCK * power[live].sum() >= least and is_seen[live].sum() >= min(live.sum(), 2))

    for seed in Maps(signals._replace(echoes=left), rig, sensor).seeds(is_echo):
        if not is_echo(seed.first, seed.power):
            continue
        block = np.s_[seed.first : seed.first + BLOCK]
        place = sensor.state_at(rig, seed.radar, View(*np.array([[seed.view[0]], [0], [seed.view[1]], [0]])))
        seen = sensor.view(rig, place)
        apart = np.hypot((seen.distance - track.distance[block, 0]) / cell, (seen.right - track.right[block, 0]) / beam)
        if is_echo(seed.first, seed.power, apart.mean(0) > _APART):
            distance = np.linalg.norm(place[0, :2] - position[pulses[block]].mean(0))
            text = (
                f"A second target echoes {distance:.3g} m from the track near pulse {pulses[seed.first]}. It can pull "
                "the track, or take it over. Give the model `targets = 2`, or `max_targets` for an unknown number."
            )
            return (Doubt("more-targets", text),)
    return ()
