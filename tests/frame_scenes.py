"""Small scenes with chirps and heights, and their likelihood as a plain sum over every sample."""

import numpy as np
from scipy.special import i0e

from mrblat.models import Recording

LIGHT = 299_792_458.0
PULSES = 12


def response(recording, radar, state):
    """(chirp, channel, sample), and the range. `state` has positions and then velocities, in a plane or in space."""
    position, velocity = (np.pad(part, (0, 3 - len(part))) for part in np.split(state, 2))
    offset = position - np.pad(recording.radar_position[radar], (0, 3 - recording.radar_position.shape[1]))
    distance, unit = np.linalg.norm(offset), offset / np.linalg.norm(offset)
    bearing = np.deg2rad(recording.boresight[radar])
    tilt = 0 if recording.tilt is None else np.deg2rad(recording.tilt[radar])
    ahead = unit[0] * np.sin(bearing) + unit[1] * np.cos(bearing)
    right, up = unit[0] * np.cos(bearing) - unit[1] * np.sin(bearing), unit[2] * np.cos(tilt) - ahead * np.sin(tilt)
    along = recording.element_position[radar] * right
    along = along + (0 if recording.element_height is None else recording.element_height[radar] * up)
    times = (recording.chirp_time, recording.channel_time, recording.sample_time)
    chirp, channel, sample = (np.zeros(1) if time is None else time for time in times)
    frequency, time = recording.frequency[radar], chirp[:, None, None] + channel[:, None] + sample
    delay = np.exp(-4j * np.pi * frequency * (distance + velocity @ unit * time) / LIGHT)
    template = 1 if recording.template is None else recording.template[radar]
    return np.exp(2j * np.pi * along * frequency.mean() / LIGHT)[:, None] * template * delay, distance


def plain_log_ratio(recording, states, strength, amplitude="constant", clutter=False):
    """(pulse, radar)."""
    found = np.zeros(recording.iq.shape[:2])
    for pulse, radar in np.ndindex(found.shape):
        echo, distance = response(recording, radar, states[pulse])
        sd = np.sqrt(recording.noise_variance[radar])
        echo, data = echo / sd / np.linalg.norm(echo / sd), recording.iq[pulse, radar].reshape(echo.shape) / sd
        present = ~np.isnan(data)
        echo, data = echo * present, np.where(present, data, 0)
        if clutter:
            count = np.maximum(present.sum(0), 1)
            echo, data = (present * (part - part.sum(0) / count) for part in (echo, data))
        output, energy, snr = np.vdot(echo, data), np.vdot(echo, echo).real, strength[radar] ** 2 / distance**4
        if amplitude == "constant":
            argument = 2 * np.sqrt(snr) * abs(output)
            found[pulse, radar] = np.log(i0e(argument)) + argument - snr * energy
        else:
            found[pulse, radar] = abs(output) ** 2 * snr / (1 + snr * energy) - np.log1p(snr * energy)
    return found


def straight(first, pulses=PULSES, interval=0.05):
    position, velocity = np.split(np.asarray(first, float), 2)
    time = interval * np.arange(pulses)
    return time, np.c_[position + time[:, None] * velocity, np.tile(velocity, (pulses, 1))]


def recorded(time, states, snr=100.0, seed=0, others=(), **changes):
    """One 77 GHz radar whose 2 transmitters take turns, unambiguous to ±4.9 m/s. `others` are (states, SNR)."""
    half = LIGHT / 77e9 / 2
    fields = {
        "frequency": 77e9 + 1e9 * (np.arange(64) - 31.5) / 64 / 4,
        "radar_position": [[0.0, 0.0]],
        "boresight": [0.0],
        "element_position": half * np.arange(4),
        "chirp_time": 200e-6 * np.arange(24),
        "channel_time": 100e-6 * (np.arange(4) // 2),
        "sample_time": 1e-6 * np.arange(64),
        "noise_variance": 1.0,
    } | changes
    chirps = () if fields["chirp_time"] is None else (len(fields["chirp_time"]),)
    shape = (len(time), len(fields["boresight"]), *chirps, len(fields["element_position"]), len(fields["frequency"]))
    random = np.random.default_rng(seed)
    iq = (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)
    empty = Recording(iq=iq, time=time, **fields)
    iq *= np.sqrt(empty.noise_variance).reshape(shape[1], *(1,) * (len(shape) - 3), -1)
    for track, level in ((states, snr), *others):
        for pulse, radar in np.ndindex(shape[:2]):
            echo, distance = response(empty, radar, track[pulse])
            gain = np.sqrt(level) * (response(empty, radar, track[0])[1] / distance) ** 2
            gain /= np.linalg.norm(echo / np.sqrt(empty.noise_variance[radar]))
            iq[pulse, radar] += (gain * np.exp(2j * np.pi * random.random()) * echo).reshape(shape[2:])
    return Recording(iq=iq, time=time, truth=states, **fields)


PLANAR = {
    "frequency": 10e9 + 50e6 * (np.arange(32) - 15.5) / 32,
    "radar_position": [[0.0, 0.0, 2.0], [40.0, 5.0, 6.0]],
    "boresight": [20.0, -30.0],
    "tilt": [15.0, 25.0],
    "element_position": 0.015 * np.tile(np.arange(3), 2),
    "element_height": 0.015 * np.repeat(np.arange(2), 3),
    "chirp_time": None,
    "channel_time": None,
    "sample_time": None,
}
