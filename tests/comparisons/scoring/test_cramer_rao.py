"""The bound for frames of chirps, against finite differences of the signal and a dense posterior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import speed_of_light

from mrblat.comparisons.scoring.cramer_rao import frame_cramer_rao_rmse, frame_information
from mrblat.comparisons.scoring.truth import true_states
from mrblat.models import InputError, Recording, build_model

RANDOM, STRENGTH = np.random.default_rng(0), np.array([4000.0, 9000.0])
WAVELENGTH = speed_of_light / 77e9
RECORDING = Recording(
    iq=np.ones((4, 2, 5, 6, 7), complex),
    time=[0, 0.1, 0.25, 0.3],
    frequency=77e9 + np.linspace(-5e8, 5e8, 7),
    radar_position=[[1, -2, 3], [15, 4, 0]],
    boresight=[20, -35],
    tilt=[15, -5],
    element_position=WAVELENGTH * RANDOM.uniform(0, 3, (2, 6)),
    element_height=WAVELENGTH * RANDOM.uniform(0, 2, (2, 6)),
    chirp_time=1e-4 * np.array([0, 1, 2, 3, 4.5]),
    channel_time=3e-5 * np.repeat([0, 1, 2], 2),
    sample_time=4e-6 * np.arange(7),
    template=RANDOM.normal(size=7) + 1j,
    noise_variance=RANDOM.uniform(1, 3, (2, 7)),
    truth=np.array([5, 20, 9, 2, -1, 1]) + RANDOM.normal(size=(4, 6)),
)


def echo(state, radar):
    """(chirp, channel, sample), whitened, and the range."""
    made, size = RECORDING, len(state) // 2
    distance, rate, path = state[0], state[-1], np.zeros(6)
    if size > 1:
        position, velocity = np.pad(state.reshape(2, size), ((0, 0), (0, 3 - size)))
        b, e = np.deg2rad([made.boresight[radar], made.tilt[radar]])
        distance = np.linalg.norm(position - made.radar_position[radar])
        unit = (position - made.radar_position[radar]) / distance
        right, up = [np.cos(b), -np.sin(b), 0], [-np.sin(b) * np.sin(e), -np.cos(b) * np.sin(e), np.cos(e)]
        rate, path = unit @ velocity, made.element_position[radar] * (unit @ right)
        path = path + made.element_height[radar] * (unit @ up)
    time = made.chirp_time[:, None, None] + made.channel_time[:, None] + made.sample_time
    turns = path[:, None] / WAVELENGTH - 2 * made.frequency[radar] * (distance + rate * time) / speed_of_light
    return np.exp(2j * np.pi * turns) * made.template[radar] / np.sqrt(made.noise_variance[radar]), distance


def by_differences(state, radar, clutter):
    """The amplitudes and the clutter are further unknowns, whose directions a least-squares fit takes out."""
    here, distance = echo(state, radar)

    def aligned(moved):
        """Without the carrier's phase, which would swamp the differences, and which the amplitude takes anyway."""
        there, reach = echo(moved, radar)
        return there * np.exp(4j * np.pi * (reach - distance) / WAVELENGTH)

    slopes = np.array([aligned(state + step) - aligned(state - step) for step in 1e-4 * np.eye(len(state))]) / 2e-4
    unknown = [here] if len(state) > 2 else list(here * np.eye(6)[:, None, :, None])
    unknown += list(np.broadcast_to(np.eye(42).reshape(42, 1, 6, 7), (42, 5, 6, 7))) * (clutter == "static")
    basis, slopes = np.reshape(unknown, (len(unknown), -1)).T, slopes.reshape(len(state), -1).T
    slopes = slopes - basis @ np.linalg.lstsq(basis, slopes)[0]
    return 2 * STRENGTH[radar] ** 2 / distance**4 * (slopes.conj().T @ slopes).real / np.sum(abs(here) ** 2)


@pytest.mark.quick
@pytest.mark.parametrize("clutter", ["none", "static"])
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_information_equals_finite_differences(dimensions, clutter):
    radars, model = [0, 1][:dimensions], build_model(dimensions=dimensions, clutter=clutter)
    states = true_states(RECORDING.truth, RECORDING.radar_position, dimensions)
    found = frame_information(RECORDING.select_radars(radars), states, STRENGTH[radars], model)
    for state, information in zip(states, found, strict=True):
        expected = sum(by_differences(state, radar, clutter) for radar in radars)
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        np.testing.assert_allclose(information / scale, expected / scale, atol=1e-5)


@pytest.mark.quick
def test_a_target_that_stands_in_static_clutter_gives_no_information():
    states = RECORDING.truth * [1, 1, 1, 0, 0, 0]
    assert not frame_information(RECORDING, states, STRENGTH, build_model(clutter="static")).any()


def test_the_bound_is_that_of_the_dense_posterior():
    truth, rows = RECORDING.truth, np.zeros((3, 6, 24))
    for n, step in enumerate(np.diff(RECORDING.time)):
        moves = np.c_[-np.eye(6) - step * np.eye(6, k=3), np.eye(6)]
        rows[n, :, 6 * n : 6 * n + 12] = moves / np.repeat([step**2 / 2, step], 3)[:, None]
    joint = np.einsum("nia,i,nib->ab", rows, 1 / np.mean((rows @ truth.ravel()) ** 2, axis=0), rows)
    for n, state in enumerate(truth):
        joint[6 * n : 6 * n + 6, 6 * n : 6 * n + 6] += sum(by_differences(state, radar, "none") for radar in (0, 1))
    expected = np.sqrt(np.diag(np.linalg.inv(joint)).reshape(4, 6)[:, :3].sum(1))
    np.testing.assert_allclose(frame_cramer_rao_rmse(RECORDING, STRENGTH), expected, rtol=1e-3)
    with pytest.raises(InputError, match="true position and velocity"):
        frame_cramer_rao_rmse(replace(RECORDING, truth=None), STRENGTH)
