"""Where a recording's radars stand and look, and when they take each sample."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.recording import Recording


class View(NamedTuple):
    """A target as each radar sees it. Each has the radars along its last axis."""

    distance: Any
    rate: Any
    """Of the distance, in m/s."""
    right: Any
    """With `up`, the parts of the unit vector to the target that lie along the array."""
    up: Any


class Rig(NamedTuple):
    position: Float[np.ndarray, "radar 3"]
    axes: Float[np.ndarray, "radar 3 3"]
    """The array's right, up and forward, as rows."""
    elements: Float[np.ndarray, "radar channel 2"]
    """Along the array's right and up, in wavelengths."""
    chirp_time: Float[np.ndarray, "radar chirp"]
    channel_time: Float[np.ndarray, "radar channel"]
    sample_time: Float[np.ndarray, "radar sample"]

    @classmethod
    def of(cls, recording: Recording) -> "Rig":
        radars, (channels, samples) = len(recording.boresight), recording.iq.shape[-2:]

        def rows(values: np.ndarray | None, count: int) -> np.ndarray:
            return np.zeros((radars, count)) if values is None else np.broadcast_to(values, (radars, values.shape[-1]))

        carrier = recording.frequency.mean(1) if recording.carrier_frequency is None else recording.carrier_frequency
        elements = np.stack([recording.element_position, rows(recording.element_height, channels)], -1)
        return cls(
            np.pad(recording.radar_position, ((0, 0), (0, 3 - recording.radar_position.shape[1]))),
            array_axes(recording.boresight, np.zeros(radars) if recording.tilt is None else recording.tilt),
            elements * carrier[:, None, None] / SPEED_OF_LIGHT,
            rows(recording.chirp_time, 1),
            rows(recording.channel_time, channels),
            rows(recording.sample_time, samples),
        )

    def view(self, position: Any, velocity: Any) -> View:
        """Of a target at `position` (..., 3) with `velocity` (..., 3), in NumPy or JAX."""
        offset = position[..., None, :] - self.position
        distance = ((offset**2).sum(-1) + 1e-18) ** 0.5
        unit = offset / distance[..., None]
        return View(distance, *((unit * along).sum(-1) for along in (velocity[..., None, :], *self._in_array)))

    def view_slopes(self, position: np.ndarray, velocity: np.ndarray) -> Float[np.ndarray, "... radar 4 6"]:
        """The derivatives of the view in the position and the velocity."""
        distance, *parts = (part[..., None] for part in self.view(position, velocity))
        unit = (position[..., None, :] - self.position) / distance
        slopes = np.zeros((*unit.shape[:-1], 4, 6))
        slopes[..., 0, :3] = slopes[..., 1, 3:] = unit
        for row, (along, part) in enumerate(zip((velocity[..., None, :], *self._in_array), parts, strict=True), 1):
            slopes[..., row, :3] = (along - part * unit) / distance
        return slopes

    def moved(self, offset: Any) -> "Rig":
        return self._replace(position=self.position + offset)

    @property
    def _in_array(self) -> tuple[Any, Any]:
        return self.axes[:, 0], self.axes[:, 1]


def array_axes(boresight: np.ndarray, tilt: np.ndarray) -> Float[np.ndarray, "radar 3 3"]:
    """From degrees clockwise from +y, and degrees above the horizon."""
    bearing, elevation = np.deg2rad(boresight), np.deg2rad(tilt)
    right = np.stack([np.cos(bearing), -np.sin(bearing), 0 * bearing], -1)
    level = np.cos(elevation)
    forward = np.stack([np.sin(bearing) * level, np.cos(bearing) * level, np.sin(elevation)], -1)
    return np.stack([right, np.cross(right, forward), forward], 1)
