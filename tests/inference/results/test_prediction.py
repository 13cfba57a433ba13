"""`predict` against a dense Gaussian over the first state and every step's acceleration."""

from dataclasses import replace

import numpy as np
import pytest

from mrblat.inference import Result
from mrblat.models import DoubtfulResultWarning, InputError

TIME = np.array([5.0, 5.3, 5.8, 6.3, 7.4])
STEPS = np.r_[TIME, TIME[-1] + 0.5 * np.arange(1, 8)]  # continued at the median interval
VARIANCES = np.array([[1.0, 2, 3, 4], [9, 5, 1, 2]])  # two equally likely values of Λ_a⁻¹
SIZE, DRAWS = 4 * len(STEPS), 200


def state_map(time):
    """φ(time) as a linear map of (φ_0, a_1, a_2, …), by stepping."""
    unknowns = np.eye(SIZE).reshape(-1, 4, SIZE)
    state = unknowns[0]
    for kick, seconds in zip(unknowns[1:], np.clip(time - STEPS[:-1], 0, np.diff(STEPS)), strict=True):
        state = np.r_[state[:2] + seconds * state[2:] + seconds**2 / 2 * kick[:2], state[2:] + seconds * kick[2:]]
    return state


@pytest.fixture(scope="module")
def dense():
    """A result whose draws have exactly the moments of a dense posterior, and that posterior's moments at any time."""
    random, fitted = np.random.default_rng(0), 4 * len(TIME)
    root, mean = random.normal(size=(fitted, fitted)), np.r_[30 * random.normal(size=fitted), np.zeros(SIZE - fitted)]
    covariance = np.diag(np.tile(VARIANCES.mean(0), len(STEPS)))
    covariance[:fitted, :fitted] = root @ root.T
    white = np.linalg.qr(np.c_[np.ones(DRAWS), random.normal(size=(DRAWS, fitted))])[0][:, 1:] * np.sqrt(DRAWS - 1)
    maps = np.array([state_map(time)[:, :fitted] for time in TIME])
    state = np.einsum("nik,dk->dni", maps, mean[:fitted] + white @ root.T).reshape(2, -1, len(TIME), 4)
    precision = np.broadcast_to(1 / VARIANCES[:, None], (2, DRAWS // 2, 4))

    def moments(times):
        maps = np.array([state_map(time) for time in times])
        return maps @ mean, maps @ covariance @ maps.mT

    return Result.from_draws({"state": state, "precision": precision}, time=TIME), moments


def test_moments_at_between_and_after_pulses_in_any_order(dense):
    result, moments = dense
    times = np.random.default_rng(1).permutation(np.r_[STEPS, np.linspace(5, 10.9, 40), 5.1, 5.1])
    found, (mean, covariance) = result.predict(times), moments(times)
    np.testing.assert_allclose(found.mean, mean, atol=1e-8)
    np.testing.assert_allclose(found.covariance, covariance, atol=1e-7)
    np.testing.assert_array_equal(found.to_dataframe()[["time", "sd_vy"]], np.c_[times, found.sd[:, 3]])
    assert (result.predict(8).mean.shape, result.predict([]).covariance.shape) == ((1, 4), (0, 4, 4))


def test_exact_moments_are_met_without_a_jump_although_the_draws_miss_them(dense):
    result = replace(dense[0], draws={name: values[:, :40] for name, values in dense[0].draws.items()})
    at = result.predict(np.nextafter(TIME, 0))
    np.testing.assert_array_equal(at.mean, result.mean)
    np.testing.assert_array_equal(at.covariance, result.covariance)
    for side, pulses in ((-1e-9, slice(1, None)), (1e-9, slice(None))):
        np.testing.assert_allclose(result.predict(TIME[pulses] + side).covariance, result.covariance[pulses], atol=1e-5)


def test_assumptions_are_reported(dense):
    result = dense[0]
    with pytest.warns(DoubtfulResultWarning, match="paper's kinematics"):
        assert replace(result, model="mine").predict(9).warnings[0].code == "assumed-kinematics"
    assert not replace(result, model="mine").predict(TIME).warnings
    state = np.random.default_rng(0).normal(size=result.draws["state"].shape)
    with pytest.warns(DoubtfulResultWarning, match="no correlation"):
        assert replace(result, draws={"state": state}).predict(5.1).warnings[0].code == "independent-draws"


def test_refusals(dense):
    result, state = dense[0], dense[0].draws["state"]
    for changes, times, message in [
        ({}, 4.9, "before the first pulse"),
        *(({}, times, "finite number") for times in (np.nan, "6", [[6]], [6, [7]], np.datetime64("2020"))),
        ({"draws": {"state": state}}, 8, "`precision`"),
        ({"draws": {"state": state, "precision": state[..., 0, 0]}}, 8, "`precision`"),
        ({"draws": {"state": state[:, :2]}}, 6, "draws or more"),
        ({"mean": np.nan * result.mean}, 6, "diverged"),
    ]:
        with pytest.raises(InputError, match=message):
            replace(result, **changes).predict(times)


def test_durations_and_dates_are_placed_on_the_recordings_clock(dense):
    result, moments = dense
    lags, epoch = np.array([5500, 8250], "m8[ms]"), np.datetime64("2027-01-15T08:00:00")  # 1.8e9 s since 1970
    np.testing.assert_allclose(result.predict(lags).mean, moments([5.5, 8.25])[0], atol=1e-8)
    on_dates = replace(result, time=TIME + 1.8e9)
    for dates in (epoch + lags, ["2027-01-15T09:00:05.5+01:00", "2027-01-15T08:00:08.25Z"]):
        np.testing.assert_allclose(on_dates.predict(dates).mean, moments([5.5, 8.25])[0], atol=1e-3)
    for own, times, message in [(result, epoch, "subtract"), (result, 1.8e9, "far from"), (on_dates, 1.8e12, "in ms")]:
        with pytest.raises(InputError, match=message):
            own.predict(times)
