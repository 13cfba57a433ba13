"""What the model says at draws of the guide: the one compiled program of a fit."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.fitter.surrogate import Surrogate
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.inference.core.importance import in_chunks
from mrblat.models.support.programs.program import program

_CHUNK = 16


class Evaluation(NamedTuple):
    """Each has the draws along its first axis."""

    state: Any
    departure: Any
    """Of the state from its mean given θ."""
    regressors: Any
    scale: Any
    """Of the sites."""
    log_density: Any
    """Of θ and z_x."""
    by_globals: Any
    """Its gradient in θ."""
    misfit: Any
    """Its gradient in z_x, less the standard normal's."""
    variance_error: Any
    """Its mean is zero where the guide has each component's variance given θ, to first order."""
    by_state: Any
    """The gradient of the terms that the sites stand for."""

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


def evaluate(surrogate: Surrogate, local: tuple[str, ...], vectors: np.ndarray, white: np.ndarray) -> Evaluation:
    """At the globals `vectors` and the states' standard normals `white`. The sites stand for the terms `local`."""
    count_gradients(len(vectors))
    given = jax.device_put(surrogate._replace(mixture=None))  # it plays no part, and would cost a compilation
    return in_chunks(functools.partial(_evaluate, given, local), (vectors, white), _CHUNK, threaded=True)


def globals_at(surrogate: Surrogate, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """θ and the log Jacobian at each row of standard normals."""
    return in_chunks(functools.partial(_globals_at, jax.device_put(surrogate)), standard, 16 * _CHUNK)


@program
def _globals_at(surrogate: Surrogate, standard: Array) -> tuple[Array, Array]:
    return jax.vmap(surrogate.globals_at)(standard)


def summed_terms(density: JointDensity, local: tuple[str, ...], vector: Array, state: Array, is_local: bool) -> Array:
    """The terms `local` with the globals' Jacobians, or else all the others."""
    values, jacobians = density.constrain(vector, {"state": state})
    chosen = [term.sum() for name, term in density.log_probs(values).items() if (name in local) == is_local]
    return jnp.asarray(sum(chosen) + (sum(jacobians.values()) if is_local else 0.0), float)


@functools.partial(program, static_argnames="local")
def _evaluate(surrogate: Surrogate, local: tuple[str, ...], batch: tuple[Array, Array]) -> Evaluation:
    terms = functools.partial(summed_terms, surrogate.density, local)

    def transported(vector: Array, white: Array) -> tuple[tuple[Array, Array], GaussMarkov]:
        chain = surrogate.chain_given(vector)
        return (chain.unwhiten(white), chain.log_determinant()), chain

    def at(draw: tuple[Array, Array]) -> Evaluation:
        vector, white = draw
        vjp: Any = jax.vjp
        (state, log_determinant), pull_back, chain = vjp(transported, vector, white, has_aux=True)
        (summed, of_summed), (rest, other) = (
            jax.value_and_grad(terms, (0, 1))(vector, state, part) for part in (True, False)
        )
        through_chain, by_white = pull_back((of_summed[1] + other[1], jnp.ones(())))
        departure, miss = (chain.centred().unwhiten(part) for part in (white, by_white + white))
        regressors = surrogate.regressors(vector)
        return Evaluation(
            state,
            departure,
            regressors,
            surrogate.sites.scale(regressors),
            summed + rest + log_determinant,
            of_summed[0] + other[0] + through_chain,
            by_white + white,
            departure * miss,
            of_summed[1],
        )

    return jax.lax.map(at, batch)
