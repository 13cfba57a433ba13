"""The likelihood of frames of chirps, against a plain sum over every sample."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from frame_scenes import PLANAR, plain_log_ratio, recorded, response, straight

from mrblat.models.signals.frames.cutting import cut_windows
from mrblat.models.signals.frames.peaks import Detector
from mrblat.models.signals.frames.receiver import Receiver
from mrblat.models.signals.frames.rig import Rig
from mrblat.models.terms.frame_echo import FrameEcho
from mrblat.models.terms.frame_sensors import PlanarArrays, RangeOnly

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("float64")]
RANDOM = np.random.default_rng(0)
FAST = straight([3, 15, 4, 11], 3)
UNEVEN = {
    "frequency": 77e9 + 2.5e8 * np.sort(RANDOM.random(64)),
    "chirp_time": np.cumsum(RANDOM.uniform(180e-6, 260e-6, 24)),
    "template": np.hamming(64) * np.exp(1j * RANDOM.random(64)),
    "noise_variance": RANDOM.uniform(1, 3, 64),
    "max_range": 30.0,
}
SCENES = {
    "doppler": (FAST, {}),
    "uneven": (FAST, UNEVEN),
    "swept downwards": (FAST, {"frequency": 77e9 - 4e6 * np.arange(64)}),
    "crosses two range cells in a frame": (
        straight([1, 1.5, 4, 16], 3, 0.006),
        {"frequency": 77e9 + 4e7 * np.arange(64)},
    ),
    "one swept chirp": (FAST, {"chirp_time": None}),
    "height": (straight([20, 50, 25, 3, -2, 4], 3), PLANAR),
    "slow": (straight([3, 15, 0, 0.1], 3), {}),
}


def echo_of(recording, sensor, path, clutter, amplitude):
    rig, radars = Rig.of(recording), range(len(recording.boresight))
    receivers = [Receiver.of(recording, radar, clutter) for radar in radars]
    windows = jax.device_put(
        cut_windows(recording, rig, receivers, sensor.view(rig, path), np.ones(recording.iq.shape[:2]))
    )

    @jax.jit
    def log_ratio(states, strength):
        return FrameEcho(sensor, sensor.view(rig, states), strength, windows, amplitude).log_prob(windows.output)

    return log_ratio, receivers[0]


def with_holes(recording):
    iq = recording.iq.copy()
    iq[0, 0, 3:7], iq[1, 0, :, 2], iq[1, 0, 9, 0, 10:40], iq[2] = np.nan, np.nan, np.nan, np.nan
    return replace(recording, iq=iq)


@pytest.mark.parametrize(
    ("scene", "clutter", "amplitude", "change"),
    [
        *((scene, False, "constant", None) for scene in list(SCENES)[:-1]),
        ("slow", True, "constant", None),
        ("uneven", True, "fluctuating", None),
        ("slow", True, "fluctuating", with_holes),
        ("doppler", False, "constant", lambda recording: replace(recording, iq=recording.iq.astype(np.complex64))),
    ],
)
def test_the_likelihood_is_the_sum_over_all_samples(scene, clutter, amplitude, change):
    (time, truth), changes = SCENES[scene]
    reflectors = [(0 * truth + [-2, 14.8, 0, 0], 1e4)] if clutter else []
    recording = (change or (lambda same: same))(recorded(time, truth, others=reflectors, **changes))
    axes = truth.shape[1] // 2
    log_ratio, receiver = echo_of(recording, PlanarArrays(axes), truth, clutter, amplitude)
    strength = np.full(len(recording.boresight), 9 * response(recording, 0, truth[0])[1] ** 2)
    cells = np.repeat([receiver.range_cell, min(receiver.rate_cell, 1)], axes)
    for reach in (0.02, 0.3, 0.9):
        states = truth + reach * cells * np.random.default_rng(1).uniform(-1, 1, truth.shape)
        expected = plain_log_ratio(recording, states, strength, amplitude, clutter)
        np.testing.assert_allclose(log_ratio(states, strength), expected, rtol=1e-5, atol=1e-3)


def test_a_target_that_stands_still_is_not_seen_through_static_clutter():
    time, truth = straight([3, 15, 0, 0], 3)
    log_ratio = echo_of(recorded(time, truth, 1e4), PlanarArrays(2), truth, True, "constant")[0]
    np.testing.assert_allclose(log_ratio(truth + np.array([0.2, 0.3, 0, 0]), np.array([2e4])), 0, atol=1e-3)


def test_range_alone_gives_each_channel_an_amplitude_and_the_right_gradient():
    time, truth = straight([0, 15, 0, 11], 3)
    recording, path = recorded(time, truth, channel_time=None), truth[:, [1, 3]]
    log_ratio = echo_of(recording, RangeOnly(), path, False, "constant")[0]
    channels = [replace(recording, iq=recording.iq[..., [m], :], element_position=[0.0]) for m in range(4)]

    def expected(move):
        return sum(plain_log_ratio(one, truth + np.array([0, move[0], 0, move[1]]), [1e3]) for one in channels).sum()

    move, strength = np.array([0.2, -0.1]), np.array([2e3])
    value, slope = jax.value_and_grad(lambda move: log_ratio(path + move, strength).sum())(move)
    assert value == pytest.approx(expected(move), abs=1e-3)
    np.testing.assert_allclose(
        slope, [(expected(move + d) - expected(move - d)) / 2e-5 for d in 1e-5 * np.eye(2)], 1e-4
    )


@pytest.mark.parametrize("scene", list(SCENES)[:-1])
def test_the_strongest_peak_is_the_target_and_its_information_is_the_signals(scene):
    (time, truth), changes = SCENES[scene]
    recording, sensor = recorded(time, truth, 1e3, **changes), PlanarArrays(truth.shape[1] // 2)
    receiver, rig = Receiver.of(recording, 0, False), Rig.of(recording)
    peaks, view = Detector(receiver)(receiver.frames(recording.iq[:1, 0])), np.stack(sensor.view(rig, truth[0]))[:, 0]
    alias = abs(peaks.rate[0, 0] - view[1]).argmin()
    assert abs(peaks.apparent_range[0, 0] - view[0] - receiver.lead * view[1]) < 0.2 * receiver.range_cell
    assert abs(peaks.rate[0, 0, alias] - view[1]) < 0.2 * receiver.rate_cell
    if scene != "one swept chirp":  # whose rate is unknown, and turns the beam
        np.testing.assert_allclose(peaks.direction[0, 0, alias], view[2:], atol=0.06)

    echo = response(recording, 0, truth[0])[0] / np.sqrt(recording.noise_variance[0])
    moved = [
        [response(recording, 0, truth[0] + sign * step)[0] for step in 1e-7 * np.eye(truth.shape[1])]
        for sign in (1, -1)
    ]
    slopes = (np.subtract(*moved) / 2e-7 / np.sqrt(recording.noise_variance[0])).reshape(truth.shape[1], -1)
    unit, slopes = echo.ravel() / np.linalg.norm(echo), slopes / np.linalg.norm(echo)
    slopes = slopes - np.outer(slopes @ unit.conj(), unit)
    chain, fisher = sensor.view_slopes(rig, truth[:1])[0, 0], (slopes.conj() @ slopes.T).real
    np.testing.assert_allclose(chain.T @ receiver.slope_covariance @ chain, fisher, atol=2e-3 * fisher.max())
