"""Which layout a capture's first chirps show. Read rightly, each echo is one tone; read wrongly, it is several."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from mrblat.models.formats.captures.description import Setup
from mrblat.models.formats.captures.layouts import Layout
from mrblat.models.formats.captures.seams import seams_of
from mrblat.models.support.errors import InputError

_LAYOUTS: tuple[Layout, ...] = (Layout(2, False), Layout(1, False), Layout(4, True), Layout(2, True), Layout(1, True))
_STRETCH_ROWS = 32
_CLEARLY_SHARPER = 1.5  # times the other layout's peakedness
_CLEARLY_MIRRORED = 10.0  # the far half's energy above the noise, over the near half's
IF_SURE = "or `check_layout = false` if you are sure"


class _Spectrum(NamedTuple):
    peakedness: float
    """About 0 for noise. It halves when an echo's power is split between two lines."""
    entropy: float
    """Σ log power, which shows even a faint false line. It compares layouts that group the samples alike."""
    chance: float
    """The difference in entropy that noise could make."""

    def beats(self, other: "_Spectrum") -> bool:
        return bool(self.entropy < other.entropy - self.chance)


def stated_layout(stated: Setup) -> Layout:
    return Layout(stated.lanes or 2, stated.lanes == 4 or bool(stated.interleaved))


def checked_layout(words: np.ndarray, stated: Setup) -> tuple[Layout, list[str]]:
    """The layout of `words`, which begin a capture, and what was found from them and not from the setup."""
    expected = stated_layout(stated)
    if len(words) < expected.chirp_words(stated):
        raise InputError(f"Its {2 * len(words):,} bytes do not hold one chirp. Check the file and its description.")
    if not _holds_whole_groups(expected, stated):
        raise InputError("Two lanes carry samples in pairs. Give an even `samples`, or `lanes = 1` or 4.")
    expected = expected._replace(offset_binary=_is_offset_binary(words, expected, stated))
    found = ["The words are in offset binary, as their values show."] * expected.offset_binary
    if stated.lanes is not None and not stated.check_layout:
        return expected, found
    values = expected.values(words, stated.adc_bits)
    seen = _seen_layout(values, expected, stated)
    if stated.check_layout:
        _check_all_lanes(values, expected, stated)
    if seen is None and stated.lanes is None:
        raise InputError("Its samples do not show the lane layout. Give --board, or `lanes` in a TOML description.")
    layout = seen or expected
    if layout != expected or stated.lanes is None:
        _check_open_to(layout, expected, stated)
        found.append(f"The layout is {layout.spelt(stated)}, as the samples show.")
    elif layout.interleaved and stated.interleaved is False and len(stated.receivers) > 1:
        found.append("The receivers are interleaved, as is usual on four lanes, though the setup says otherwise.")
    if stated.check_layout and not stated.real_samples:
        _check_iq_order(layout.chirps(values, stated), stated)
    return layout, found


def _holds_whole_groups(layout: Layout, stated: Setup) -> bool:
    return stated.real_samples or layout.chirp_words(stated) % (2 * layout.lanes) == 0


def _rows(chirps: np.ndarray) -> np.ndarray:
    rows = chirps.reshape(-1, chirps.shape[-1])
    whole = rows[~np.isnan(rows).any(1)]
    return whole if len(whole) else np.nan_to_num(rows)


def _power(rows: np.ndarray) -> np.ndarray:
    return abs(scipy.fft.fft(rows * np.hanning(rows.shape[-1]).astype(np.float32))).astype(float) ** 2 + 1e-9


def _spectrum(chirps: np.ndarray) -> _Spectrum:
    rows = _rows(chirps)
    count, samples = rows.shape
    # Read wrongly, the receivers' constant offsets become lines at quarters of the spectrum.
    kept = abs((np.arange(samples) + 1.5) % (samples / 4) - 1.5) > min(1.2, samples / 32)
    power = _power(rows - rows.mean(-1, keepdims=True))[:, kept if kept.any() else slice(None)]
    peakedness = max(float(np.mean(np.mean(power**2, axis=1) / np.mean(power, axis=1) ** 2)) - 1.9, 0)
    # In short stretches, within which a moving echo keeps its range.
    stretches = np.array_split(_power(rows), max(count // _STRETCH_ROWS, 1))
    entropy = float(np.mean([np.log(stretch.mean(0)).sum() for stretch in stretches]))
    return _Spectrum(peakedness + 3 / np.sqrt(count), entropy, 0.3 + 2 * np.sqrt(samples / count))


def _is_offset_binary(words: np.ndarray, layout: Layout, stated: Setup) -> bool:
    """Taken as signed, small values in offset binary lie at both ends of the scale."""
    signed = layout.values(words, stated.adc_bits)
    if np.mean(abs(np.nan_to_num(signed))) < 0.1 * 2 ** (stated.adc_bits - 1):
        return False
    offset = layout._replace(offset_binary=True).values(words, stated.adc_bits)
    return _spectrum(layout.chirps(offset, stated)).beats(_spectrum(layout.chirps(signed, stated)))


def _seen_layout(values: np.ndarray, expected: Layout, stated: Setup) -> Layout | None:
    """None if the samples do not tell."""
    by_lane, receivers = np.nan_to_num(values[: len(values) // 8 * 8]).reshape(-1, 4), len(stated.receivers)
    if idle := int(np.sum(~by_lane.any(0))) if len(by_lane) > 2 * stated.samples else 0:
        if idle != 4 - receivers:
            raise InputError(
                f"{idle} of its 4 lanes hold only zeros, which does not fit {receivers} receivers. Set the "
                "DCA1000's LVDS mode to the board's lanes (2 for xWR16xx, 18xx and 68xx), and capture again."
            )
        return Layout(4, True, expected.offset_binary)
    if expected.lanes == 4 == receivers and _has_quarter_seams(expected.chirps(values, stated)):
        return expected._replace(interleaved=False)
    kinds = _LAYOUTS
    if stated.real_samples:  # which lie in the same order on any lanes
        kinds = (expected,) if expected.lanes == 4 else (Layout(expected.lanes, False), Layout(expected.lanes, True))
    layouts = [kind._replace(offset_binary=expected.offset_binary) for kind in kinds]
    spectra = {
        layout: _spectrum(layout.chirps(values, stated))
        for layout in layouts
        if layout == expected or (_holds_whole_groups(layout, stated) and (layout.lanes < 4 or receivers == 4))
    }

    def best(interleaved: bool) -> Layout:
        alike = [layout for layout in spectra if layout.interleaved == interleaved] or [expected]
        usual = expected if expected in alike else alike[0]
        least = min(alike, key=lambda layout: spectra[layout].entropy)
        return least if spectra[least].beats(spectra[usual]) else usual

    def is_clearly_better(one: Layout, other: Layout) -> bool:
        is_sharper = spectra[one].peakedness > _CLEARLY_SHARPER * spectra[other].peakedness
        return is_sharper and not spectra[other].beats(spectra[one])

    alike, unlike = best(expected.interleaved), best(not expected.interleaved)
    if is_clearly_better(unlike, alike):
        return unlike
    if stated.real_samples:
        return None
    others = [layout for layout in spectra if layout.lanes not in (1, alike.lanes)]
    is_telling = all(is_clearly_better(alike, other) or spectra[alike].beats(spectra[other]) for other in others)
    return alike if is_telling or alike != expected else None


def _has_quarter_seams(chirps: np.ndarray) -> bool:
    """As where four receivers in turn are taken for interleaved ones. Their spectra are too alike to tell."""
    height = seams_of(chirps[:256], True).height
    quarters = np.arange(1, 4) * len(height) // 4
    return bool((np.maximum(height, np.roll(height, -1))[quarters] > 1).all())


def _comes_in_pairs(rows: np.ndarray) -> bool | None:
    """Whether the samples lie at 0, 1, 4, 5, … and not evenly. None if they do not show it.

    A tone that turns by θ from one pair to the next turns by θ/4 within the pair in the one case, and by θ/2 in the
    other. Every tone counts alike, since the strongest is often leakage, with θ near 0.
    """
    even, odd = (
        scipy.fft.fft(rows[:, first::2] * np.hanning(rows.shape[1] // 2), 4 * rows.shape[1]) for first in (0, 1)
    )
    cross, power = np.mean(odd * even.conj(), axis=0), np.mean(abs(even) ** 2 + abs(odd) ** 2, axis=0) / 2
    is_tone = (power >= np.roll(power, 1)) & (power > np.roll(power, -1))
    weight, turn = is_tone * (abs(cross) / (power + 1e-9)) ** 2, 2 * np.pi * np.arange(len(power)) / len(power)
    paired, evenly = (weight @ np.cos(steps * np.angle(cross) - turn) for steps in (4, 2))
    return None if abs(paired - evenly) < 0.03 * weight.sum() else bool(paired > evenly)


def _check_all_lanes(values: np.ndarray, expected: Layout, stated: Setup) -> None:
    """With half the lanes, two receivers' chirps lie where one is expected. That must not pass for another layout."""
    if (
        stated.samples % 4
        or stated.samples < 16
        or stated.half_lanes
        or stated.real_samples
        or expected[:2] != (2, False)
    ):
        return
    chirps, half = expected.chirps(values, stated), stated.samples // 2
    if not any(seams_of(chirps[:count], False).halved for count in (16, 256)):
        return
    paired = _comes_in_pairs(_rows(chirps[:256]).reshape(-1, half))
    if paired is False:
        raise InputError(f"Its chirps are {half} samples long, not {stated.samples}. Check the setup, {IF_SURE}.")
    raise InputError(
        "Each chirp holds only its samples 0, 1, 4, 5, …, as when half the LVDS lanes are captured"
        f"{'' if paired else ', or else the setup has twice its samples'}. Capture again with the same lanes on the "
        "board and the DCA1000, or give `half_lanes = true` in a TOML description."
    )


def _check_open_to(seen: Layout, expected: Layout, stated: Setup) -> None:
    """A setup cannot say that a recorder has put the words back into I Q order, so that needs no key."""
    keeps_grouping = seen.interleaved == expected.interleaved
    if stated.lanes is None and (keeps_grouping or seen.lanes == 4 or stated.interleaved is None):
        return
    if seen.lanes == expected.lanes == 4 and stated.interleaved is False:
        return
    if seen.lanes == 1 and keeps_grouping and not stated.states_lanes:
        return
    keys = [f"`lanes = {seen.lanes}`"] * (seen.lanes != expected.lanes)
    keys += [f"`interleaved = {str(seen.interleaved).lower()}`"] * (seen[:2] != (4, True) and not keeps_grouping)
    if seen.lanes == expected.lanes:
        conflict = f"Its receivers are {'' if seen.interleaved else 'not '}interleaved, against its description."
    else:
        conflict = f"It is described with {expected.lanes} lanes, but its samples fit {seen.spelt(stated)}."
    raise InputError(f"{conflict} In a TOML description, give {' and '.join(keys)}, {IF_SURE}.")


def _check_iq_order(chirps: np.ndarray, stated: Setup) -> None:
    """Leakage and the radar equation put most energy at short range. A swap mirrors it to the far end."""
    kept = _rows(chirps)
    rows = np.zeros((len(kept), stated.samples), np.complex64)
    rows[:, stated.kept_samples] = kept - kept.mean(-1, keepdims=True)
    power = _power(rows).mean(0)[1:]
    power = power if stated.slope_hz_s > 0 else power[::-1]
    excess = np.maximum(power / np.median(power) - 1 - 3 / np.sqrt(len(rows)), 0)
    if excess[-len(power) // 2 :].sum() > _CLEARLY_MIRRORED * excess[: len(power) // 2].sum() + 1:
        raise InputError(
            "Its energy lies in the far half of the range axis, as it does when I and Q are swapped. In a TOML "
            f'description, give `iq_order = "{stated.iq_order[::-1]}"`, or `check_layout = false` if the scene is like '
            "that."
        )
