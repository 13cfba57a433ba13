"""`svi-mrblat`: the paper's family, trained on the exact ELBO from where message passing ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mrblat.inference.density.joint import JointDensity
from mrblat.inference.gaussian import small_matrices as sm
from mrblat.inference.gaussian.gauss_markov import GaussMarkov, Sites, condition, pulse_precisions
from mrblat.inference.guides import sample_at
from mrblat.inference.importance import draw_from
from mrblat.inference.message_passing.batch import Messages, pass_messages
from mrblat.inference.message_passing.mean_field import MeanField, mean_field_result
from mrblat.inference.message_passing.settings import MessageSettings
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.structured.method import approximate
from mrblat.inference.svi.training import Coordinates, SviSettings, train
from mrblat.models.support.programs.program import program


class MeanFieldFamily(NamedTuple):
    """Every member of the family, in coordinates in which a unit moves the posterior by about one sd.

    A member is a departure from the best one for the messages at its own E[Λ_a]. Means and covariances that follow
    Λ_a take the long, narrow valley out of the ELBO. Each latent that the paper's model lacks has a normal factor.
    """

    start: MeanField
    sites: Sites
    density: JointDensity
    other_mean: Float[Array, " other"]
    other_sd: Float[Array, " other"]

    @classmethod
    def around(cls, problem: Problem, passed: Messages) -> "MeanFieldFamily":
        density, mean, sd = problem.density, np.zeros(0), np.zeros(0)
        if len(others := _other_entries(problem.density)):
            fitted: Any = approximate(problem, "never").surrogate
            density, mean, sd = (
                fitted.density,
                np.asarray(fitted.centre)[others],
                np.linalg.norm(np.linalg.inv(fitted.root), axis=0)[others] ** -1,
            )
        return jax.device_put(cls(passed.factors, passed.sites, density, mean, sd))  # type: ignore[arg-type]

    def _best_at(self, precision: Array) -> tuple[GaussMarkov, Float[Array, "4 4 pulse"]]:
        arguments = (self.sites, self.density.echoes.time, precision, self.density.prior)
        return condition(*arguments), sm.inverse_root(pulse_precisions(*arguments))

    def factors(self, coordinates: Coordinates) -> MeanField:
        start = self.start
        precision = start.shape / start.rate * jnp.exp(coordinates["rate"])
        shape, (track, best_root) = start.shape * jnp.exp(coordinates["shape"]), self._best_at(precision)
        change = sm.batch_last(coordinates["covariance"])
        change = change * jnp.tri(4, k=-1)[..., None] + sm.diagonal_matrices(jnp.exp(sm.diagonal(change)))
        root = sm.multiply(best_root, change)
        return MeanField(
            track.unwhiten(coordinates["mean"]),
            sm.batch_first(sm.multiply(root, sm.transpose(root))),
            shape,
            shape / precision,
            start.log_strength + start.log_strength_sd * coordinates["log_strength"],
            start.log_strength_sd * jnp.exp(coordinates["log_strength_sd"]),
        )

    def coordinates_of(self, mean: Array, covariance: Array | None, shape: Array, rate: Array) -> Coordinates:
        """The inverse of `factors`, with the start's factors for the rest. None is the best covariance."""
        coordinates = {name: jnp.zeros_like(value) for name, value in self.start._asdict().items()}
        track, best_root = self._best_at(shape / rate)
        coordinates["mean"], coordinates["shape"] = track.whiten(mean), jnp.log(shape / self.start.shape)
        coordinates["rate"] = coordinates["shape"] - jnp.log(rate / self.start.rate)
        if covariance is not None:
            relative = sm.solve_upper(best_root, sm.transpose(sm.solve_upper(best_root, sm.batch_last(covariance))))
            change = sm.cholesky(relative)
            coordinates["covariance"] = sm.batch_first(
                change * jnp.tri(4, k=-1)[..., None] + sm.diagonal_matrices(jnp.log(sm.diagonal(change)))
            )
        others = {name: jnp.zeros_like(self.other_mean) for name in ("other_mean", "other_sd") if len(self.other_mean)}
        return coordinates | others

    def first_coordinates(self) -> Coordinates:
        return program(MeanFieldFamily.coordinates_of)(self, self.start.mean, None, self.start.shape, self.start.rate)

    def guide(self, coordinates: Coordinates, *_: Any, **__: Any) -> None:
        density = self.density
        own = (*density.spec.shared_with_paper(len(density.echoes.sensors.position)), "state")
        factors = self.factors(coordinates).distributions()
        given = {name: numpyro.sample(name, factors[name]) for name in own}
        if len(self.other_mean):
            mean, sd = (
                self.other_mean + self.other_sd * coordinates["other_mean"],
                self.other_sd * jnp.exp(coordinates["other_sd"]),
            )
            others = numpyro.sample("other_latents", dist.Normal(mean, sd).to_event(1), infer={"is_auxiliary": True})
            values, jacobians = density.constrain(
                jnp.zeros(density.spec.size).at[_other_entries(density)].set(others), given
            )
            sample_at({name: values[name] for name in jacobians}, sum(jacobians.values()), density.spec)


def _other_entries(density: JointDensity) -> np.ndarray:
    """The places, in the vector of globals, of those for which the paper's family has no factor."""
    is_other = np.ones(density.spec.size, bool)
    for name in density.spec.shared_with_paper(len(density.echoes.sensors.position)):
        is_other[density.spec.places[name]] = False
    return np.flatnonzero(is_other)


def _member(family: MeanFieldFamily, coordinates: Coordinates) -> Partial:
    return Partial(MeanFieldFamily.guide, family, coordinates)


def fit_svi_mrblat(problem: Problem, settings: SviSettings) -> Result:
    family = MeanFieldFamily.around(problem, pass_messages(problem, MessageSettings()))
    training = train(problem, Partial(_member, family), family.first_coordinates(), settings, "svi-mrblat")
    factors = program(MeanFieldFamily.factors)(family, training.coordinates)
    if problem.density.spec.is_papers:
        return training.label(mean_field_result(problem, factors, settings.draws))
    guide = _member(family, training.coordinates)
    draws = draw_from(guide, problem.key, settings.draws, problem.density)
    return training.label(
        Result(mean=np.asarray(factors.mean), covariance=np.asarray(factors.covariance), draws=draws, guide=guide)
    )
