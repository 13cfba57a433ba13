"""`svi-mrblat`: the paper's family, trained on the exact ELBO from where message passing ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mrblat.inference.conditionals.track import Sites, condition, pulse_precisions
from mrblat.inference.core.fitter.surrogate import Surrogate
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.inference.core.guides import sample_at
from mrblat.inference.core.importance import draw_from
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.svi.training import Coordinates, SviSettings, train
from mrblat.inference.message_passing.batch import Messages, pass_messages
from mrblat.inference.message_passing.mean_field import MeanField, mean_field_result
from mrblat.inference.message_passing.settings import MessageSettings
from mrblat.inference.radar.density import RadarDensity
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program


class MeanFieldFamily(NamedTuple):
    """Every member of the family, in coordinates in which a unit moves the posterior by about one sd.

    A member is a departure from the best one for the messages at its own E[Λ_a]. Means and covariances that follow
    Λ_a take the long, narrow valley out of the ELBO. Each latent value that the paper's model lacks has a normal
    factor: the other globals, and then any further components of the state.
    """

    start: MeanField
    sites: Sites
    density: RadarDensity
    other_mean: Float[Array, " other"]
    other_sd: Float[Array, " other"]

    @classmethod
    def around(cls, problem: Problem, passed: Messages) -> "MeanFieldFamily":
        density, mean, sd = problem.density, np.zeros(0), np.zeros(0)
        if len(others := _other_entries(density)) or density.state_shape != passed.factors.mean.shape:
            fitted: Any = problem.approximate("never").surrogate
            density, chain = fitted.density, program(Surrogate.chain_given)(fitted, fitted.centre)
            state, blocks = (
                np.asarray(program(method)(chain)) for method in (GaussMarkov.mean, GaussMarkov.precision_blocks)
            )
            mean = np.r_[np.asarray(fitted.centre)[others], state[:, 4:].ravel()]
            precision = np.sum(np.linalg.inv(fitted.root) ** 2, 0)[others], np.einsum("iin->ni", blocks)[:, 4:].ravel()
            sd = np.concatenate(precision) ** -0.5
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

    def _others(self, coordinates: Coordinates) -> tuple[Array, Array]:
        """The mean and sd of each other value."""
        mean, log_sd = (coordinates.get(name, 0.0) for name in ("other_mean", "other_sd"))
        return self.other_mean + self.other_sd * mean, self.other_sd * jnp.exp(log_sd)

    def _further(self, others: Array) -> Float[Array, "pulse further"]:
        pulses, size = self.density.state_shape
        return others[len(_other_entries(self.density)) :].reshape(pulses, size - 4)

    def moments(self, coordinates: Coordinates) -> tuple[Array, Array]:
        """Of the whole state."""
        factors, (mean, sd) = self.factors(coordinates), map(self._further, self._others(coordinates))
        covariance = jax.vmap(jax.scipy.linalg.block_diag)(factors.covariance, jax.vmap(jnp.diag)(sd**2))
        return jnp.hstack([factors.mean, mean]), covariance

    def guide(self, coordinates: Coordinates, *_: Any, **__: Any) -> None:
        density, factors, auxiliary = self.density, self.factors(coordinates).distributions(), {"is_auxiliary": True}
        given = {name: numpyro.sample(name, factors[name]) for name in density.shared_with_paper}
        is_whole = density.state_shape == factors["state"].shape()
        track = numpyro.sample("state" if is_whole else "track", factors["state"], infer={} if is_whole else auxiliary)
        if len(self.other_mean):
            others = numpyro.sample(
                "other_latents", dist.Normal(*self._others(coordinates)).to_event(1), infer=auxiliary
            )
            given["state"], places = jnp.hstack([track, self._further(others)]), _other_entries(density)
            values, jacobians = density.constrain(
                jnp.zeros(density.spec.size).at[places].set(others[: len(places)]), given
            )
            computed = [*jacobians, *["state"] * (not is_whole)]
            sample_at({name: values[name] for name in computed}, sum(jacobians.values()), density.spec)


def _other_entries(density: RadarDensity) -> np.ndarray:
    """The places, in the vector of globals, of those for which the paper's family has no factor."""
    is_other = np.ones(density.spec.size, bool)
    for name in density.shared_with_paper:
        is_other[density.spec.places[name]] = False
    return np.flatnonzero(is_other)


def check_is_recording(problem: MarkovProblem, name: str) -> None:
    if problem.assumed_density is None:
        raise InputError(f"`{name}` works on radar recordings only. For `{problem.density.spec.name}`, use `mrblat`.")


def _member(family: MeanFieldFamily, coordinates: Coordinates) -> Partial:
    return Partial(MeanFieldFamily.guide, family, coordinates)


def fit_svi_mrblat(problem: Problem, settings: SviSettings) -> Result:
    check_is_recording(problem, "svi-mrblat")
    family = MeanFieldFamily.around(problem, pass_messages(problem, MessageSettings()))
    training = train(problem, Partial(_member, family), family.first_coordinates(), settings, "svi-mrblat")
    factors = program(MeanFieldFamily.factors)(family, training.coordinates)
    if problem.density.is_papers:
        return training.label(mean_field_result(problem, factors, settings.draws))
    guide = _member(family, training.coordinates)
    draws = draw_from(guide, problem.key, settings.draws, problem.density)
    mean, covariance = jax.device_get(program(MeanFieldFamily.moments)(family, training.coordinates))
    return training.label(Result(mean=mean, covariance=covariance, draws=draws, guide=guide))
