"""Symmetries of the scene, and awkward geometry."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np
import pytest
from conftest import PULSES, errors

from mrblat.inference import fit
from mrblat.models import DoubtfulResultWarning, Prior, Radar, Scenario, Waveform, simulate

METHODS = ["mrblat", "kalman", "detect-track", "structured"]


def assert_same_track(result, mean, covariance, method):
    # `structured` stops within 0.01 sd of its fixed point, and `kalman` reads its bearings from a grid.
    tolerance = 0.05 if method in ("structured", "kalman") else 2e-3
    sd = np.sqrt(np.einsum("nii->ni", covariance))
    assert abs((result.mean - mean) / sd).max() < tolerance
    assert abs((result.covariance - covariance) / (sd[:, None] * sd[..., None])).max() < tolerance


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:.*The mean field collapses")  # as it does under a prior that pins Λ_a
def test_moving_turning_reordering_and_rescaling(scenario, method, seed):
    random = np.random.default_rng(seed)
    radars = tuple(Radar(tuple(random.uniform(-60, 120, 2)), random.uniform(-25, 25)) for _ in range(3))
    recording = simulate(replace(scenario, radars=radars), seed=seed, snr_offset=8)
    # Λ_a is diagonal in x and y, so the model turns by right angles only, unless the prior pins it.
    degrees, prior = (90 * (seed + 1), Prior()) if seed % 2 == 0 else (random.uniform(0, 360), Prior(1e9, 9e9))
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    turn, offset = np.array([[cos, -sin], [sin, cos]]), random.uniform(-1e6, 1e6, 2)
    scale = 10 ** random.uniform(-9, 9) * np.exp(2j * np.pi * random.uniform())
    order, channels = random.permutation(recording.iq.shape[3]), random.permutation(9)
    changed = replace(
        recording,
        iq=recording.iq[:, :, channels][..., order] * scale,
        frequency=recording.frequency[:, order],
        template=recording.template[:, order],
        noise_variance=recording.noise_variance[:, order] * abs(scale) ** 2,
        element_position=recording.element_position[:, channels] + 0.4,
        radar_position=recording.radar_position @ turn.T + offset,
        boresight=recording.boresight - degrees,
    ).select_radars(list(random.permutation(3)))

    plain, both = fit(recording, method, prior=prior), np.kron(np.eye(2), turn)
    expected = plain.mean @ both.T + np.r_[offset, 0, 0], both @ plain.covariance @ both.T
    assert_same_track(fit(changed, method, prior=prior), *expected, method)


def flight(start, velocity, *radars, pulses=PULSES):
    time = np.arange(pulses) / 10
    return Scenario(time, np.c_[start + np.outer(time, velocity), np.tile(velocity, (pulses, 1))], radars)


AWKWARD = {
    "behind one array": flight((0, 150), (8, 3), Radar((0, 0), 180), Radar((150, 100), -80), Radar((-120, 60), 50)),
    "through endfire": flight((150, -12), (0, 8), Radar((0, 0)), Radar((150, -150)), Radar((60, -120), 30)),
    "boresights at 180": flight((40, -180), (8, 3), Radar((0, 0), 180), Radar((50, 0), -180), Radar((100, 0), -179)),
    "a pass at 3 m": flight((-12, 3), (8, 0), Radar((0, 0)), Radar((50, -80)), Radar((-70, -60))),
    "faster than the search": flight((-60, 110), (55, 20), Radar((0, 0)), Radar((50, 0)), Radar((100, 0))),
    "one radar": flight((40, 120), (8, 3), Radar((0, 0))),
    "two pulses": flight((40, 120), (8, 3), Radar((0, 0)), Radar((50, 0)), Radar((100, 0)), pulses=2),
}


@pytest.mark.parametrize("method", ["mrblat", "structured"])
@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=pytest.mark.slow if index > 2 else []) for index, name in enumerate(AWKWARD)]
)
def test_awkward_geometry_gives_the_right_track(case, method):
    collapses = (case, method) == ("two pulses", "mrblat")
    with pytest.warns(DoubtfulResultWarning, match="collapses in 2 of 2") if collapses else contextlib.nullcontext():
        assert errors(fit(simulate(AWKWARD[case]), method), AWKWARD[case].states).max() < 3


def doubts_of(recording, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DoubtfulResultWarning)
        return " ".join(fit(recording, method).warnings)


@pytest.mark.parametrize("method", METHODS)
def test_a_target_at_endfire_of_every_array_is_named(method):
    scenario = flight((250, 2), (-8, 0), Radar((0, 0)), Radar((50, 0)), Radar((100, 0)))
    assert "endfire" in doubts_of(simulate(scenario), method)


@pytest.mark.parametrize("method", ["mrblat", "structured"])
def test_a_target_that_leaves_the_range_gate_is_named(method):
    scenario = flight((50, 438), (0, 10), Radar((0, 0)), Radar((50, 0)), Radar((100, 0)))
    recording = simulate(replace(scenario, waveform=Waveform(max_range=500)), snr_offset=12)
    assert "unambiguous range" in doubts_of(replace(recording, max_range=450), method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mrblat", "structured"])
def test_an_echo_that_wraps_round_the_unambiguous_range_is_named(method):
    recording = simulate(flight((50, 270), (0, 10), Radar((0, 0)), Radar((50, 0)), Radar((100, 0))), snr_offset=25)
    thinned = {name: getattr(recording, name)[..., ::10] for name in ("iq", "frequency", "template", "noise_variance")}
    assert "unambiguous range" in doubts_of(replace(recording, max_range=None, **thinned), method)
