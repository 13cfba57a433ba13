"""The reference posterior: NumPyro's NUTS on the model, in the surrogate's whitened variables."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from mrblat.models.support.programs.program import program
from mrblat.inference.checks.diagnostics import failed_checks, sampler_diagnostics
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import Settings
from mrblat.inference.structured.method import AnySurrogate, approximate
from mrblat.inference.structured.modes import ModeSearch
from mrblat.inference.structured.whitening import whitened_log_density
from mrblat.models.support.errors import Doubt
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.progress import progress_bar

_BLOCK = 50  # iterations between progress reports
_MOST_PULSES_TO_BATCH = 48  # up to here launching operations is the main cost, so chains share them
_START_SPREAD = 2.0  # chains start this many times wider than the surrogate
_CURED_BY_MORE_DRAWS = {"max_rhat", "min_bulk_ess", "min_tail_ess"}
_HOPELESS_RHAT = 1.1
_HIGHEST_ENERGY = 1e9  # above any start's, and small enough that the first trajectory's points still differ


class NutsSettings(Settings):
    chains: int = pydantic.Field(default=4, ge=1, le=64)
    warmup: int = pydantic.Field(default=150, ge=_BLOCK, le=100_000, multiple_of=_BLOCK)
    draws: int = pydantic.Field(default=1000, ge=_BLOCK, le=100_000, multiple_of=_BLOCK)
    """For each chain."""
    extensions: int = pydantic.Field(default=2, ge=0)
    """How many times the chains may run for as many draws again, if only R-hat or ESS fall short."""
    target_accept: float = pydantic.Field(default=0.8, gt=0, lt=1)
    max_tree_depth: int = pydantic.Field(default=8, ge=1, le=15)
    rivals: ModeSearch = "always"
    """When to search for competing modes, any of which makes the result no reference."""


class _KernelOptions(NamedTuple):
    """What a compilation depends on. Data are arguments, so another recording of the same shape reuses it."""

    warmup: int
    target_accept: float
    max_tree_depth: int


def fit_nuts(problem: Problem, settings: NutsSettings) -> Result:
    found, log_joint = approximate(problem, settings.rivals), Partial(JointDensity.log_joint, problem.density)
    result = sample(log_joint, found.surrogate, problem.key, settings, problem.progress)
    return dataclasses.replace(
        result, diagnostics=result.diagnostics | found.search, warnings=(*result.warnings, *found.competing)
    )


def sample(
    log_joint: Partial, surrogate: AnySurrogate, key: jax.Array, settings: NutsSettings, progress: bool = False
) -> Result:
    """Sample the density `log_joint` of the latent sites, and check the draws. The surrogate affects speed alone."""
    options = _KernelOptions(settings.warmup, settings.target_accept, settings.max_tree_depth)
    size = sum(map(math.prod, surrogate.shapes.values()))
    together = settings.chains if surrogate.shapes["state"][0] <= _MOST_PULSES_TO_BATCH else 1
    states = [
        _init_chains(options, size, keys) for keys in jax.random.split(key, settings.chains).reshape(-1, together)
    ]
    blocks: list[list[Any]] = [[] for _ in states]

    @in_float64  # JAX's setting belongs to a thread
    def advance(group: int) -> None:
        states[group], block = jax.device_get(_sample_block(options, log_joint, surrogate, states[group]))
        if states[group].i[0] > settings.warmup:
            blocks[group].append(block)
        bar.update(_BLOCK * together)

    iterations = settings.warmup + settings.draws
    with (
        progress_bar("nuts", settings.chains * iterations, "step", progress) as bar,
        ThreadPoolExecutor(min(settings.chains, os.cpu_count() or 1)) as pool,
    ):
        for extension in range(settings.extensions + 1):
            if extension:
                iterations = settings.draws
                bar.total += settings.chains * iterations
            for _ in range(iterations // _BLOCK):
                list(pool.map(advance, range(len(states))))
            joined = [jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *group) for group in blocks]
            draws, stats = jax.tree.map(lambda *groups: np.concatenate(groups), *joined)
            found = sampler_diagnostics(draws, stats)
            failed = failed_checks(found)
            if not failed or set(failed) - _CURED_BY_MORE_DRAWS or found["max_rhat"] > _HOPELESS_RHAT:
                break

    found |= {"exact_sampler": True, "mean_leapfrog_steps": float(stats["n_steps"].mean())}
    doubt = f"NUTS failed its checks, so it is no reference: {', '.join(failed.values())}."
    if "divergences" in failed:
        doubt += " A higher `target_accept` may help."
    return Result.from_draws(
        draws, sample_stats=stats, diagnostics=found, warnings=(Doubt("sampler-failed", doubt),) if failed else ()
    )


def _kernel(options: _KernelOptions, potential: Callable[[jax.Array], jax.Array], size: int) -> NUTS:
    # The variables are already white. A mass matrix estimated in warm-up would only add noise.
    return NUTS(
        potential_fn=potential,
        step_size=size**-0.25,
        adapt_mass_matrix=False,
        target_accept_prob=options.target_accept,
        max_tree_depth=options.max_tree_depth,
    )


@functools.partial(program, static_argnames=("options", "size"))
def _init_chains(options: _KernelOptions, size: int, keys: jax.Array) -> HMCState:
    """With a standard normal's gradient, and an energy that the first step of warm-up is sure to leave.

    The model's own would cost a second compilation of its gradient, for that one step.
    """
    kernel = _kernel(options, lambda vector: vector @ vector / 2 + _HIGHEST_ENERGY, size)

    def begin(key: jax.Array) -> HMCState:
        start_key, chain_key = jax.random.split(key)
        return kernel.init(chain_key, options.warmup, _START_SPREAD * jax.random.normal(start_key, (size,)))

    return _over_chains(begin, keys)


def _over_chains(function: Callable[[Any], Any], batch: Any) -> Any:
    """vmap, except for one chain, where its masking of every loop would cost time for nothing."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], batch)))


@functools.partial(program, static_argnames="options")
def _sample_block(
    options: _KernelOptions, log_joint: Partial, surrogate: AnySurrogate, state: HMCState
) -> tuple[HMCState, tuple[dict[str, jax.Array], dict[str, jax.Array]]]:
    flat, unravel = ravel_pytree({name: jnp.zeros(shape) for name, shape in surrogate.shapes.items()})
    potential = jax.jit(lambda vector: -whitened_log_density(log_joint, surrogate, unravel(vector)))  # traced once
    kernel = _kernel(options, potential, len(flat))
    kernel.init(state.rng_key[0], options.warmup, state.z[0])  # sets up the adaptation; its result is dead code

    def iterate(state: HMCState, _: None) -> tuple[HMCState, tuple[dict, dict]]:
        state = kernel.sample(state, (), {})
        stats = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "tree_depth": jnp.floor(jnp.log2(state.num_steps + 0.5)).astype(int) + 1,
            "reached_max_treedepth": state.num_steps == 2**options.max_tree_depth - 1,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, (surrogate.transport(unravel(state.z))[0], stats)

    return _over_chains(lambda chain: jax.lax.scan(iterate, chain, length=_BLOCK), state)
