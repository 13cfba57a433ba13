"""From a capture's 16-bit words to samples, after TI's application report SWRA581B and its rawDataReader.m.

Each lane carries whole samples, I and then Q, and the capture card takes one word from each lane in turn. So one lane
gives I Q I Q, two give I I Q Q, and four give I I I I Q Q Q Q. With four, the receivers are usually interleaved: each
lane is one receiver, and unused lanes hold zeros.
"""

from typing import NamedTuple

import numpy as np

from mrblat.models.formats.captures.description import Description

LEAST_GAP_WORDS = 64  # a run of zeros this long is a lost packet, which TI's tools fill with zeros


class Layout(NamedTuple):
    lanes: int
    interleaved: bool
    offset_binary: bool = False

    def chirp_words(self, stated: Description) -> int:
        _, _, receivers, samples = stated.frame_shape
        return (1 if stated.real_samples else 2) * samples * (4 if self.lanes == 4 else receivers)

    def values(self, words: np.ndarray, bits: int) -> np.ndarray:
        """Signed, with NaN for lost packets."""
        spare = 16 - bits  # narrower samples are not sign-extended
        values = (((words << spare) ^ np.int16(-(2**15) * self.offset_binary)) >> spare).astype(np.float32)
        edges = np.flatnonzero(np.diff(words == 0, prepend=False, append=False)).reshape(-1, 2)
        for begin, end in edges[np.diff(edges)[:, 0] >= LEAST_GAP_WORDS]:
            values[begin:end] = np.nan
        return values

    def chirps(self, values: np.ndarray, stated: Description) -> np.ndarray:
        """The whole chirps in `values`, as complex (chirp, receiver, sample)."""
        _, _, receivers, samples = stated.frame_shape
        values = values[: len(values) - len(values) % self.chirp_words(stated)]
        if stated.real_samples:
            stream = values.astype(np.complex64)
        else:
            parts = values.reshape(-1, 2, self.lanes).transpose(1, 0, 2)
            real, imaginary = parts if stated.iq_order == "iq" else parts[::-1]
            stream = real + np.complex64(1j) * imaginary
        if self.lanes == 4 and self.interleaved:
            by_lane, enabled = stream.reshape(-1, samples, 4).transpose(0, 2, 1), np.array(stated.receivers) - 1
            # Receivers fill the lanes from the first, unless the lanes were mapped to match them.
            is_mapped = np.nan_to_num(by_lane[:, enabled[-1]]).any()
            return by_lane[:, enabled if is_mapped else np.arange(receivers)]
        if self.interleaved:
            return stream.reshape(-1, samples, receivers).transpose(0, 2, 1)
        return stream.reshape(-1, receivers, samples)

    def spelt(self, stated: Description) -> str:
        order = "real" if stated.real_samples else "".join(part * self.lanes for part in stated.iq_order.upper())
        receivers = "interleaved" if self.interleaved else "in turn"
        coding = "offset binary" if self.offset_binary else "two's complement"
        lanes = f"{self.lanes} lane{'s' * (self.lanes > 1)}"
        return f"{lanes} ({order}), receivers {receivers}, {stated.adc_bits} bits in {coding}"
