"""Awkward times, interference, stuck radars and a second drone. The scenes do not come from our simulator."""

import numpy as np
import pytest
from awkward_scenes import MOST_SDS, awkward_scene, burst, echo, outcome, plain_scene, recorded, sds_off
from conftest import PULSES
from oracles import dense_posterior, diagonal_blocks

from mrblat.inference import Problem, RadarNode, fit
from mrblat.inference.conditionals.track import Sites
from mrblat.inference.message_passing import batch, duration, repair
from mrblat.models import DoubtfulResultWarning, InputError, Prior, reduce_recording

TIME = np.arange(PULSES) / 10
BOTH = ("mrblat", "structured")


def metres_apart(result, path):
    return np.linalg.norm(result.mean[:, :2] - path[:, :2], axis=1)


@pytest.mark.parametrize("seed", range(16))
def test_no_scene_raises_or_is_silently_wrong(seed):
    recording, truth, _ = awkward_scene(
        seed, lengths=(3, PULSES, PULSES, PULSES), loudest=11
    )  # more changes the shapes
    for method in BOTH:
        verdict, details = outcome(recording, truth, method)
        assert verdict != "silently wrong", (method, details)


@pytest.mark.parametrize(
    ("pulses", "radars", "decibels", "sine", "noise_variance"),
    [
        ([14], 1, 6, 0.3, 1.0),
        ([0], 0, 11, -0.2, 1.0),
        ([PULSES - 1], slice(3), 10, None, 1.0),
        ([8, 9, 10], 2, 11, 0.0, None),
    ],
)
def test_a_burst_of_interference_does_not_move_the_track(pulses, radars, decibels, sine, noise_variance):
    (iq, truth), random = plain_scene(TIME, 3), np.random.default_rng(0)
    hit = iq.copy()
    for pulse in pulses:
        hit[pulse, radars] += burst(random, decibels, sine)
    for method in BOTH:
        clean, result = (fit(recorded(TIME, own, noise_variance), method) for own in (iq, hit))
        assert clean.diagnostics["interfered_pulses"] == [] and result.diagnostics["interfered_pulses"] == pulses
        assert metres_apart(result, clean.mean).max() < 1 and sds_off(result, truth).max() < 6


@pytest.mark.parametrize("noise_variance", [1.0, None])
def test_a_pulse_under_a_burst_counts_as_one_with_that_much_noise(noise_variance):
    iq, _ = plain_scene(TIME, 3)
    clean = reduce_recording(recorded(TIME, iq))
    iq[5, 1] += burst(np.random.default_rng(0), 30)
    echoes = reduce_recording(recorded(TIME, iq, noise_variance))
    assert echoes.profiles[6].std() == pytest.approx(clean.profiles[6].std(), rel=0.1)  # the estimate left it out
    share = echoes.channel_share.sum(-1)
    assert share[5, 1] == pytest.approx(1 / 1001, rel=0.3)
    np.testing.assert_allclose(np.delete(share.ravel(), 5 * 3 + 1), 1)


@pytest.mark.parametrize("method", [*BOTH, "network"])
def test_a_flash_does_not_move_the_track(method):
    iq, truth = plain_scene(TIME, 4)
    iq[17] += echo(np.add(truth[:1], [30, -45]), 900, np.random.default_rng(0))[0]
    assert metres_apart(fit(recorded(TIME, iq), method), truth).max() < 2


def test_a_track_that_swaps_targets_is_flagged():
    iq, first = plain_scene(TIME, 6)
    second = echo(first + np.array([10, -60]), 150, np.random.default_rng(0))
    second[:22] = 0
    with pytest.warns(DoubtfulResultWarning) as caught:
        result = fit(recorded(TIME, iq + second), "structured")
    assert metres_apart(result, first)[-1] > 50 and any("echo at once" in str(own.message) for own in caught)


def test_a_live_node_ignores_a_burst_a_flash_and_a_frozen_buffer():
    (iq, truth), random = plain_scene(TIME, 4), np.random.default_rng(0)
    nodes = [RadarNode(recorded(TIME[:8], iq[:8]).select_radars([k]), k, 3) for k in range(3)]
    iq[12, 0] += burst(random, 25, 0.3)
    iq[17] += echo(np.add(truth[:1], [30, -45]), 900, random)[0]
    iq[9:, 2] = iq[8, 2]
    for pulse, time in enumerate(TIME):
        sent = [node.measure(iq[pulse, k], time) for k, node in enumerate(nodes)]
        for node in nodes:
            for message in sent:
                node.receive(message)
    assert metres_apart(nodes[0].track(), truth).max() < 2


def awkward_times(kind):
    time = TIME.copy()
    if kind == "close":
        time[[11, 22]] = time[[10, 21]] + [2e-7, 1e-3]
    elif kind == "gaps":
        time[1:] += 45
        time[-3:] += 200
    return time[:3] if kind == "three" else time


@pytest.mark.parametrize("kind", ["close", "gaps", "three"])
def test_a_collapsed_mean_field_is_repaired(kind):
    iq, truth = plain_scene(time := awkward_times(kind), 5)
    with pytest.warns(DoubtfulResultWarning, match="exact smoother"):
        result = fit(recorded(time, iq))
    with pytest.warns(DoubtfulResultWarning, match="far outside"):
        printed = fit(recorded(time, iq), settings={"repair": False})
    repaired = np.isin(np.arange(len(time)), result.diagnostics["repaired_pulses"])
    assert sds_off(printed, truth).max() > MOST_SDS and sds_off(result, truth)[repaired].max() < 5
    assert metres_apart(result, truth).max() < 4
    assert np.array_equal(result.covariance[~repaired], printed.covariance[~repaired])
    np.testing.assert_allclose(result.draws["state"].std((0, 1)), result.sd, rtol=0.15)


def test_the_repairing_smoother_is_the_dense_posterior(float64):
    iq, _ = plain_scene(TIME, 5)
    problem, random = (
        Problem.from_recording(recorded(TIME, iq), prior=Prior(zeta=1e9, chi=4e9)),
        np.random.default_rng(0),
    )
    roots = random.normal(size=(PULSES, 3, 2, 2))
    precision, shift, snr = roots @ roots.mT, random.normal(size=(PULSES, 3, 2)), np.full((PULSES, 3), 20.0)
    track = repair.exact_track(repair.Outline.of(problem), Sites(precision, shift), snr)
    joint, pull = dense_posterior(TIME, np.full(4, 0.25), 0.95**2 * precision.sum(1), 0.95**2 * shift.sum(1))
    np.testing.assert_allclose(track.mean.ravel(), np.linalg.solve(joint, pull), atol=1e-4)
    np.testing.assert_allclose(track.covariance, diagonal_blocks(np.linalg.inv(joint)), atol=1e-4)


def two_drones(decibels, offset):
    iq, weak = plain_scene(TIME, 6, snr=40)
    strong = weak[0] + offset + np.outer(TIME, [-4, 3])
    gain = 10 ** (decibels / 10) * (np.hypot(*strong[0]) / np.hypot(*weak[0])) ** 4
    return recorded(TIME, iq + echo(strong, 40 * gain, np.random.default_rng(1))), weak, strong


@pytest.mark.parametrize(
    ("method", "decibels", "offset"),
    [
        *((method, *other) for method in (*BOTH, "network") for other in ((4, (0, 50)), (10, (45, -55)))),
        *((method, 20, (-40, 60)) for method in BOTH),  # a node cannot tell this one from a sidelobe in one pulse
    ],
)
@pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")  # rightly, of the other drone
def test_the_start_chooses_between_two_drones(method, decibels, offset):
    recording, weak, strong = two_drones(decibels, offset)
    assert metres_apart(fit(recording, method, start=weak[0] + [2, -1]), weak).max() < 5
    assert metres_apart(fit(recording, method, start=strong[0]), strong).max() < 5
    assert metres_apart(fit(recording, method), strong).max() < 5


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("offset", [(0, 70), (0, 20)], ids=["on noise", "on a sidelobe"])
def test_a_start_with_no_echo_is_left_with_a_warning(method, offset):
    iq, truth = plain_scene(TIME, 7, snr=3000)
    with pytest.warns(DoubtfulResultWarning, match="m from `start`"):
        result = fit(recorded(TIME, iq), method, start=truth[0] + offset)
    assert metres_apart(result, truth).max() < 1


@pytest.mark.parametrize("kind", ["constant", "frozen", "frozen later", "one channel"])
def test_a_stuck_radar_gives_the_track_of_a_missing_one(kind):
    iq, _ = plain_scene(TIME, 8)
    stuck = {"frozen later": np.s_[12:, 2], "one channel": np.s_[:, 2, 5]}.get(kind, np.s_[:, 2])
    missing = iq.copy()
    iq[stuck], missing[stuck] = iq[11, 2].copy() if "frozen" in kind else -7 + 2j, np.nan
    with pytest.warns(DoubtfulResultWarning, match="Radar 2 is stuck"):
        result = fit(recorded(TIME, iq, None), "structured")
    assert result.warning_codes == ("weak-channel",)
    assert np.array_equal(result.mean, fit(recorded(TIME, missing, None), "structured").mean)


def test_a_recording_of_stuck_radars_alone_is_refused():
    with pytest.raises(InputError, match="stuck"):
        fit(recorded(TIME, np.full_like(plain_scene(TIME, 0)[0], 1j)))


def test_a_quadratic_fit_says_how_long_before_it_begins(monkeypatch, caplog):
    monkeypatch.setattr(duration, "_LEAST_SLOTS", 20)
    monkeypatch.setattr(duration, "_SECONDS_PER_SWEPT_STATE", 1 / 90)  # 30 sweeps over 30² states then take 5 min
    recording, said = recorded(TIME, plain_scene(TIME, 0)[0]), []

    def stop(*_):
        said.append(caplog.text)
        raise KeyboardInterrupt

    monkeypatch.setattr(batch, "_step_range", stop)
    for settings in ({"lag": 8}, {}):
        with pytest.raises(KeyboardInterrupt):
            fit(recording, settings=settings)
    assert not said[0] and "30 pulses will take roughly 5 min" in said[1] and "`lag`" in said[1]
