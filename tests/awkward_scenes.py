"""Seeded scenes with uneven times, gaps, interference and dead radars, simulated here.

`python tests/awkward_scenes.py 200` fits that many with `mrblat` and `structured`, and fails if a fit raises anything
but InputError, or puts the truth over 20 sds off with no warning.
"""

import collections
import sys
import warnings

import numpy as np

from mrblat.inference import fit
from mrblat.models import DoubtfulResultWarning, InputError, Recording, load_scenario, simulate

# The waveform alone is the simulator's, so that these scenes share the other tests' compilations.
LIKE = simulate(load_scenario("track-a").select(slice(1)))
FREQUENCY, TEMPLATE = LIKE.frequency[0], LIKE.template[0] / np.linalg.norm(LIKE.template[0])
LIGHT, CARRIER, CHANNELS = 299792458.0, LIKE.carrier_frequency[0], 9
RADARS = np.array([[-40.0, 0.0], [20.0, -10.0], [90.0, 5.0]])
LENGTHS = (2, 3, 4, 6, 10, 17, 30, 55, 100)  # `mrblat` compiles for each
MOST_SDS = 20


def white(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def steering(sine):
    return np.exp(1j * np.pi * np.multiply.outer(sine, np.arange(CHANNELS)))


def echo(path, snr, random):
    """(pulse, radar, channel, sample), with this SNR over all channels at 200 m."""
    offset = path[:, None] - RADARS
    distance = np.linalg.norm(offset, axis=-1)
    gain = np.sqrt(snr / CHANNELS) * (200 / distance) ** 2
    gain = gain * np.exp(2j * np.pi * random.random(distance.shape))
    delay = TEMPLATE * np.exp(-4j * np.pi * distance[..., None] * FREQUENCY / LIGHT)
    return (gain[..., None] * steering(offset[..., 0] / distance))[..., None] * delay[:, :, None]


def flight(time, random):
    """Smooth loops at up to 14 m/s, which stay in view however long a gap is."""
    rate, phase = random.uniform(0.08, 0.28, 2), random.uniform(0, 2 * np.pi, 2)
    return np.array([25.0, 200.0]) + np.array([40.0, 35.0]) * np.sin(np.outer(time, rate) + phase)


def recorded(time, iq, noise_variance=1.0):
    return Recording(
        iq=iq,
        time=time,
        frequency=FREQUENCY,
        template=TEMPLATE,
        carrier_frequency=CARRIER,
        max_range=LIKE.max_range,
        radar_position=RADARS,
        boresight=np.zeros(3),
        element_position=np.arange(CHANNELS) * LIGHT / CARRIER / 2,
        noise_variance=noise_variance,
    )


def plain_scene(time, seed, snr=60.0):
    """Samples with unit noise, and the true positions."""
    random = np.random.default_rng(seed)
    signal = echo(path := flight(time, random), snr, random)
    return signal + white(random, *signal.shape), path


def burst(random, decibels, sine=None):
    """(channel, sample): broadband noise from one direction, or from all."""
    shape = white(random, CHANNELS, len(FREQUENCY))
    return 10 ** (decibels / 20) * (shape if sine is None else steering(sine)[:, None] * shape[0])


def awkward_scene(seed, lengths=LENGTHS, loudest=30):
    """A recording, the true positions, and what is awkward about it. Bursts are up to `loudest` dB over the noise."""
    random, kinds = np.random.default_rng([seed, 1]), []
    pulses = int(random.choice(lengths))

    def has(kind, chance):
        kinds.extend([kind] if (is_drawn := random.random() < chance) else [])
        return is_drawn

    def stretch(longest):
        first = random.integers(pulses)
        return slice(first, first + random.integers(1, longest + 1))

    steps = np.full(pulses - 1, random.choice([0.02, 0.1, 0.1, 0.5]))
    if has("uneven", 0.4):
        steps *= np.exp(random.uniform(0.05, 1) * random.normal(size=pulses - 1))
    if has("close", 0.25):
        steps[random.integers(pulses - 1, size=2)] = 10 ** random.uniform(-7, -2, 2)
    if has("gap", 0.3):
        steps[random.choice([0, pulses - 2, random.integers(pulses - 1)])] = 10 ** random.uniform(0, 2.5)
    time = np.r_[0, np.cumsum(steps)]
    iq, truth = plain_scene(time, seed, 10 ** random.uniform(1.3, 3))

    if has("burst", 0.35):
        radars, sine = random.choice([0, 1, 2, slice(3)]), random.choice([None, *random.uniform(-0.6, 0.6, 3)])
        for pulse in iq[stretch(3)]:
            pulse[radars] += burst(random, random.uniform(0, loudest), sine)
    if has("flash", 0.15):
        place = truth[:1] + random.uniform(-80, 80, 2)
        iq[random.integers(pulses)] += echo(place, 10 ** random.uniform(2, 4), random)[0]
    if has("missing", 0.25):
        iq[stretch(1 + pulses // 3)] = np.nan
    if has("dead", 0.35):
        radar, dead = random.integers(3), slice(random.choice([0, random.integers(pulses)]), None)
        shape = iq[dead, radar].shape
        iq[dead, radar] = [np.nan, 0, 2 - 1j, iq[dead, radar][0].copy(), white(random, *shape)][random.integers(5)]
    return recorded(time, iq, None if has("unstated noise", 0.4) else 1.0), truth, kinds


def sds_off(result, truth):
    offset = result.mean[:, :2] - truth
    return np.sqrt(np.sum(offset * np.linalg.solve(result.covariance[:, :2, :2], offset[..., None])[..., 0], axis=1))


def outcome(recording, truth, method):
    """A verdict, and its details."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", DoubtfulResultWarning)
            result = fit(recording, method, settings={"draws": 50})
    except InputError as error:
        return "refused", str(error)
    is_sound = np.isfinite(result.covariance).all() and (np.linalg.det(result.covariance[:, :2, :2]) > 0).all()
    worst, error = sds_off(result, truth).max() if is_sound else np.inf, np.hypot(*(result.mean[:, :2] - truth).T)
    details = f"{worst:.3g} sds, {error.max():.3g} m {result.warning_codes}"
    if worst <= MOST_SDS:
        return ("right, with a warning" if result.warnings else "right"), details
    return ("wrong, with a warning" if result.warnings else "silently wrong"), details


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        recording, truth, kinds = awkward_scene(seed)
        for method in ("mrblat", "structured"):
            verdict, details = outcome(recording, truth, method)
            counts[method, verdict] += 1
            print(f"{seed} {len(truth)} pulses {kinds} {method}: {verdict}: {details}", flush=True)
    print(*(f"{method}, {verdict}: {count}" for (method, verdict), count in sorted(counts.items())), sep="\n")
    sys.exit(any(verdict == "silently wrong" for _, verdict in counts))
