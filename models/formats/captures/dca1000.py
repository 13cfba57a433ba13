"""One radar's frames in a DCA1000 raw capture, and how many of them can be trusted."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mrblat.models.formats.captures import chirp_headers
from mrblat.models.formats.captures.description import Setup
from mrblat.models.formats.captures.layout_checks import IF_SURE, checked_layout, stated_layout
from mrblat.models.formats.captures.layouts import LEAST_GAP_WORDS
from mrblat.models.formats.captures.seams import clearest_period, seams_of
from mrblat.models.formats.captures.streams import PACKET_BYTES, Packets, Series, open_stream, series_of
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError
from mrblat.models.support.progress import progress_bar

_PROBED_WORDS = 2**20
_RENAME = "rename the parts NAME_Raw_0.bin, NAME_Raw_1.bin and so on"
_WINDOW_ROWS = (32, 128, 512, 2048)  # chirps × receivers in which to look for seams; faint echoes need more


class Capture:
    def __init__(self, path: Path, stated: Setup, others: list[Path], progress: bool) -> None:
        """`path` is the first part. `others` are the other radars' captures, whatever their names suggest."""
        self.stated, self.chirps_in_frame = stated, stated.loops * len(stated.transmitter_order)
        series = series_of(path)
        self.paths = [path, *series.later] if series.is_certain else [path]
        self.stream = open_stream(self.paths, progress)
        self._check_is_first(series)
        self._read_start()
        is_guess = (
            not series.is_certain
            and set(others).isdisjoint(series.earlier + series.later)
            and self._is_continued_by(series)
        )
        if is_guess:
            self.paths = [path, *series.later]
            self.stream = open_stream(self.paths, progress)
            self.assumed.append(f"It goes on in {', '.join(part.name for part in series.later)}.")
        self.frames = self.stream.size // self.frame_bytes
        self._check_frame_count()
        ends_in_step = stated.check_layout and self._keep_frames_in_step(progress)
        if self.frames == self.stream.size // self.frame_bytes:
            self._check_end(ends_in_step, is_guess)
        if isinstance(self.stream, Packets) and self.stream.lost:
            text = f"{path} lost packets with {self.stream.lost:,} bytes. Their samples are marked as missing."
            _warn(Doubt("lost-packets", text))

    @property
    def chirp_bytes(self) -> int:
        return 2 * (self.header_words + self.layout.chirp_words(self.stated))

    @property
    def frame_bytes(self) -> int:
        return self.chirps_in_frame * self.chirp_bytes

    def frame(self, index: int) -> np.ndarray:
        """Complex (loop, chirp, receiver, sample) as the board gives it, with NaN for lost packets."""
        return self._chirps(index * self.chirps_in_frame, self.chirps_in_frame).reshape(self.stated.frame_shape)

    def _chirps(self, first: int, count: int) -> np.ndarray:
        # With margins, since a gap that reaches just into these chirps shows its length only outside them.
        before = min(LEAST_GAP_WORDS, first * self.chirp_bytes // 2)
        length = count * self.chirp_bytes + 2 * (before + LEAST_GAP_WORDS)
        raw = self.stream.read(first * self.chirp_bytes - 2 * before, length)
        values = self.layout.values(np.frombuffer(raw, "<i2", len(raw) // 2), self.stated.adc_bits)[before:]
        count = min(count, 2 * len(values) // self.chirp_bytes)
        values = values[: count * self.chirp_bytes // 2].reshape(count, self.chirp_bytes // 2)
        return self.layout.chirps(values[:, self.header_words :].ravel(), self.stated)

    def _read_start(self) -> None:
        start = self.stream.read(0, 2 * _PROBED_WORDS)
        words = np.frombuffer(start, "<i2", len(start) // 2)
        if not words.any():
            raise InputError("It is empty, or begins with zeros only. Check that LVDS streaming was on.")
        chirp_words = stated_layout(self.stated).chirp_words(self.stated)
        self.header_words = chirp_headers.header_words(start, chirp_words, self.stated.chirp_headers)
        if self.header_words:
            stride = self.header_words + chirp_words
            rows = words[: len(words) // stride * stride].reshape(-1, stride)
            words = rows[(rows[:, :4] == rows[0, :4]).all(1), self.header_words :].ravel()
        self.layout, self.assumed = checked_layout(words, self.stated)

    def _check_is_first(self, series: Series) -> None:
        before, size = sum(path.stat().st_size for path in series.earlier), self.stream.size
        total = before + size + sum(path.stat().st_size for path in series.later)
        frame_bytes = 2 * self.chirps_in_frame * stated_layout(self.stated).chirp_words(self.stated)
        if before % frame_bytes and not total % frame_bytes:
            raise InputError(f"It continues a capture, from the middle of a frame. Give {series.earlier[0].name}.")

    def _is_continued_by(self, series: Series) -> bool:
        """Numbered files are one capture only if the first cannot be a whole one."""
        size, asked = self.stream.size, (self.stated.frames or 0) * self.frame_bytes
        total = size + sum(path.stat().st_size for path in series.later)
        if series.earlier:
            return False
        if series.later and (size < total <= asked if asked else size % self.frame_bytes):
            return True
        if series.later and size != asked:
            text = f"{series.later[0]} was not read. If it continues {self.paths[0].name}, {_RENAME}."
            _warn(Doubt("unread-part", text))
        return False

    def _check_frame_count(self) -> None:
        asked, held = self.stated.frames, self.stream.size / self.frame_bytes
        if not self.frames:
            raise InputError(
                f"Its {self.stream.size:,} bytes are less than one frame of {self.frame_bytes:,}. Check `loops`."
            )
        if asked and self.stated.check_layout and (held == asked / 2 or held > asked):
            raise InputError(
                f"It holds {held:g} frames where {asked} were asked for, and its samples do not show why. A wrong LVDS "
                "lane mode halves or doubles a capture, and so does a setup with other receivers, loops or real "
                "samples. Check those, or give `check_layout = false` if you are sure."
            )

    def _keep_frames_in_step(self, progress: bool) -> bool:
        """Drop the frames from the first lost bytes on. True if the chirps are seen to be in step at the end."""
        verified, suspect, is_in_step = 0, False, None
        checks = self._header_checks(progress) if self.header_words else self._seam_checks(progress)
        for first, is_in_step in checks:
            if is_in_step is False and (suspect or self.header_words):
                break
            suspect = is_in_step is False
            if is_in_step:
                verified = first // self.chirps_in_frame
        else:
            if not (suspect and self.stream.size % self.frame_bytes):
                return bool(is_in_step)
        if not verified:
            self._check_chirp_length()
            raise InputError(
                "Its chirps do not begin where the setup puts them, and no frame is seen to be in step. It has lost "
                f"packets or a header of its own. Capture again, {IF_SURE}."
            )
        _warn(
            Doubt(
                "lost-packets",
                f"{self.paths[0]} falls out of step after {verified} of its {self.frames} frames, as it does when lost "
                f"packets are not filled with zeros. Only those {verified} are used.",
            )
        )
        self.frames = verified
        return False

    def _starts(self, window: int, progress: bool) -> Iterator[int]:
        """The first chirps of windows at the starts of frames, and of one at the very end."""
        last = max(self.stream.size // self.chirp_bytes - window, 0)
        starts = range(0, last, self.chirps_in_frame * max(window // 2 // self.chirps_in_frame, 1))
        with progress_bar("check", len(starts), "frame", progress) as bar:
            for first in starts:
                yield first
                bar.update()
        yield last

    def _header_checks(self, progress: bool) -> Iterator[tuple[int, bool | None]]:
        for first in self._starts(1, progress):
            mark = self.stream.read(first * self.chirp_bytes, chirp_headers.MARK_BYTES)
            yield first, chirp_headers.begins_with_header(mark)

    def _seam_checks(self, progress: bool) -> Iterator[tuple[int, bool | None]]:
        """Whether each window of chirps is in step, or None if it does not show."""
        for rows in _WINDOW_ROWS:
            window = max(min(rows // len(self.stated.receivers), 2 * _PROBED_WORDS // self.chirp_bytes), 3)
            if seams_of(self._chirps(0, window), self.layout.interleaved).height.max() > 1.5:
                break
        usual = None
        for first in self._starts(window, progress):
            seams = seams_of(self._chirps(first, window), self.layout.interleaved)
            usual = seams.inside if usual is None else usual
            yield first, seams.in_step or (False if seams.slipped else None)
        if seams.in_step and seams.inside > max(1, 2 * (usual or 0)):  # a gap within the last window leaves both seams
            yield first, False

    def _check_end(self, ends_in_step: bool, joined_by_guess: bool) -> None:
        size, asked = self.stream.size, self.stated.frames
        is_whole = not size % self.frame_bytes
        if self.stated.check_layout and not self.header_words:
            self._check_chirp_length()
        if is_whole and self.frames >= (asked or 0):
            return
        if joined_by_guess and not ends_in_step:
            raise InputError(
                f"Neither it nor it with {self.paths[1].name} holds the frames of its setup. If they are one capture, "
                f"{_RENAME}. If not, move the others away."
            )
        if self.stated.check_layout and not isinstance(self.stream, Packets):
            self._check_no_packet_is_missing(ends_in_step)
        cause = (
            "Its chirps are in step to the end, so either it was stopped early or the setup has other loops."
            if ends_in_step
            else "Its samples do not show whether it was stopped early, lost packets or has another setup."
        )
        held = f"{size / self.frame_bytes:.6g} frames{f' of {asked}' if asked else ''}"
        text = f"{self.paths[0]} holds {held}, and the {self.frames} whole ones are used. {cause}"
        _warn(Doubt("capture-cut-off", text))

    def _check_chirp_length(self) -> None:
        """Against every other length of which the capture holds a whole number of chirps."""
        samples = self.stated.frame_shape[-1]
        held = self.stream.size * samples // self.chirp_bytes
        lengths = [length for length in range(16, min(8 * samples, 4096)) if not held % length]
        count = max(min(64, 2 * _PROBED_WORDS // self.chirp_bytes), 3)
        length = clearest_period(self._chirps(0, count), self.layout.interleaved, [samples, *lengths])
        if length is not None and length % samples and samples % length:
            raise InputError(
                f"Its chirps are {length} samples long, not {samples}. Check that the setup is this capture's and that "
                f"nothing but samples was streamed, {IF_SURE}."
            )

    def _check_no_packet_is_missing(self, ends_in_step: bool) -> None:
        """A recorder that is stopped ends on a whole packet. One that loses packets ends whole packets short."""
        size, frames = self.stream.size, self.stated.frames or self.frames + 1
        packets, odd_bytes = divmod(frames * self.frame_bytes - size, PACKET_BYTES)
        rows = 1 if self.layout.interleaved or self.header_words else len(self.stated.receivers)
        would_show = ends_in_step and packets * PACKET_BYTES % (self.chirp_bytes // rows)
        if not odd_bytes and size % PACKET_BYTES and not would_show:
            raise InputError(
                f"It is exactly {packets} Ethernet packet{'s' * (packets > 1)} short of {frames} frames, as after "
                f"lost packets, and its samples do not show where. Capture again, {IF_SURE}."
            )


def _warn(doubt: Doubt) -> None:
    warnings.warn(doubt, DoubtfulResultWarning, stacklevel=6)
