"""Captures of a known scene, written from the paths' lengths and TI's documented byte orders alone."""

import struct
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from mrblat.models import import_captures

FRAMES, PERIOD, BEARING = 12, 0.05, 20.0
RANGES = 2 + 0.01 * np.arange(FRAMES)
# Columns of the mmWave SDK's antenna tables, in half wavelengths to the left, and the receivers' signs.
ROW = ((0, 1, 2, 3), (1, 1, 1, 1))
ANTENNAS = {
    "xwr1243": ((0, 2, 4), *ROW),
    "xwr1443": ((0, 2, 4), *ROW),
    "xwr1642": ((0, 4), *ROW),
    "xwr1843": ((0, 2, 4), *ROW),
    "xwr2243": ((0, 2, 4), *ROW),
    "xwr2944": ((0, 2, 4, 8), *ROW),
    "xwr6843isk": ((0, 2, 4), *ROW),
    "xwr6843ods": ((0, 2, 2), (0, 0, 1, 1), (1, -1, -1, 1)),
    "xwr6843aop": ((0, 2, 0), (1, 1, 0, 0), (1, -1, 1, -1)),
}


def cfg(platform="xWR18xx", order=(1, 3), start=77, samples=128, frames=0, real=False, interleaved=False, more=""):
    chirps = "".join(f"chirpCfg {index} {index} 0 0 0 0 0 {2 ** (own - 1)}\n" for index, own in enumerate(order))
    return (
        f"{f'% Platform:{platform}' if platform else ''}\nchannelCfg 15 15 0\nadcCfg 2 {int(not real)}\n"
        f"adcbufCfg -1 {int(real)} 0 {int(not interleaved)} 1\n"
        f"profileCfg 0 {start} 60 5 40 0 0 60 1 {samples} 4000 0 0 30\n"
        f"{chirps}frameCfg 0 {len(order) - 1} 2 {frames} 50 1 0\n{more}"
    )


def mixer_output(
    board="xwr1843", order=(1, 3), start=77, samples=128, size=400, noise=10, ranges=RANGES, bearing=BEARING, seed=0
):
    """(chirp, receiver, sample), with two loops in a frame, of a target at `bearing` to the right."""
    transmitters, receivers, signs = map(np.array, ANTENNAS[board])
    frequency = start * 1e9 + 60e12 * (5e-6 + np.arange(samples) / 4e6)
    half_wave = speed_of_light / frequency.mean() / 2
    target = np.repeat(ranges, 2)[:, None] * 1j * np.exp(-1j * np.deg2rad(bearing))  # x + jy
    out, back = (abs(target + half_wave * places) for places in (transmitters[np.array(order) - 1], receivers))
    delay = (out[:, :, None] + back[:, None, :]).reshape(-1, 4, 1) / speed_of_light
    random = np.random.default_rng(seed).normal(0, noise, (2, len(delay), 4, samples))
    return size * signs[:, None] * np.exp(2j * np.pi * frequency * delay) + random[0] + 1j * random[1]


def written(chirps, lanes=2, interleaved=None, offset=0, header=b""):
    """Each lane takes a sample in turn, and the card takes a word from each lane in turn."""
    content = b""
    for chirp in chirps:
        stream = (chirp.T if (lanes == 4 if interleaved is None else interleaved) else chirp).ravel()
        if np.iscomplexobj(stream):
            on_lanes = [np.c_[stream.real, stream.imag][lane::lanes].ravel() for lane in range(lanes)]
            stream = np.transpose(on_lanes).ravel()
        content += header + ((np.round(stream).astype(int) + offset) % 2**16).astype("<u2").tobytes()
    return content


# The antennas' heights, in half wavelengths downwards as the SDK's tables have them: transmitters, then receivers.
DROPS = {
    "xwr1843": ((1, 0, 1), (0, 0, 0, 0)),
    "xwr6843ods": ((0, 0, 2), (0, 1, 1, 0)),
    "xwr6843aop": ((0, 2, 2), (1, 0, 1, 0)),
}


def write_moving_capture(
    folder,
    states,
    snr_db,
    seed=0,
    *,
    frame_period=PERIOD,
    order=(1, 3),
    loops=32,
    samples=256,
    chirp_period=60e-6,
    swept=1e9,
    gains=1.0,
    reflectors=(),
    board="xwr1843",
):
    """Write a frame at a time, from each path's length at each sample's time. Returns the capture and its .cfg.

    The radar samples at 10 MS/s. The middle of its array is at the origin, and it faces +y. With the defaults it sees
    to 38 m, and speeds repeat beyond ±8.1 m/s.

    Args:
        states: (frame, 4 or 6) at the start of each frame, within which the target flies straight on.
        snr_db: over all of the first frame's samples. It then falls as 1/r⁴.
        gains: a complex factor on the target's echo in each frame.
        reflectors: rows of x, y and an amplitude, as a multiple of the target's first.
    """
    start, rate, adc_start, noise = (60e9 if "6843" in board else 77e9), 10e6, 5e-6, 20.0
    slope, elapsed = swept * rate / samples, adc_start + np.arange(samples) / rate
    frequency, ramp = start + slope * elapsed, adc_start + samples / rate + 1e-6
    *columns, signs = ANTENNAS[board]
    half_wave, antennas = speed_of_light / frequency.mean() / 2, []
    for left, down, used in zip(columns, DROPS[board], (np.array(order) - 1, np.arange(4)), strict=True):
        places = -half_wave * np.c_[left, np.zeros(len(left)), down][used]
        antennas.append(places - places.mean(0))
    clock = chirp_period * np.arange(loops * len(order)).reshape(loops, -1, 1, 1) + elapsed

    def beat(position, velocity):
        """The chirp times the conjugate of its echo, as (loop, transmitter, receiver, sample)."""
        out, back = (
            np.sqrt(sum((position[axis] + velocity[axis] * clock - own[..., axis]) ** 2 for axis in range(3)))
            for own in (antennas[0][:, None, None], antennas[1][:, None])
        )
        delay = (out + back) / speed_of_light
        return np.exp(2j * np.pi * (frequency * delay - slope * delay**2 / 2)) * np.array(signs)[:, None]

    states = np.asarray(states, float).reshape(len(states), 2, -1)
    states = np.pad(states, ((0, 0), (0, 0), (0, 3 - states.shape[2])))
    first = noise * np.sqrt(2 * 10 ** (snr_db / 10) / (4 * clock.size))
    ranges = np.linalg.norm(states[:, 0], axis=1)
    still = sum(size * first * beat((x, y, 0), np.zeros(3)) for x, y, size in reflectors)
    random, capture, setup = np.random.default_rng(seed), folder / "moving.bin", folder / "moving.cfg"
    with capture.open("wb") as file:
        for state, size in zip(states, first * gains * (ranges[0] / ranges) ** 2, strict=True):
            pairs = (size * beat(*state) + still).reshape(-1, 2)
            words = np.c_[pairs.real, pairs.imag] + noise * random.standard_normal((len(pairs), 4))  # I I Q Q
            assert abs(words).max() < 2**15 - 1, "the converter overflows"
            file.write(words.round().astype("<i2").tobytes())
    chirps = "".join(f"chirpCfg {index} {index} 0 0 0 0 0 {2 ** (own - 1)}\n" for index, own in enumerate(order))
    setup.write_text(
        f"% Platform:{board}\nchannelCfg 15 7 0\nadcCfg 2 1\nadcbufCfg -1 0 0 1 1\n"
        f"profileCfg 0 {start / 1e9:g} {1e6 * (chirp_period - ramp):.6f} {1e6 * adc_start:g} {1e6 * ramp:.6f} 0 0 "
        f"{slope / 1e12:.9f} 1 {samples} {rate / 1e3:g} 0 0 30\n"
        f"{chirps}frameCfg 0 {len(order) - 1} {loops} {len(states)} {1e3 * frame_period:g} 1 0\n"
    )
    return capture, setup


def packets(content, with_length=True):
    return [
        struct.pack("<I", 1 + at // 1456)
        + struct.pack("<I", len(content[at : at + 1456])) * with_length
        + at.to_bytes(6, "little")
        + content[at : at + 1456]
        for at in range(0, len(content), 1456)
    ]


def imported(folder, content, setup=None, keys=None, name="board.cfg", **options):
    (folder / "cap.bin").write_bytes(content)
    (folder / name).write_text(setup or cfg(), encoding="utf-8")
    (folder / "board.toml").write_text(f'cfg = "{name}"\n{keys}')
    return import_captures(folder / "cap.bin", folder / ("board.toml" if keys else name), **options)


def peaks(recording):
    """Each pulse's range and bearing, from the signal model that docs/reference/model.md gives for a recording."""
    frequency, iq = recording.frequency[0], np.nan_to_num(recording.iq[:, 0])
    ranges, bearings = np.arange(0.5, 4.9, 0.005), np.arange(-80, 80, 0.1)
    profiles = iq @ np.exp(4j * np.pi * np.outer(frequency, ranges) / speed_of_light)
    best = np.sum(abs(profiles) ** 2, axis=1).argmax(1)
    elements = recording.element_position[0] * frequency.mean() / speed_of_light
    beams = profiles[np.arange(len(iq)), :, best] @ np.exp(
        -2j * np.pi * np.outer(elements, np.sin(np.deg2rad(bearings)))
    )
    return ranges[best], bearings[abs(beams).argmax(1)]


def assert_right(recording, frames=FRAMES, bearing=BEARING):
    ranges, bearings = peaks(recording)
    np.testing.assert_allclose(recording.time, PERIOD * np.arange(frames))
    np.testing.assert_allclose(ranges, RANGES[:frames], atol=0.008)
    np.testing.assert_allclose(bearings, bearing, atol=0.5)


def write_walk_through():
    """The files with which the manual's way from a TI board begins."""
    Path("board.cfg").write_text(cfg(None))
    gains = np.exp(1j * np.array([0, 0.5, 1, 1.5]))[:, None]  # which turn the bearing by 2° until they are calibrated
    reflector = mixer_output(ranges=np.full(FRAMES, np.hypot(0.5, 1.5)), bearing=np.rad2deg(np.arctan2(0.5, 1.5)))
    Path("reflector_Raw_0.bin").write_bytes(written(reflector * gains))
    # Its phase turns from chirp to chirp, which is undone only if the stronger wall is removed first.
    target = mixer_output() * np.exp(0.7j * np.arange(4 * FRAMES))[:, None, None]
    wall = mixer_output(ranges=np.full(FRAMES, 3.5), size=900, seed=1)
    Path("adc_data_Raw_0.bin").write_bytes(written((target + wall) * gains))
