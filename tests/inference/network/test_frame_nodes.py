"""Live nodes on chirps and on heights."""

import numpy as np
import pytest
from frame_scenes import PLANAR, recorded, straight

from mrblat.inference import RadarNode, fit
from mrblat.inference.network.wire_format import Message
from mrblat.models import InputError, build_model

SETTINGS = {"lag": 16, "calibrated": True}


@pytest.mark.quick
def test_a_message_about_a_whole_state_survives_its_bytes_and_must_be_a_gaussian():
    root = np.random.default_rng(0).normal(size=(4, 6))
    precision = tuple((root.T @ root)[np.triu_indices(6)])
    message = Message(1, 3, 0.5, precision, tuple(root[0]), (1.0, 2.0, 3.0), 20.0, 4.0)
    assert Message.from_bytes(raw := message.to_bytes()) == message and len(raw) == 276
    np.testing.assert_allclose(message.form.unpacked(np.array(message.row))[0], root.T @ root)
    with pytest.raises(InputError, match="Gaussian"):
        Message.from_bytes(message._replace(precision=(precision[0], 50.0, *precision[2:])).to_bytes())


@pytest.mark.quick
def test_a_node_refuses_arrays_that_cannot_find_the_target_alone():
    recording = recorded(*straight([20, 50, 25, 3, -2, 4], 3), **PLANAR | {"element_height": None})
    with pytest.raises(InputError, match="planar array"):
        RadarNode(recording.select_radars([0]), 0, 2)


def test_a_node_finds_the_alias_among_reflectors_with_rounded_chirp_times_and_resumes_from_its_file(tmp_path):
    time, truth = straight([3, 8, 1, 6], 24, 0.03)
    wall = [(0 * truth + [-4, 12, 0, 0], 1e5)]
    recording = recorded(time, truth, 1e3, others=wall, chirp_time=np.round(200.4 * np.arange(24)) * 1e-6)
    nodes = [RadarNode(recording, 0, 1, settings=SETTINGS, model=build_model(clutter="static"))]
    for pulse, now in enumerate(time):
        assert len({node.measure(recording.iq[pulse, 0], now) for node in nodes}) == 1
        if pulse == 12:
            nodes[0].save(tmp_path / "node.npz")
            nodes.append(RadarNode.load(tmp_path / "node.npz"))
    track = nodes[1].track()
    assert track.has_target and track.settled[-1]
    assert (abs(track.mean[-1] - truth[-1]) < np.minimum(4 * np.sqrt(np.diag(track.covariance[-1])), 1)).all()


def test_the_network_tracks_height():
    recording = recorded(*straight([20, 50, 25, 3, -2, 4], 24, 0.2), **PLANAR)
    result = fit(recording, "network", settings=SETTINGS)
    assert (abs(result.mean - recording.truth) < 4 * result.sd).all() and result.sd[:, :3].max() < 1
