"""The reference posterior: NumPyro's NUTS on the model, in the surrogate's whitened variables."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jax.tree_util import Partial
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from mrblat.inference.checks.diagnostics import failed_checks, sampler_diagnostics
from mrblat.inference.cost import count_gradients
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.samplers.exact_rotation import FIRST_STEP, kinetic_energy, misfit, usable_step
from mrblat.inference.settings import Settings
from mrblat.inference.structured.method import approximate
from mrblat.inference.structured.modes import ModeSearch
from mrblat.inference.structured.white_target import AnySurrogate, WhiteTarget
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import in_threads

_BLOCK = 50  # iterations between progress reports
_START_SPREAD = 2.0  # chains start this many times wider than the surrogate
_CURED_BY_MORE_DRAWS = {"max_rhat", "min_bulk_ess", "min_tail_ess"}
_RETRY_FACTOR = 5
_HOPELESS_RHAT = 1.1
_HIGHEST_ENERGY = 1e9  # above any start's, and small enough that the first trajectory's points still differ

_View = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]


class NutsSettings(Settings):
    chains: int = pydantic.Field(default=4, ge=1, le=64)
    warmup: int = pydantic.Field(default=150, ge=_BLOCK, le=100_000, multiple_of=_BLOCK)
    draws: int = pydantic.Field(default=1000, ge=_BLOCK, le=100_000, multiple_of=_BLOCK)
    """For each chain."""
    extensions: int = pydantic.Field(default=2, ge=0)
    """How many times the chains may run for as many draws again, if only R-hat or ESS fall short."""
    target_accept: float = pydantic.Field(default=0.8, gt=0, lt=1)
    retries: int = pydantic.Field(default=1, ge=0, le=4)
    """How many times the chains may start again after divergences, each with a fifth of the share refused."""
    max_tree_depth: int = pydantic.Field(default=8, ge=1, le=15)
    rivals: ModeSearch = "always"
    """When to search for competing modes, any of which makes the result no reference."""


class _KernelOptions(NamedTuple):
    """What a compilation depends on. Data are arguments, so another recording of the same shape reuses it."""

    warmup: int
    max_tree_depth: int


class _Unsuited(Exception):
    """The posterior is too far from normal for exact rotation. The text says what showed it."""


def fit_nuts(problem: Problem, settings: NutsSettings) -> Result:
    found, log_joint = approximate(problem, settings.rivals), Partial(JointDensity.log_joint, problem.density)
    if found.competing:  # no retry would make it a reference
        settings = settings.model_copy(update={"retries": 0})
    result = sample(
        log_joint, found.surrogate, problem.key, settings, problem.progress, problem.density.spec.to_diagnose
    )
    return dataclasses.replace(
        result, diagnostics=result.diagnostics | found.search, warnings=(*result.warnings, *found.competing)
    )


def sample(
    log_joint: Partial,
    surrogate: AnySurrogate,
    key: jax.Array,
    settings: NutsSettings,
    progress: bool = False,
    to_diagnose: _View = dict,
) -> Result:
    """Sample the density `log_joint` of the latent sites, and check the draws. The surrogate affects speed alone."""
    attempt = functools.partial(_attempt, log_joint, surrogate, key, progress=progress, to_diagnose=to_diagnose)
    try:
        return attempt(settings, rotates=True)
    except _Unsuited as error:
        reason = str(error)
    for retry in range(settings.retries + 1):
        # A faint track's posterior has narrow places, where steps that suit the rest diverge.
        target_accept = 1 - (1 - settings.target_accept) / _RETRY_FACTOR**retry if retry else settings.target_accept
        result = attempt(settings.model_copy(update={"target_accept": target_accept}), rotates=False)
        if not result.diagnostics["divergences"]:
            break
    return dataclasses.replace(result, diagnostics=result.diagnostics | {"rotation_abandoned": reason})


def _attempt(
    log_joint: Partial,
    surrogate: AnySurrogate,
    key: jax.Array,
    settings: NutsSettings,
    rotates: bool,
    progress: bool,
    to_diagnose: _View,
) -> Result:
    options = _KernelOptions(settings.warmup, settings.max_tree_depth)
    size = WhiteTarget(log_joint, surrogate).size
    first_step = FIRST_STEP if rotates else size**-0.25
    states = [_init_chain(options, size, first_step, own) for own in jax.random.split(key, settings.chains)]
    blocks: list[list[Any]] = [[] for _ in states]

    def advance(chain: int) -> None:
        states[chain], block = jax.device_get(
            _sample_block(options, settings.target_accept, rotates, log_joint, surrogate, states[chain])
        )
        count_gradients(block[1]["n_steps"].sum())
        if states[chain].i > settings.warmup:
            blocks[chain].append(block)
        bar.update(_BLOCK)

    iterations = settings.warmup + settings.draws
    with progress_bar("nuts", settings.chains * iterations, "step", progress) as bar:
        for extension in range(settings.extensions + 1):
            if extension:
                iterations = settings.draws
                bar.total += settings.chains * iterations
            for _ in range(iterations // _BLOCK):
                in_threads(advance, len(states))
                latest = [chain[-1][1] for chain in blocks if chain]
                if rotates and latest and (reason := misfit(latest, settings.target_accept)):
                    raise _Unsuited(reason)
            joined = [jax.tree.map(lambda *parts: np.concatenate(parts), *chain) for chain in blocks]
            draws, stats = jax.tree.map(lambda *chains: np.stack(chains), *joined)
            found = sampler_diagnostics(to_diagnose(draws), stats)
            failed = failed_checks(found)
            if not failed or set(failed) - _CURED_BY_MORE_DRAWS or found["max_rhat"] > _HOPELESS_RHAT:
                break

    if rotates and failed and "chains" not in failed:  # too few chains fail with any integrator
        raise _Unsuited(", ".join(failed.values()))
    found |= {
        "exact_sampler": True,
        "integrator": "exact-rotation" if rotates else "leapfrog",
        "mean_leapfrog_steps": float(stats["n_steps"].mean()),
        "target_accept": settings.target_accept,
    }
    doubt = f"NUTS failed its checks, so it is no reference: {', '.join(failed.values())}."
    if "divergences" in failed:
        doubt += " A higher `target_accept` may help."
    return Result.from_draws(
        draws, sample_stats=stats, diagnostics=found, warnings=(Doubt("sampler-failed", doubt),) if failed else ()
    )


def _kernel(
    options: _KernelOptions,
    target_accept: float,
    potential: Callable[[jax.Array], jax.Array],
    step: Any,
    rotates: Any = False,
) -> NUTS:
    # The variables are already white. A mass matrix estimated in warm-up would only add noise.
    return NUTS(
        potential_fn=potential,
        kinetic_fn=kinetic_energy(jnp.where(rotates, step, 0)),  # that of a step of zero is the plain one
        step_size=step,
        adapt_mass_matrix=False,
        target_accept_prob=target_accept,
        max_tree_depth=options.max_tree_depth,
    )


@functools.partial(program, static_argnames=("options", "size"))
def _init_chain(options: _KernelOptions, size: int, first_step: float, key: jax.Array) -> HMCState:
    """With a standard normal's gradient, and an energy that the first step of warm-up is sure to leave.

    The model's own would cost a second compilation of its gradient, for that one step.
    """
    kernel = _kernel(options, 0.5, lambda vector: vector @ vector / 2 + _HIGHEST_ENERGY, first_step)

    start_key, chain_key = jax.random.split(key)
    return kernel.init(chain_key, options.warmup, _START_SPREAD * jax.random.normal(start_key, (size,)))


@functools.partial(program, static_argnames="options")
def _sample_block(
    options: _KernelOptions,
    target_accept: float,
    rotates: bool,
    log_joint: Partial,
    surrogate: AnySurrogate,
    state: HMCState,
) -> tuple[HMCState, tuple[dict[str, jax.Array], dict[str, jax.Array]]]:
    target = WhiteTarget(log_joint, surrogate)
    potential = jax.jit(lambda vector: -target.log_density(vector))  # traced once

    def iterate(state: HMCState, _: None) -> tuple[HMCState, tuple[dict, dict]]:
        step = jnp.where(rotates, usable_step(state.adapt_state.step_size), state.adapt_state.step_size)
        kernel = _kernel(options, target_accept, potential, step, rotates)
        kernel.init(state.rng_key, options.warmup, state.z)  # sets up the adaptation; its result is dead code
        state = kernel.sample(state._replace(adapt_state=state.adapt_state._replace(step_size=step)), (), {})
        stats = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "tree_depth": jnp.floor(jnp.log2(state.num_steps + 0.5)).astype(int) + 1,
            "reached_max_treedepth": state.num_steps == 2**options.max_tree_depth - 1,
            "acceptance_rate": state.accept_prob,
            "step_size": step,
        }
        return state, (target.values(state.z), stats)

    return jax.lax.scan(iterate, state, length=_BLOCK)
