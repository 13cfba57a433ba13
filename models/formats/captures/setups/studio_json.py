"""The NAME.mmwave.json that mmWave Studio exports, and the NAME.setup.json that names it and the chip."""

import json
import re
from pathlib import Path, PureWindowsPath
from typing import Any

from mrblat.models.formats.captures.setups import chip_state
from mrblat.models.formats.captures.setups.chip_state import ChipState
from mrblat.models.formats.text_files import read_text
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import existing_file, naming

MOST_DEPTH = 32
_PROFILE = {
    "number": "profileId",
    "start": "startFreqConst_GHz",
    "adc_start": "adcStartTimeConst_usec",
    "slope": "freqSlopeConst_MHz_usec",
    "samples": "numAdcSamples",
    "rate": "digOutSampleRate",
}
_CHIRP_PERIOD = ("idleTimeConst_usec", "rampEndTime_usec")
_ADC = {"bits": "b2AdcBits", "format": "b2AdcOutFmt"}
_CHIRPS = {"first": "chirpStartIdx", "last": "chirpEndIdx"}
_VARIATIONS = ("startFreqVar_MHz", "freqSlopeVar_KHz_usec", "idleTimeVar_usec", "adcStartTimeVar_usec")
_FRAME = _CHIRPS | {"loops": "numLoops", "frames": "numFrames", "period": "framePeriodicity_msec"}


def read_json(text: str, path: Path) -> ChipState:
    tree = _parsed(text)
    if isinstance(used := _at(tree, "configUsed"), str):  # a path on the computer that made the capture
        named = existing_file(path.parent / PureWindowsPath(used).name, "the .mmwave.json beside its .setup.json")
        with naming(named):
            state = _state(_parsed(read_text(named, 1)))
    else:
        state = _state(tree)
        companion = path.with_name(re.sub(r"(?i)\.mmwave(\.json)$", r".setup\1", path.name))
        with naming(companion):
            tree = _parsed(read_text(companion, 1)) if companion.is_file() else {}
    if isinstance(chip := _at(tree, "mmWaveDevice"), str):
        state.chip = chip[:30]
    return state


def _parsed(text: str) -> Any:
    depth = 0
    for token in re.finditer(r'"(?:\\.|[^"\\])*+"?|[\[\]{}]', text):
        if (depth := depth + (token[0] in "[{") - (token[0] in "]}")) > MOST_DEPTH:
            raise InputError(f"Its brackets are nested over {MOST_DEPTH} deep. Check that it is the right file.")
    try:
        return json.loads(text, parse_int=float, object_pairs_hook=_lower_case)
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {error.lineno} is not valid JSON: {error.msg}. JSON has decimal points and plain quotes, and no "
            "comments or trailing commas."
        ) from None


def _lower_case(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key.lower() in table and table[key.lower()] != value:
            raise InputError(f"`{key:.60}` is given twice. Keep one.")
        table[key.lower()] = value
    return table


def _at(tree: Any, *keys: str) -> Any:
    for key in keys:
        tree = tree.get(key.lower()) if isinstance(tree, dict) else None
    return tree


def _listed(value: Any) -> list[Any]:
    """MATLAB writes a list of one as that one."""
    return value if isinstance(value, list) else [] if value is None else [value]


def _number(tree: Any, *keys: str, default: float | None = None) -> float:
    if (value := _at(tree, *keys)) is None and default is not None:
        return default
    try:
        return float(int(value, 16) if isinstance(value, str) and value.lower().startswith("0x") else value)
    except (TypeError, ValueError, OverflowError):
        found = "missing" if value is None else f"{value!r:.40}"
        raise InputError(f"`{'.'.join(keys)}` is {found}. It must be a number, with a decimal point.") from None


def _numbers(tree: Any, table: str, names: dict[str, str]) -> dict[str, float]:
    return {ours: _number(tree, table, theirs) for ours, theirs in names.items()}


def _state(tree: Any) -> ChipState:
    if _at(tree, "DCA1000Config") and not _at(tree, "mmWaveDevices"):
        raise InputError("It sets up the capture card, not the radar. Give the .cfg, or Studio's .mmwave.json.")
    if not (devices := _listed(_at(tree, "mmWaveDevices"))):
        raise InputError("It has no `mmWaveDevices`. Give the .mmwave.json or .setup.json that Studio exports.")
    state = ChipState(("`rlChanCfg_t`", "`rlProfileCfg_t`", "`rlChirpCfg_t`", "`rlFrameCfg_t`"))
    radio, stream = _at(devices[0], "rfConfig"), _at(devices[0], "rawDataCaptureConfig")
    waveform = str(_at(radio, "waveformType")).lower()
    is_cascade = len(devices) > 1 or _number(radio, "rlChanCfg_t", "cascading", default=0)
    state.switch(chip_state.CASCADE, "`mmWaveDevices`", is_cascade)
    state.switch(chip_state.ADVANCED_FRAMES, "`waveformType`", waveform.startswith("advancedframe"))
    state.switch(chip_state.ADVANCED_CHIRPS, "`waveformType`", re.search("adv(anced)?chirp", waveform))
    state.switch(chip_state.CONTINUOUS_WAVE, "`waveformType`", waveform.startswith("cont"))
    content = _number(stream, "rlDevDataPathCfg_t", "transferFmtPkt0", default=1)
    state.switch(chip_state.OTHER_DATA, "`transferFmtPkt0`", content != 1)
    for shift in _listed(_at(radio, "rlRfPhaseShiftCfgs")):
        if any(_number(shift, "rlRfPhaseShiftCfg_t", f"tx{index}PhaseShift", default=0) for index in range(4)):
            state.switch(chip_state.PHASE_CODES, "`rlRfPhaseShiftCfgs`", True)
    for code in _listed(_at(radio, "rlBpmChirps")):
        if _number(code, "rlBpmChirpCfg_t", "constBpmVal", default=0):
            state.switch(chip_state.PHASE_CODES, "`rlBpmChirps`", True)
    if _at(radio, "rlDynPerChirpPhShftCfgs"):
        state.switch(chip_state.PHASE_CODES, "`rlDynPerChirpPhShftCfgs`", True)
    state.switch(chip_state.CHANGING_CHIRPS, "`rlDynChirpCfgs`", _at(radio, "rlDynChirpCfgs"))
    if not state.unsupported:
        _read_chirps(state, radio)
        adc = {name: _number(radio, "rlAdcOutCfg_t", "fmt", key) for name, key in _ADC.items()}
        state.set("adc", "`rlAdcOutCfg_t`", **adc)
        if _at(stream, "rlDevDataFmtCfg_t"):
            state.set("order", "`iqSwapSel`", swap=_number(stream, "rlDevDataFmtCfg_t", "iqSwapSel"))
            interleaving = _number(stream, "rlDevDataFmtCfg_t", "chInterleave")
            state.set("interleaving", "`chInterleave`", interleaving=interleaving)
    return state


def _read_chirps(state: ChipState, radio: Any) -> None:
    state.set("channels", "`rlChanCfg_t`", receivers=_number(radio, "rlChanCfg_t", "rxChannelEn"))
    for entry in _listed(_at(radio, "rlProfiles")):
        shift = _number(entry, "rlProfileCfg_t", "txPhaseShifter", default=0)
        parts = [_number(entry, "rlProfileCfg_t", key, default=-1) for key in _CHIRP_PERIOD]
        profile = _numbers(entry, "rlProfileCfg_t", _PROFILE) | {"period": sum(parts) if min(parts) >= 0 else 0}
        state.set("profile", "`rlProfileCfg_t`", phase_shift=shift, **profile)
    for entry in _listed(_at(radio, "rlChirps")):
        variation = any(_number(entry, "rlChirpCfg_t", key, default=0) for key in _VARIATIONS)
        chirp = _numbers(entry, "rlChirpCfg_t", _CHIRPS | {"profile": "profileId", "transmitters": "txEnable"})
        state.set("chirp", "`rlChirpCfg_t`", variation=variation, **chirp)
    state.set("frame", "`rlFrameCfg_t`", **_numbers(radio, "rlFrameCfg_t", _FRAME))
