"""Whether a track is so faint that a Gaussian guide is too narrow for it."""

import numpy as np

from mrblat.inference.results.result import Result
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.support.errors import Doubt
from mrblat.models.terms.likelihood import snr_at

_STRETCH = 40  # recorded pulses
# Chosen on simulated scenes at −10 to −5 dB a channel, to catch every fit that is over 10% narrower than its refined
# one. About a quarter of the other fits at that SNR get the warning too.
_MOST_BLUR, _FAINT_SNR = 0.03, 6.0  # rad², and summed over channels and radars


def narrowness_doubts(echoes: Echoes, result: Result) -> tuple[str, ...]:
    """Where a faint track's uncertainty blurs the echo's phases, the posterior has tails that a normal lacks."""
    sensors, position = echoes.sensors, result.mean[:, None, :2]
    recorded = np.flatnonzero(echoes.present.any(1))
    if not np.isfinite(result.covariance).all():
        return ()
    spreads, axes = np.linalg.eigh(result.covariance[:, :2, :2])
    steps = np.moveaxis(axes * np.sqrt(np.abs(spreads))[:, None], -1, 0)[:, :, None]
    ends = [np.stack(range_and_sine(position + move, sensors.position, sensors.facing), -1) for move in (steps, -steps)]
    shift = (ends[0] - ends[1]) / 2
    blur = np.einsum("anki,nkij,ankj,nk->n", shift, echoes.slope_covariance, shift, echoes.present)[recorded]
    strength = np.median(result.draws["strength"], axis=(0, 1))
    distance = range_and_sine(position, sensors.position, sensors.facing)[0]
    snr = np.sum(snr_at(distance, strength, echoes.channel_share), axis=1)[recorded]
    window = np.full(length := min(_STRETCH, len(recorded)), 1 / length)
    blur, snr = (np.convolve(series, window, "valid") for series in (blur / echoes.present.sum(1)[recorded], snr))
    if not len(firsts := np.flatnonzero((blur > _MOST_BLUR) & (snr < _FAINT_SNR))):
        return ()
    text = (
        f"Between pulses {recorded[firsts[0]]} and {recorded[firsts[-1] + length - 1]} the echo is so faint that the "
        "sds may be 10% or more too small. Set `refine=10`, or use `smc`."
    )
    return (Doubt("may-be-narrow", text),)
