"""The message that a radar broadcasts about one pulse, and its fixed layout in bytes."""

import functools
import math
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from mrblat.models.support.errors import InputError

_MAGIC, _CHECKSUM = b"MB", struct.Struct("<I")
_LARGEST = 1e100  # so that sums and products of the values stay finite


class Form(NamedTuple):
    """Of a network's messages. The paper's are about a position in a plane, and the others about the whole state."""

    dimensions: int
    seen: int
    """How many of the state's components a message is about."""

    @property
    def entries(self) -> int:
        """Of a precision's upper triangle."""
        return self.seen * (self.seen + 1) // 2

    @property
    def width(self) -> int:
        """Of a `Message.row`."""
        return self.entries + self.seen + self.dimensions + 1

    @property
    def version(self) -> int:
        return 1 if self == PAPER_FORM else 2

    @property
    def message_bytes(self) -> int:
        return _body(self).size + _CHECKSUM.size

    def unpacked(self, rows: Any) -> tuple[Any, Any, Any]:
        """The precision, the shift about the origin of the senders' places, and |α̂|². In NumPy or JAX."""
        precision, sender = rows[..., _triangle(self.seen)], rows[..., None, -1 - self.dimensions : -1]
        moved = (precision[..., : self.dimensions] * sender).sum(-1)
        return precision, rows[..., self.entries : self.entries + self.seen] + moved, rows[..., -1]


@functools.cache
def _body(form: Form) -> struct.Struct:
    return struct.Struct(f"<2sBBQ{1 + form.width}df")


@functools.cache
def _triangle(size: int) -> np.ndarray:
    """Each entry's place in the upper triangle, row by row."""
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = range(size * (size + 1) // 2)
    return np.maximum(places, places.T)


PAPER_FORM = Form(2, 2)
_FORMS = {form.message_bytes: form for form in (PAPER_FORM, Form(1, 2), Form(2, 4), Form(3, 6))}


class Message(NamedTuple):
    """The Gaussian exp(sᵀd − ½ dᵀPd), where d is the target's position minus the sender's, and then any velocity."""

    radar: int
    pulse: int
    time: float
    precision: tuple[float, ...]
    """The upper triangle of P, row by row."""
    shift: tuple[float, ...]
    sender: tuple[float, ...]
    snr: float
    """|α̂|², which is 0 where the radar has nothing to say."""
    predicted_power: float
    """|c|² where the sender expected the target before it saw the pulse, or NaN. It feeds the no-target test."""

    @property
    def form(self) -> Form:
        return Form(len(self.sender), len(self.shift))

    @property
    def row(self) -> tuple[float, ...]:
        return (*self.precision, *self.shift, *self.sender, self.snr)

    def to_bytes(self) -> bytes:
        form = self.form
        body = _body(form).pack(_MAGIC, form.version, *self[:3], *self.row, min(self.predicted_power, 1e38))
        return body + _CHECKSUM.pack(zlib.crc32(body))

    @classmethod
    def from_bytes(cls, raw: bytes) -> "Message":
        if (form := _FORMS.get(len(raw))) is None or raw[:2] != _MAGIC:
            raise InputError(f"A message has one of {sorted(_FORMS)} bytes and begins with {_MAGIC!r}.")
        body = raw[: -_CHECKSUM.size]
        if _CHECKSUM.pack(zlib.crc32(body)) != raw[len(body) :]:
            raise InputError("The message's checksum does not match, so it was damaged on the way. Drop it.")
        if raw[2] != form.version:
            raise InputError(f"The message has version {raw[2]}, but one of its length has version {form.version}.")
        radar, pulse, time, *row, power = _body(form).unpack(body)[2:]
        precision, shift = tuple(row[: form.entries]), tuple(row[form.entries : form.entries + form.seen])
        message = cls(radar, pulse, time, precision, shift, tuple(row[-1 - form.dimensions : -1]), row[-1], power)
        if not message._is_gaussian():
            raise InputError("The message's values are not those of a Gaussian. Drop it.")
        return message

    def _is_gaussian(self) -> bool:
        return (
            all(abs(value) < _LARGEST for value in (self.time, *self.row))
            and self.snr >= 0
            and _is_precision(self.precision, len(self.shift))
            and (math.isnan(self.predicted_power) or 0 <= self.predicted_power < math.inf)
        )


def _is_precision(entries: tuple[float, ...], size: int) -> bool:
    if size == 2:  # NumPy would take longer than all the rest of a node's work on a message
        first, cross, second = entries
        return min(first, second) >= 0 and cross**2 <= first * second * (1 + 1e-9)
    matrix = np.array(entries)[_triangle(size)]
    scale = np.sqrt(np.maximum(np.diag(matrix), 1 / _LARGEST))
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] >= -1e-9)
