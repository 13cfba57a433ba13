"""The times within a pulse, which must fit between two pulses. A wrong unit shows as times that do not."""

import numpy as np

from mrblat.models.support.errors import InputError

FRAME_TIMES = ("chirp_time", "channel_time", "sample_time")
_LATEST = 10.0  # s; no target keeps its velocity for longer
_SHORTEST_STEP = 1e-10  # s
_JITTER = 1.1  # a computer's clock may stamp frames that follow each other with no pause
_IN_SECONDS = "Give it in s: divide by 1e6 if it is in µs, or by 1e3 if it is in ms."


def check_frame_times(time: np.ndarray, offsets: dict[str, np.ndarray]) -> None:
    """`offsets` holds those of `FRAME_TIMES` that are given, each as (radar, its own axis)."""
    for name, values in offsets.items():
        if (latest := abs(values).max()) > _LATEST:
            raise InputError(f"`{name}` reaches {latest:.6g} s, and it counts from its own pulse. {_IN_SECONDS}")
    if (chirps := offsets.get("chirp_time")) is not None and chirps.shape[1] > 1:
        _check_increasing(chirps)
        if "sample_time" in offsets:
            _check_sweeps(chirps, offsets["sample_time"])
    if offsets and len(time) > 1:
        spans = {name: np.ptp(values, axis=1) for name, values in offsets.items()}
        duration, step = np.max(sum(spans.values())), np.quantile(np.diff(time), 0.5, method="higher")
        if duration > _JITTER * step:
            name = max(spans, key=lambda name: spans[name].max())
            raise InputError(
                f"`{name}` makes a pulse last {duration:.6g} s, but the pulses are {step:.6g} s apart. {_IN_SECONDS}"
            )


def _check_increasing(chirps: np.ndarray) -> None:
    if (stalled := np.argwhere(np.diff(chirps) < _SHORTEST_STEP)).size:
        radar, chirp = stalled[0]
        raise InputError(
            f"`chirp_time` must increase, but chirp {chirp + 1} is at {chirps[radar, chirp + 1]:g} s after "
            f"{chirps[radar, chirp]:g} s. Give each chirp its own time, in order. Chirps that several transmitters "
            "send go along the channel axis, with `channel_time`."
        )


def _check_sweeps(chirps: np.ndarray, samples: np.ndarray) -> None:
    """A sweep ends before the next begins, unless the radar sends all chirps at one frequency before it steps on."""
    for starts, sweep in zip(chirps, samples, strict=True):
        spacing = np.diff(starts).min()
        if np.ptp(sweep) > spacing * (1 + 1e-6) and np.diff(np.sort(sweep)).min() < np.ptp(starts):
            raise InputError(
                f"`sample_time` spans {np.ptp(sweep):.6g} s, but `chirp_time` puts the chirps {spacing:.6g} s apart, "
                f"so a sweep would outlast its chirp. {_IN_SECONDS}"
            )
