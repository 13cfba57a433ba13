"""Rough paths of a target that outruns the search for faint ones.

Wide priors on speed and agility spread the particles thin and would lose faint targets. So the search keeps its
narrow ones, and runs again with wider ones only if its track leaves an echo unexplained.
"""

import numpy as np
from jaxtyping import Bool, Float

from mrblat.inference.search.clear_peaks import missed_peaks, onto_peaks
from mrblat.inference.search.detections import Peaks
from mrblat.inference.search.particle_filter import SPEEDS
from mrblat.inference.search.track_search import search_track
from mrblat.models.signals.echoes import Echoes

# Factors on the search's speeds and agilities, in the order of trial: up to 16 and 3 cells a pulse, and then any.
PACES = (32.0, 6.0, np.inf)
_WINDOW, _MISSES = 6, 3  # recorded pulses; a lone flash of interference is no reason to search again
_LEAST_CLEAR_SHARE = 0.5


def is_fast(echoes: Echoes, path: Float[np.ndarray, "pulse 2"], steps: int = 1) -> bool:
    """Whether at least this many `steps` of a track are faster than the slow search's prior allows. NaN is no step."""
    speed = np.linalg.norm(np.diff(path, axis=0), axis=1) / np.diff(echoes.time)
    return bool((speed * np.median(np.diff(echoes.time)) > SPEEDS[1] * echoes.sensors.resolution.min()).sum() >= steps)


def is_outrun(peaks: Peaks, power: Float[np.ndarray, "pulse radar"], recorded: Bool[np.ndarray, " pulse"]) -> bool:
    """Whether a track with this |c|² misses a run of likely echoes."""
    missed = missed_peaks(peaks, power)[recorded].any(1)
    return bool(np.convolve(missed, np.ones(_WINDOW)).max() >= min(_MISSES, recorded.sum() / 2))


def fast_path(
    echoes: Echoes, peaks: Peaks, start: np.ndarray | None, seed: list[int], pace: float, slow: np.ndarray
) -> Float[np.ndarray, "pulse 2"] | None:
    """At an infinite `pace` it is the peaks themselves, on the `slow` track's side, or None if too few are clear."""
    if np.isfinite(pace):
        path = search_track(echoes, start, seed, pace=pace)
        return onto_peaks(echoes, peaks, path, pace)
    is_clear = (peaks.power > peaks.threshold).any(1)
    if is_clear[echoes.present.any(1)].mean() < _LEAST_CLEAR_SHARE:
        return None
    path = onto_peaks(echoes, peaks, slow, np.inf)
    return np.stack([np.interp(echoes.time, echoes.time[is_clear], axis[is_clear]) for axis in path.T], axis=-1)
