"""The conditions at each pulse, by which metrics are split: SNR, and turn, stop or steady flight."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from mrblat.comparisons.scoring.truth import in_space
from mrblat.inference.conditionals.strength import estimate_log_strength
from mrblat.inference.radar.problem import Problem
from mrblat.models.signals.geometry import facing_vector
from mrblat.models.signals.readout import power_on
from mrblat.models.signals.recording import Recording
from mrblat.models.support.float64 import in_float64

_SNR_EDGES = (0, 5, 10)  # dB
_STOP_BELOW = 0.9  # of the median speed
_TURN_ABOVE = 3.0  # degrees a second: a standard-rate turn


class Conditions(NamedTuple):
    track: np.ndarray
    """(pulse, 2d) in the recording's frame: the truth, or else the best estimate."""
    time: np.ndarray
    radar_position: np.ndarray
    """(radar, 2 or 3), in the frame of `track`. A range has its radar at zero."""
    facing: np.ndarray
    unit_snr: np.ndarray
    """(radar): the SNR of one channel at 1 m, measured along the track. NaN for a radar with no data."""

    @classmethod
    @in_float64
    def along(cls, track: np.ndarray, problem: Problem) -> "Conditions":
        echoes, path = jax.device_get(problem.echoes), np.asarray(track)[:, :2] - problem.origin
        log_strength = estimate_log_strength(power_on(echoes, path), path, echoes, problem.prior)
        unit_snr = np.exp(2 * np.asarray(log_strength)) / echoes.channel_share.shape[-1]
        return cls(
            track,
            np.asarray(echoes.time),
            np.asarray(echoes.sensors.position) + problem.origin,
            np.asarray(echoes.sensors.facing),
            np.where(echoes.present.any(0), unit_snr, np.nan),
        )

    @classmethod
    def at_strength(cls, track: np.ndarray, recording: Recording, strength: np.ndarray) -> "Conditions":
        """For a fitted κ (radar). A channel's SNR is then over all the chirps of a pulse."""
        places = recording.radar_position * (track.shape[1] > 2)
        unit_snr = strength**2 / recording.element_position.shape[1]
        return cls(track, recording.time, places, facing_vector(recording.boresight), unit_snr)

    @property
    def position(self) -> np.ndarray:
        return np.split(self.track, 2, axis=1)[0]

    def snr(self, position: np.ndarray) -> np.ndarray:
        """dB in one channel of the weakest radar, for a target at `position` (..., d)."""
        squared = np.sum((in_space(position)[..., None, :] - in_space(self.radar_position)) ** 2, axis=-1)
        return 10 * np.log10(np.fmin.reduce(self.unit_snr / np.maximum(squared, 1e-12) ** 2, axis=-1))

    def groups(self) -> dict[str, np.ndarray]:
        """A mask over pulses for each condition that occurs."""
        names = [
            f"SNR below {_SNR_EDGES[0]} dB",
            *(f"SNR {low} to {high} dB" for low, high in itertools.pairwise(_SNR_EDGES)),
            f"SNR above {_SNR_EDGES[-1]} dB",
        ]
        snr, velocity = self.snr(self.position), np.split(self.track, 2, axis=1)[1]
        speed = np.linalg.norm(velocity, axis=1)
        stop = speed < _STOP_BELOW * np.median(speed)
        heading = velocity / np.maximum(speed, 1e-300)[:, None]
        turn = np.linalg.norm(np.gradient(heading, self.time, axis=0), axis=1) > np.deg2rad(_TURN_ABOVE)
        masks = {name: (np.digitize(snr, _SNR_EDGES) == index) & ~np.isnan(snr) for index, name in enumerate(names)}
        masks |= {"turn": turn & ~stop, "stop": stop, "steady": ~turn & ~stop}
        return {name: mask for name, mask in masks.items() if mask.any()}
