"""`svi-mrblat`: the paper's family, trained on the exact ELBO from where message passing ended."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from mrblat.inference.gaussian import small_matrices as sm
from mrblat.inference.gaussian.gauss_markov import Sites, condition, pulse_precisions
from mrblat.inference.message_passing.batch import pass_messages
from mrblat.inference.message_passing.mean_field import MeanField, mean_field_result
from mrblat.inference.message_passing.settings import MrblatSettings
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.svi.training import Coordinates, SviSettings, train
from mrblat.models.prior import Prior


def fit_svi_mrblat(problem: Problem, settings: SviSettings) -> Result:
    passed = pass_messages(problem, MrblatSettings())
    start, time = passed.factors, problem.echoes.time
    warm_start = jax.device_put((start, passed.sites, time, problem.prior))
    track = jax.jit(condition)(passed.sites, time, start.shape / start.rate, problem.prior)
    coordinates = {name: jnp.zeros_like(value) for name, value in start._asdict().items()}
    coordinates["mean"] = jax.jit(type(track).whiten)(track, start.mean)
    training = train(problem, Partial(_guide, *warm_start), coordinates, settings, "svi-mrblat")
    return training.label(
        mean_field_result(problem, jax.jit(_factors)(*warm_start, training.coordinates), settings.draws)
    )


def _factors(start: MeanField, sites: Sites, time: Array, prior: Prior, coordinates: Coordinates) -> MeanField:
    """Every member of the family, as a departure from the best one for the messages at the present E[Λ_a].

    Means and covariances that follow Λ_a take the long, narrow valley out of the ELBO.
    """
    precision = start.shape / start.rate * jnp.exp(coordinates["rate"])
    shape = start.shape * jnp.exp(coordinates["shape"])
    change = sm.batch_last(coordinates["covariance"])
    change = change * jnp.tri(4, k=-1)[..., None] + sm.diagonal_matrices(jnp.exp(sm.diagonal(change)))
    root = sm.multiply(sm.inverse_root(pulse_precisions(sites, time, precision, prior)), change)
    return MeanField(
        condition(sites, time, precision, prior).unwhiten(coordinates["mean"]),
        sm.batch_first(sm.multiply(root, sm.transpose(root))),
        shape,
        shape / precision,
        start.log_strength + start.log_strength_sd * coordinates["log_strength"],
        start.log_strength_sd * jnp.exp(coordinates["log_strength_sd"]),
    )


def _guide(start: MeanField, sites: Sites, time: Array, prior: Prior, coordinates: Coordinates) -> Partial:
    return Partial(MeanField.guide, _factors(start, sites, time, prior, coordinates))
