"""The CLI configuration (.cfg) of TI's mmWave SDK, read into the keys of a capture's description."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from mrblat.models.formats.text_files import read_text
from mrblat.models.support.errors import InputError

# Along the array, in wavelengths, for TX1 onwards. On three-transmitter boards TX2 is also raised by λ/2.
_TRANSMITTERS = {"16": [0.0, 2.0], **{family: [0.0, 1.0, 2.0] for family in ("12", "14", "18", "68")}}
_LEAST_ARGUMENTS = {
    "channelcfg": 2,
    "adccfg": 2,
    "adcbufcfg": 4,
    "profilecfg": 11,
    "chirpcfg": 8,
    "framecfg": 5,
    "lvdsstreamcfg": 3,
    "dfedataoutputmode": 1,
}


class _Command(NamedTuple):
    line: int
    name: str
    values: list[float]

    def whole(self, index: int, lowest: int, highest: int) -> int:
        value = self.values[index]
        if not (value.is_integer() and lowest <= value <= highest):
            place = index % len(self.values) + 1
            raise self.error(
                f"has {value:g} as argument {place}. It must be a whole number from {lowest} to {highest}."
            )
        return int(value)

    def error(self, text: str) -> InputError:
        return InputError(f"Line {self.line}: {self.name} {text}")


def read_cfg(path: Path) -> dict[str, Any]:
    text = read_text(path, 1)
    commands = _commands(text)
    for name in ("channelCfg", "profileCfg", "chirpCfg", "frameCfg"):
        if name.lower() not in commands:
            raise InputError(f"It has no {name} line. Give the .cfg that was sent to the board, or a TOML description.")
    last = {name: found[-1] for name, found in commands.items()}
    _check_stream(last)
    frame, receivers = last["framecfg"], last["channelcfg"].whole(0, 1, 15)
    chirps = [
        _chirp(commands["chirpcfg"], index, frame)
        for index in range(frame.whole(0, 0, 511), frame.whole(1, 0, 511) + 1)
    ]
    profiles = {profile.values[0]: profile for profile in commands["profilecfg"]}
    if len(used := {chirp.values[2] for chirp in chirps}) != 1 or not used <= set(profiles):
        raise frame.error("must use chirps of one profile, which a profileCfg line defines.")
    profile = profiles[used.pop()]
    _, start, _, adc_start, _, _, _, slope, _, _, rate = profile.values[:11]
    keys = {
        "start_frequency_hz": start * 1e9,
        "slope_hz_s": slope * 1e12,
        "adc_start_time_s": adc_start * 1e-6,
        "sample_rate_hz": rate * 1e3,
        "samples": profile.whole(9, 2, 65536),
        "receivers": [bit + 1 for bit in range(4) if receivers >> bit & 1],
        "transmitter_order": [int(chirp.values[7]).bit_length() for chirp in chirps],
        "loops": frame.whole(2, 1, 255),
        "frame_period_s": frame.values[4] * 1e-3,
    }
    if frames := frame.whole(3, 0, 65535):
        keys["frames"] = frames
    if "adccfg" in last:
        keys["adc_bits"] = 12 + 2 * last["adccfg"].whole(0, 0, 2)
        keys["image_band"] = last["adccfg"].values[1] == 2
    if "adcbufcfg" in last:  # counted from the end, since newer SDKs put a subframe first
        keys["iq_order"] = "qi" if last["adcbufcfg"].whole(-3, 0, 1) else "iq"
    return keys | _board(text)


def _commands(text: str) -> dict[str, list[_Command]]:
    commands: dict[str, list[_Command]] = {}
    for line, content in enumerate(text.split("\n"), 1):
        name, *words = re.split("[%#]", content)[0].split() or [""]
        if (least := _LEAST_ARGUMENTS.get(name.lower())) is None:
            continue
        try:
            values = [float(word) for word in words]
        except ValueError:
            values = []
        if len(values) < least or not all(map(math.isfinite, values)):
            raise InputError(f"Line {line}: {name} needs at least {least} plain numbers, with decimal points.")
        commands.setdefault(name.lower(), []).append(_Command(line, name, values))
    return commands


def _check_stream(last: dict[str, _Command]) -> None:
    if (mode := last.get("dfedataoutputmode")) and mode.values[0] != 1:
        raise mode.error("asks for continuous or advanced frames. Capture plain frames (mode 1).")
    if (adc := last.get("adccfg")) and adc.values[1] not in (1, 2):
        raise adc.error("asks for real samples. Capture complex ones (format 1).")
    if (stream := last.get("lvdsstreamcfg")) and (stream.values[1:3] != [0, 1] or any(stream.values[3:])):
        raise stream.error("streams headers or other data. Capture ADC samples alone: lvdsStreamCfg -1 0 1 0.")


def _chirp(defined: list[_Command], index: int, frame: _Command) -> _Command:
    chirp = next((chirp for chirp in reversed(defined) if chirp.values[0] <= index <= chirp.values[1]), None)
    if chirp is None:
        raise frame.error(f"uses chirp {index}, which no chirpCfg line defines.")
    if any(chirp.values[3:7]):
        raise chirp.error("varies the frequency, slope or timing between chirps. Capture with those four at 0.")
    if chirp.values[7] not in (1, 2, 4):
        raise chirp.error("must enable exactly one transmitter (1, 2 or 4), as time division does.")
    return chirp


def _board(text: str) -> dict[str, Any]:
    """From the comment that TI's visualiser writes. Antenna-on-package parts have other arrays."""
    found = re.search(r"platform\s*:\s*[xai]wr(\d\d)(\S*)", text, re.IGNORECASE)
    if found is None or found[1] not in _TRANSMITTERS:
        return {}
    keys: dict[str, Any] = {"lanes": 4 if found[1] in ("12", "14") else 2}
    if re.search("aop|ods", found[2], re.IGNORECASE):
        return keys | {"transmitters_wavelengths": None, "receivers_wavelengths": None}
    return keys | {"transmitters_wavelengths": _TRANSMITTERS[found[1]]}
