"""A node's record of messages, so that each counts once and at its own pulse, in whatever order they come."""

from dataclasses import dataclass, field
from typing import NamedTuple

from mrblat.inference.network.wire_format import PAPER_FORM, Form, Message
from mrblat.models.support.errors import InputError

OUTCOMES = ("accepted", "late", "repeated", "stale", "mistimed", "corrupt")
_MOST_WAITING_PULSES = 1024


class Slot(NamedTuple):
    """A pulse that the node has reached."""

    serial: int
    time: float
    slack: float
    """How far a message's time may lie from `time`."""
    messages: dict[int, Message]


@dataclass
class Inbox:
    radars: int
    lag: int | None
    slots: dict[int, Slot] = field(default_factory=dict)
    """By pulse, oldest first: those that a message can still revise. The last is the present one."""
    waiting: dict[int, dict[int, Message]] = field(default_factory=dict)
    """By pulse and radar: messages that came before the node reached their pulse."""
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(OUTCOMES, 0))
    form: Form = PAPER_FORM

    @property
    def pulse(self) -> int:
        return next(reversed(self.slots), -1)

    def receive(self, raw: bytes) -> tuple[Message, int] | None:
        """Returns a late message, with how many of the node's pulses ago it belongs."""
        try:
            message = Message.from_bytes(raw)
        except InputError:
            message = None
        if message is None or message.radar >= self.radars or message.form != self.form:
            self.counts["corrupt"] += 1
            return None
        outcome = self._file(message)
        self.counts[outcome] += 1
        if outcome != "late":
            return None
        return message, self.slots[self.pulse].serial - self.slots[message.pulse].serial

    def _file(self, message: Message) -> str:
        if message.pulse > self.pulse:
            known = self.waiting.setdefault(message.pulse, {})
        elif (slot := self.slots.get(message.pulse)) is None:
            return "stale"
        elif abs(message.time - slot.time) > slot.slack:
            return "mistimed"
        else:
            known = slot.messages
        if message.radar in known:
            return "repeated"
        known[message.radar] = message
        if len(self.waiting) > _MOST_WAITING_PULSES:
            self._withdraw(len(self.waiting.pop(min(self.waiting))), "stale")
        return "late" if message.pulse < self.pulse else "accepted"

    def skipped(self, pulse: int, earliest: float, latest: float) -> list[tuple[int, float]]:
        """The pulses before `pulse` that only peers measured, with their times, which lie between those given."""
        found = []
        for number in sorted(number for number in self.waiting if number < pulse):
            time = self.waiting[number][min(self.waiting[number])].time
            if earliest < time < latest:
                found.append((number, earliest := time))
            else:
                self._withdraw(len(self.waiting.pop(number)), "mistimed")
        return found

    def reach(self, pulse: int, time: float, slack: float) -> None:
        early = self.waiting.pop(pulse, {})
        timely = {radar: message for radar, message in early.items() if abs(message.time - time) <= slack}
        self._withdraw(len(early) - len(timely), "mistimed")
        self.slots[pulse] = Slot(self.slots[self.pulse].serial + 1 if self.slots else 0, time, slack, timely)
        if self.lag is not None and len(self.slots) > self.lag + 1:
            del self.slots[next(iter(self.slots))]

    def _withdraw(self, count: int, outcome: str) -> None:
        self.counts["accepted"] -= count
        self.counts[outcome] += count
