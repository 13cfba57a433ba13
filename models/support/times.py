"""Times in seconds, from dates, durations and numbers. Bare numbers that count something else are refused."""

import datetime
import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mrblat.models.support.arguments import numbers
from mrblat.models.support.errors import Doubt, InputError

_DAY = 86_400
# NumPy's name of each unit, its length in s, and how netCDF files and libraries of quantities spell it.
_UNITS = {
    "W": (Fraction(7 * _DAY), "weeks?"),
    "D": (Fraction(_DAY), "d|days?"),
    "h": (Fraction(3600), "h|hrs?|hours?"),
    "m": (Fraction(60), "mins?|minutes?"),
    "s": (Fraction(1), "s|secs?|seconds?"),
    "ms": (Fraction(1, 10**3), "ms|msecs?|millisec(ond)?s?"),
    "us": (Fraction(1, 10**6), "[uµμ](s|secs?)|microsec(ond)?s?"),
    "ns": (Fraction(1, 10**9), "ns|nsecs?|nanosec(ond)?s?"),
    "ps": (Fraction(1, 10**12), "ps|picosec(ond)?s?"),
}
_NOT_A_TIME = np.iinfo(np.int64).min  # as NumPy and xarray store NaT
_CALENDAR_SECONDS = 1e8  # three years: a longer count is a date
_MOST_SECONDS = 3e11  # 1979 in ms; Julian dates in s stay below
_DAY_COUNTS, _MOST_STEP_IN_DAYS = (1e4, 2.5e6), 5.5 / _DAY  # Matplotlib's, spreadsheets', MATLAB's and Julian dates
_DOUBTED_STEP, _REFUSED_STEP = 10.0, 1e4  # s; 100 Hz in ms and in µs
_SHORTEST_STEP = 1e-10  # s
_MOST_ROUNDING = 0.05  # of a step


class Times(NamedTuple):
    seconds: np.ndarray
    """Since `origin`."""
    origin: float = 0.0
    """For dates, the first one, in s since 1970 UTC. They count from it, since float64 would round them to 0.2 µs."""
    are_dates: bool = False


def read_times(name: str, value: Any) -> Times:
    """Of any shape, with NaN where a time is missing. A number is in s, unless `value` carries another unit."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = numbers(name, value)
    missing = np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) else False
    if array.dtype.kind in "OSUT" and array.size:
        array = _parsed(name, array)
    if array.dtype.kind in "mM":
        return _from_numpy(name, np.where(missing, np.array("NaT", array.dtype), array))
    counts = numbers(name, array)
    if counts.dtype.kind == "c":
        raise InputError(f"`{name}` is complex. Store it as real numbers.")
    times = _in_seconds(counts, _stated_unit(name, value), missing)
    if (found := abs(times.seconds[np.isfinite(times.seconds)])).size and found.max() > _MOST_SECONDS:
        raise InputError(_too_large(name, found.max()))
    _check_rounding(name, counts)
    return times


def check_pulse_times(time: np.ndarray) -> None:
    """`time` (pulse) must increase, in steps that a radar's pulses can have."""
    if not len(steps := np.diff(time)):
        return
    if (stalled := np.flatnonzero(steps < _SHORTEST_STEP)).size:
        pulse = stalled[0] + 1
        fix = f"Sort the pulses, drop any within {_SHORTEST_STEP:g} s of another, and store the times as float64."
        if steps.min() == 0 and (time == time.round()).all():
            fix = "The times are whole seconds. Keep their fractions, as float64, or drop repeats."
        raise InputError(
            f"`time` must increase, but pulse {pulse} is at {time[pulse]} s after {time[pulse - 1]} s. {fix}"
        )
    step = _usual_step(time)
    if _DAY_COUNTS[0] < time[0] < _DAY_COUNTS[1] and np.quantile(steps, 0.9) < _MOST_STEP_IN_DAYS:
        raise InputError(
            f"`time` begins at {time[0]:.12g} and steps by {step:.3g}, so it seems to count days, as MATLAB's datenum "
            f"and spreadsheets do. Give (time - time[0]) * {_DAY}. If it is in s, give time - time[0]."
        )
    if step >= _REFUSED_STEP and len(steps) > 2:
        raise InputError(f"`time` steps by {step:,.0f}, which is too long to be in s. {_conversion(step)}")


def time_doubts(time: np.ndarray) -> tuple[Doubt, ...]:
    """Milliseconds from the start of a recording cannot be told from a slow radar's seconds."""
    if len(time) < 2 or (step := _usual_step(time)) < _DOUBTED_STEP:
        return ()
    text = f"`time` is read as seconds, which puts the pulses {step:,.4g} s apart. {_conversion(step)}"
    return (Doubt("log-assumed", text),)


def _usual_step(time: np.ndarray) -> float:
    return float(np.quantile(np.diff(time), 0.5, method="lower"))


def _conversion(step: float) -> str:
    unit, power = ("ms", 3) if step <= 2e3 else ("µs", 6) if step <= 2e6 else ("ns", 9)
    return f"If it is in {unit}, give time / 1e{power}."


def _too_large(name: str, size: float) -> str:
    finding = f"`{name}` reaches {size:.4g}, which is too large to be in s."
    for unit, code, power in (("ms", "ms", 3), ("µs", "us", 6), ("ns", "ns", 9)):
        if size < 10.0 ** (power + 10):
            return (
                f"{finding} It seems to be in {unit} since 1970. Give its seconds, (time - time[0]) / 1e{power}, "
                f'or its dates, time.astype("datetime64[{code}]").'
            )
    return f"{finding} Give seconds, or dates."


def _check_rounding(name: str, counts: np.ndarray) -> None:
    """A short float keeps a clock's reading only to a few digits. Even steps show that nothing was lost."""
    if counts.dtype.kind != "f" or counts.itemsize >= 8 or not counts.size or not np.isfinite(counts).all():
        return
    largest, steps = abs(counts).max(), abs(np.diff(counts.ravel().astype(float)))
    grain = float(largest) - float(np.nextafter(largest, counts.dtype.type(0)))
    if grain > 1 or (steps.size and np.ptp(steps) > 0 and grain > _MOST_ROUNDING * steps.mean()):
        raise InputError(
            f"`{name}` is {counts.dtype.name}, which near {largest:.6g} rounds it to steps of {grain:.3g}. Go back to "
            "the original times, and store them as float64, or subtract the first one before you round them."
        )


def _stated_unit(name: str, value: Any) -> Fraction:
    """xarray and netCDF keep it among the attributes, Pint in `units` and Astropy in `unit`."""
    attributes = getattr(value, "attrs", {})
    places = (attributes.get("units"), attributes.get("unit"), getattr(value, "units", ""), getattr(value, "unit", ""))
    stated = next((_text(unit) for unit in places if unit is not None and _text(unit)), "s")
    for seconds, spellings in _UNITS.values():
        if re.fullmatch(rf"\s*({spellings})(\s+since\s.*)?\s*", stated, re.IGNORECASE):
            return seconds
    raise InputError(f"`{name}` has units {stated!r:.60}. Convert it to s.")


def _in_seconds(counts: np.ndarray, unit: Fraction, missing: Any = False, are_dates: bool = False) -> Times:
    known = np.isfinite(counts) & ~np.logical_or(missing, counts.dtype.kind == "i" and counts == _NOT_A_TIME)
    first = counts[known][0].item() if known.any() else 0
    are_dates |= unit != 1 and _CALENDAR_SECONDS < abs(first * unit) < _MOST_SECONDS
    if are_dates:  # whole numbers are subtracted as such, and those without a sign must not wrap round
        counts = counts.astype(float if counts.dtype.kind == "f" else np.int64) - first
    with np.errstate(over="ignore"):
        seconds = np.where(known | np.isinf(counts), counts.astype(float) * unit.numerator / unit.denominator, np.nan)
    return Times(seconds, float(first * unit) if are_dates else 0.0, are_dates)


def _from_numpy(name: str, array: np.ndarray) -> Times:
    are_dates = array.dtype.kind == "M"
    if are_dates and np.datetime_data(array.dtype)[0] in ("generic", "Y", "M"):
        array = array.astype("M8[D]")
    unit, multiple = np.datetime_data(array.dtype)
    if unit not in _UNITS:
        raise InputError(f"`{name}` holds {array.dtype} values. Give them a unit from weeks to picoseconds.")
    return _in_seconds(array.astype(np.int64), multiple * _UNITS[unit][0], are_dates=are_dates)


def _parsed(name: str, array: np.ndarray) -> np.ndarray:
    """Text and Python's objects, as NumPy's dates or durations. Anything else is left as it is."""
    import pandas as pd

    texts, parsed = [_text(entry) for entry in array.flat], None
    if isinstance(array.flat[0], datetime.timedelta | np.timedelta64):
        if all(isinstance(entry, datetime.timedelta | np.timedelta64) for entry in array.flat):
            parsed = pd.to_timedelta(array.ravel())
    elif re.match(r"\d\d?:\d\d:\d\d", texts[0]):
        clocks = [text if re.fullmatch(r"[\d:]+:\d\d(\.\d+)?", text) else "" for text in texts]
        parsed = pd.to_timedelta(clocks, errors="coerce")
    elif re.match(r"\d{4}-\d\d-\d\d|\d{8}T|NaT", texts[0]):
        parsed = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").tz_localize(None)
        if parsed.notna().all() and len({bool(re.search(r"[T ]\d.*[-+Z]", text)) for text in texts}) > 1:
            raise InputError(f"`{name}` has dates with a time zone and dates without. Give one to all of them.")
    elif array.dtype.kind == "O" and not any(isinstance(entry, str | bytes) for entry in array.flat):
        return array
    if parsed is None or parsed.isna().any():
        index = 0 if parsed is None else parsed.isna().argmax()
        raise InputError(
            f"`{name}` holds {texts[index]!r:.40} at index {index}. Give plain numbers in s, durations, or dates such "
            "as 2026-03-04T13:45:07.25Z, all of one kind."
        )
    return parsed.to_numpy().reshape(array.shape)


def _text(entry: Any) -> str:
    if isinstance(entry, bytes):
        return entry.decode(errors="replace").strip()
    return entry.isoformat() if hasattr(entry, "isoformat") else str(entry).strip()
