"""The message that a radar broadcasts about one pulse, and its fixed layout in bytes."""

import math
import struct
import zlib
from typing import NamedTuple

from mrblat.models.support.errors import InputError

VERSION = 1
_MAGIC = b"MB"
_BODY, _CHECKSUM = struct.Struct("<2sBBQ9df"), struct.Struct("<I")
MESSAGE_BYTES = _BODY.size + _CHECKSUM.size
_LARGEST = 1e100  # so that sums and products of the values stay finite


class Message(NamedTuple):
    """The Gaussian exp(sᵀd − ½ dᵀPd), where d is the target's position minus the sender's."""

    radar: int
    pulse: int
    time: float
    precision_xx: float
    precision_xy: float
    precision_yy: float
    shift_x: float
    shift_y: float
    sender_x: float
    sender_y: float
    snr: float
    """|α̂|², which is 0 where the radar has nothing to say."""
    predicted_power: float
    """|c|² where the sender expected the target before it saw the pulse, or NaN. It feeds the no-target test."""

    def to_bytes(self) -> bytes:
        body = _BODY.pack(_MAGIC, VERSION, *self._replace(predicted_power=min(self.predicted_power, 1e38)))
        return body + _CHECKSUM.pack(zlib.crc32(body))

    @classmethod
    def from_bytes(cls, raw: bytes) -> "Message":
        if len(raw) != MESSAGE_BYTES or raw[:2] != _MAGIC:
            raise InputError(f"A message has {MESSAGE_BYTES} bytes and begins with {_MAGIC!r}.")
        body = raw[: _BODY.size]
        if _CHECKSUM.pack(zlib.crc32(body)) != raw[_BODY.size :]:
            raise InputError("The message's checksum does not match.")
        _, version, *fields = _BODY.unpack(body)
        if version != VERSION:
            raise InputError(f"The message has version {version}, but this release reads {VERSION}.")
        message = cls(*fields)
        if not message._is_gaussian():
            raise InputError("The message's values are not those of a Gaussian.")
        return message

    def _is_gaussian(self) -> bool:
        return (
            all(abs(value) < _LARGEST for value in self[2:-1])
            and min(self.precision_xx, self.precision_yy, self.snr) >= 0
            and self.precision_xy**2 <= self.precision_xx * self.precision_yy * (1 + 1e-9)
            and (math.isnan(self.predicted_power) or 0 <= self.predicted_power < math.inf)
        )
