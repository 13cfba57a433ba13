"""Where NumPyro's Gaussian guides and the Laplace approximation start, and the scales in which they move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer import init_to_value

from mrblat.inference.conditionals.process_precision import Family, precision_mode
from mrblat.inference.conditionals.strength import fit_log_strength
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.gaussian import small_matrices as sm
from mrblat.inference.gaussian.gauss_markov import GaussMarkov, Sites, condition, pulse_precisions
from mrblat.inference.guides import Guide, run_as_auxiliary, sample_at
from mrblat.inference.message_passing.mean_field import gamma_shape
from mrblat.inference.problem import Problem
from mrblat.inference.structured.bordered import BorderedSurrogate
from mrblat.inference.structured.bordered_fit import fit_bordered
from mrblat.inference.structured.bordered_start import start_from
from mrblat.inference.structured.extended_start import is_extended, rough_fit
from mrblat.inference.structured.modes import first_mode
from mrblat.models.kinematics import noise_gain
from mrblat.models.prior import Prior
from mrblat.models.support.programs.program import program


class WarmStart(NamedTuple):
    """The latent vector is the unconstrained globals, here `head`, and then the track."""

    given: Partial
    """From a head to the track's Gaussian, and the diagonal (4, pulse) of its precision."""
    head: Float[Array, " head"]
    head_sd: Float[Array, " head"]
    head_step: Float[Array, " head"]
    """What a unit moves each mean by: 1 for log Λ_a, which has far to go while its sd is small, and else one sd."""
    head_root: Float[Array, "head head"]
    """Lower triangular, for the families that keep every correlation."""
    response: Float[Array, "state head"]
    """How the whitened track follows each column of `head_root`."""
    track: GaussMarkov
    density: JointDensity
    """The problem's, with its angles' circles turned as `head` has them."""

    @classmethod
    def find(cls, problem: Problem, family: Family) -> "WarmStart":
        """Near the optimum of `family` for the structured fit's sites."""
        spec, time, prior = problem.density.spec, problem.device_echoes.time, problem.prior
        paper: Any = rough_fit(problem) if is_extended(problem) else first_mode(problem).fit
        sites = paper.sites if is_extended(problem) else paper.surrogate.sites
        log_precision = precision_mode(sites, time, prior, paper.log_precision, family)
        if spec.is_papers:
            given = Partial(_given_precision, paper.surrogate.sites, time, prior)
            track = _call(given, log_precision)[0]
            log_strength, sd = fit_log_strength(program(GaussMarkov.mean)(track)[:, :2], *problem.model_args)
            head, sd = np.r_[log_precision, log_strength], np.r_[gamma_shape(time, prior) ** -0.5, sd]
            parts = (head, sd, np.r_[np.ones(4), sd[4:]], np.diag(sd), np.zeros((4 * len(time), len(sd))))
            return cls._make(jax.device_put((given, *parts, track, problem.density)))

        fitted = fit_bordered(problem, start_from(problem, paper)).surrogate
        given, head, covariance = (
            Partial(_given_globals, fitted),
            np.array(fitted.centre),
            np.array(fitted.root @ fitted.root.T),
        )
        step = sd = np.diag(np.linalg.inv(covariance)) ** -0.5
        if "precision" in spec.shared_with_paper(len(problem.echoes.sensors.position)):
            # Every Gaussian over Λ_a and the track holds Λ_a as narrowly as a known track would.
            place, step = spec.places["precision"], sd.copy()
            head[place] += log_precision - paper.log_precision
            sd[place], step[place], covariance[place], covariance[:, place] = gamma_shape(time, prior) ** -0.5, 1, 0, 0
            covariance[place, place] = np.diag(sd[place] ** 2)
        root, track = np.linalg.cholesky(covariance), _call(given, head)[0]
        moved = [_whitened_mean(given, track, head + sign * column) for column in root.T for sign in (1, -1)]
        response = np.reshape(np.subtract(moved[::2], moved[1::2]) / 2, (len(head), 4 * len(time))).T
        return cls._make(jax.device_put((given, head, sd, step, root, response, track, fitted.density)))

    @property
    def size(self) -> int:
        return sum(self.response.shape)

    def split(self, vector: Array) -> tuple[Array, Float[Array, "pulse 4"]]:
        return vector[: len(self.head)], vector[len(self.head) :].reshape(-1, 4)

    def spread(self, standard: Float[Array, "latent ..."]) -> Float[Array, "latent ..."]:
        """Offsets of the head and the whitened track, from variables that are about standard normal."""
        head, white = standard[: len(self.head)], standard[len(self.head) :]
        return jnp.concatenate([self.head_root @ head, white + self.response @ head])

    def point(self, standard: Float[Array, " latent"]) -> Float[Array, " latent"]:
        return self.spread(standard).at[: len(self.head)].add(self.head)

    def unwhiten_columns(self, columns: Float[Array, "latent column"]) -> Float[Array, "pulse 4 column"]:
        """The track's rows of `columns`, mapped from white to metres by the linear part of the start."""
        return jax.vmap(lambda column: self.track.centred().unwhiten(self.split(column)[1]), 1, 2)(columns)

    def auto_guide(self, kind: type, **options: Any) -> Partial:
        """A NumPyro autoguide over the sites `globals` and `state`, set up so that compiled code can call it."""
        shapes = {"globals": self.head.shape, "state": self.track.offset.T.shape}

        def outline(*_: Any) -> None:
            for name, shape in shapes.items():
                numpyro.sample(name, dist.Normal(np.zeros(shape)).to_event())

        guide = kind(outline, init_loc_fn=init_to_value(values={k: np.zeros(s) for k, s in shapes.items()}), **options)
        handlers.seed(guide, 0)()
        return Partial(guide)


def on_the_model(guide: Guide, density: JointDensity, *arguments: Any, **options: Any) -> None:
    """A guide over `globals` and `state`, as one over the model's own sites."""
    drawn = run_as_auxiliary(guide, ["globals"], *arguments, **options)
    values, jacobians = density.constrain(drawn["globals"], {"state": drawn["state"]})
    sample_at({name: values[name] for name in jacobians}, sum(jacobians.values()), density.spec)


def _given_precision(sites: Sites, time: Array, prior: Prior, head: Array) -> tuple[GaussMarkov, Array]:
    arguments = (sites, time, jnp.exp(head[:4]), prior)
    return condition(*arguments), sm.diagonal(pulse_precisions(*arguments))


def _given_globals(surrogate: BorderedSurrogate, head: Array) -> tuple[GaussMarkov, Array]:
    interval = jnp.diff(surrogate.density.echoes.time)[:, None]
    weight = surrogate.step_precision(head) / noise_gain(interval[:, 0]) ** 2
    from_later = weight.at[:, 2:].add(weight[:, :2] * interval**2)
    kinematics = jnp.pad(weight, ((1, 0), (0, 0))) + jnp.pad(from_later, ((0, 1), (0, 0)))
    return surrogate.track_given(head), (jnp.diagonal(surrogate.information, axis1=1, axis2=2) + kinematics).T


@program
def _call(given: Partial, head: Array) -> tuple[GaussMarkov, Array]:
    return given(head)


def _whitened_mean(given: Partial, track: GaussMarkov, head: np.ndarray) -> np.ndarray:
    return np.asarray(program(GaussMarkov.whiten)(track, program(GaussMarkov.mean)(_call(given, head)[0])))
