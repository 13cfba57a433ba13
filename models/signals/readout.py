"""The matched filter in NumPy, for readings that are too few to be worth a compilation."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from mrblat.models.signals.echoes import spline_at
from mrblat.models.signals.geometry import range_and_sine


def power_at(values: Complex[np.ndarray, "... channel"], elements: Any, sine: np.ndarray) -> Float[np.ndarray, " ..."]:
    """|c|² of the channels' `values` at one range, steered to sinθ."""
    return np.abs(np.vecdot(np.exp(2j * np.pi * elements * sine[..., None]), values)) ** 2


def power_on(echoes: Any, tracks: Float[np.ndarray, "... pulse 2"]) -> Float[np.ndarray, "... pulse radar"]:
    """|c|² along one track or several. `echoes` hold NumPy arrays."""
    sensors, points = echoes.sensors, np.reshape(tracks, (-1, *tracks.shape[-2:])).swapaxes(0, 1)
    distance, sine = range_and_sine(points[:, None], sensors.position[:, None], sensors.facing[:, None])
    values = spline_at(echoes.profiles, np.nan_to_num(distance) / sensors.spacing[:, None])
    power = np.moveaxis(power_at(values, sensors.elements[:, None], sine), -1, 0)
    return power.reshape(*tracks.shape[:-1], -1)
