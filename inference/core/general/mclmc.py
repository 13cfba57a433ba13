"""`mclmc`: BlackJAX's microcanonical Langevin sampler with its tuning. With no accept step, it is not exact."""

import functools
from typing import Any

import jax
import numpy as np
import pydantic
from jaxtyping import Array

from mrblat.inference.core.checks.diagnostics import failed_checks, sampler_diagnostics
from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.general.common import FlatSettings, labelled, library, result_at, target_for
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.targets import FlatTarget
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.support.progress import progress_bar
from mrblat.models.support.threads import in_threads

_GRADIENTS_A_STEP = 2  # of BlackJAX's default integrator
_TUNING_PHASES = 3


class MclmcSettings(FlatSettings):
    chains: int = pydantic.Field(default=4, ge=1, le=64)
    warmup: int = pydantic.Field(default=600, ge=60, le=1_000_000)
    """Steps of tuning, for each chain."""
    draws: int = pydantic.Field(default=1000, ge=8, le=100_000)
    """For each chain."""
    thinning: int = pydantic.Field(default=3, ge=1, le=1000)
    """Steps from one draw to the next."""


def fit_mclmc(problem: MarkovProblem, settings: MclmcSettings) -> Result:
    library("blackjax", "mclmc")
    target, competing = target_for(problem, settings)
    keys = jax.random.split(jax.random.fold_in(problem.key, 4), settings.chains)
    with progress_bar("mclmc", settings.chains, "chain", problem.progress) as bar:

        def run(chain: int) -> tuple[Array, Array, Array]:
            done = jax.device_get(_chain(target, keys[chain], settings))
            bar.update()
            return done

        chains = in_threads(run, settings.chains)
    vectors, tuning_steps, step_sizes = map(np.array, zip(*chains, strict=True))
    count_gradients(np.sum(1 + _GRADIENTS_A_STEP * (tuning_steps + settings.draws * settings.thinning)))
    result = result_at(target, vectors)
    found = sampler_diagnostics(problem.density.spec.to_diagnose(result.draws), {}) | {
        "step_sizes": step_sizes.tolist()
    }
    failed = ", ".join(failed_checks(found).values())
    doubt = Doubt("not-converged", f"The chains did not mix: {failed}. Raise `thinning` or `warmup`.")
    return labelled(result, found, (doubt, *competing) if failed else competing)


@functools.partial(program, static_argnames="settings")
def _chain(target: FlatTarget, key: Array, settings: MclmcSettings) -> tuple[Array, Array, Array]:
    import blackjax  # as a statement, so that the program is not kept past an upgrade of the library

    start_key, momentum_key, tuning_key, run_key = jax.random.split(key, 4)
    log_density, kernel = jax.jit(target.log_density), blackjax.mcmc.mclmc.build_kernel()  # traced once
    state = blackjax.mcmc.mclmc.init(jax.random.normal(start_key, (target.size,)), log_density, momentum_key)
    state, tuned, tuning_steps = blackjax.mclmc_find_L_and_step_size(
        kernel,
        settings.warmup,
        state,
        tuning_key,
        logdensity_fn=log_density,
        # A mass matrix estimated for variables that are already white would only add noise.
        diagonal_preconditioning=settings.variables == "raw",
        **{f"frac_tune{phase + 1}": 1 / _TUNING_PHASES for phase in range(_TUNING_PHASES)},
    )

    def step(state: Any, key: Array) -> tuple[Any, None]:
        return kernel(key, state, log_density, tuned.inverse_mass_matrix, tuned.L, tuned.step_size)[0], None

    def draw(state: Any, keys: Array) -> tuple[Any, Array]:
        state = jax.lax.scan(step, state, keys)[0]
        return state, state.position

    vectors = jax.lax.scan(draw, state, jax.random.split(run_key, (settings.draws, settings.thinning)))[1]
    return vectors, tuning_steps, tuned.step_size
