"""MRBLaT's family, q(θ) ∏ q(x_n), for any model whose steps are Gaussian.

Given q(θ), the fixed point of the sweeps has a closed form. With Λ the chain's precision averaged over q(θ), the means
are the whole chain's, and q(x_n) has the precision Λ_nn. A `Residual` follows the ELBO's own gradient, and so holds
what that quadratic leaves out. Updating q(θ) in turn would take hundreds of rounds, so its centre is found by L-BFGS,
with q(x) following.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.optimize import minimize

from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.fitter.evaluation import Evaluation, summed_terms
from mrblat.inference.core.fitter.expansion import Quadratic
from mrblat.inference.core.fitter.fitting import TOLERANCE, change_between, fixed_draws
from mrblat.inference.core.fitter.surrogate import Surrogate
from mrblat.inference.core.fitter.updates import clipped, stepped_globals, stepped_sites
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.gauss_markov import factorise
from mrblat.inference.core.guides import sample_at
from mrblat.inference.core.importance import draw_from
from mrblat.inference.core.problem import MarkovProblem, Unsuited, convergence
from mrblat.inference.core.targets import central_moments
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.support.progress import progress_bar

_MOST_ROUNDS, _SITE_ROUNDS, _RATE = 60, 2, 0.8
_MOST_RESCALING = 2.0  # of a precision in one round
_CLIMB = {"maxiter": 8, "ftol": 0, "gtol": 1e-3}
_COLLAPSED = 8.0  # times too narrow: a truth that is 2.5 true sds off is then 20 stated sds off


class Residual(NamedTuple):
    shift: Float[Array, "row step"]
    root: Float[Array, "row column step"]
    """Upper triangular: a factor of each covariance's root."""

    def stepped(self, root: Any, by_mean: Any, by_root: Any) -> "Residual":
        """From the gradients of E[log p] in the means and in the roots S. By Price's theorem the second is −Λ S."""
        root, by_root, factor = (np.moveaxis(np.asarray(own), -1, 0) for own in (root, by_root, self.root))
        relative = clipped(-root.mT @ by_root, 1 / _MOST_RESCALING, _MOST_RESCALING)
        variance = np.linalg.inv(_RATE * relative + (1 - _RATE) * np.eye(root.shape[1]))
        upper = np.linalg.cholesky(variance[:, ::-1, ::-1])[:, ::-1, ::-1]
        return Residual(self.shift + _RATE * by_mean.T, (factor @ upper).transpose(1, 2, 0))  # type: ignore[arg-type]


class Factors(NamedTuple):
    density: JointDensity
    centre: Float[Array, " global"]
    root: Float[Array, "global global"]
    mean: Float[Array, "step row"]
    state_root: Float[Array, "row column step"]

    def guide(self, *_: Any, **__: Any) -> None:
        of_globals, of_state = (
            numpyro.sample(f"{name}_white", dist.Normal(jnp.zeros(own.shape)).to_event(), infer={"is_auxiliary": True})
            for name, own in (("globals", self.centre), ("state", self.mean))
        )
        state = self.mean + sm.apply(self.state_root, of_state.T).T
        values, jacobians = self.density.constrain(self.centre + self.root @ of_globals, {"state": state})
        log_determinant = jnp.linalg.slogdet(self.root)[1] + jnp.log(sm.diagonal(self.state_root)).sum()
        sample_at(values, log_determinant + sum(jacobians.values()), self.density.spec)


def fit_mean_field(problem: MarkovProblem, count: int) -> Result:
    """With `count` draws. It starts from the fit that keeps every correlation."""
    found = problem.approximate("if-doubtful")
    start = found.start
    if not start.has_gaussian_steps:
        raise Unsuited("its steps are not Gaussian, or they tie together steps that are not neighbours")
    surrogate = jax.device_get(start.surrogate)._replace(correction=None, mixture=None)
    (design, white), scale = fixed_draws(surrogate, problem.random), surrogate.root

    steps, size = surrogate.anchor.shape
    residual: Any = Residual(np.zeros((size, steps)), np.tile(np.eye(size)[..., None], steps))  # type: ignore[arg-type]

    def at(own: Any) -> tuple[float, np.ndarray, Evaluation, Any, Any]:
        count_gradients(len(design))
        return jax.device_get(_bound(own, residual, start.local, own.centre + design @ own.root.T, white))

    def depth(move: np.ndarray, own: Any) -> tuple[float, np.ndarray]:
        elbo, slope, *_ = at(own._replace(centre=own.centre + scale @ move))
        return (-elbo, -slope @ scale) if np.isfinite(elbo + slope.sum()) else (1e300, 0 * move)

    (_, _, draws, moments, by_moments), change, rounds = at(surrogate), np.inf, 0
    with progress_bar("mean field", _MOST_ROUNDS, "round", problem.progress) as bar:
        while (change >= TOLERANCE or rounds <= _SITE_ROUNDS) and rounds < _MOST_ROUNDS and draws.is_finite:
            spread = stepped_globals(surrogate, draws, design, 1.0, start.reach) | {"centre": surrogate.centre}
            moved = surrogate._replace(**spread)
            if rounds < _SITE_ROUNDS:
                moved = moved._replace(sites=stepped_sites(surrogate.sites, draws, _RATE), anchor=moments[0])
            else:
                residual = residual.stepped(moments[1], *by_moments)
            if len(scale):
                move = minimize(depth, np.zeros(len(scale)), (moved,), "L-BFGS-B", True, options=_CLIMB).x
                moved = moved._replace(centre=moved.centre + scale @ move)
            before, (_, _, draws, moments, by_moments) = (surrogate, draws), at(moved)
            surrogate, change, rounds = moved, change_between(before, (moved, draws)), rounds + 1
            bar.update()
        bar.total = bar.n

    guide = Partial(
        Factors.guide, jax.device_put(Factors(surrogate.density, surrogate.centre, surrogate.root, *moments))
    )
    covariance = np.einsum("ikn,jkn->nij", moments[1], moments[1])
    diagnostics, doubts = convergence(change < TOLERANCE, rounds, change)
    return Result(
        mean=moments[0],
        covariance=covariance,
        draws=draw_from(guide, problem.key, count, problem.density),
        guide=guide,
        diagnostics=diagnostics | found.search,
        warnings=(*doubts, *_collapse(start.surrogate, covariance), *found.competing),
    )


def _collapse(whole: Surrogate, covariance: np.ndarray) -> tuple[str, ...]:
    names = whole.density.spec.names
    ratio = (np.einsum("nii->ni", central_moments(whole)[1]) / np.einsum("nii->ni", covariance))[
        :, : names.scored
    ] ** 0.5
    if not (steps := np.flatnonzero(ratio.max(1) > _COLLAPSED)).size:
        return ()
    text = (
        f"The mean field collapses in {len(steps)} of {len(ratio)} {names.step}s: its sds are up to {ratio.max():.3g} "
        "times smaller than those of `structured`, which keeps the correlation over time."
    )
    return (Doubt("may-be-narrow", text),)


def _best_factors(surrogate: Surrogate, residual: Residual, vectors: Array) -> tuple[Float[Array, "step row"], Array]:
    """The means, and roots of the covariances, for the quadratic averaged over `vectors`."""
    each = jax.lax.map(surrogate.quadratic, vectors)
    precision = each.step_precision.mean(0)
    share = each.step_precision / jnp.where(precision > 0, precision, 1)
    transition = jnp.mean(share[:, :, None] * each.transition, 0)
    scatter = each.transition - transition  # what the mean transition leaves out holds the step before
    left = jnp.einsum("qkn,qkin,qkjn->ijn", each.step_precision, scatter, scatter) / len(vectors)
    mean = Quadratic(
        each.information.mean(0) + sm.shifted(left, -1), each.shift.mean(0) + residual.shift, precision, transition
    )
    chain = factorise(*mean, surrogate.expansion.may_be_indefinite)._replace(anchor=surrogate.anchor)
    return chain.mean(), sm.multiply(sm.inverse_root(chain.precision_blocks()), residual.root)


@functools.partial(program, static_argnames="local")
def _bound(
    surrogate: Surrogate, residual: Residual, local: tuple[str, ...], vectors: Array, white: Array
) -> tuple[Any, ...]:
    """The ELBO less the entropy of q(θ), its gradient in the centre, the draws, q(x), and the gradient in that."""
    moments, pull_back = jax.vjp(functools.partial(_best_factors, surrogate, residual), vectors)

    def height(vector: Array, moments: tuple[Array, Array], nudge: Array, white: Array) -> tuple[Array, Array]:
        (mean, root), quadratic = moments, surrogate.quadratic(vector)
        state = mean + sm.apply(root, white.T).T
        terms = sum(
            summed_terms(surrogate.density, local, vector, state + part * nudge, part) for part in (True, False)
        )
        # The quadratic's expectation is known, so the draws have to estimate only what the model adds to it.
        drawn, central = (quadratic.value(own - surrogate.anchor) for own in (state, mean))
        expected = central - jnp.sum(quadratic.blocks() * sm.multiply(root, sm.transpose(root))) / 2
        return terms - drawn + expected, state

    def at(draw: tuple[Array, Array]) -> Any:
        return jax.value_and_grad(height, (0, 1, 2), has_aux=True)(draw[0], moments, 0 * draw[1], draw[1])

    (heights, states), (by_globals, by_moments, by_state) = jax.lax.map(at, (vectors, white))
    (by_mean, by_root), sds = jax.tree.map(lambda own: own.mean(0), by_moments), sm.diagonal(moments[1])
    slope = by_globals.mean(0) + pull_back((by_mean, by_root + sm.diagonal_matrices(1 / sds)))[0].sum(0)
    regressors, none = jax.vmap(surrogate.regressors)(vectors), jnp.zeros(0)
    draws = Evaluation(
        states, none, regressors, surrogate.sites.scale(regressors), heights, by_globals, none, none, by_state
    )
    return heights.mean() + jnp.log(sds).sum(), slope, draws, moments, (by_mean, by_root)
