"""The families q(θ) ∏ q(x_b) and q(θ) ∏ q(x_b | θ) over blocks b of steps, and their ELBO.

For a Gaussian chain of precision J, the best such guide has the chain's own means, and the precision J_bb in block b.
J is the surrogate's quadratic: at each θ, or averaged over q(θ) if the blocks do not follow θ. The surrogate's sites
and correction hold what a quadratic leaves out of the model.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from mrblat.inference.core.fitter.evaluation import Evaluation, summed_terms
from mrblat.inference.core.fitter.expansion import Quadratic
from mrblat.inference.core.fitter.surrogate import Surrogate
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov, factorise
from mrblat.models.support.programs.program import program


class Cuts(NamedTuple):
    steps: Bool[np.ndarray, " step"]
    """True at the first step of each block."""
    links: Bool[np.ndarray, "row column"]
    """False between components that are independent. No step may tie those together."""


class Bound(NamedTuple):
    height: Any
    """The ELBO less the entropy of q(θ), up to a constant."""
    by_centre: Any
    """Its gradient in the centre of q(θ), with the blocks following."""
    by_mean: Any
    draws: Evaluation


def _cut(quadratic: Quadratic, cuts: Cuts) -> Quadratic:
    """Without its terms between blocks. A step that is cut still holds the states on both its sides."""
    onward = sm.multiply(sm.transpose(quadratic.transition), quadratic.step_precision[:, None] * quadratic.transition)
    information = quadratic.information * cuts.links[..., None] + sm.shifted(onward * cuts.steps, -1)
    return Quadratic(information, 0 * quadratic.shift, quadratic.step_precision, quadratic.transition * ~cuts.steps)


def _averaged(each: Quadratic) -> Quadratic:
    """Over the first axis."""
    precision = each.step_precision.mean(0)
    share = each.step_precision / jnp.where(precision > 0, precision, 1)
    transition = jnp.mean(share[:, :, None] * each.transition, 0)
    scatter = each.transition - transition  # what the mean transition leaves out holds the step before
    left = jnp.einsum("qkn,qkin,qkjn->ijn", each.step_precision, scatter, scatter) / len(scatter)
    return Quadratic(each.information.mean(0) + sm.shifted(left, -1), each.shift.mean(0), precision, transition)


def _whole_and_cut(surrogate: Surrogate, cuts: Cuts, quadratic: Quadratic) -> tuple[GaussMarkov, GaussMarkov]:
    guarded = surrogate.expansion.may_be_indefinite
    return factorise(*quadratic, guarded), factorise(*_cut(quadratic, cuts), guarded)


def _best_blocks(surrogate: Surrogate, cuts: Cuts, quadratic: Quadratic) -> GaussMarkov:
    assert surrogate.correction is not None
    whole, blocks = _whole_and_cut(surrogate, cuts, quadratic)
    return surrogate.correction.applied(blocks.centred(), jnp.ones(1))._replace(anchor=surrogate.anchor + whole.mean())


def _blocks_given(cuts: Cuts, surrogate: Surrogate, vector: Array) -> GaussMarkov:
    return _best_blocks(surrogate, cuts, surrogate.quadratic(vector))


def _blocks_for_all(surrogate: Surrogate, cuts: Cuts, vectors: Array) -> GaussMarkov:
    return _best_blocks(surrogate, cuts, _averaged(jax.lax.map(surrogate.quadratic, vectors)))


def _the_same(chain: GaussMarkov, *_: Any) -> GaussMarkov:
    return chain


def as_guide(surrogate: Surrogate, cuts: Any, is_factorised: bool, vectors: Any) -> Surrogate:
    """The member that `bound` evaluates at the same `vectors`."""
    if is_factorised:
        return surrogate._replace(conditional=Partial(_the_same, program(_blocks_for_all)(surrogate, cuts, vectors)))
    return surrogate._replace(conditional=Partial(_blocks_given, cuts))


@functools.partial(program, static_argnames=("local", "is_factorised"))
def bound(
    surrogate: Surrogate, cuts: Cuts, local: tuple[str, ...], is_factorised: bool, vectors: Array, white: Array
) -> Bound:
    """From draws `vectors` of θ, and the states' standard normals `white`. The sites stand for the terms `local`."""
    shared, pull_back = jax.vjp(
        lambda thetas: _blocks_for_all(surrogate, cuts, thetas) if is_factorised else None, vectors
    )

    def height(vector: Array, shared: Any, white: Array, to_mean: Array, to_local: Array) -> tuple[Array, Any]:
        quadratic = surrogate.quadratic(vector)
        chain: Any = _best_blocks(surrogate, cuts, quadratic) if shared is None else shared
        mean, departure = chain.anchor + to_mean, chain.centred().unwhiten(white)
        state = mean + departure
        terms = sum(
            summed_terms(surrogate.density, local, vector, state + is_local * to_local, is_local)
            for is_local in (True, False)
        )
        # The quadratic's terms that are linear in a block have no mean, and would add far more noise than all the rest.
        rise = quadratic.value(state - surrogate.anchor) - quadratic.value(mean - surrogate.anchor)
        noise = rise - _cut(quadratic, cuts).second_difference(departure) / 2
        return terms - noise + chain.log_determinant() + jnp.sum(white**2) / 2, (state, departure)

    def at(totals: Any, draw: tuple[Array, Array]) -> tuple[Any, Evaluation]:
        (vector, white), none = draw, jnp.zeros(0)
        (value, (state, departure)), (by_globals, by_shared, misfit, by_mean, by_local) = jax.value_and_grad(
            height, range(5), has_aux=True
        )(vector, shared, white, 0 * white, 0 * white)
        scale = surrogate.sites.scale(surrogate.regressors(vector))
        totals = jax.tree.map(lambda total, term: total + term / len(vectors), totals, (by_shared, by_mean))
        return totals, Evaluation(state, departure, jnp.ones(1), scale, value, by_globals, misfit, none, by_local)

    nothing = jax.tree.map(jnp.zeros_like, (shared, white[0]))
    (by_shared, by_mean), draws = jax.lax.scan(at, nothing, (vectors, white))
    return Bound(draws.log_density.mean(), draws.by_globals.mean(0) + pull_back(by_shared)[0].sum(0), by_mean, draws)


@program
@jax.value_and_grad
def profile(vector: Float[Array, " global"], surrogate: Surrogate, cuts: Cuts) -> Array:
    """The ELBO if θ were known and the quadratic exact. It costs one draw, and bends in θ as the true one does."""
    whole, blocks = _whole_and_cut(surrogate, cuts, surrogate.quadratic(vector))
    at_anchor = surrogate.density.log_density(vector, surrogate.anchor)
    return at_anchor + jnp.sum(whole.offset**2) / 2 + blocks.log_determinant()
