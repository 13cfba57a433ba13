"""Whatever the public API is passed, it works or gives an InputError."""

import contextlib
import inspect
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from mrblat import comparisons, inference, models
from mrblat.inference import Problem, RadarNode, fit
from mrblat.models import Arc, Faults, InputError, Prior, Radar, Recording, Scenario, Track, Waveform, simulate

pytestmark = [pytest.mark.both_pythons, pytest.mark.quick]

WRONG = [
    *(None, "abc", "1", -1, 2.5, 10**30, 1e300, np.nan, 1j, {1: 2}, np.datetime64("2020")),
    *([], [1, [2]], [None, 1], np.ones((2, 2)), np.ma.array([1.0, 2], mask=[0, 1])),
]


@pytest.fixture(scope="module")
def short(scenario):
    return scenario.select(slice(2))


def test_each_part_of_a_scenario_and_a_recording_may_be_anything(short):
    track, recording = Track((40, 100), 0, (Arc(9, 5),)), simulate(short)
    for whole, use in [
        (short, lambda own: own.scatterers(0)),
        (Waveform(), lambda own: own.sample_times),
        (Radar((0, 0)), lambda own: replace(short, radars=[own]).scatterers(0)),
        (Faults(), lambda own: replace(short, faults=own).scatterers(0)),
        (Prior(initial_mean=0, initial_sd=1), lambda own: own.moved(np.ones(2))),
        (track, lambda own: own.states([0, own.duration])),
        (track.legs[0], lambda own: Scenario.from_track(replace(track, legs=[own]))),
        (recording, str),
    ]:
        for name, value in ((name, value) for name in vars(whole) for value in WRONG):
            with contextlib.suppress(InputError):
                use(replace(whole, **{name: value}))


def test_every_public_function_names_an_argument_of_no_usable_type(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    functions = [getattr(package, name) for package in (models, inference, comparisons) for name in package.__all__]
    checked = 0
    for function in filter(inspect.isfunction, functions):
        parameters = inspect.signature(function).parameters.values()
        needed = [own.name for own in parameters if own.default is own.empty and own.kind is not own.VAR_KEYWORD]
        if needed:
            checked += 1
            with pytest.raises(InputError, match=r"object|Give a Result"):
                function(*(object() for _ in needed))
    assert checked > 25 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda own: fit("flight.nc"), "`recording` is 'flight.nc'. Give a Recording"),
        (lambda own: fit(own, ["nuts"]), "`method` is"),
        (lambda own: fit(own, prior=(1, 1)), "Give a Prior or None"),
        (lambda own: fit(own, settings="draws=5"), "Give a dict"),
        (lambda own: fit(own, settings={"sweeps": 10**20}), "`sweeps`.*under 1e"),
        (lambda own: fit(own, evidence="false"), "True or False"),
        (lambda own: fit(own, start=[1, [2]]), "two finite numbers"),
        (lambda own: fit(own, start=np.ma.array([50.0, 200], mask=[0, 1])), "two finite numbers"),
        (lambda own: own.select([0, 30]), "some of the 30 pulses"),
        (lambda own: own.select(slice(0.5, 2.0)), "whole numbers"),
        (lambda own: own.select_radars([]), "some of the 3 radars"),
        (lambda own: models.reduce_recording(own).select_radar(3), "count from 0"),
        (lambda own: models.radar_model(own), "Give an Echoes"),
        (lambda own: RadarNode(own.select_radars(0), 0, 2.5), "`radars` is 2.5. Give a whole number"),
        (lambda own: comparisons.study("track-a", "mrblat", 1e2, "out"), "`runs` is 100.0"),
        (lambda own: comparisons.compare(own, settings={"nuts": 5}), "each is a dict"),
        (lambda own: Scenario([1, 0], np.ones((2, 4))), "must increase"),
        (lambda own: fit(replace(own, time=own.time + 1.7e9 * (own.time > 18.45))), "jumps by 1.7e.09 s after pulse 4"),
        (lambda own: fit(replace(own, noise_variance=1e-60)), "on the scale of `iq`"),
        (lambda own: fit(own, "kalman", settings={"acceleration_sd": 1e-200}), "over 1e-100"),
    ],
    ids=range(20),
)
def test_a_slip_is_named_with_what_to_give(recording, call, message):
    with pytest.raises(InputError, match=message):
        call(recording)


def test_whatever_serves_as_the_type_is_taken(recording, short):
    assert recording.select(np.int8(7)).time.tolist() == [recording.time[7]]
    assert recording.select_radars((2, 0)).radar_position.tolist() == [[100, 0], [0, 0]]
    assert short.with_radar_count(np.array(2)).radars[1].position == (100, 0)
    by_hand = simulate(short, seed=np.uint8(3), snr_offset=np.float32(2), time_domain=0)
    np.testing.assert_allclose(by_hand.iq, simulate(short, seed=3, snr_offset=2).iq, rtol=1e-4)
    boresight = pd.Series([Decimal("1.5"), 2, 3.0], dtype=object)
    assert Recording(**vars(recording) | {"boresight": boresight}).boresight.tolist() == [1.5, 2, 3]
    assert Problem.from_recording(recording, start=["50", "200"]).given_start.tolist() == [50, 200]
