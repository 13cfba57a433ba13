"""`nuts`: chains in the surrogate's whitened variables, run until they pass their checks or cannot."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pydantic
from jax.tree_util import Partial

from mrblat.inference.core.checks.diagnostics import failed_checks, sampler_diagnostics
from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.hamiltonian.integrator import FIRST_STEP, Integrator
from mrblat.inference.core.hamiltonian.nuts_kernel import BLOCK, KernelOptions, init_chain, sample_block
from mrblat.inference.core.problem import MarkovProblem, ModeSearch
from mrblat.inference.core.settings import Settings
from mrblat.inference.core.targets import Transport, WhiteTarget
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import in_threads

_CURED_BY_MORE_DRAWS = {"max_rhat", "min_bulk_ess", "min_tail_ess"}
_HOPELESS_RHAT = 1.1

_View = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]
_Block = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]
"""Draws of the latents, and their statistics."""


class NutsSettings(Settings):
    chains: int = pydantic.Field(default=4, ge=1, le=64)
    warmup: int = pydantic.Field(default=150, ge=BLOCK, le=100_000, multiple_of=BLOCK)
    draws: int = pydantic.Field(default=1000, ge=BLOCK, le=100_000, multiple_of=BLOCK)
    """For each chain."""
    extensions: int = pydantic.Field(default=2, ge=0)
    """How many times the chains may run for as many draws again, if only R-hat or ESS fall short."""
    target_accept: float = pydantic.Field(default=0.8, gt=0, lt=1)
    retries: int = pydantic.Field(default=1, ge=0, le=4)
    """How many times a divergence may start the draws again, each time with half the step."""
    max_tree_depth: int = pydantic.Field(default=8, ge=1, le=15)
    rivals: ModeSearch = "always"
    """When to search for competing modes, any of which makes the result no reference."""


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
    with progress_bar("nuts", settings.chains * (settings.warmup + settings.draws), "step", progress) as bar:
        chains = _Chains(WhiteTarget(log_joint, surrogate), key, settings, bar)
        integrator, retries, restarts = chains.warmed_up(), settings.retries, 0
        while isinstance(run := _drawn(chains, integrator, integrator.is_long or retries > 0, to_diagnose), str):
            # The draws so far become warm-up, and the chains go on from where they are.
            retries, restarts = retries - (not integrator.is_long), restarts + 1
            integrator, bar.total = integrator.shortened(run), bar.n + settings.chains * settings.draws

    draws, stats, found = run
    failed = failed_checks(found)
    found |= {
        "exact_sampler": True,
        "integrator": integrator.name,
        "mean_leapfrog_steps": float(stats["n_steps"].mean()),
        "target_accept": settings.target_accept,
        "restarts": restarts,
    }
    if integrator.reason:
        found["step_shortened" if integrator.rotates else "rotation_abandoned"] = integrator.reason
    doubt = f"NUTS failed its checks, so it is no reference: {', '.join(failed.values())}."
    if "divergences" in failed:
        doubt += " More `retries` or a higher `target_accept` may help."
    return Result.from_draws(
        draws, sample_stats=stats, diagnostics=found, warnings=(Doubt("sampler-failed", doubt),) if failed else ()
    )


class _Chains:
    """They advance side by side, a block at a time, so that what one of them meets can stop all."""

    def __init__(self, target: WhiteTarget, key: jax.Array, settings: NutsSettings, bar: Any) -> None:
        self.target, self.settings, self.bar = jax.device_put(target), settings, bar
        self.options = KernelOptions(settings.warmup, settings.max_tree_depth)
        keys = jax.random.split(key, settings.chains)
        self.states = [init_chain(self.options, target.size, FIRST_STEP, chain_key) for chain_key in keys]

    def advance(self, integrator: Integrator | None) -> _Block:
        """With no `integrator`, by exact rotation with the step that warm-up adapts."""

        def of_chain(chain: int) -> _Block:
            state, rotates = self.states[chain], integrator is None or integrator.rotates
            if integrator is not None:
                state = state._replace(adapt_state=state.adapt_state._replace(step_size=integrator.step[chain]))
            self.states[chain], block = jax.device_get(
                sample_block(self.options, self.settings.target_accept, rotates, *self.target, state)
            )
            count_gradients(block[1]["n_steps"].sum())
            self.bar.update(BLOCK)
            return block

        return jax.tree.map(lambda *chains: np.stack(chains), *in_threads(of_chain, len(self.states)))

    def warmed_up(self) -> Integrator:
        stats = _joined([self.advance(None)[1] for _ in range(self.settings.warmup // BLOCK)])
        late = {name: values[:, self.settings.warmup // 3 :] for name, values in stats.items()}
        adapted = np.array([state.adapt_state.step_size for state in self.states])
        return Integrator.after_warmup(adapted, late, self.settings.target_accept)


def _joined(blocks: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *blocks)


def _drawn(
    chains: _Chains, integrator: Integrator, may_shorten: bool, to_diagnose: _View
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, Any]] | str:
    """The draws, their statistics and their diagnostics. Or, if it `may_shorten` the step, the first reason to."""
    settings, blocks = chains.settings, []
    for extension in range(settings.extensions + 1):
        chains.bar.total += settings.chains * settings.draws * (extension > 0)
        for _ in range(settings.draws // BLOCK):
            blocks.append(chains.advance(integrator))
            if may_shorten and (reason := integrator.objection(blocks[-1][1], settings.target_accept)):
                return reason
        draws, stats = _joined(blocks)
        found = sampler_diagnostics(to_diagnose(draws), stats)
        failed = failed_checks(found)
        if not failed or set(failed) - _CURED_BY_MORE_DRAWS or found["max_rhat"] > _HOPELESS_RHAT:
            break
    if integrator.is_long and failed and "chains" not in failed:  # too few chains fail with any step
        return ", ".join(failed.values())
    return draws, stats, found
