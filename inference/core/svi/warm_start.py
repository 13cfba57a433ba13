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

from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.fitter.surrogate import Surrogate
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.gauss_markov import GaussMarkov
from mrblat.inference.core.guides import run_as_auxiliary, sample_at
from mrblat.inference.results.guide import Guide
from mrblat.models.support.programs.program import program


class WarmStart(NamedTuple):
    """The latent vector is the unconstrained globals, here `head`, and then the state."""

    given: Partial
    """From a head to the state's Gaussian, and the diagonal (component, step) of its precision."""
    head: Float[Array, " head"]
    head_sd: Float[Array, " head"]
    head_step: Float[Array, " head"]
    """What a unit moves each mean by: one sd, or more for one that has far to go while its sd is small."""
    head_root: Float[Array, "head head"]
    """Lower triangular, for the families that keep every correlation."""
    response: Float[Array, "state head"]
    """How the whitened state follows each column of `head_root`."""
    chain: GaussMarkov
    density: JointDensity
    """The problem's, with its angles' circles turned as `head` has them."""

    @classmethod
    def around(cls, fitted: Surrogate, head: np.ndarray, covariance: np.ndarray, head_step: np.ndarray) -> "WarmStart":
        """With the state following the globals as in `fitted`, and the globals at `head` with this `covariance`."""
        given, root = Partial(_given_globals, fitted), np.linalg.cholesky(covariance)
        chain, sd = chain_given(given, head), np.diag(np.linalg.inv(covariance)) ** -0.5
        moved = [_whitened_mean(given, chain, head + sign * column) for column in root.T for sign in (1, -1)]
        response = np.reshape(np.subtract(moved[::2], moved[1::2]) / 2, (len(head), fitted.anchor.size)).T
        return cls._make(jax.device_put((given, head, sd, head_step, root, response, chain, fitted.density)))

    @classmethod
    def given_the_state(cls, fitted: Surrogate) -> "WarmStart":
        """With the globals no wider than a known state would leave them, as a Gaussian over both must hold them."""
        head, marginal = np.asarray(fitted.centre), np.asarray(fitted.root @ fitted.root.T)
        sd = np.diag(marginal) ** 0.5
        curvature = np.asarray(_curvature_given_state(fitted, jax.random.key(0)))
        return cls.around(fitted, head, np.diag(1 / np.fmax(curvature, np.diag(np.linalg.inv(marginal)))), sd)

    @property
    def size(self) -> int:
        return sum(self.response.shape)

    def split(self, vector: Array) -> tuple[Array, Float[Array, "step component"]]:
        return vector[: len(self.head)], vector[len(self.head) :].reshape(self.chain.offset.T.shape)

    def spread(self, standard: Float[Array, "latent ..."]) -> Float[Array, "latent ..."]:
        """Offsets of the head and the whitened state, from variables that are about standard normal."""
        head, white = standard[: len(self.head)], standard[len(self.head) :]
        return jnp.concatenate([self.head_root @ head, white + self.response @ head])

    def point(self, standard: Float[Array, " latent"]) -> Float[Array, " latent"]:
        return self.spread(standard).at[: len(self.head)].add(self.head)

    def unwhiten_columns(self, columns: Float[Array, "latent column"]) -> Float[Array, "step component column"]:
        """The state's rows of `columns`, mapped from white to the state's units by the linear part of the start."""
        return jax.vmap(lambda column: self.chain.centred().unwhiten(self.split(column)[1]), 1, 2)(columns)

    def auto_guide(self, kind: type, **options: Any) -> Partial:
        """A NumPyro autoguide over the sites `globals` and `state`, set up so that compiled code can call it."""
        shapes = {"globals": self.head.shape, "state": self.chain.offset.T.shape}

        def outline(*_: Any) -> None:
            for name, shape in shapes.items():
                numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))

        guide = kind(outline, init_loc_fn=init_to_value(values={k: np.zeros(s) for k, s in shapes.items()}), **options)
        # A first call sets it up too, but would compile each operation of a draw by itself.
        handlers.seed(getattr(guide, "_setup_prototype", guide), 0)()
        return Partial(guide)


def on_the_model(guide: Guide, density: JointDensity, *arguments: Any, **options: Any) -> None:
    """A guide over `globals` and `state`, as one over the model's own sites."""
    drawn = run_as_auxiliary(guide, ["globals"], *arguments, **options)
    values, jacobians = density.constrain(drawn["globals"], {"state": drawn["state"]})
    sample_at({name: values[name] for name in jacobians}, sum(jacobians.values()), density.spec)


def _given_globals(surrogate: Surrogate, head: Array) -> tuple[GaussMarkov, Array]:
    chain = surrogate.chain_given(head)
    return chain, sm.diagonal(chain.precision_blocks())


@program
def chain_given(given: Partial, head: Array) -> GaussMarkov:
    return given(head)[0]


def _whitened_mean(given: Partial, chain: GaussMarkov, head: np.ndarray) -> np.ndarray:
    return np.asarray(program(GaussMarkov.whiten)(chain, program(GaussMarkov.mean)(chain_given(given, head))))


@program
def _curvature_given_state(surrogate: Surrogate, key: Array) -> Float[Array, " head"]:
    """Along each global, by differences of the gradient at one draw of the state."""
    state = surrogate.chain_given(surrogate.centre).unwhiten(jax.random.normal(key, surrogate.anchor.shape))
    moves = jnp.diag(jnp.linalg.norm(surrogate.root, axis=1) / 100)
    slopes = jax.lax.map(
        lambda move: jax.grad(surrogate.density.log_density)(surrogate.centre + move, state), jnp.r_[moves, -moves]
    )
    return jnp.diag(slopes[len(moves) :] - slopes[: len(moves)]) / (2 * jnp.diag(moves))
