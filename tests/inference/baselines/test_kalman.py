from dataclasses import replace

import numpy as np
import pytest
from oracles import dense_posterior, diagonal_blocks
from scipy.constants import speed_of_light

from mrblat.inference import fit
from mrblat.inference.search.capon import measure_positions
from mrblat.models import Radar, Scenario, reduce_recording, simulate

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("missing", [[], [0, 4, 5]])
def test_range_is_the_median_of_the_channels_inverse_transform_peaks(recording, missing):
    iq = recording.iq.copy()
    iq[:, 0, missing] = np.nan
    measured = measure_positions(reduce_recording(replace(recording, iq=iq)))
    grid = np.arange(0.2, 450, 0.1)
    transform = np.exp(4j * np.pi * np.outer(recording.frequency[0], grid) / speed_of_light)
    expected = np.median(grid[abs(np.delete(iq[:, 0], missing, axis=1) @ transform).argmax(-1)], axis=-1)
    # Two noise peaks of nearly equal height may swap between the two grids.
    assert np.mean(abs(np.linalg.norm(measured[:, 0], axis=-1) - expected) < 0.3) > 0.9


def test_measurements_land_on_the_target_for_any_boresight():
    radars = (Radar((0, 0), 40), Radar((200, 150), -100), Radar((90, 260), 175))
    recording = simulate(Scenario([0], [[80, 120, 0, 0]], radars), snr_offset=30)
    measured = measure_positions(reduce_recording(recording))
    np.testing.assert_allclose(measured[0], np.tile([80, 120], (3, 1)), atol=0.4)


def test_a_radar_with_one_channel_gives_no_position():
    radars = (Radar((0, 0)), Radar((50, 0), transmitters=(0,), receivers=(0,)))
    measured = measure_positions(reduce_recording(simulate(Scenario([0], [[80, 120, 0, 0]], radars))))
    assert np.isnan(measured[0]).all(1).tolist() == [False, True]


@pytest.fixture(scope="module")
def strong(scenario):
    recording = simulate(scenario, snr_offset=10)
    return recording, measure_positions(reduce_recording(recording))


def dense(recording, measured, measurement_sd, acceleration_sd):
    """The posterior with H stacked over radars, and the log marginal likelihood up to a constant."""
    stacked, pulses = np.tile(np.eye(2), (3, 1)) / measurement_sd, len(measured)
    scaled = measured.reshape(pulses, 6) / measurement_sd
    precision = np.full(4, acceleration_sd**-2.0)
    joint, shift = dense_posterior(recording.time, precision, [stacked.T @ stacked] * pulses, scaled @ stacked)
    mean = np.linalg.solve(joint, shift)
    evidence = shift @ mean - np.sum(scaled**2) - np.linalg.slogdet(joint)[1] + (pulses - 1) * np.log(precision).sum()
    return mean, np.linalg.inv(joint), evidence / 2 - scaled.size * np.log(measurement_sd)


def test_equals_the_dense_posterior_of_the_stacked_measurements(strong):
    result = fit(strong[0], "kalman", settings={"measurement_sd": 2, "acceleration_sd": 5})
    mean, covariance, _ = dense(*strong, 2, 5)
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(result.covariance, diagonal_blocks(covariance), atol=1e-7)


def test_default_noise_levels_maximise_the_marginal_likelihood(strong):
    found = fit(strong[0], "kalman").diagnostics
    levels = np.array([found["measurement_sd"], found["acceleration_sd"]])
    for factors in ([1.05, 1], [0.95, 1], [1, 1.3], [1, 0.7]):
        assert dense(*strong, *levels * factors)[2] < dense(*strong, *levels)[2]
