"""A capture's bytes as the board sent them, from files in several parts and with or without packet headers."""

import bisect
import re
import struct
from pathlib import Path
from typing import NamedTuple

from mrblat.models.support.errors import InputError
from mrblat.models.support.progress import progress_bar

PACKET_BYTES = 1456  # of samples in each of a DCA1000's Ethernet packets
MOST_GAPS = 1_000_000
_PACKET_SIZES = range(48, 1473)
_BLOCK_BYTES = 2**22
_NUMBERED = re.compile(r"(.*?(_raw|_hdr_0adc)?_)(\d{1,6})(\.bin)", re.IGNORECASE)


class Series(NamedTuple):
    """The files NAME_0.bin, NAME_1.bin, … that one belongs to."""

    earlier: list[Path]
    later: list[Path]
    is_certain: bool
    """TI's recorder numbers parts so. Other numbered files may be separate captures."""


def series_of(path: Path) -> Series:
    if (match := _NUMBERED.fullmatch(path.name)) is None:
        return Series([], [], False)
    found = (_NUMBERED.fullmatch(other.name) for other in path.parent.iterdir())
    files = {int(name[3]): path.with_name(name[0]) for name in found if name and name[1] == match[1]}
    number, count = int(match[3]), next(index for index in range(len(files) + 1) if index not in files)
    if match[2] and number:
        raise InputError(f"It continues a capture, from the middle of a frame. Give {match[1]}0{match[4]} alone.")
    if match[2] and count < len(files):
        raise InputError(f"Its part {match[1]}{count}{match[4]} is missing. Restore it, or move the later parts away.")
    parts = [files[index] for index in range(count)]
    return Series(parts[:number], parts[number + 1 :], bool(match[2])) if number < count else Series([], [], False)


def first_parts(paths: list[Path]) -> list[Path]:
    """Without NAME_1.bin and so on where NAME_0.bin is among them, as after NAME_*.bin in a shell."""

    def is_later(path: Path) -> bool:
        name = _NUMBERED.fullmatch(path.name)
        return bool(name and int(name[3]) and path.with_name(f"{name[1]}0{name[4]}") in paths)

    return [path for path in paths if not is_later(path)]


class Parts:
    """Files, end to end."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths, self.sizes = paths, [path.stat().st_size for path in paths]
        self.size = sum(self.sizes)

    def read(self, offset: int, count: int) -> bytes:
        raw = b""
        for path, size in zip(self.paths, self.sizes, strict=True):
            if offset < size and len(raw) < count:
                try:
                    with path.open("rb") as file:
                        file.seek(offset)
                        raw += file.read(count - len(raw))
                except OSError as error:
                    raise InputError(f"{path} cannot be read: {error.strerror}.") from error
            offset = max(offset - size, 0)
        return raw


class _Run(NamedTuple):
    """Packets of one length that follow each other, both as sent and in the file."""

    sent: int
    stored: int
    length: int
    packets: int

    @property
    def end(self) -> int:
        return self.sent + self.length * self.packets


class Packets:
    """The packets' contents in the order sent, with zeros for those that were lost.

    A header holds the packet's number (4 bytes), its length (4 bytes, in Studio's files only) and the count of bytes
    sent before it (6 bytes).
    """

    def __init__(self, parts: Parts, header: int, progress: bool) -> None:
        self.parts, self.header = parts, header
        self.runs = self._runs(progress)
        self.size, self.lost = 0, 0
        for run in self.runs:
            self.size, self.lost = max(self.size, run.end), self.lost + max(run.sent - self.size, 0)
        if self.lost > self.size / 2:
            raise InputError(
                f"Its packet headers count {self.size:,} bytes, and over half of those packets were lost. "
                "Capture again."
            )

    def _runs(self, progress: bool) -> list[_Run]:
        runs: list[_Run] = []
        stored = block_start = 0
        block = b""
        with progress_bar("packets", self.parts.size, "B", progress) as bar:
            while stored + self.header < self.parts.size:
                if stored + self.header > block_start + len(block):
                    bar.update(stored - block_start)
                    block, block_start = self.parts.read(stored, _BLOCK_BYTES), stored
                number, length, sent = _header(block, stored - block_start, self.header)
                if not (0 < length <= _PACKET_SIZES[-1] and (number - 1) <= sent <= (number - 1) * _PACKET_SIZES[-1]):
                    raise InputError(
                        f"It has Ethernet packet headers, but the one at byte {stored:,} is broken. "
                        "Copy the file again, or capture again."
                    )
                length = min(length, self.parts.size - stored - self.header)
                if runs and runs[-1].end == sent and runs[-1].length == length:
                    runs[-1] = _Run(*runs[-1][:3], runs[-1].packets + 1)
                else:
                    runs.append(_Run(sent, stored, length, 1))
                if len(runs) > MOST_GAPS:
                    raise InputError(
                        f"Its packets are lost or out of order in over {MOST_GAPS:,} places. Capture again."
                    )
                stored += self.header + length
            bar.update(self.parts.size - block_start)
        # A packet that came twice must not hide the longer run that it lies in.
        kept: list[_Run] = []
        for run in sorted(runs):
            if not kept or run.end > kept[-1].end:
                kept.append(run)
        return kept

    def read(self, offset: int, count: int) -> bytes:
        stop = min(offset + count, self.size)
        raw = bytearray(max(stop - offset, 0))
        for index in range(bisect.bisect(self.runs, offset, key=lambda run: run.end), len(self.runs)):
            if (run := self.runs[index]).sent >= stop:
                break
            first, stride = max(offset - run.sent, 0) // run.length, self.header + run.length
            packets = min(-((run.sent - stop) // run.length), run.packets) - first
            stored = self.parts.read(run.stored + first * stride, packets * stride)
            content = b"".join(stored[at + self.header : at + stride] for at in range(0, len(stored), stride))
            begin = run.sent + first * run.length - offset
            content = content[max(-begin, 0) : len(raw) - begin]
            raw[max(begin, 0) : max(begin, 0) + len(content)] = content
        return bytes(raw)


def _header(raw: bytes, at: int, size: int) -> tuple[int, int, int]:
    """The packet's number, its length and the bytes sent before it."""
    number, length = struct.unpack_from("<II", raw, at)
    return number, length if size == 14 else PACKET_BYTES, int.from_bytes(raw[at + size - 6 : at + size], "little")


def open_stream(paths: list[Path], progress: bool) -> Parts | Packets:
    parts = Parts(paths)
    start = parts.read(0, 14)
    for size in (14, 10) if len(start) == 14 else ():
        number, length, sent = _header(start, 0, size)
        if number and length in _PACKET_SIZES and sent == (number - 1) * length:
            return Packets(parts, size, progress)
    return parts
