"""What a method is given. The truth is not part of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from mrblat.inference.search.detections import Peaks, find_peaks
from mrblat.inference.search.point_fit import misfit_doubts
from mrblat.inference.search.start import find_start
from mrblat.models.likelihood import Amplitude, check_amplitude
from mrblat.models.prior import Prior
from mrblat.models.signals.echoes import Echoes, Sensors
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import reduce_with_doubts
from mrblat.models.support.errors import InputError
from mrblat.models.support.seeds import check_seed


@dataclass(frozen=True, eq=False)
class Problem:
    """Positions here are relative to `origin`, since map coordinates would cost precision.

    `fit` moves the result back to the recording's frame.
    """

    echoes: Echoes
    prior: Prior
    amplitude: Amplitude
    seed: int
    given_start: np.ndarray | None
    progress: bool
    origin: np.ndarray
    """The first radar's position in the recording's frame."""
    doubts: tuple[str, ...]
    """Warnings about the recording, which every result inherits."""

    @classmethod
    def from_recording(
        cls,
        recording: Recording,
        *,
        seed: int = 0,
        start: ArrayLike | None = None,
        amplitude: Amplitude = "constant",
        prior: Prior | None = None,
        progress: bool = False,
    ) -> "Problem":
        check_seed(seed)  # before the long reduction too
        echoes, doubts = reduce_with_doubts(recording)
        return cls.from_echoes(
            echoes, seed=seed, start=start, amplitude=amplitude, prior=prior, progress=progress, doubts=doubts
        )

    @classmethod
    def from_echoes(
        cls,
        echoes: Echoes,
        *,
        seed: int = 0,
        start: ArrayLike | None = None,
        amplitude: Amplitude = "constant",
        prior: Prior | None = None,
        progress: bool = False,
        doubts: tuple[str, ...] = (),
    ) -> "Problem":
        check_seed(seed)
        check_amplitude(amplitude)
        prior = Prior() if prior is None else prior
        prior.check_radar_count(len(echoes.sensors.position))
        _check_identifiable(echoes)
        origin = np.asarray(echoes.sensors.position[0])
        given = None if start is None else checked_start(start, echoes.sensors) - origin
        return cls(echoes.moved(-origin), prior.moved(-origin), amplitude, int(seed), given, progress, origin, doubts)

    @property
    def model_args(self) -> tuple[Any, ...]:
        """The arguments of `radar_model`."""
        return self.device_echoes, self.prior, self.amplitude

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.seed)

    @property
    def random(self) -> np.random.Generator:
        """A fresh generator. Its numbers are not those of a simulation with the same seed."""
        return np.random.default_rng([self.seed, 3])

    @cached_property
    def device_echoes(self) -> Echoes:
        return jax.device_put(self.echoes)

    @cached_property
    def first_recorded(self) -> int:
        return int(np.argmax(self.echoes.present.any(1)))

    @cached_property
    def start(self) -> np.ndarray:
        """The position at the first recorded pulse: the caller's, or else found from the data."""
        return find_start(self.echoes, self.prior) if self.given_start is None else self.given_start

    @property
    def hint(self) -> np.ndarray | None:
        """`start`, where it rests on more than the data: on the caller's word or on a proper prior."""
        return None if self.given_start is None and self.prior.initial_mean is None else self.start

    @cached_property
    def peaks(self) -> Peaks:
        return find_peaks(self.device_echoes)

    @cached_property
    def misfit(self) -> tuple[str, ...]:
        """A warning if the echoes are not those of a point target."""
        return misfit_doubts(self.echoes, self.peaks)


def _check_identifiable(echoes: Echoes) -> None:
    if (recorded := echoes.present.any(1).sum()) < 2:
        raise InputError(
            f"`iq` has data in {recorded} of its {len(echoes.time)} pulses (NaN and all-zero channels count "
            "as missing). A track needs at least 2."
        )
    places = np.unique(echoes.sensors.position[echoes.present.any(0)], axis=0)
    if len(places) < 2 and echoes.slope_covariance[..., 1, 1].max() < 1e-9:
        raise InputError(
            "`element_position` has no spread over the recorded channels, so one radar gives no bearing. "
            "Give each channel's position in m, or add a radar at another place."
        )


def checked_start(start: ArrayLike, sensors: Sensors) -> np.ndarray:
    position = np.asarray(start, float)
    if position.shape != (2,) or not np.isfinite(position).all():
        raise InputError(f"The start is {start!r}. Give two finite numbers, x and y in m.")
    distance = np.linalg.norm(position - sensors.position, axis=1)
    if (distance > sensors.max_range).all():
        raise InputError(
            f"The start is {distance.min():.6g} m from the nearest radar, beyond every radar's range. "
            "Give it in the frame of `radar_position`, or leave it out."
        )
    return position
