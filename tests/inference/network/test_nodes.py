"""Radar nodes, their messages, and a network's faults."""

import struct
import zlib
from dataclasses import replace

import jax
import numpy as np
import pytest
from conftest import errors
from oracles import dense_posterior, diagonal_blocks
from scipy.special import softmax

from mrblat.inference import RadarNode, fit
from mrblat.inference.network.wire_format import Message
from mrblat.models import InputError, Prior, load_scenario, reduce_recording, simulate

LAGGED, CALIBRATED = {"lag": 16}, {"lag": 16, "calibrated": True}
MESSAGE_BYTES = 92


def nodes_of(recording, settings, **options):
    radars = range(len(recording.boresight))
    return [RadarNode(recording.select_radars([k]), k, len(radars), settings=settings, **options) for k in radars]


def play(nodes, recording, pulses, deliver=lambda pulse, sent: sent):
    """Returns each pulse's messages."""
    history = []
    for pulse in pulses:
        sent = [node.measure(recording.iq[pulse, k], recording.time[pulse], pulse) for k, node in enumerate(nodes)]
        for message in deliver(pulse, sent):
            for node in nodes:
                node.receive(message)
        history.append(sent)
    return history


@pytest.mark.parametrize(
    "radars", [pytest.param(1, marks=pytest.mark.slow), 3, pytest.param(8, marks=pytest.mark.slow)]
)
def test_every_nodes_track_equals_the_batch_fit(scenario, radars):
    recording = simulate(scenario.with_radar_count(radars))
    nodes, expected = nodes_of(recording, {}), fit(recording)
    history = play(nodes, recording, range(len(recording.time)))
    assert sum(len(message) for sent in history for message in sent) == radars * len(recording.time) * MESSAGE_BYTES
    for track in (node.track() for node in nodes):
        np.testing.assert_allclose(track.mean, expected.mean, rtol=0, atol=1e-9)
        np.testing.assert_allclose(track.covariance, expected.covariance, rtol=1e-8, atol=1e-12)
        assert track.has_target


# At the gap and at the two nearly simultaneous pulses, the mean field is 13 and 17,000 of its sds from the truth.
@pytest.mark.filterwarnings("ignore:network. The start had not settled", "ignore:.*The mean field collapses")
@pytest.mark.parametrize("settings", [LAGGED, CALIBRATED])
def test_fixed_lag_nodes_equal_the_batch_fit_of_an_awkward_recording(awkward_recording, settings):
    start, settings = awkward_recording.truth[2, :2], settings | {"repair": False}
    network, batch = (fit(awkward_recording, name, start=start, settings=settings) for name in ("network", "mrblat"))
    np.testing.assert_allclose(network.mean, batch.mean, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_a_full_history_outgrows_its_first_window():
    recording = simulate(load_scenario("track-b").select(slice(70)))
    np.testing.assert_allclose(fit(recording, "network").mean, fit(recording).mean, rtol=0, atol=1e-9)


@pytest.mark.quick
def test_the_layout_of_a_message_and_every_flipped_bit():
    message = Message(2, 7, 0.7, (2.0, 0.5, 1.0), (-3.0, 4.0), (100.0, 0.0), 9.5, 8.0)
    body = b"MB\x01\x02" + struct.pack("<Q9df", 7, 0.7, 2.0, 0.5, 1.0, -3.0, 4.0, 100.0, 0.0, 9.5, 8.0)
    raw = body + zlib.crc32(body).to_bytes(4, "little")
    assert (message.to_bytes(), Message.from_bytes(raw), len(raw)) == (raw, message, 92)
    newer = b"MB\x02" + body[3:]
    broken = [(int.from_bytes(raw) ^ 1 << bit).to_bytes(len(raw)) for bit in range(8 * len(raw))]
    broken += [raw[:-1], raw + b"\0", b"", newer + zlib.crc32(newer).to_bytes(4, "little")]
    broken += [message._replace(**bad).to_bytes() for bad in ({"precision": (2, 9, 1)}, {"shift": (np.nan, 4)})]
    for raw in broken:
        with pytest.raises(InputError):
            Message.from_bytes(raw)


def test_repeated_reordered_and_corrupt_messages_change_no_bit(recording):
    clean, noisy = nodes_of(recording, LAGGED), nodes_of(recording, LAGGED)
    history = play(clean, recording, range(30))

    def deliver(pulse, sent):
        early, old = history[pulse + 1][2:] if pulse < 29 else [], history[max(pulse - 2, 0)][:1]
        foreign = Message.from_bytes(sent[1])._replace(radar=3).to_bytes()
        return [sent[1][:-1] + bytes([sent[1][-1] ^ 1]), foreign, *early, *sent[::-1], *sent, *old]

    play(noisy[:1], recording, range(30), lambda pulse, _: deliver(pulse, history[pulse]))
    assert np.array_equal(noisy[0].track().mean, clean[0].track().mean)
    assert noisy[0].counts == {"accepted": 60, "late": 0, "repeated": 179, "stale": 0, "mistimed": 0, "corrupt": 60}
    noisy[0].receive(history[3][1])
    noisy[0].receive(Message.from_bytes(history[28][1])._replace(time=99.0).to_bytes())
    assert (noisy[0].counts["stale"], noisy[0].counts["mistimed"]) == (1, 1)


def test_the_calibrated_node_is_the_dense_posterior_of_the_messages_that_came_late_or_not(float64, recording):
    nodes, waiting = nodes_of(recording, CALIBRATED), []

    def deliver(pulse, sent):
        waiting.append(sent[2])
        return [*sent[:2], *waiting[-4:-3]] if pulse < 16 else [*sent, *waiting]

    history = play(nodes, recording, range(17), deliver)
    assert nodes[0].counts["late"] == 16
    precisions, shifts = np.zeros((17, 2, 2)), np.zeros((17, 2))
    for message in (Message.from_bytes(raw) for sent in history for raw in sent):
        precision, trust = np.array([message.precision[:2], message.precision[1:]]), (1 - 1 / message.snr) ** 2
        precisions[message.pulse] += trust * precision
        shifts[message.pulse] += trust * (message.shift + precision @ message.sender)
    joint, shift = dense_posterior(recording.time[:17], np.asarray(nodes[0]._state().precision), precisions, shifts)
    track = nodes[0].track()
    np.testing.assert_allclose(track.mean.ravel(), np.linalg.solve(joint, shift), atol=1e-5)
    np.testing.assert_allclose(track.covariance, diagonal_blocks(np.linalg.inv(joint)), rtol=1e-5, atol=1e-8)

    # Radar 2's own node heard everything in time, so its bank of filters holds the exact evidence.
    log_grid, probability = jax.device_get(nodes[2]._state().grid_posterior(Prior()))
    exact = []
    for log_precision in log_grid.T:
        joint, shift = dense_posterior(recording.time[:17], np.exp(log_precision), precisions, shifts)
        shift = shift - joint @ np.tile([*recording.truth[0, :2], 0, 0], 17)
        evidence = shift @ np.linalg.solve(joint, shift) - np.linalg.slogdet(joint)[1] + 16 * log_precision.sum()
        exact.append(evidence / 2 + np.sum(log_precision - np.exp(log_precision)) / 4)
    np.testing.assert_allclose(probability, softmax(exact), atol=1e-4)


@pytest.mark.parametrize("settings", [LAGGED, CALIBRATED])
def test_a_restored_node_goes_on_exactly(tmp_path, recording, settings):
    nodes = nodes_of(recording, settings)
    history = play(nodes, recording, range(20))
    nodes[0].save(tmp_path / "node.npz")
    history += play(nodes, recording, range(20, 30))
    restored = RadarNode.load(tmp_path / "node.npz")
    again = play(
        [restored], recording, range(20, 30), lambda pulse, _: [*history[pulse], *history[18]][: 3 + 3 * (pulse == 20)]
    )
    assert [sent[0] for sent in again] == [sent[0] for sent in history[20:]]
    assert np.array_equal(restored.track().covariance, nodes[0].track().covariance)


def test_a_restored_node_knows_a_frozen_buffer(tmp_path, recording):
    node = nodes_of(recording, LAGGED)[0]
    assert Message.from_bytes(node.measure(recording.iq[0, 0], 0.0)).snr > 0
    node.save(tmp_path / "node.npz")
    sent = [own.measure(recording.iq[0, 0], 0.1) for own in (node, RadarNode.load(tmp_path / "node.npz"))]
    assert sent[0] == sent[1] and Message.from_bytes(sent[1]).snr == 0


def test_a_radar_dies_and_rejoins_while_the_others_widen(recording):
    faults = {"dead_radar": 0, "dead_from": 0.75, "dead_for": 1.2}
    whole, faulty = (fit(recording, "network", settings=CALIBRATED | more) for more in ({}, faults))
    assert faulty.diagnostics["shown_radar"] == 1
    assert faulty.diagnostics["bytes_sent"] == whole.diagnostics["bytes_sent"] - 12 * MESSAGE_BYTES
    assert (faulty.sd[10:18, :2] > 1.02 * whole.sd[10:18, :2]).all()
    assert errors(faulty, recording.truth).max() < 3
    assert faulty.diagnostics["largest_disagreement"] < 3


def test_a_fresh_node_takes_the_track_from_its_peers(recording):
    history = play(nodes_of(recording, CALIBRATED), recording, range(30))
    joining = nodes_of(recording, CALIBRATED)[0]
    for sent in history[15:]:
        for message in sent[1:]:
            joining.receive(message)
    joining.measure(None, recording.time[29], 29)
    track = joining.track()
    assert track.pulse.tolist() == list(range(15, 30))
    assert errors(track, recording.truth[15:]).max() < 3


def test_every_fault_at_once_is_counted_and_survived(recording):
    faults = {"loss": 0.3, "repeat": 0.2, "corrupt": 0.2, "late": 0.3}
    result = fit(recording, "network", settings=CALIBRATED | faults)
    assert errors(result, recording.truth).max() < 3
    assert all(result.diagnostics["received"]["0"][outcome] for outcome in ("accepted", "late", "repeated", "corrupt"))


def test_a_node_reports_no_target_in_noise_and_takes_reduced_pulses(scenario):
    recording = simulate(replace(scenario, cross_section=0))
    echoes = reduce_recording(recording.select_radars([0]))
    raw, reduced = nodes_of(recording, LAGGED)[0], RadarNode(echoes, 0, 3, settings=LAGGED)
    assert len(raw.track().mean) == 0
    for pulse, time in enumerate(recording.time):
        raw.measure(recording.iq[pulse, 0], time)
        reduced.measure(echoes.select([pulse]), time)
        assert not raw.track().has_target
    np.testing.assert_allclose(reduced.track().mean, raw.track().mean, atol=1e-6)


def test_a_node_refuses_bad_input_and_stays_as_it_was(tmp_path, recording):
    node = nodes_of(recording, LAGGED)[0]
    node.measure(recording.iq[0, 0], 1.0)
    (tmp_path / "empty.npz").touch()
    for call, message in (
        (lambda: node.measure(recording.iq[1, 0], 1.0), "must increase"),
        (lambda: node.measure(recording.iq[1], 2.0), "complex samples of shape"),
        (lambda: node.receive("text"), "bytes"),
        (lambda: RadarNode(recording, 0, 3), "one radar's data"),
        (lambda: RadarNode(recording.select_radars([0]), 3, 3), "from 0"),
        (lambda: RadarNode.load(tmp_path / "empty.npz"), "not a whole saved node"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert node.track().pulse.tolist() == [0]


def test_a_node_takes_dates_and_durations_and_names_another_unit(recording):
    node = nodes_of(recording, LAGGED)[0]
    times = [np.timedelta64(1500, "ms"), np.datetime64("2027-01-15T08:00:00.25"), "2027-01-15T03:00:00.5-05:00"]
    assert [Message.from_bytes(node.measure(None, own)).time for own in times] == [1.5, 1.8e9 + 0.25, 1.8e9 + 0.5]
    for time, message in [(1.9e12, "in ms"), (np.float32(1.9e9), "float32"), ([1, 2], "one pulse"), (None, "`time`")]:
        with pytest.raises(InputError, match=message):
            node.measure(None, time)


def test_a_node_without_data_follows_peers_that_are_always_late_and_forgets_the_target_after_a_gap(recording):
    history, deaf = play(nodes_of(recording, CALIBRATED), recording, range(30)), nodes_of(recording, CALIBRATED)[0]
    for pulse, time in enumerate(recording.time):
        deaf.measure(None, time)
        for message in history[pulse - 1][1:] if pulse else ():
            deaf.receive(message)
    assert errors(deaf.track(), recording.truth[-17:]).max() < 3
    assert deaf.counts["late"] == 58

    (alone,) = nodes = nodes_of(recording, LAGGED)[:1]
    play(nodes, recording, range(30))
    assert alone.track().has_target
    alone.measure(None, 99.0, 200)
    assert not alone.track().has_target
