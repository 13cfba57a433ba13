"""The NAME_LogFile.txt that mmWave Studio writes beside a capture: every command of a session, in the chip's units."""

import re

from mrblat.models.formats.captures.setups import chip_state
from mrblat.models.formats.captures.setups.chip_state import ChipState
from mrblat.models.support.errors import InputError

ENTRY = re.compile(r"(?i)\bAPI:(\w{1,60})[,;\t]([^\n]*)")
# With the status that ends each. An exact count shows a number that a decimal comma has split.
_FIELD_COUNTS = {
    "channelconfig": (3, 4, 5),
    "adcoutconfig": (3, 4),
    "datafmtconfig": (6,),
    "datapathconfig": (4, 5),
    "profileconfig": (15,),
    "chirpconfig": (9,),
    "frameconfig": (8,),
}


def read_log(text: str, band_ghz: int | None) -> ChipState:
    """The setup at the last start. Frequencies count in steps that differ between 60 and 77 GHz chips."""
    state = ChipState(("API:ChannelConfig", "API:ProfileConfig", "API:ChirpConfig", "API:FrameConfig"))
    entries = [(number, found) for number, line in enumerate(text.split("\n"), 1) if (found := ENTRY.search(line))]
    starts = [index for index, (_, found) in enumerate(entries) if found[1].lower() == "sensorstart"]
    first, previous = None, ""
    for number, found in entries[: starts[-1] if starts else None]:
        place, command = f"Line {number}: API:{found[1]}", found[1].lower()
        fields = re.split("[,;\t]", found[2].replace(" ", "").rstrip(",;\t"))
        if command == "select_chip_version" and re.match("(?i)[xai]wr", fields[0]):
            state.chip = fields[0][:30]  # not AR1642, which Studio selects on its way to every chip with two lanes
        elif command == "sensorstart":
            first = first or state.copy()
        elif command in _FIELD_COUNTS:
            *values, status = _numbers(place, fields, _FIELD_COUNTS[command])
            if not status:  # a command that failed changed nothing
                _apply(state, place, command, values)
        elif fields[-1] == "0":
            _switch_modes(state, place, command, fields, previous)
        previous = command
    if first is not None and not first.has_same_chirps(state):
        state.assumed.append("The log holds several setups, and the capture was made with the last one started.")
    _convert_frequencies(state, band_ghz)
    return state


def _numbers(place: str, fields: list[str], counts: tuple[int, ...]) -> list[int]:
    if len(fields) not in counts or not all(re.fullmatch(r"-?[0-9]{1,12}", field) for field in fields):
        raise InputError(f"{place} needs {' or '.join(map(str, counts))} whole numbers, as Studio writes them.")
    return [int(field) for field in fields]


def _apply(state: ChipState, place: str, command: str, values: list[int]) -> None:
    match command, values:
        case "channelconfig", [_, receivers, *cascading]:
            state.set("channels", place, receivers=receivers)
            state.switch(chip_state.CASCADE, place, any(cascading[:1]))
        case "adcoutconfig", [bits, form, *_]:
            state.set("adc", place, bits=bits, format=form)
        case "datafmtconfig", [_, _, _, swap, interleaving]:
            state.set("order", place, swap=swap)
            state.set("interleaving", place, interleaving=interleaving)
        case "datapathconfig", [_, content, *_]:
            state.switch(chip_state.OTHER_DATA, place, content % 256 != 1)
        case "profileconfig", [number, start, idle, adc_start, ramp, _, shift, slope, _, samples, rate, *_]:
            chirp = {"start": start, "adc_start": adc_start / 100, "slope": slope, "samples": samples, "rate": rate}
            state.set("profile", place, number=number, phase_shift=shift, period=(idle + ramp) / 100, **chirp)
        case "chirpconfig", [first, last, profile, *rest]:
            variation = any(rest[:4])
            state.set(
                "chirp", place, first=first, last=last, profile=profile, variation=variation, transmitters=rest[4]
            )
        case "frameconfig", [first, last, frames, loops, period, *_]:
            state.set("frame", place, first=first, last=last, loops=loops, frames=frames, period=period * 5e-6)
            state.switch(chip_state.ADVANCED_FRAMES, place, False)
            state.switch(chip_state.CONTINUOUS_WAVE, place, False)


def _switch_modes(state: ChipState, place: str, command: str, fields: list[str], previous: str) -> None:
    if command == "advancedframeconfig":  # Studio repeats each plain frame as an advanced one of one subframe
        state.switch(chip_state.ADVANCED_FRAMES, place, previous != "frameconfig" or fields[0] != "1")
    elif command == "enabletestsource":
        state.test_signal = place if fields[0] != "0" else None
    elif re.match("cont(str|mode)", command):
        state.switch(chip_state.CONTINUOUS_WAVE, place, True)
    elif re.search("bpmchirp|perchirpphase", command) and set(fields[2:]) != {"0"}:
        state.switch(chip_state.PHASE_CODES, place, True)


def _convert_frequencies(state: ChipState, band_ghz: int | None) -> None:
    if state.chip is not None:  # over the board's band, so that a wrong board is refused and rescales nothing
        band_ghz = 60 if re.match("(?i).wrl?6", state.chip) else 77
    elif band_ghz is None and state.profiles:
        raise InputError("It does not name the chip, on which its unit of frequency depends. Give --board.")
    step_ghz = (2.7 if band_ghz == 60 else 3.6) / 2**26
    for profile in state.profiles.values():
        profile.values["start"] *= step_ghz
        profile.values["slope"] *= 900e3 * step_ghz  # 48.28 kHz/µs at 77 GHz
