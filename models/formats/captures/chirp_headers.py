"""The header that the mmWave SDK can put before each chirp. It is the same every time, and begins with a mark."""

import numpy as np

from mrblat.models.support.errors import InputError

# The identifier 0x0CDA0ADC0CDA0ADC, as it lies in the chip's memory and as two lanes deliver it.
_MARKS = (bytes.fromhex("dc0ada0cdc0ada0c"), bytes.fromhex("dc0adc0ada0cda0c"))
MARK_BYTES = 8
_MOST_WORDS = 128


def header_words(start: bytes, chirp_words: int, declared: str | None) -> int:
    """The header's length, from the first bytes of a capture. `declared` is the place that switches headers on."""
    mark = next((mark for mark in _MARKS if mark in start), None)
    if mark is None:
        if declared:
            raise InputError(
                f"It has no chirp headers, but its setup ({declared} streams headers) asks for them. "
                "Check that the setup is this capture's."
            )
        return 0
    if not start.startswith(mark):
        raise InputError(
            "It has chirp headers but does not begin with one, so its first packets were lost. Capture again."
        )
    marks = np.cumsum([len(piece) + MARK_BYTES for piece in start.split(mark)[1:-1]])
    stride = int(np.median(np.diff(marks, prepend=0))) // 2 if len(marks) else len(start) // 2
    words = np.frombuffer(start, "<i2", len(start) // 2 // stride * stride).reshape(-1, stride)
    words = words[(words[:, :4] == words[0, :4]).all(1)]
    is_constant, header = (words == words[0]).all(0), stride - chirp_words
    # The samples must begin where the constant part ends, or a wrong setup would pass for a longer or shorter header.
    if not (4 <= header <= _MOST_WORDS and is_constant[header - 4 : header].all()) or (
        len(words) > 2 and is_constant[header : header + 4].all()
    ):
        raise InputError(
            f"It has chirp headers every {2 * stride:,} bytes, which does not fit the setup's {2 * chirp_words:,} "
            "bytes of samples in a chirp. Check the samples and receivers, and that only ADC samples were streamed."
        )
    return header


def begins_with_header(raw: bytes) -> bool | None:
    """None where zeros stand in for a lost packet."""
    return raw.startswith(_MARKS) or (None if not (any(raw[:2]) and any(raw[6:MARK_BYTES])) else False)
