"""The messages of a track's first pulses, which a node keeps beyond its lag so that it can judge its start."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mrblat.inference.network import settling
from mrblat.inference.network.inbox import Slot
from mrblat.inference.network.settling import JUDGED_PULSES, KEPT_PULSES, Heard
from mrblat.models.terms.prior import Prior, unchecked_prior


def heard_in(slots: Mapping[int, Slot]) -> tuple[Heard, ...]:
    """A copy, which later messages leave as it is."""
    return tuple(Heard(pulse, slot.time, tuple(slot.messages.values())) for pulse, slot in slots.items())


class Start(NamedTuple):
    """An `Opening` at one moment."""

    heard: tuple[Heard, ...]
    prior: Prior
    is_blind: bool
    """Whether the radars began at their own strongest peaks."""

    def found_at(self) -> int | None:
        """The first pulse that is on the echo, or None while there is none."""
        locked = settling.first_locked(self.heard, self.is_blind) if self.heard else None
        return None if locked is None else self.heard[locked].pulse

    def is_unsettled(self, pulse: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Which of these estimates came before the echo was found, or soon after and are not borne out."""
        if not self.heard:
            return np.zeros(len(pulse), bool)
        numbers = np.array([heard.pulse for heard in self.heard])
        locked = settling.first_locked(self.heard, self.is_blind)
        if locked is None:
            return np.ones(len(pulse), bool)
        unsettled, is_judged = pulse < numbers[locked], np.isin(pulse, numbers[locked : locked + JUDGED_PULSES])
        at, axes = np.searchsorted(numbers, pulse[is_judged]), mean.shape[1] // 2
        position, spread = np.full((len(numbers), axes), np.nan), np.full((len(numbers), axes, axes), np.nan)
        position[at], spread[at] = mean[is_judged, :axes], covariance[is_judged, :axes, :axes]
        unsettled[is_judged] = ~settling.is_borne_out(self.heard, self.prior, position, spread)[at]
        return unsettled


@dataclass
class Opening:
    slots: dict[int, Slot] = field(default_factory=dict)
    """Shared with the inbox while that holds them, so late messages count."""
    is_open: bool = True

    @classmethod
    def within(cls, slots: Mapping[int, Slot]) -> "Opening":
        """For a saved node that has none: what its inbox still holds of the first pulses."""
        early = {pulse: slot for pulse, slot in slots.items() if slot.serial < KEPT_PULSES}
        return cls(early, len(early) == len(slots))

    def reach(self, pulse: int, slot: Slot, is_blind: bool) -> None:
        """Add a pulse. A full opening closes if it begins on the target, and otherwise moves on past the noise."""
        if self.is_open and len(self.slots) >= KEPT_PULSES:
            locked = settling.first_locked(heard_in(self.slots), is_blind)
            self.is_open = locked != 0
            self.slots = dict(list(self.slots.items())[JUDGED_PULSES if locked is None else locked :])
        if self.is_open:
            self.slots[pulse] = slot

    def now(self, prior: Prior, is_blind: bool, oldest: int) -> Start:
        """For estimates from pulse `oldest` on. Once those are past the opening, it costs nothing."""
        if oldest > next(reversed(self.slots), -1):
            return Start((), prior, is_blind)
        if next(iter(self.slots.values())).serial:  # the prior on the first state is about an earlier pulse
            prior = unchecked_prior(**vars(prior) | {"initial_mean": None, "initial_sd": None})
        return Start(heard_in(self.slots), prior, is_blind)
