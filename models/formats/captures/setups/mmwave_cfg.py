"""The CLI configuration (.cfg) of TI's mmWave SDK."""

import math
import re

from mrblat.models.formats.captures.setups import chip_state
from mrblat.models.formats.captures.setups.chip_state import ChipState
from mrblat.models.support.errors import InputError

_LEAST_ARGUMENTS = {
    "channelcfg": 2,
    "adccfg": 2,
    "adcbufcfg": 4,
    "profilecfg": 11,
    "chirpcfg": 8,
    "framecfg": 5,
    "lvdsstreamcfg": 3,
    "dfedataoutputmode": 1,
    "bpmcfg": 3,
}
_LOW_POWER_COMMANDS = ("chirpcomncfg", "chirptimingcfg")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None})


def read_cfg(text: str) -> ChipState:
    state = ChipState(("channelCfg line", "profileCfg line", "chirpCfg line", "frameCfg line"))
    if platform := re.search(r"(?i)platform[ \t]*:[ \t]*(\w{1,30})", text):  # a comment that TI's visualiser writes
        state.chip = platform[1]
    lines = [re.split("[%#]|//", line)[0].split() or [""] for line in text.translate(_TYPOGRAPHY).split("\n")]
    for number, (name, *_) in enumerate(lines, 1):
        if name.lower() in _LOW_POWER_COMMANDS:
            raise InputError(
                f"Line {number}: {name} sets up a low-power device (IWRL or AWRL), which is not supported."
            )
    for number, (name, *words) in enumerate(lines, 1):
        place, command = f"Line {number}: {name}", name.lower()
        if command == "comprangebiasandrxchanphase":
            state.inverts_receivers |= "-1" in words[1::2] and set(words[2::2]) == {"0"}
        elif command == "antphaserot":
            state.inverts_receivers |= "-1" in words
        elif command in _LEAST_ARGUMENTS:
            _apply(state, place, command, _numbers(place, words, _LEAST_ARGUMENTS[command]))
        elif command == "advchirpcfg":
            state.switch(chip_state.ADVANCED_CHIRPS, place, True)
        elif command == "advframecfg" and "frame" not in state.commands:
            state.switch(chip_state.ADVANCED_FRAMES, place, True)
        elif re.match("(channel|profile|chirp|frame)cfg[,;]", command):
            raise InputError(f"Line {number} has commas or semicolons between its values. Separate them by spaces.")
    _read_eight_argument_frame(state)
    return state


def _numbers(place: str, words: list[str], least: int) -> list[float]:
    try:
        values = [float(int(word, 16) if word.lower().startswith("0x") else word) for word in words]
    except (ValueError, OverflowError):
        values = []
    if len(values) < least or not all(map(math.isfinite, values)):
        raise InputError(f"{place} needs at least {least} plain numbers, with decimal points.")
    return values


def _apply(state: ChipState, place: str, command: str, values: list[float]) -> None:
    match command, values:
        case "channelcfg", [receivers, _, *cascading]:
            state.set("channels", place, receivers=receivers)
            state.switch(chip_state.CASCADE, place, any(cascading[:1]))
        case "adccfg", [bits, form, *_]:
            state.set("adc", place, bits=bits, format=form)
        case "adcbufcfg", [*_, swap, interleaving, _]:  # newer SDKs put a subframe first
            state.set("order", place, swap=swap)
            state.set("interleaving", place, interleaving=interleaving)
        case "profilecfg", [number, start, idle, adc_start, ramp, _, shift, slope, _, samples, rate, *_]:
            chirp = {"start": start, "adc_start": adc_start, "slope": slope, "samples": samples, "rate": rate}
            state.set("profile", place, number=number, phase_shift=shift, period=idle + ramp, **chirp)
        case "chirpcfg", [first, last, profile, *rest]:
            variation = any(rest[:4])
            state.set(
                "chirp", place, first=first, last=last, profile=profile, variation=variation, transmitters=rest[4]
            )
        case "framecfg", [first, last, loops, frames, period, *rest]:
            sixth = {"sixth": rest[0]} if len(rest) > 2 else {}
            state.set("frame", place, first=first, last=last, loops=loops, frames=frames, period=period, **sixth)
        case "dfedataoutputmode", [mode, *_]:
            state.switch(chip_state.CONTINUOUS_WAVE, place, mode == 2)
            state.switch(chip_state.ADVANCED_FRAMES, place, mode in (3, 5))
            state.switch(chip_state.ADVANCED_CHIRPS, place, mode not in (1, 2, 3))
        case "bpmcfg", [*_, is_on, _, _]:
            state.switch(chip_state.PHASE_CODES, place, is_on)
        case "lvdsstreamcfg", [_, headers, content, *_]:
            # With streaming off, the capture was switched on by other means, and the line says nothing about it.
            state.switch(chip_state.OTHER_DATA, place, content not in (0, 1))
            state.chirp_headers = place if headers and content else None


def _read_eight_argument_frame(state: ChipState) -> None:
    """The AWR2944's frameCfg repeats the number of samples before the period."""
    frame = state.commands.get("frame")
    if frame is None or "sixth" not in frame.values:
        return
    repeats_samples = any(profile.values["samples"] == frame.values["period"] for profile in state.profiles.values())
    if not (repeats_samples or "294" in (state.chip or "")):
        raise frame.error("has eight arguments, as on an AWR2944, but its fifth is not the number of samples.")
    frame.values["period"] = frame.values.pop("sixth")
