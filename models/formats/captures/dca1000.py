"""The bytes of a DCA1000 raw capture, after TI's application report SWRA581B.

Words are little-endian two's complement. With four lanes, each sample is I of lanes 1 to 4 and then Q of lanes
1 to 4, and unused lanes hold zeros. With two, each receiver's chirp comes whole, as I I Q Q for every two samples.
"""

import re
import warnings
from pathlib import Path

import numpy as np

from mrblat.models.formats.captures.description import Description
from mrblat.models.support.errors import Doubt, DoubtfulResultWarning, InputError

_LEAST_GAP_WORDS = 64  # a run of zeros this long is a lost packet, which TI's tools fill with zeros
_PROBED_WORDS = 2**20
_CLEARLY_SHARPER = 1.5  # times the other layout's peakedness
_CLEARLY_MIRRORED = 10.0  # the far half's energy above the noise, over the near half's
_PACKET_SIZES = range(1400, 1473)


class Capture:
    """One radar's frames. NAME_Raw_1.bin and so on continue NAME_Raw_0.bin."""

    def __init__(self, path: Path, description: Description) -> None:
        self.paths, self.description = _with_continuations(path), description
        self.sizes = [part.stat().st_size for part in self.paths]
        probe = self._words(0, _PROBED_WORDS)
        if not probe.any():
            raise InputError("It is empty, or begins with zeros only. Check that LVDS streaming was on.")
        if len(probe) > 4 and probe[[0, 1, 3]].tolist() == [1, 0, 0] and probe[2] in _PACKET_SIZES:
            raise InputError(
                "It still has its Ethernet packet headers. Run TI's packet reordering utility on it first."
            )
        self.lanes = self._checked_lanes(probe)
        self.frames, left_over = divmod(sum(self.sizes), 2 * self._frame_words(self.lanes))
        self._check_length(left_over, path)
        if description.check_layout:
            self._check_iq_order(probe)

    def frame(self, index: int) -> np.ndarray:
        """Complex (loop, chirp, receiver, sample) as the board gives it, with NaN for lost packets."""
        count = self._frame_words(self.lanes)
        return self._chirps(self._words(index * count, count), self.lanes).reshape(self.description.frame_shape)

    def _words(self, first: int, count: int) -> np.ndarray:
        offset, raw = 2 * first, b""
        for path, size in zip(self.paths, self.sizes, strict=True):
            if offset < size and len(raw) < 2 * count:
                try:
                    with path.open("rb") as file:
                        file.seek(offset)
                        raw += file.read(2 * count - len(raw))
                except OSError as error:
                    raise InputError(f"{path} cannot be read: {error.strerror}.") from error
            offset = max(offset - size, 0)
        return np.frombuffer(raw, "<i2", len(raw) // 2)

    def _frame_words(self, lanes: int) -> int:
        loops, chirps, receivers, samples = self.description.frame_shape
        return 2 * loops * chirps * samples * (4 if lanes == 4 else receivers)

    def _chirps(self, words: np.ndarray, lanes: int) -> np.ndarray:
        """The whole chirps in `words`, as (chirp, receiver, sample)."""
        stated, (loops, chirps, receivers, samples) = self.description, self.description.frame_shape
        words = words[: len(words) - len(words) % (self._frame_words(lanes) // (loops * chirps))]
        spare = 16 - stated.adc_bits  # narrower samples are not sign-extended
        values = ((words << spare) >> spare).astype(np.float32)
        edges = np.flatnonzero(np.diff(words == 0, prepend=False, append=False)).reshape(-1, 2)
        for begin, end in edges[np.diff(edges)[:, 0] >= _LEAST_GAP_WORDS]:
            values[begin:end] = np.nan
        if lanes == 4:
            by_lane = values.reshape(-1, samples, 2, 4).transpose(2, 0, 3, 1)
            enabled = np.array(stated.receivers) - 1
            # Receivers fill the lanes from the first, unless the lanes were mapped to match them.
            is_mapped = np.nan_to_num(by_lane[:, :, enabled[-1]]).any()
            parts = by_lane[:, :, enabled if is_mapped else np.arange(receivers)]
        else:
            parts = values.reshape(-1, 2, 2).transpose(1, 0, 2).reshape(2, -1, receivers, samples)
        real, imaginary = parts if stated.iq_order == "iq" else parts[::-1]
        return real + np.complex64(1j) * imaginary

    def _spectra(self, probe: np.ndarray, lanes: int) -> np.ndarray:
        """Power (chirp and receiver, beat frequency), without the constant offset that every receiver has."""
        chirps = np.nan_to_num(self._chirps(probe, lanes))
        if not len(chirps):
            raise InputError(
                f"Its {sum(self.sizes):,} bytes do not hold one chirp. Check the file and its description."
            )
        chirps = (chirps - chirps.mean(-1, keepdims=True)) * np.hanning(chirps.shape[-1])
        return abs(np.fft.fft(chirps.reshape(-1, chirps.shape[-1]))) ** 2 + 1e-9

    def _chance(self, probe: np.ndarray) -> float:
        """Three times the relative scatter of their mean for noise."""
        return 3 * float(np.sqrt(2 * self.description.samples / len(probe)))

    def _checked_lanes(self, probe: np.ndarray) -> int:
        """A wrong layout mixes receivers into one chirp, which smears each echo over the spectrum."""
        stated = self.description
        if stated.samples % 2:
            if stated.lanes != 4:
                raise InputError("Two lanes carry samples in pairs. Give an even `samples`, or `lanes = 4`.")
            return 4
        if stated.lanes is not None and not stated.check_layout:
            return stated.lanes
        by_lane = probe[: len(probe) // 8 * 8].reshape(-1, 2, 4)
        idle = int(np.sum(~by_lane.any((0, 1)))) if len(by_lane) > stated.samples else 0
        if idle and idle != 4 - len(stated.receivers):
            raise InputError(
                f"{idle} of its 4 lanes hold only zeros, which does not fit {len(stated.receivers)} receivers. Set the "
                "DCA1000's LVDS mode to the board's lanes (2 for xWR16xx, 18xx and 68xx), and capture again."
            )
        # Read wrongly, the receivers' constant offsets become lines at quarters of the spectrum.
        kept = abs((np.arange(stated.samples) + 1.5) % (stated.samples / 4) - 1.5) > min(1.2, stated.samples / 32)
        spectra = [self._spectra(probe, lanes)[:, kept] for lanes in (2, 4)]
        two, four = (_peakedness(power) + self._chance(probe) for power in spectra)
        seen = 4 if idle or four > _CLEARLY_SHARPER * two else 2 if two > _CLEARLY_SHARPER * four else None
        if stated.lanes is None and seen is None:
            raise InputError("Its samples do not show the lane layout. Give `lanes = 2` or 4 in a TOML description.")
        if stated.lanes is not None and seen not in (None, stated.lanes):
            raise InputError(
                f"It is described with {stated.lanes} lanes, but its samples fit {seen}. In a TOML description, give "
                f"`lanes = {seen}`, or `check_layout = false` if you are sure."
            )
        return stated.lanes or seen or 2

    def _check_length(self, left_over: int, path: Path) -> None:
        stated, frame_bytes = self.description.frames, 2 * self._frame_words(self.lanes)
        held = sum(self.sizes) / frame_bytes
        if not self.frames:
            raise InputError(
                f"Its {sum(self.sizes):,} bytes are less than one frame of {frame_bytes:,}. Check `loops`."
            )
        if stated and self.description.check_layout and (held == stated / 2 or held > stated):
            raise InputError(
                f"It holds {held:g} frames where {stated} were asked for. A wrong LVDS lane mode halves or doubles a "
                "capture. Check that and the description, or give `check_layout = false` if you are sure."
            )
        if left_over or (stated and self.frames < stated):
            warnings.warn(
                Doubt(
                    "capture-cut-off",
                    f"{path} is cut off after {held:.6g} frames{f' of {stated}' if stated else ''}, so the "
                    f"{self.frames} whole ones are used. If it was not stopped early, the description is wrong.",
                ),
                DoubtfulResultWarning,
                stacklevel=4,
            )

    def _check_iq_order(self, probe: np.ndarray) -> None:
        """Leakage and the radar equation put most energy at short range. A swap mirrors it to the far end."""
        power = self._spectra(probe, self.lanes).mean(0)[1:]
        power = power if self.description.slope_hz_s > 0 else power[::-1]
        excess = np.maximum(power / np.median(power) - 1 - self._chance(probe), 0)
        if excess[-len(power) // 2 :].sum() > _CLEARLY_MIRRORED * excess[: len(power) // 2].sum() + 1:
            other = self.description.iq_order[::-1]
            raise InputError(
                "Its energy lies in the far half of the range axis, as it does when I and Q are swapped. In a TOML "
                f'description, give `iq_order = "{other}"`, or `check_layout = false` if the scene is like that.'
            )


def _peakedness(power: np.ndarray) -> float:
    """About 0 for noise. It halves when an echo's power is split between two lines."""
    return max(float(np.mean(np.mean(power**2, axis=1) / np.mean(power, axis=1) ** 2)) - 1.9, 0)


def _with_continuations(path: Path) -> list[Path]:
    paths = [path]
    if found := re.fullmatch(r"(.*_Raw_)(\d+)(\.bin)", path.name, re.IGNORECASE):
        if int(found[2]):
            raise InputError(f"It continues a capture, from the middle of a frame. Give {found[1]}0{found[3]} alone.")
        while (following := path.with_name(f"{found[1]}{len(paths)}{found[3]}")).is_file():
            paths.append(following)
    return paths
