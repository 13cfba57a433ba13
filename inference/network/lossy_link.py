"""A simulated radio link between the radars, which loses, repeats, delays and corrupts messages."""

from collections import defaultdict

import numpy as np
import pydantic

from mrblat.inference.core.settings import Settings


class LinkFaults(Settings):
    """Probabilities are for each message and each receiver."""

    loss: float = pydantic.Field(default=0.0, ge=0, le=1)
    repeat: float = pydantic.Field(default=0.0, ge=0, le=1)
    corrupt: float = pydantic.Field(default=0.0, ge=0, le=1)
    """That one bit flips."""
    late: float = pydantic.Field(default=0.0, ge=0, le=1)
    most_delay: int = pydantic.Field(default=5, ge=1, le=100_000)
    """A late message takes from 1 to this many pulses, so messages also change order."""
    dead_radar: int | None = pydantic.Field(default=None, ge=0)
    """It neither measures nor hears for `dead_for` s, from `dead_from` s after the first pulse."""
    dead_from: float = pydantic.Field(default=10.0, ge=0)
    dead_for: float = pydantic.Field(default=10.0, gt=0)

    def is_dead(self, radar: int, elapsed: float) -> bool:
        return radar == self.dead_radar and self.dead_from <= elapsed < self.dead_from + self.dead_for


class LossyLink:
    def __init__(self, radars: int, faults: LinkFaults, seed: int) -> None:
        self.radars, self.faults, self._random = radars, faults, np.random.default_rng([seed, 2])
        self._in_flight: dict[tuple[int, int], list[bytes]] = defaultdict(list)
        self.bytes_sent = 0
        """A broadcast counts once, however many hear it."""

    def broadcast(self, sender: int, pulse: int, message: bytes) -> None:
        self.bytes_sent += len(message)
        faults, random = self.faults, self._random
        for receiver in range(self.radars):
            if receiver == sender or random.random() < faults.loss:
                continue
            for _ in range(1 + (random.random() < faults.repeat)):
                copy = bytearray(message)
                if random.random() < faults.corrupt:
                    copy[random.integers(len(copy))] ^= 1 << int(random.integers(8))
                delay = int(random.integers(faults.most_delay)) + 1 if random.random() < faults.late else 0
                self._in_flight[receiver, pulse + delay].append(bytes(copy))

    def arrivals(self, receiver: int, pulse: int) -> list[bytes]:
        """What reaches `receiver` between `pulse` and the next."""
        return self._in_flight.pop((receiver, pulse), [])
