"""The likelihood of several targets, against a dense complex Gaussian over every sample."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from frame_scenes import recorded, response, straight
from scipy.special import logsumexp

from mrblat.inference.targets.scene import Scene, Target, log_odds_of_presence
from mrblat.models import Prior, reduce_recording
from mrblat.models.signals.frames.rig import Rig, View
from mrblat.models.signals.joint_filter import Signals
from mrblat.models.terms.frame_sensors import PlanarArrays, RangeOnly
from mrblat.models.terms.joint_echo import CHANGE, JointEcho

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("float64")]
TIME, FIRST = straight([3, 15, 4, 1], 3)
STATES = np.stack([FIRST, FIRST + np.array([0.5, 0.1, 0, 0]), FIRST + np.array([-4, 1.5, 0, 0])], 1)
STRENGTH = np.array([[2e3, 3e3], [4e3, 1e3], [5e2, 2e3]])
SNAPSHOT = {"chirp_time": None, "channel_time": None, "sample_time": None, "template": np.hamming(64)}


@pytest.fixture(scope="module")
def recording():
    others, radars = (
        [(STATES[:, 1], 300), (STATES[:, 2], 20)],
        {"radar_position": [[0, 0], [8, 1]], "boresight": [0, -20]},
    )
    found = recorded(TIME, FIRST, others=others, **SNAPSHOT | radars)
    found.iq[1, 0, 2] = found.iq[2, 1] = np.nan
    return found


def dense(recording, states, strength, channels=(slice(None),), noise=()):
    """(pulse). Each of `channels` has amplitudes of its own, and `noise` holds more echoes' states and sds."""
    found = np.zeros(len(states))
    for pulse, radar, own in itertools.product(range(len(states)), range(len(recording.boresight)), channels):
        data = recording.iq[pulse, radar, own].ravel()

        def covariance(state, sd, falls, radar=radar, own=own, is_there=~np.isnan(data)):  # noqa: B008
            echo, distance = response(recording, radar, state)
            echo = (sd / distance**falls * echo / np.linalg.norm(echo))[0, own].ravel()[is_there]
            return np.outer(echo, echo.conj())

        data = data[~np.isnan(data)]
        without = np.eye(len(data)) + sum(covariance(state[pulse], sd, 0) for state, sd in noise)
        whole = without + sum(map(covariance, states[pulse], strength[:, radar], [2] * len(strength)))
        for sign, matrix in ((1, whole), (-1, without)):
            found[pulse] -= sign * (np.vdot(data, np.linalg.solve(matrix, data)).real + np.linalg.slogdet(matrix)[1])
    return found


def log_prob(recording, sensor, states, strength, present):
    signals, view = Signals.of(reduce_recording(recording)), sensor.view(Rig.of(recording), states)

    def at(view, signals):
        return JointEcho(view, strength, signals, present, sensor.has_bearing).log_prob(signals.echoes.profiles)

    return jax.jit(at)(view, signals)


def test_it_equals_a_dense_gaussian(recording):
    found = log_prob(recording, PlanarArrays(2), STATES, STRENGTH, np.ones((3, 3)))
    np.testing.assert_allclose(found, dense(recording, STATES, STRENGTH), rtol=2e-4)


def test_range_alone_gives_each_channel_its_own_amplitudes(recording):
    one, ranges = recording.select_radars([0]), np.linalg.norm(STATES[..., :2], axis=-1, keepdims=True) * [1, 0]
    found = log_prob(one, RangeOnly(), ranges, STRENGTH[:, :1], np.ones((3, 3)))
    expected = dense(one, STATES, STRENGTH[:, :1], [slice(index, index + 1) for index in range(4)])
    np.testing.assert_allclose(found, expected, rtol=2e-4)


def test_existence_is_summed_over_every_history(recording):
    faint, histories = replace(recording, iq=recording.iq / 4, noise_variance=None), []
    faint = replace(faint, noise_variance=1.0, iq=faint.iq + recorded(TIME, FIRST, 0, 5, **SNAPSHOT).iq * 0.97)
    states, strength = STATES[:, 1:], STRENGTH[1:] / 4
    each = {there: dense(faint, states, strength * np.c_[there,]) for there in itertools.product((0, 1), repeat=2)}
    for history in itertools.product(each, repeat=3):
        changes = np.diff(history, axis=0) != 0
        prior = np.log(np.where(changes, CHANGE, 1 - CHANGE)).sum() - np.log(4)
        histories.append(prior + sum(each[there][pulse] for pulse, there in enumerate(history)))
    found = log_prob(faint, PlanarArrays(2), states, strength, None)
    assert found.sum() == pytest.approx(logsumexp(histories), abs=0.01)


def test_the_odds_of_presence_are_those_of_every_history():
    ratio, histories = np.array([3.0, -4, 9, 2, -8]), np.array(list(itertools.product((0, 1), repeat=5)))
    weights = np.exp(histories @ ratio) * np.where(np.diff(histories) != 0, CHANGE, 1 - CHANGE).prod(1)
    np.testing.assert_allclose(log_odds_of_presence(ratio), np.log(weights @ histories / (weights @ (1 - histories))))


def test_the_searchs_view_of_one_target_and_of_its_echo_is_the_joint_likelihoods(recording):
    scene = Scene(Signals.of(reduce_recording(recording)), Rig.of(recording), PlanarArrays(2), Prior())
    targets = [
        Target(STATES[:, k], np.full(3, k != 2), STRENGTH[k], profile=scene.unit_profile(STATES[:, k]))
        for k in range(3)
    ]
    pair, whole, second = (
        dense(recording, STATES, STRENGTH * np.c_[kept,]) for kept in ((1, 1, 0), (1, 1, 1), (0, 1, 0))
    )
    np.testing.assert_allclose(scene.alone(targets).log_ratio[:, ::2], np.c_[pair - second, whole - pair], atol=0.1)
    view, size = scene.view(targets), scene.amplitudes(targets)
    left = scene.signals.outputs(view, True) - (scene.signals.gram(view, view, True) @ size[..., None])[..., 0]
    np.testing.assert_allclose(scene.without(targets, [0, 1]).outputs(view, True), left, atol=0.01)


def test_haze_is_noise_from_its_places(recording):
    signals, rig, sensor = Signals.of(reduce_recording(recording)), Rig.of(recording), PlanarArrays(2)
    view, share = sensor.view(rig, STATES), signals.echoes.channel_share.sum(-1)[..., None, None]
    own, other = (View(*(part[:, [index]] for part in view)) for index in (0, 1))
    hazy = signals.with_haze(other, 5 * share**0.5, None, True)
    snr, energy = signals.echo_sd(own, STRENGTH[:1], True) ** 2, hazy.gram(own, own, True)[..., 0].real
    found = abs(hazy.outputs(own, True)) ** 2 * snr / (1 + snr * energy) - np.log1p(snr * energy)
    expected = dense(recording, STATES[:, :1], STRENGTH[:1], noise=[(STATES[:, 1], 5)])
    np.testing.assert_allclose(found.sum((1, 2, 3)), expected, atol=0.05)
