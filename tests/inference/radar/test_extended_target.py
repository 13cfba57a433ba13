"""Extended targets from samples to a track. The simulator's scatterers share no code with the model."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import errors
from extended_scenes import ARRAYS, CORNERS, walk
from pages import FIXTURES

from mrblat.inference import fit
from mrblat.inference.radar.extended_start import search_diagnostics
from mrblat.inference.radar.problem import Problem
from mrblat.inference.search.extended.path import rough_path
from mrblat.models import Faults, build_model, load_recording
from mrblat.models.signals.geometry import range_and_sine

pytestmark = pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")


@pytest.mark.parametrize(
    ("radars", "is_mirrored"), [(CORNERS, False), (CORNERS[:2], True), (ARRAYS, True), (ARRAYS[:1], True)]
)
def test_the_rough_path_takes_the_front_and_ignores_stray_sightings(radars, is_mirrored):
    recording = walk(radars, Faults(), 0, pulses=20)
    problem = Problem.from_recording(recording)
    truth, sensors = recording.truth[:, :2] - problem.origin, problem.echoes.sensors
    distance, sine = range_and_sine(truth[:, None], sensors.position, sensors.facing)
    distance[7, 0] += 1.5
    assert np.abs(rough_path(problem.echoes, distance, sine, 0.3, None) - truth).max() < 0.05
    assert search_diagnostics(problem)["mirror_image"] == is_mirrored


@pytest.mark.slow
def test_single_channel_radars_follow_a_walker_whose_multipath_outshines_it():
    recording = walk(
        CORNERS, Faults(extent_m=0.3, multipath_share=2.0, multipath_m=0.6, wander_sd_m=0.05), 1, pulses=20
    )
    iq = recording.iq.copy()
    iq[[0, 9]], iq[14:, 2] = np.nan, np.nan
    result = fit(replace(recording, iq=iq), "structured", amplitude="fluctuating", model=build_model(extent_m=0.3))
    assert errors(result, recording.truth).max() < 0.2
    assert np.abs((result.mean - recording.truth) / result.sd)[:, :2].max() < 3
    assert result.sd[:, :2].max() < 0.12
    # NUTS, 4 × 1000 draws, on the same priors with the wander held at knots 0.5 s apart and not in the state.
    mean, sd = np.split(np.loadtxt(FIXTURES / "extended-walker.csv", delimiter=",", skiprows=1), 2, axis=1)
    assert np.sqrt(np.mean(((result.mean - mean) / sd) ** 2)) < 0.3
    assert np.median(result.sd / sd, axis=0) == pytest.approx(1, abs=0.2)
    assert (result.draws["state"].shape, result.draws["wander"].shape) == ((1, 1000, 20, 4), (1, 1000, 1, 4, 3))


@pytest.mark.skipif("MRBLAT_MEASURED_DATA" not in os.environ, reason="the measured recording is not distributed")
def test_a_measured_walk_has_the_shape_of_its_nominal_path():
    recording = load_recording(Path(os.environ["MRBLAT_MEASURED_DATA"]) / "uwb-walk.npz")
    result = fit(recording, "structured", amplitude="fluctuating", model=build_model(extent_m=0.3, range_bias_sd_m=0.2))
    x, y = result.mean[:, :2].T
    distance = np.minimum(np.hypot(x - 1, y - y.clip(-1, 1)), np.hypot(y - 1, x - x.clip(-1, 1)))
    step = np.hypot(np.diff(x), np.diff(y)).max()
    print(f"median {np.median(distance):.3f} m, worst {distance.max():.3f} m, longest step {step:.3f} m")
    assert distance.max() < 0.35
    assert step < 0.15
