"""A word before a long wait. With the full history, every pulse sweeps over all earlier ones."""

import logging

from mrblat.inference.message_passing.settings import TrackerSettings

_SECONDS_PER_SWEPT_STATE = 7e-8  # on one core of a 2020s server
_SWEEPS_PER_SMOOTHING = 12
_LONG_SECONDS, _LEAST_SLOTS = 60, 1000


def announce_long_fit(pulses: int, settings: TrackerSettings, nodes: int = 1) -> None:
    """On the logger `mrblat`, which prints to standard error unless the program has set up logging."""
    slots = pulses if settings.lag is None else min(settings.lag + 1, pulses)
    sweeps = _SWEEPS_PER_SMOOTHING if settings.calibrated else settings.sweeps
    seconds = _SECONDS_PER_SWEPT_STATE * sweeps * slots * pulses * nodes
    if seconds > _LONG_SECONDS and slots > _LEAST_SLOTS:
        wait = f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
        logging.getLogger("mrblat").warning(
            f"Message passing over {pulses:,} pulses will take roughly {wait}, since each pulse revises up to "
            f"{slots:,} states. With the setting `lag`, as in --set lag=64, the cost of `mrblat` is linear, as that "
            "of `structured` is."
        )
