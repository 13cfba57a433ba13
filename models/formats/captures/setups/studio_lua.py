"""A Lua script of mmWave Studio. The AWR2944's commands have more arguments, for its fourth transmitter."""

import re

from mrblat.models.formats.captures.setups import chip_state
from mrblat.models.formats.captures.setups.chip_state import ChipState, mask
from mrblat.models.formats.captures.setups.lua_calls import USE_THE_LOG, Call, Unknown, studio_calls
from mrblat.models.support.errors import InputError

MOST_SETTINGS = 2000
_ARGUMENT_COUNTS = {
    "channadcconfig": (10, 11),
    "profileconfig": (18, 23),
    "chirpconfig": (10, 11),
    "frameconfig": (6, 7, 8),
    "datapathconfig": (3,),
}
_UNSUPPORTED = {
    r"(channadc|profile|chirp|frame)config_mult": chip_state.CASCADE,
    r"advanced?frameconfig": chip_state.ADVANCED_FRAMES,
    r"(set)?advance?d?chirpconfig": chip_state.ADVANCED_CHIRPS,
    r"contstr(config|modenable)": chip_state.CONTINUOUS_WAVE,
}


def read_lua(text: str, chip_number: int | None) -> ChipState:
    """TI's own scripts read the chip's number from the board, and branch on it as `partId`."""
    state = ChipState(("ar1.ChanNAdcConfig", "ar1.ProfileConfig", "ar1.ChirpConfig", "ar1.FrameConfig"))
    started, calls = None, studio_calls(text, {} if chip_number is None else {"partId": float(chip_number)})
    if sum(call.name.lower() in _ARGUMENT_COUNTS for call in calls) > MOST_SETTINGS:
        raise InputError(f"It passes the limit of {MOST_SETTINGS:,} settings. {USE_THE_LOG}")
    is_changed = True
    for call in _without_needless_doubt(calls):
        place, command = f"Line {call.line}: ar1.{call.name}", call.name.lower()
        if command in _ARGUMENT_COUNTS:
            _apply(state, place, command, _numbers(place, call, _ARGUMENT_COUNTS[command]))
            is_changed = True
        elif command == "startframe" and is_changed:
            _check_one_setup(started, state)
            started, is_changed = started or state.copy(), False
        elif re.fullmatch("setperchirpphaseshifterconfig|(set)?bpm(chirp)?config", command):
            _check_known(place, call.arguments[2:])
            if any(call.arguments[2:]):
                state.switch(chip_state.PHASE_CODES, place, True)
        elif command in ("selectchipversion", "downloadbssfw") and not call.depends_on and call.arguments:
            state.chip = _chip(str(call.arguments[0])) or state.chip
        elif command in ("enabletestsource", "disabletestsource"):
            state.test_signal = place if command.startswith("enable") else None
        for pattern, mode in _UNSUPPORTED.items():
            if re.fullmatch(pattern, command):
                state.switch(mode, place, True)
    _check_one_setup(started, state)
    if loading := next((call for call in calls if call.name == "dofile"), None):
        state.assumed.append(f"The files that the script loads, as on line {loading.line}, change no setting.")
    return state


def _without_needless_doubt(calls: list[Call]) -> list[Call]:
    """There is a capture, so a setting under an unknown condition was made, unless the script has another for it."""

    def settings(call: Call) -> list[tuple[str, object]]:
        name, (first, last, *_) = call.name.lower(), (*call.arguments, None, None)
        if name == "chirpconfig" and isinstance(first, float) and isinstance(last, float) and 0 <= first <= last < 512:
            return [(name, index) for index in range(int(first), int(last) + 1)]
        return [(name, first if name == "profileconfig" else None)]

    values: dict[tuple[str, object], tuple | None] = {}
    for call in calls:
        given = tuple(call.arguments)
        values |= {setting: given if values.get(setting, given) == given else None for setting in settings(call)}
    return [
        call._replace(depends_on=None)
        if call.name.lower() in _ARGUMENT_COUNTS and all(map(values.get, settings(call)))
        else call
        for call in calls
    ]


def _check_one_setup(started: ChipState | None, state: ChipState) -> None:
    if started is not None and not started.has_same_chirps(state):
        raise InputError(f"It changes the setup after it has started a capture, so it holds several. {USE_THE_LOG}")


def _chip(name: str) -> str | None:
    """Studio selects AR1642 on its way to every chip with two lanes, so that name tells nothing."""
    found = re.search(r"(?i)[xai]wrl?\d\d[\dx]{2}(?=_radarss|$)", name)
    return found[0] if found else None


def _check_known(place: str, values: list[object]) -> None:
    if unknown := next((value for value in values if isinstance(value, Unknown)), None):
        fix = "Give --board." if unknown.name == "partId" else USE_THE_LOG
        raise InputError(
            unknown.complaint or f"{place} depends on `{unknown.name}`, which is known only when the script runs. {fix}"
        )


def _numbers(place: str, call: Call, counts: tuple[int, ...]) -> list[float]:
    _check_known(place, [call.depends_on, *call.arguments])
    if len(call.arguments) not in counts or not all(isinstance(value, float) for value in call.arguments):
        raise InputError(f"{place} needs {' or '.join(map(str, counts))} numbers, with decimal points.")
    return call.arguments


def _apply(state: ChipState, place: str, command: str, values: list[float]) -> None:
    match command, values:
        case "channadcconfig", [*switches, bits, form, swap]:
            state.set("channels", place, receivers=mask(switches[-4:]))
            state.set("adc", place, bits=bits, format=form % 2**16)
            state.set("order", place, swap=swap % 2**16)
        case "profileconfig", [number, start, idle, adc_start, ramp, *rest]:
            count = 3 if len(values) == 18 else 4  # of power back-offs, and then of phase shifts
            slope, _, samples, rate = rest[2 * count :][:4]
            chirp = {"start": start, "adc_start": adc_start, "slope": slope, "samples": samples, "rate": rate}
            shift = any(rest[count : 2 * count])
            state.set("profile", place, number=number, phase_shift=shift, period=idle + ramp, **chirp)
        case "chirpconfig", [first, last, profile, *rest]:
            chirp = {"variation": any(rest[:4]), "transmitters": mask(rest[4:])}
            state.set("chirp", place, first=first, last=last, profile=profile, **chirp)
        case "frameconfig", [first, last, frames, loops, period, *_]:
            state.set("frame", place, first=first, last=last, loops=loops, frames=frames, period=period)
            state.switch(chip_state.ADVANCED_FRAMES, place, False)
            state.switch(chip_state.CONTINUOUS_WAVE, place, False)
        case "datapathconfig", [_, content, _]:
            state.switch(chip_state.OTHER_DATA, place, content % 256 not in (0, 1))  # early scripts give 0
