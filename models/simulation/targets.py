"""The states of a scenario's targets: (pulse, component) for one, or (pulse, target, component) with absences."""

from typing import Any

import numpy as np

from mrblat.models.simulation.tracks import in_space
from mrblat.models.support.arguments import finite_reals, numbers
from mrblat.models.support.errors import InputError


def reals_or_absent(states: Any) -> np.ndarray | None:
    """None unless all are finite, but for the whole rows of NaN that several targets may have."""
    try:
        given = numbers("states", states)
    except InputError:
        return None
    if given.ndim != 3:
        return finite_reals(states)
    is_absent = np.isnan(given).all(-1, keepdims=True)
    found = finite_reals(np.where(is_absent, 0, given))
    return None if found is None else np.where(is_absent, np.nan, found)


def has_rows(states: np.ndarray, pulses: int) -> bool:
    return states.ndim in (2, 3) and len(states) == pulses and states.shape[-1] in (4, 6) and states.size > 0


def with_height(states: np.ndarray) -> np.ndarray:
    lifted = np.concatenate([in_space(part) for part in np.split(states, 2, -1)], -1)
    return np.where(np.isnan(states[..., :1]), np.nan, lifted)


def without_gaps(states: np.ndarray) -> np.ndarray:
    """One target's, held while it is absent."""
    if not len(present := np.flatnonzero(np.isfinite(states[:, 0]))):
        return np.ones_like(states)
    return states[present[np.minimum(np.searchsorted(present, np.arange(len(states))), len(present) - 1)]]


def on_one_clock(tracks: list[tuple[Any, float, float]], time: np.ndarray) -> np.ndarray:
    """From each target's track, the time at which that begins, and the time after which the target is gone."""
    each = []
    for track, enters, leaves in tracks:
        is_there = (time >= enters - 1e-9) & (time <= leaves + 1e-9)
        flown = track.states(np.clip(time[is_there] - enters, 0, track.duration))
        each.append(np.full((len(time), flown.shape[1]), np.nan))
        each[-1][is_there] = flown
    is_level = all(states.shape[1] == 4 for states in each)
    return np.stack(each if is_level else list(map(with_height, each)), 1)
