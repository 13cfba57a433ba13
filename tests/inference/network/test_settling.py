"""A node's first estimates are flagged until they can be believed."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from oracles import dense_posterior, diagonal_blocks
from pages import FIXTURES

from mrblat.inference import RadarNode, fit
from mrblat.inference.network import settling
from mrblat.models import DoubtfulResultWarning, Prior, Radar, simulate

LAGGED, CALIBRATED = {"lag": 16}, {"lag": 16, "calibrated": True}


def live_tracks(recording, settings, nodes=None, pulses=None):
    """Node 0's track before and after its peers' messages, at each pulse."""
    nodes = nodes or [RadarNode(recording.select_radars([k]), k, 3, settings=settings) for k in range(3)]
    for pulse in range(len(recording.time)) if pulses is None else pulses:
        sent = [node.measure(recording.iq[pulse, k], recording.time[pulse]) for k, node in enumerate(nodes)]
        yield nodes[0].track()
        for node in nodes:
            for message in sent:
                node.receive(message)
        yield nodes[0].track()


def sds_off(mean, covariance, truth):
    offset = (mean - truth)[:, :2]
    return np.sqrt(np.einsum("ni,nij,nj->n", offset, np.linalg.inv(covariance[:, :2, :2]), offset))


def far_off(track, recording):
    return sds_off(track.mean, track.covariance, recording.truth[track.pulse]) > 10


@pytest.mark.parametrize(("settings", "by_pulse"), [(LAGGED, 20), (CALIBRATED, 2)])
def test_no_settled_estimate_is_far_outside_its_ellipse(recording, settings, by_pulse):
    tracks = list(live_tracks(recording, settings))
    assert any(track.has_target and far_off(track, recording).any() for track in tracks) == (settings is LAGGED)
    assert not any((track.settled & far_off(track, recording)).any() for track in tracks)
    assert all(track.settled.all() for track in tracks[2 * by_pulse + 1 :: 2])


@pytest.mark.parametrize("quiet", [1, 6, 70])
def test_pulses_before_the_target_appears_never_settle(scenario, quiet):
    time = np.arange(quiet + 20) / 10
    scenario = replace(scenario, time=time, states=np.r_[np.tile(scenario.states[0], (quiet, 1)), scenario.states[:20]])
    recording = simulate(scenario, snr_offset=10)
    recording.iq[:quiet] = simulate(replace(scenario, cross_section=0)).iq[:quiet]
    tracks = list(live_tracks(recording, CALIBRATED))[2 * quiet :]
    assert not any(track.settled[track.pulse < quiet].any() for track in tracks)
    assert tracks[-1].settled.all()


def test_a_radar_that_starts_on_the_mirror_image_is_flagged(scenario):
    radars = (Radar((0, 0), 180), Radar((150, 100), -80), Radar((-120, 60), 50))
    recording = simulate(replace(scenario, radars=radars))
    tracks = list(live_tracks(recording, CALIBRATED, pulses=range(8)))
    assert any(track.has_target and far_off(track, recording).any() for track in tracks)
    assert not any((track.settled & far_off(track, recording)).any() for track in tracks)


def test_the_network_warns_of_pulses_that_left_a_short_lag_unsettled(recording):
    with pytest.warns(DoubtfulResultWarning, match="had not settled"):
        result = fit(recording, "network", settings={"lag": 4, "repair": False})
    wrong = np.flatnonzero(sds_off(result.mean, result.covariance, recording.truth) > 10)
    assert result.warning_codes == ("unsettled-start",)
    assert len(wrong) and set(wrong) <= set(result.diagnostics["unsettled_pulses"])
    assert not fit(recording, "network", settings=LAGGED).warnings


@pytest.mark.parametrize("fault", ["short lag", "start on noise"])
def test_the_finished_track_is_right_where_the_start_had_not_settled(recording, scenario, fault):
    iq = recording.iq.copy()
    if fault == "start on noise":
        iq[0, 1] = simulate(replace(scenario, cross_section=0), seed=3).iq[0, 1]
    settings = {"lag": 4} if fault == "short lag" else LAGGED
    with pytest.warns(DoubtfulResultWarning):
        live, finished = (
            fit(replace(recording, iq=iq), "network", settings=settings | {"repair": own}) for own in (False, True)
        )
    assert "unsettled-start" in finished.warning_codes and 0 in finished.diagnostics["repaired_pulses"]
    before, after = (sds_off(own.mean, own.covariance, recording.truth)[0] for own in (live, finished))
    assert before > 10 and after < 4


def test_the_flag_outlives_a_saved_node_and_a_pickled_track_and_is_no_field(tmp_path, recording):
    nodes = [RadarNode(recording.select_radars([k]), k, 3, settings=LAGGED) for k in range(3)]
    for pulses in (range(8), range(8, 20)):
        *_, track = live_tracks(recording, LAGGED, nodes, pulses)
        nodes[0].save(tmp_path / "node.npz")
        restored = RadarNode.load(tmp_path / "node.npz")
        assert list(restored._opening.slots) == list(range(pulses.stop))
        assert np.array_equal(restored.track().settled, pickle.loads(pickle.dumps(track)).settled)
    assert len(track) == 5 and track.settled.all()

    old = RadarNode.load(FIXTURES / "version-1" / "node-calibrated.npz")
    old.receive(
        bytes.fromhex(json.loads((FIXTURES / "version-1" / "node-calibrated.json").read_text())["next_message"])
    )
    assert old.track().settled.shape == old.track().pulse.shape


@pytest.mark.quick
def test_the_judging_smoother_is_the_dense_posterior(monkeypatch):
    random = np.random.default_rng(0)
    time, roots = np.cumsum(random.uniform(0.05, 0.2, 12)), random.normal(size=(12, 2, 2))
    roots[3], roots[5, :, 0] = 0, 0  # a missing pulse, and a range alone
    precision = roots @ roots.transpose(0, 2, 1)
    shift = np.einsum("nij,nj->ni", precision, random.normal(size=(12, 2)) + 10 * time[:, None])
    monkeypatch.setattr(settling, "_SDS", np.array([[4.0, 2.0]]))
    mean, covariance = settling._smoothed(time, precision, shift, Prior())
    joint, pull = dense_posterior(time, np.repeat([4.0, 2.0], 2) ** -2, precision, shift)
    np.testing.assert_allclose(mean, np.linalg.solve(joint, pull).reshape(-1, 4)[:, :2], atol=1e-3)
    np.testing.assert_allclose(covariance, diagonal_blocks(np.linalg.inv(joint))[:, :2, :2], atol=1e-3)
