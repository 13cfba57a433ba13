"""`structured`'s fit in the service of other inference: as a start, and as a change of variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.util import log_density

from mrblat.inference.core.density.joint import Model, ProperImputation
from mrblat.inference.core.guides import run_as_auxiliary, sample_at
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.targets import Transport, centre_of
from mrblat.inference.results.guide import Guide
from mrblat.inference.sources import Source, as_problem
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import Sendable, in_float64, require_float64


@in_float64
def first_guess(problem: Source | MarkovProblem, **options: Any) -> dict[str, np.ndarray]:
    """Find a value for each latent site near the posterior's centre, to start a method from.

    Args:
        problem: a `Recording`, a `StateSpaceModel` or a `Problem`.
        **options: `fit`'s `model`, `prior`, `amplitude`, `start` and `seed`. A `Problem` has its own, and takes none.

    Returns:
        The values by site. Positions are in a recording's frame, or relative to a problem's `origin`.
    """
    shifted, shift = as_problem(problem, options)
    values = jax.device_get(centre_of(shifted.approximate("never").surrogate))
    return shifted.density.outward(values | {"state": values["state"] + shift})


def whitened_log_density(
    log_joint: Callable[[dict[str, Array]], Array], surrogate: Transport, white: dict[str, Array]
) -> Array:
    """The posterior in the surrogate's standard normal variables. The Jacobian keeps it exact."""
    values, log_jacobian = surrogate.transport(white)
    return log_joint(values) + log_jacobian


class Whitening(Sendable):
    """A reparameteriser that makes the posterior nearly standard normal, for NumPyro's own `MCMC` and `SVI`.

    Making one fits `structured`, whose guide gives the change of variables.

    Args:
        recording: a `Recording`, a `StateSpaceModel` or a `Problem`. It works in a recording's frame, or relative to a
            problem's `origin`, as `problem.model` does.
        **options: `fit`'s `model`, `prior`, `amplitude`, `start` and `seed`. A `Problem` has its own, and takes none.
    """

    @in_float64
    def __init__(self, recording: Source | MarkovProblem, **options: Any) -> None:
        problem, self._shift = as_problem(recording, options)
        self._surrogate, self._density = problem.approximate("if-doubtful").surrogate, problem.density
        self._sites = {f"{name}_white": shape for name, shape in self._surrogate.shapes.items()}

    def reparam(self, model: Model) -> Model:
        """Rewrite a model over whitened latents, which are named `NAME_white`.

        The model's own latents become deterministic sites, with the same posterior. Call `numpyro.enable_x64()` before
        you run it.

        Args:
            model: a NumPyro function with the latents that the whitening was fitted to.

        Returns:
            A NumPyro function with the same arguments.
        """

        def whitened(*arguments: Any, **options: Any) -> None:
            require_float64()
            standard = {
                name: dist.Normal(jnp.zeros(shape)).to_event().mask(False) for name, shape in self._sites.items()
            }
            values, log_jacobian = self._transport(
                {name: numpyro.sample(name, normal) for name, normal in standard.items()}
            )
            with handlers.block():
                log_joint, trace = log_density(ProperImputation(handlers.seed(model, 0)), arguments, options, values)
            latents = {name for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
            if unmatched := latents ^ set(values):
                raise InputError(
                    f"This model and the one that the whitening was fitted to differ in the site `{min(unmatched)}`. "
                    "Give this one to Whitening as `model=`."
                )
            numpyro.factor("log_joint", log_joint + log_jacobian)
            derived = {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}
            for name, value in (values | derived).items():
                numpyro.deterministic(name, value)

        return whitened

    def guide(self, white_guide: Guide) -> Guide:
        """Turn a guide on the whitened model into a guide on the model itself.

        Args:
            white_guide: a guide on `reparam(model)`, such as an autoguide.
        """

        def guide(*arguments: Any, **options: Any) -> None:
            white = run_as_auxiliary(white_guide, self._sites, *arguments, **options)
            sample_at(*self._transport(white), self._density.spec)

        return guide

    def _transport(self, white: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        values, log_jacobian = self._surrogate.transport(
            {name: white[f"{name}_white"] for name in self._surrogate.shapes}
        )
        return self._density.outward(values | {"state": values["state"] + self._shift}), log_jacobian
