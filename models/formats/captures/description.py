"""How a capture was made: from a mmWave SDK .cfg, from a TOML description, or from a TOML that amends a .cfg."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from mrblat.models.formats.captures.mmwave_cfg import read_cfg
from mrblat.models.formats.toml_files import (
    AnyCase,
    Count,
    Number,
    Numbers,
    Point,
    Section,
    beside,
    checked,
    read_toml,
)
from mrblat.models.support import limits
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import existing_file, naming

_Antennas = Annotated[list[Annotated[Count, pydantic.Field(le=4)]], pydantic.Field(min_length=1, max_length=512)]


class Placement(Section):
    position_m: Point
    boresight_deg: Number = 0.0
    start_time_s: Number = 0.0
    """Of the capture's first frame, on the clock that all radars share."""


class Description(Section):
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
    adc_bits: Literal[12, 14, 16] = 16
    image_band: bool = False
    """Complex 2x mode, where the upper half of the spectrum holds no echoes."""
    lanes: Literal[2, 4] | None = None
    iq_order: Annotated[Literal["iq", "qi"], AnyCase] = "iq"
    transmitters_wavelengths: Numbers | None = None
    receivers_wavelengths: Numbers | None = [0.0, 0.5, 1.0, 1.5]
    combine_loops: Annotated[Literal["doppler", "mean", "first"], AnyCase] = "doppler"
    remove_background: bool = False
    check_layout: bool = True
    radars: list[Placement] = []
    cfg: str | None = None

    @property
    def frequency(self) -> np.ndarray:
        """The RF frequency of each sample."""
        elapsed = self.adc_start_time_s + np.arange(self.samples) / self.sample_rate_hz
        return self.start_frequency_hz + self.slope_hz_s * elapsed

    @property
    def frame_shape(self) -> tuple[int, int, int, int]:
        return self.loops, len(self.transmitter_order), len(self.receivers), self.samples

    @property
    def virtual_elements(self) -> np.ndarray:
        """In wavelengths, with the receiver running fastest."""
        transmitters = self.transmitters_wavelengths
        if transmitters is None and len(set(self.transmitter_order)) == 1:
            transmitters = [0.0] * max(self.transmitter_order)
        rows = []
        for kind, places, used in (
            ("transmitters", transmitters, self.transmitter_order),
            ("receivers", self.receivers_wavelengths, self.receivers),
        ):
            if places is None or len(places) < max(used):
                raise InputError(
                    f"The places of {kind} 1 to {max(used)} are not known. Describe the capture in TOML, and list "
                    f'them as `{kind}_wavelengths`; `cfg = "NAME.cfg"` there takes the rest from a .cfg.'
                )
            rows.append(np.array(places)[np.array(used) - 1])
        return np.add.outer(*rows).ravel()


def read_description(path: Path) -> Description:
    with naming(path):
        keys: dict[str, Any] = read_toml(path) if path.suffix.lower() == ".toml" else read_cfg(path)
        if isinstance(keys.get("cfg"), str):
            cfg = existing_file(beside(path, keys["cfg"]), "`cfg` relative to the description's folder")
            with naming(cfg):
                keys = read_cfg(cfg) | keys
        description = checked(keys, Description)
        if description.receivers != sorted(set(description.receivers)):
            raise InputError("`receivers` must list the enabled ones once each, in rising order.")
        if not 1e6 < np.ptp(description.frequency) < description.start_frequency_hz / 2:
            raise InputError(
                f"The samples span {np.ptp(description.frequency):.3g} Hz. Check the slope (in Hz/s in TOML, "
                "where 70 MHz/µs is 70e12) and the sample rate."
            )
        limits.check_count("channels", len(description.virtual_elements))
        if np.ptp(description.virtual_elements) > limits.MOST_APERTURE:
            raise InputError(f"The antennas span over {limits.MOST_APERTURE} wavelengths. Check their unit.")
        limits.check_bytes("One frame", 16 * math.prod(description.frame_shape), limits.GB // 4, "Check `loops`.")
    return description
