"""State-space models with no radar in them, and simulated readings for each."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from mrblat.models import StateSpaceModel


def walk(y):
    """A random walk as one distribution. NaN is a missing reading."""
    step_sd, noise_sd = (numpyro.sample(name, dist.LogNormal(0, 2)) for name in ("step_sd", "noise_sd"))
    state = numpyro.sample("state", dist.GaussianRandomWalk(step_sd, len(y)))
    numpyro.sample("y", dist.Normal(state, noise_sd).mask(np.isfinite(y)), obs=y)


def volatility(y):
    persistence = numpyro.deterministic("persistence", 2 * numpyro.sample("share", dist.Beta(20, 1.5)) - 1)
    level, shock_sd = numpyro.sample("level", dist.Cauchy(0, 5)), numpyro.sample("shock_sd", dist.HalfCauchy(2))

    def step(previous, inputs):
        is_first, reading = inputs
        sd = shock_sd / jnp.sqrt(1 - is_first * persistence**2)
        state = numpyro.sample("state", dist.Normal(level + persistence * (previous - level), sd))
        numpyro.sample("y", dist.Normal(0, jnp.exp(state / 2)), obs=reading)
        return state, None

    scan(step, level, (np.arange(len(y)) == 0, y))


def volatility_readings(steps, seed=0):
    random, state = np.random.default_rng(seed), np.zeros(steps)
    for n in range(steps):
        state[n] = 0.95 * state[n - 1] + 0.3 * random.normal()
    return np.exp((state - 9) / 2) * random.normal(size=steps)


def swing(state, gravity):
    return jnp.stack([state[0] + 0.1 * state[1], state[1] - 0.1 * (gravity * jnp.sin(state[0]) + state[1])])


def pendulum(y):
    gravity, noise_sd = numpyro.sample("gravity", dist.LogNormal(2, 0.5)), numpyro.sample("noise_sd", dist.HalfNormal())
    push_sd = numpyro.sample("push_sd", dist.LogNormal(-1, 1))

    def step(previous, reading):
        mean, sd = swing(previous, gravity), jnp.stack([0.02, push_sd])
        state = numpyro.sample("state", dist.Normal(mean, sd).to_event(1))
        numpyro.sample("y", dist.Normal(state[0], noise_sd), obs=reading)
        return state, None

    scan(step, jnp.array([1.5, 0.0]), y)


def pendulum_readings(steps, seed=0):
    random, state, angles = np.random.default_rng(seed), np.array([1.5, 0.0]), []
    for _ in range(steps):
        pull = np.array([state[1], -9 * np.sin(state[0]) - state[1]])
        state = state + 0.1 * pull + np.array([0.02, 0.3]) * random.normal(size=2)
        angles.append(state[0])
    return angles + 0.2 * random.normal(size=steps)


def population(counts):
    """Ricker's map, which overshoots its capacity."""
    growth, shock_sd = numpyro.sample("growth", dist.LogNormal(0, 0.5)), numpyro.sample("shock_sd", dist.HalfNormal())

    def step(previous, count):
        state = numpyro.sample("state", dist.Normal(previous + growth * (1 - jnp.exp(previous)), shock_sd))
        numpyro.sample("count", dist.Poisson(10 * jnp.exp(state)), obs=count)
        return state, None

    scan(step, 0.0, counts)


def population_readings(steps, seed=0):
    random, state = np.random.default_rng(seed), np.zeros(steps)
    for n in range(steps):
        state[n] = state[n - 1] + 1.5 * (1 - np.exp(state[n - 1])) + 0.3 * random.normal()
    return random.poisson(10 * np.exp(state))


def jumps(y):
    """A random walk whose steps have heavy tails."""
    step_scale, noise_sd = (numpyro.sample(name, dist.HalfNormal()) for name in ("step_scale", "noise_sd"))

    def step(previous, reading):
        state = numpyro.sample("state", dist.StudentT(4, previous, step_scale))
        numpyro.sample("y", dist.Normal(state, noise_sd), obs=reading)
        return state, None

    scan(step, 0.0, y)


def jumps_readings(steps, seed=0):
    random = np.random.default_rng(seed)
    return np.cumsum(0.3 * random.standard_t(4, steps)) + 0.5 * random.normal(size=steps)


MODELS = {
    "volatility": (volatility, volatility_readings),
    "pendulum": (pendulum, pendulum_readings),
    "population": (population, population_readings),
    "jumps": (jumps, jumps_readings),
}


def posterior(name, steps):
    model, readings = MODELS[name]
    return StateSpaceModel(model, (readings(steps),))
