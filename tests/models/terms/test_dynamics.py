"""The dynamics against their differential equations, and the parts of a model against the paper's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import linalg, stats

from mrblat.inference import Problem
from mrblat.models import (
    Component,
    ConstantVelocity,
    InputError,
    LineArray,
    Prior,
    RandomTrack,
    build_model,
    load_model,
    load_scenario,
    radar_model,
    reduce_recording,
)
from mrblat.models.simulation.scenario_files import load_scenario_and_track
from mrblat.models.terms.dynamics import flight
from mrblat.models.track_model import DYNAMICS

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("float64")]
PRECISION, TIME = np.array([0.5, 2.0, 0.1, 0.03]), np.array([0, 0.1, 0.4, 2.4, 2.5])
PROPER = Prior(initial_mean=[1, 2, 3, 4], initial_sd=[3, 2, 5, 4])


def rates(name, state):
    """The matrix of the differential equation."""
    if name == "constant-acceleration":
        return np.eye(6, k=2)
    return np.eye(5, k=2) * (np.arange(5) < 4) + np.pad([[0, -state[4]], [state[4], 0]], (2, 1))


@pytest.mark.parametrize("prior", [Prior(), PROPER])
@pytest.mark.parametrize(("name", "first_sd"), [("constant-acceleration", [10, 10]), ("coordinated-turn", [0.5])])
def test_a_track_has_the_density_of_its_differential_equation(name, first_sd, prior):
    track = np.random.default_rng(0).normal(size=(5, 4 + len(first_sd)))
    track[1, 4:] = 0  # straight flight, where a turn's formula is 0/0
    expected = stats.norm.logpdf(track[0, 4:], 0, first_sd).sum()
    expected += (
        0 if prior is not PROPER else stats.norm.logpdf(track[0, :4], prior.initial_mean, prior.initial_sd).sum()
    )
    for before, after, dt in zip(track, track[1:], np.diff(TIME), strict=False):
        sd = np.r_[np.array([dt**2 / 2, dt**2 / 2, dt, dt]) / np.sqrt(PRECISION), [0.7 * dt] * len(first_sd)]
        expected += stats.norm.logpdf(after, linalg.expm(rates(name, before) * dt) @ before, sd).sum()
    distribution = flight(DYNAMICS[name], (PRECISION, 0.7), TIME, prior)
    height, slope = jax.jit(jax.value_and_grad(distribution.log_prob))(track)
    assert height == pytest.approx(expected, rel=1e-10)

    transition, precision, residual = jax.jit(distribution.steps_near)(track)
    pull = np.asarray(precision * residual).T
    np.testing.assert_allclose(pull - np.roll(np.einsum("ijn,ni->nj", transition, pull), -1, 0), slope, rtol=1e-8)


class Matrix(ConstantVelocity):
    def step(self, state, interval, latents):
        mean, variance = super().step(state, interval, latents)
        return mean, jnp.diag(variance)


@pytest.mark.parametrize("parts", [{"sensor": LineArray()}, {"dynamics": Matrix()}])
def test_the_papers_parts_give_the_papers_density(recording, parts):
    echoes = reduce_recording(recording)
    values = {"precision": PRECISION, "strength": np.full(3, 3e5), "state": recording.truth + 0.01}
    found, expected = (
        jax.jit(lambda own=own: log_density(own, (echoes, PROPER), {}, values)[0])()
        for own in (build_model(**parts), radar_model)
    )
    assert float(found) == pytest.approx(float(expected), rel=1e-12)


SCENARIO = """radars = [{ position_m = [0, 0] }]
[track]
dynamics = "Coordinated-Turn"
start_m = [0, 200]
heading_deg = 90
duration_s = 200
turn_rate_deg_s = 20
turn_sd_deg_s2 = 3
acceleration_sd_m_s2 = 0.25
"""


def test_a_scenario_draws_its_track_with_the_stated_noise(tmp_path):
    (tmp_path / "turn.toml").write_text(SCENARIO)
    scenario, track = load_scenario_and_track(tmp_path / "turn.toml")
    states = track.whole_states(scenario.time)
    assert np.array_equal(states[:, :4], scenario.states)
    np.testing.assert_allclose(states[0], [0, 200, 0, 10, np.deg2rad(20)], atol=1e-12)
    kicks = states[1:] - [linalg.expm(rates("coordinated-turn", own) / 10) @ own for own in states[:-1]]
    sds = [0.25 / 200, 0.25 / 200, 0.025, 0.025, np.deg2rad(0.3)]
    assert kicks.std(0) / sds == pytest.approx(1, abs=4 / np.sqrt(2 * len(kicks)))
    (tmp_path / "turn.toml").write_text(SCENARIO + "jerk_sd_m_s3 = 1")
    with pytest.raises(InputError, match=r"`track\.jerk_sd_m_s3` has no use with the dynamics coordinated-turn"):
        load_scenario(tmp_path / "turn.toml")


def test_the_key_names_the_state(recording, tmp_path):
    (tmp_path / "model.toml").write_text('dynamics = "constant-acceleration"')
    spec = Problem.from_recording(recording, model=load_model(tmp_path / "model.toml")).density.spec
    assert spec.names.components == ("x", "y", "vx", "vy", "ax", "ay")
    assert (spec.name, spec.latents[1]) == ("build_model(dynamics='constant-acceleration')", "jerk_sd")
    assert build_model(dynamics="constant-velocity") is radar_model


class Short(ConstantVelocity):
    further = (Component("bank", "rad", 1.0),)


class Twice(ConstantVelocity):
    further = (Component("x", "m", 1.0),)


class Flat:
    def sighting(self, state, echoes):
        return LineArray().sighting(state, echoes)._replace(sine=state[:, 0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dynamics": "singer"}, "'coordinated-turn'"),
        ({"dynamics": Matrix}, r"Write Matrix\(\)"),
        ({"sensor": "array"}, "the method `sighting`"),
        ({"dynamics": Twice()}, "a name of its own"),
        ({"dynamics": Short()}, "it fails"),
        ({"sensor": Flat()}, r"`sine` of `Flat` has shape \(30,\). It needs \(30, 3\)"),
        ({"sensor": Flat(), "clock_sd_s": 1}, "`clock_sd_s` is a key of the built-in sensor"),
    ],
)
def test_a_part_that_cannot_work_is_named(recording, keys, message):
    with pytest.raises(InputError, match=message):
        assert Problem.from_recording(recording, model=build_model(**keys)).density


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("coordinated-turn", [0, 0, 1, 1], 1), "x, y, vx, vy, turn_rate"),
        (("constant-velocity", [0, 0, 1, 1], 1, {"jerk_sd": 1}), "These dynamics have precision"),
        (("constant-velocity", [0, 0, 1, 1], 1, {"precision": -1}), "inside its support"),
    ],
)
def test_a_random_track_refuses_what_its_dynamics_lack(arguments, message):
    with pytest.raises(InputError, match=message):
        RandomTrack(*arguments).states(TIME)
