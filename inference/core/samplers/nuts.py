"""`nuts`: chains in the surrogate's whitened variables, run until they pass their checks or cannot."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pydantic
from jax.tree_util import Partial

from mrblat.inference.core.checks.diagnostics import failed_checks, sampler_diagnostics
from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.hamiltonian.exact_rotation import FIRST_STEP, misfit
from mrblat.inference.core.hamiltonian.nuts_kernel import BLOCK, KernelOptions, init_chain, sample_block
from mrblat.inference.core.problem import MarkovProblem, ModeSearch
from mrblat.inference.core.settings import Settings
from mrblat.inference.core.targets import Transport, WhiteTarget
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import in_threads

_CURED_BY_MORE_DRAWS = {"max_rhat", "min_bulk_ess", "min_tail_ess"}
_RETRY_FACTOR = 5
_HOPELESS_RHAT = 1.1

_View = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]


class NutsSettings(Settings):
    chains: int = pydantic.Field(default=4, ge=1, le=64)
    warmup: int = pydantic.Field(default=150, ge=BLOCK, le=100_000, multiple_of=BLOCK)
    draws: int = pydantic.Field(default=1000, ge=BLOCK, le=100_000, multiple_of=BLOCK)
    """For each chain."""
    extensions: int = pydantic.Field(default=2, ge=0)
    """How many times the chains may run for as many draws again, if only R-hat or ESS fall short."""
    target_accept: float = pydantic.Field(default=0.8, gt=0, lt=1)
    retries: int = pydantic.Field(default=1, ge=0, le=4)
    """How many times the chains may start again after divergences, each with a fifth of the share refused."""
    max_tree_depth: int = pydantic.Field(default=8, ge=1, le=15)
    rivals: ModeSearch = "always"
    """When to search for competing modes, any of which makes the result no reference."""


class _FarFromNormal(Exception):
    """The posterior is too far from normal for exact rotation. The text says what showed it."""


def fit_nuts(problem: MarkovProblem, settings: NutsSettings) -> Result:
    found, log_joint = problem.approximate(settings.rivals), Partial(JointDensity.log_joint, problem.density)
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
    surrogate: Transport,
    key: jax.Array,
    settings: NutsSettings,
    progress: bool = False,
    to_diagnose: _View = dict,
) -> Result:
    """Sample the density `log_joint` of the latent sites, and check the draws. The surrogate affects speed alone."""
    attempt = functools.partial(_attempt, log_joint, surrogate, key, progress=progress, to_diagnose=to_diagnose)
    try:
        return attempt(settings, rotates=True)
    except _FarFromNormal as error:
        reason = str(error)
    for retry in range(settings.retries + 1):
        # A posterior may have narrow places, where steps that suit the rest diverge.
        target_accept = 1 - (1 - settings.target_accept) / _RETRY_FACTOR**retry if retry else settings.target_accept
        result = attempt(settings.model_copy(update={"target_accept": target_accept}), rotates=False)
        if not result.diagnostics["divergences"]:
            break
    return dataclasses.replace(result, diagnostics=result.diagnostics | {"rotation_abandoned": reason})


def _attempt(
    log_joint: Partial,
    surrogate: Transport,
    key: jax.Array,
    settings: NutsSettings,
    rotates: bool,
    progress: bool,
    to_diagnose: _View,
) -> Result:
    options = KernelOptions(settings.warmup, settings.max_tree_depth)
    size = WhiteTarget(log_joint, surrogate).size
    first_step = FIRST_STEP if rotates else size**-0.25
    states = [init_chain(options, size, first_step, chain_key) for chain_key in jax.random.split(key, settings.chains)]
    blocks: list[list[Any]] = [[] for _ in states]

    def advance(chain: int) -> None:
        states[chain], block = jax.device_get(
            sample_block(options, settings.target_accept, rotates, log_joint, surrogate, states[chain])
        )
        count_gradients(block[1]["n_steps"].sum())
        if states[chain].i > settings.warmup:
            blocks[chain].append(block)
        bar.update(BLOCK)

    iterations = settings.warmup + settings.draws
    with progress_bar("nuts", settings.chains * iterations, "step", progress) as bar:
        for extension in range(settings.extensions + 1):
            if extension:
                iterations = settings.draws
                bar.total += settings.chains * iterations
            for _ in range(iterations // BLOCK):
                in_threads(advance, len(states))
                latest = [chain[-1][1] for chain in blocks if chain]
                if rotates and latest and (reason := misfit(latest, settings.target_accept)):
                    raise _FarFromNormal(reason)
            joined = [jax.tree.map(lambda *parts: np.concatenate(parts), *chain) for chain in blocks]
            draws, stats = jax.tree.map(lambda *chains: np.stack(chains), *joined)
            found = sampler_diagnostics(to_diagnose(draws), stats)
            failed = failed_checks(found)
            if not failed or set(failed) - _CURED_BY_MORE_DRAWS or found["max_rhat"] > _HOPELESS_RHAT:
                break

    if rotates and failed and "chains" not in failed:  # too few chains fail with any integrator
        raise _FarFromNormal(", ".join(failed.values()))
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
