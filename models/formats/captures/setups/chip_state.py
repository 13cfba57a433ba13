"""What a setup file has told the radar's chip, in any of TI's dialects, and the description that follows from it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mrblat.models.support.errors import InputError

ADVANCED_FRAMES = "asks for advanced frames, which are not supported. Capture plain frames."
ADVANCED_CHIRPS = "asks for advanced chirps, which are not supported. Capture plain chirps."
CHANGING_CHIRPS = "changes the chirps during the capture, which is not supported. Capture with fixed ones."
CONTINUOUS_WAVE = "asks for the continuous mode, which has no chirps and is not supported. Capture plain frames."
PHASE_CODES = "codes the transmitters' phases (BPM or DDM), which is not supported. Capture with time division."
CASCADE = "belongs to a cascade of several chips, which is not supported."
OTHER_DATA = "streams chirp parameters or quality data, which is not supported. Capture ADC samples alone."


class Command(NamedTuple):
    place: str
    """Where a message should point, such as "Line 7: chirpCfg"."""
    values: dict[str, float]

    def whole(self, name: str, lowest: int, highest: int) -> int:
        value = self.values[name]
        if not (float(value).is_integer() and lowest <= value <= highest):
            raise self.error(f"has {value:g} for its {name}. It must be a whole number from {lowest} to {highest}.")
        return int(value)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.place} {text}")


@dataclass
class ChipState:
    """The last command of each kind counts. Values are in GHz, MHz/µs, µs, kHz and, for the frame's period, ms."""

    spellings: tuple[str, str, str, str]
    """The dialect's names for the commands that set the channels, a profile, a chirp and the frame."""
    commands: dict[str, Command] = field(default_factory=dict)
    profiles: dict[int, Command] = field(default_factory=dict)
    chirps: dict[int, Command] = field(default_factory=dict)
    unsupported: dict[str, str] = field(default_factory=dict)
    """A message for each mode that is on. A later command may switch it off again."""
    chip: str | None = None
    inverts_receivers: bool = False
    chirp_headers: str | None = None
    """The place that switches them on."""
    test_signal: str | None = None
    """Likewise."""
    assumed: list[str] = field(default_factory=list)

    def set(self, kind: str, place: str, **values: float) -> None:
        command = Command(place, values)
        if not all(map(math.isfinite, values.values())):
            raise command.error("has a value that is not a finite number.")
        if kind == "profile":
            self.profiles[command.whole("number", 0, 255)] = command
        elif kind == "chirp":
            indices = range(command.whole("first", 0, 511), command.whole("last", 0, 511) + 1)
            self.chirps |= dict.fromkeys(indices, command)
        else:
            self.commands[kind] = command

    def switch(self, mode: str, place: str, is_on: object) -> None:
        """`mode` is one of this module's messages."""
        self.unsupported.pop(mode, None)
        if is_on:
            self.unsupported[mode] = f"{place} {mode}"

    def copy(self) -> "ChipState":
        tables: dict[str, Any] = {
            name: part.copy() for name, part in vars(self).items() if isinstance(part, dict | list)
        }
        return replace(self, **tables)

    def has_same_chirps(self, other: "ChipState") -> bool:
        """The number of frames may differ."""

        def values(state: ChipState) -> list[dict]:
            tables: tuple[dict, ...] = (state.commands, state.profiles, state.chirps)
            return [{key: entry.values | {"frames": 0} for key, entry in table.items()} for table in tables]

        return values(self) == values(other)

    def description_keys(self) -> dict[str, Any]:
        for message in self.unsupported.values():
            raise InputError(message)
        given = ("channels" in self.commands, self.profiles, self.chirps, "frame" in self.commands)
        for name, is_given in zip(self.spellings, given, strict=True):
            if not is_given:
                raise InputError(f"It has no {name}. Give the file that set the board up, or a TOML description.")
        frame, receivers = self.commands["frame"], self.commands["channels"].whole("receivers", 1, 15)
        chirps = [self._chirp(index) for index in range(frame.whole("first", 0, 511), frame.whole("last", 0, 511) + 1)]
        order = [int(chirp.values["transmitters"]).bit_length() for chirp in chirps]
        profile = self._profile(chirps)
        if profile.values["phase_shift"] and len(set(order)) > 1:
            raise profile.error("shifts the transmitters' phases, which is not supported. Capture with shifts of 0.")
        keys = {
            "start_frequency_hz": profile.values["start"] * 1e9,
            "slope_hz_s": profile.values["slope"] * 1e12,
            "adc_start_time_s": profile.values["adc_start"] * 1e-6,
            "chirp_period_s": profile.values["period"] * 1e-6 or None,
            "sample_rate_hz": profile.values["rate"] * 1e3,
            "samples": profile.whole("samples", 2, 65536),
            "receivers": [bit + 1 for bit in range(4) if receivers >> bit & 1],
            "transmitter_order": order,
            "loops": frame.whole("loops", 1, 255),
            "frame_period_s": frame.values["period"] * 1e-3,
            "frames": frame.whole("frames", 0, 65535) or None,
        }
        return keys | self._sample_keys()

    def _chirp(self, index: int) -> Command:
        if (chirp := self.chirps.get(index)) is None:
            raise self.commands["frame"].error(f"uses chirp {index}, which no {self.spellings[2]} defines.")
        if chirp.values["variation"]:
            raise chirp.error("varies the frequency, slope or timing between chirps. Capture with those four at 0.")
        if chirp.values["transmitters"] not in (1, 2, 4, 8):
            raise chirp.error(
                "must enable exactly one transmitter, as time division does. Several at once (beamforming, BPM or "
                "DDM) are not supported."
            )
        return chirp

    def _profile(self, chirps: list[Command]) -> Command:
        frame, used = self.commands["frame"], {chirp.whole("profile", 0, 255) for chirp in chirps}
        if not used:
            raise frame.error("has its last chirp before its first.")
        if len(used) > 1:
            raise frame.error("uses chirps of several profiles, which is not supported. Capture with one.")
        if (number := used.pop()) not in self.profiles:
            raise frame.error(f"uses profile {number}, which no {self.spellings[1]} defines.")
        return self.profiles[number]

    def _sample_keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        if adc := self.commands.get("adc"):
            if (form := adc.whole("format", 0, 3)) == 3:
                raise adc.error("asks for pseudo-real samples, which are not supported. Capture complex or real ones.")
            keys = {"adc_bits": 12 + 2 * adc.whole("bits", 0, 2), "real_samples": form == 0, "image_band": form == 2}
        if order := self.commands.get("order"):
            keys["iq_order"] = "qi" if order.whole("swap", 0, 1) else "iq"
        if interleaving := self.commands.get("interleaving"):
            keys["interleaved"] = not interleaving.whole("interleaving", 0, 1)
        return keys


def mask(switches: list[float]) -> float:
    """From one switch for each antenna. Studio keeps other flags in a switch's upper 16 bits."""
    return sum(2**bit for bit, switch in enumerate(switches) if switch % 2**16)
