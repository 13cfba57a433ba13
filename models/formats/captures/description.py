"""How a capture was made: from the board's setup file, from a TOML description, or from a TOML that amends one."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from mrblat.models.formats.captures.antennas import HEIGHTS, antenna_keys
from mrblat.models.formats.captures.boards import board_named
from mrblat.models.formats.captures.setups.setup_files import read_setup_file
from mrblat.models.formats.toml_files import (
    AnyCase,
    Count,
    Keys,
    Number,
    Numbers,
    beside,
    checked,
    read_toml,
)
from mrblat.models.support import limits
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import existing_file, naming

_Antennas = Annotated[list[Annotated[Count, pydantic.Field(le=4)]], pydantic.Field(min_length=1, max_length=512)]


class Placement(Keys):
    position_m: Annotated[list[Number], pydantic.Field(min_length=2, max_length=3)]
    boresight_deg: Number = 0.0
    tilt_deg: Annotated[Number, pydantic.Field(ge=-90, le=90)] | None = None
    start_time_s: Number = 0.0
    """Of the capture's first frame, on the clock that all radars share."""


class Description(Keys):
    start_frequency_hz: Annotated[Number, pydantic.Field(ge=1e9)]
    slope_hz_s: Number
    sample_rate_hz: Annotated[Number, pydantic.Field(ge=1e4)]
    samples: Annotated[Count, pydantic.Field(ge=8, le=65536)]
    frame_period_s: Annotated[Number, pydantic.Field(ge=1e-5)]
    transmitter_order: _Antennas
    """The transmitter of each chirp of a loop, from 1."""
    receivers: _Antennas = [1, 2, 3, 4]
    loops: Annotated[Count, pydantic.Field(le=4096)] = 1
    frames: Count | None = None
    adc_start_time_s: Annotated[Number, pydantic.Field(ge=0, le=1)] = 0.0
    chirp_period_s: Number | None = None
    """From the start of one chirp to that of the next: the idle time and the ramp's end time."""
    adc_bits: Literal[12, 14, 16] = 16
    image_band: bool = False
    """Complex 2x mode, where the upper half of the spectrum holds no echoes."""
    real_samples: bool = False
    lanes: Literal[1, 2, 4] | None = None
    interleaved: bool | None = None
    """The receiver runs faster than the sample. With four lanes, False counts only if the samples show it."""
    half_lanes: bool = False
    """Only samples 0, 1, 4, 5, … of each chirp reached the file."""
    iq_order: Annotated[Literal["iq", "qi"], AnyCase] = "iq"
    transmitters_wavelengths: Numbers | None = None
    receivers_wavelengths: Numbers | None = None
    transmitter_heights_wavelengths: Numbers | None = None
    receiver_heights_wavelengths: Numbers | None = None
    receiver_signs: Annotated[list[Literal[1, -1]], pydantic.Field(min_length=4, max_length=4)] | None = None
    combine_loops: Annotated[Literal["doppler", "mean", "first"], AnyCase] = "doppler"
    remove_background: bool = False
    check_layout: bool = True
    radars: list[Placement] = []
    cfg: str | None = None
    board: str | None = None

    @property
    def kept_samples(self) -> np.ndarray:
        every = np.arange(self.samples)
        return every[every % 4 < 2] if self.half_lanes else every

    @property
    def sample_time(self) -> np.ndarray:
        """From the start of the ramp to each sample."""
        return self.adc_start_time_s + self.kept_samples / self.sample_rate_hz

    @property
    def frequency(self) -> np.ndarray:
        """The RF frequency of each sample."""
        return self.start_frequency_hz + self.slope_hz_s * self.sample_time

    @property
    def frame_shape(self) -> tuple[int, int, int, int]:
        return self.loops, len(self.transmitter_order), len(self.receivers), len(self.kept_samples)

    @property
    def virtual_elements(self) -> np.ndarray:
        """In wavelengths, with the receiver running fastest."""
        rows = []
        for kind, places, used in (
            ("transmitters", self.transmitters_wavelengths, self.transmitter_order),
            ("receivers", self.receivers_wavelengths, self.receivers),
        ):
            if places is None or len(places) < max(used):
                raise InputError(
                    f"The places of {kind} 1 to {max(used)} are not known. Give --board, or list them as "
                    f"`{kind}_wavelengths` in a TOML description."
                )
            rows.append(np.array(places)[np.array(used) - 1])
        return np.add.outer(*rows).ravel()

    @property
    def virtual_heights(self) -> np.ndarray:
        """As `virtual_elements`, but upwards."""
        rows = []
        for key, used in zip(HEIGHTS, (self.transmitter_order, self.receivers), strict=True):
            if len(heights := getattr(self, key) or [0.0] * 4) < max(used):
                raise InputError(f"`{key}` has {len(heights)} values. Give one for each antenna from 1 to {max(used)}.")
            rows.append(np.array(heights, float)[np.array(used) - 1])
        return np.add.outer(*rows).ravel()

    @property
    def places_in_space(self) -> bool:
        """Whether a radar has a height or a tilt."""
        return any(len(place.position_m) == 3 or place.tilt_deg is not None for place in self.radars)


class Setup(Description):
    """A description with its antennas filled in, and with what no key states."""

    assumed: list[str] = []
    states_lanes: bool = False
    """Or else they are the board's."""
    chirp_headers: str | None = None
    """The place in the setup file that switches them on."""
    lacks_heights: bool = False
    """The board's antennas stand at different heights, which are not known."""
    untimed: str = ""
    """Why there is no `chirp_period_s`."""


def read_description(path: Path, board: str | None = None) -> Setup:
    """`board` overrides the file's."""
    named = None if board is None else board_named(board)
    with naming(path):
        keys: dict[str, Any] = read_toml(path) if path.suffix.lower() == ".toml" else {}
        if named is None and isinstance(keys.get("board"), str):
            named = board_named(keys["board"])
        state, states_period = None, "chirp_period_s" in keys
        if path.suffix.lower() != ".toml":
            state = read_setup_file(path, named)
            keys = state.description_keys()
        elif isinstance(keys.get("cfg"), str):
            cfg = existing_file(beside(path, keys["cfg"]), "`cfg` relative to the description's folder")
            with naming(cfg):
                state = read_setup_file(cfg, named)
                keys = state.description_keys() | keys
        stated = checked(keys, Description)
        antennas, used, assumed = antenna_keys(stated, named, state)
        if state and state.test_signal:
            state.assumed.append(f"{state.test_signal} replaces the echoes by the chip's test signal.")
        found = {
            "board": used.name if used else None,
            "assumed": assumed + (state.assumed if state else []),
            "states_lanes": stated.lanes is not None,
            "chirp_headers": state.chirp_headers if state else None,
        }
        setup = Setup.model_validate(antennas | stated.model_dump(exclude_none=True) | found)
        _check(setup)
        if untimed := _timing_fault(setup):
            if states_period:
                raise InputError(f"{untimed}. Give `chirp_period_s` in s, where 60 µs is 60e-6.")
            setup = setup.model_copy(update={"chirp_period_s": None, "untimed": untimed})
    return setup


def _timing_fault(stated: Description) -> str:
    if (period := stated.chirp_period_s) is None:
        return "The chirp period is not stated"
    if period < stated.sample_time[-1]:
        return f"The chirp period of {period:.6g} s ends before the last sample, at {stated.sample_time[-1]:.6g} s"
    if (chirps := stated.loops * len(stated.transmitter_order)) * period > stated.frame_period_s * (1 + 1e-9):
        return f"{chirps} chirps of {period:.6g} s do not fit into the frame period of {stated.frame_period_s:.6g} s"
    return ""


def _check(description: Description) -> None:
    if description.receivers != sorted(set(description.receivers)):
        raise InputError("`receivers` must list the enabled ones once each, in rising order.")
    if description.half_lanes and (description.samples % 4 or description.real_samples):
        raise InputError("`half_lanes` needs complex samples, and a multiple of 4 of them.")
    if not 1e6 < np.ptp(description.frequency) < description.start_frequency_hz / 2:
        raise InputError(
            f"The samples span {np.ptp(description.frequency):.3g} Hz. Check the slope (in Hz/s in TOML, "
            "where 70 MHz/µs is 70e12) and the sample rate."
        )
    limits.check_count("channels", len(description.virtual_elements))
    if max(np.ptp(description.virtual_elements), np.ptp(description.virtual_heights)) > limits.MOST_APERTURE:
        raise InputError(f"The antennas span over {limits.MOST_APERTURE} wavelengths. Check their unit.")
    limits.check_bytes("One frame", 16 * math.prod(description.frame_shape), limits.GB // 4, "Check `loops`.")
