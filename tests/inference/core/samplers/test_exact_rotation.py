from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpyro.infer.hmc_util import velocity_verlet

from mrblat.inference.core.checks.diagnostics import ess
from mrblat.inference.core.cost import measured
from mrblat.inference.core.hamiltonian.exact_rotation import (
    LONG_STEP,
    MEDIUM_STEP,
    SHORT_STEP,
    kinetic_energy,
    usable_step,
)
from mrblat.inference.core.hamiltonian.integrator import Integrator
from mrblat.inference.core.samplers.nuts import NutsSettings, sample

pytestmark = pytest.mark.both_pythons


def stepped(potential, step, point):
    init, update = velocity_verlet(potential, kinetic_energy(step))
    return jnp.concatenate(update(step, None, init(*jnp.split(point, 2)))[:2])


@pytest.mark.quick
def test_a_step_turns_a_standard_normal_exactly(float64):
    z, p = np.random.default_rng(0).normal(size=(2, 5))
    turned = (z + 1j * p) * np.exp(-2j * np.arctan(1.3 / 2))
    found = stepped(lambda z: z @ z / 2, 1.3, np.r_[z, p])
    np.testing.assert_allclose(found, np.r_[turned.real, turned.imag], atol=1e-14)
    assert kinetic_energy(1.3)(None, p) == pytest.approx(p @ p / 2, rel=1e-15)


@pytest.mark.quick
def test_a_step_is_reversible_and_keeps_volume_for_any_target(float64):
    @jax.jit
    def step(point):
        return stepped(lambda z: jnp.sum(z**4) + jnp.sin(z[0] * z[1]), 0.7, point)

    point, flip = np.array([0.3, -1.1, 0.8, 0.5]), np.array([1, 1, -1, -1])
    np.testing.assert_allclose(flip * step(flip * step(point)), point, atol=1e-13)
    assert np.linalg.det(jax.jacfwd(step)(point)) == pytest.approx(1, rel=1e-12)


@pytest.mark.quick
def test_no_usable_step_hides_the_first_u_turn(float64):
    steps = np.r_[np.geomspace(0.15, 100, 500), 1e300]
    usable = np.asarray(jax.vmap(usable_step)(steps))
    assert (usable <= steps).all()
    assert (usable > 0.7 * np.minimum(steps, 1.5)).all()
    for angle in 2 * np.arctan(usable / 2):
        span = next(count * angle for count in (1, 3, 7, 15, 31) if count * angle > np.pi)
        assert span < 2 * np.pi


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "place", "value", "sign"),
    [
        ("diverging", 7, True, "divergence"),
        ("acceptance_rate", 7, 0.05, "a draw"),
        ("acceptance_rate", 7, np.nan, "a draw"),
        ("acceptance_rate", np.s_[:], 0.6, "mean"),
    ],
)
def test_each_sign_of_a_misfit_counts_in_any_chain(float64, name, place, value, sign):
    stats = {"diverging": np.zeros((2, 50), bool), "acceptance_rate": np.full((2, 50), 0.95)}
    chosen = Integrator.after_warmup(np.full(2, LONG_STEP), stats, 0.8)
    assert chosen.is_long
    assert not chosen.objection(stats, 0.8)
    stats[name][1, place] = value
    assert sign in chosen.objection(stats, 0.8)
    wary = Integrator.after_warmup(np.full(2, LONG_STEP), stats, 0.8)
    assert sign in wary.reason
    assert not wary.is_long


@pytest.mark.quick
def test_each_shortening_costs_more_steps_and_ends_in_plain_leapfrog(float64):
    ladder = [Integrator(np.full(2, LONG_STEP))]
    for _ in range(4):
        ladder.append(ladder[-1].shortened("a divergence"))
    steps = [LONG_STEP, MEDIUM_STEP, SHORT_STEP, SHORT_STEP / 2, SHORT_STEP / 4]
    np.testing.assert_allclose([rung.step[0] for rung in ladder], steps)
    np.testing.assert_allclose(jax.vmap(usable_step)(np.array(steps[:3])), steps[:3])
    assert [rung.name for rung in ladder] == 3 * ["exact-rotation"] + 2 * ["leapfrog"]
    assert Integrator.after_warmup(np.array([LONG_STEP, 0.05]), {}, 0.8).step.tolist() == [SHORT_STEP, 0.05]


class Unchanged(NamedTuple):
    @property
    def shapes(self):
        return {"state": (5, 4)}

    def transport(self, white):
        return white, 0.0


def whitened(state, slope, width):
    """A standard normal, if the second entry has an sd of `width` × exp(`slope` × the first)."""
    return jnp.asarray(state).at[..., 0, 1].divide(width * jnp.exp(slope * state[..., 0, 0]))


def funnel(slope, width, values):
    return -jnp.sum(whitened(values["state"], slope, width) ** 2) / 2 - slope * values["state"][0, 0]


@pytest.mark.parametrize(
    ("slope", "width", "reason"),
    [(0.0, 1.0, None), (0.0, 0.2, "step_shortened"), (0.4, 1.0, "step_shortened"), (0.0, 0.04, "rotation_abandoned")],
)
def test_only_a_target_near_normal_keeps_the_long_step_and_each_is_sampled_exactly(float64, slope, width, reason):
    with measured() as cost:
        result = sample(Partial(funnel, slope, width), Unchanged(), jax.random.key(0), NutsSettings())
    assert result.is_reference
    assert result.diagnostics["integrator"] == ("leapfrog" if reason == "rotation_abandoned" else "exact-rotation")
    assert {"step_shortened", "rotation_abandoned"} & set(result.diagnostics) == {reason} - {None}
    assert (result.diagnostics["mean_leapfrog_steps"] == 3) == (reason is None)
    assert 1 < cost.gradients / result.sample_stats["n_steps"].sum() < 1.5  # no run is thrown away
    white = np.asarray(whitened(result.draws["state"], slope, width))
    for values, mean, variance in [(white, 0, 1), (white**2, 1, 2), (1.0 * (white < -1.96), 0.025, 0.025 * 0.975)]:
        assert abs((values.mean((0, 1)) - mean) * np.sqrt(ess(values, "mean") / variance)).max() < 4


def test_a_long_step_that_fails_a_check_is_shortened_and_its_gradients_count(float64):
    with measured() as cost:
        result = sample(Partial(funnel, 0.0, 1.0), Unchanged(), jax.random.key(0), NutsSettings(draws=50, extensions=0))
    assert result.diagnostics["restarts"] == 1
    assert "tail ESS" in result.diagnostics["step_shortened"]
    assert cost.gradients > result.sample_stats["n_steps"].sum() + 4 * 200 * 3
