"""The truth as a fit in one, two or three dimensions sees it."""

import numpy as np
from jaxtyping import Float

from mrblat.models.signals.recording import Recording


def in_space(points: np.ndarray) -> Float[np.ndarray, "... 3"]:
    """With zero for the axes that `points` lack."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


def true_states(truth: np.ndarray, radar_position: np.ndarray, dimensions: int) -> Float[np.ndarray, "... component"]:
    """Positions, then velocities. A truth with no height is at z = 0. One dimension is the first radar's range."""
    position, velocity = map(in_space, np.split(truth, 2, axis=-1))
    if dimensions > 1:
        return np.concatenate([position[..., :dimensions], velocity[..., :dimensions]], -1)
    offset = position - in_space(radar_position[0])
    distance = np.linalg.norm(offset, axis=-1)
    return np.stack([distance, np.sum(offset * velocity, axis=-1) / distance], -1)


def known_states(recording: Recording, dimensions: int) -> np.ndarray | None:
    """The recording's `true_states`, unless they give no pulse's position, or are of several targets."""
    if recording.truth is None or recording.truth.ndim > 2:
        return None
    states = true_states(recording.truth, recording.radar_position, dimensions)
    return states if has_position(states).any() else None


def has_position(states: np.ndarray) -> np.ndarray:
    return np.isfinite(states[..., : states.shape[-1] // 2]).all(-1)
