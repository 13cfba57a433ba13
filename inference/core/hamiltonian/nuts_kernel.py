"""NumPyro's NUTS kernel on a whitened target, as two compiled programs: a chain's start, and a block of its draws."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from mrblat.inference.core.hamiltonian.exact_rotation import kinetic_energy, usable_step
from mrblat.inference.core.targets import Transport, WhiteTarget
from mrblat.models.support.programs.program import program

BLOCK = 50  # iterations between progress reports
_START_SPREAD = 2.0  # chains start this many times wider than the surrogate
_HIGHEST_ENERGY = 1e9  # above any start's, and small enough that the first trajectory's points still differ


class KernelOptions(NamedTuple):
    """What a compilation depends on. Data are arguments, so another recording of the same shape reuses it."""

    warmup: int
    max_tree_depth: int


def _kernel(
    options: KernelOptions,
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
def init_chain(options: KernelOptions, size: int, first_step: float, key: jax.Array) -> HMCState:
    """With a standard normal's gradient, and an energy that the first step of warm-up is sure to leave.

    The model's own would cost a second compilation of its gradient, for that one step.
    """
    kernel = _kernel(options, 0.5, lambda vector: vector @ vector / 2 + _HIGHEST_ENERGY, first_step)

    start_key, chain_key = jax.random.split(key)
    return kernel.init(chain_key, options.warmup, _START_SPREAD * jax.random.normal(start_key, (size,)))


@functools.partial(program, static_argnames="options")
def sample_block(
    options: KernelOptions,
    target_accept: float,
    rotates: bool,
    log_joint: Partial,
    surrogate: Transport,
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

    return jax.lax.scan(iterate, state, length=BLOCK)
