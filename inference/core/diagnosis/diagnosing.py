"""Judge a fit against an estimate of the posterior, by the rules that the suite applies to a reference."""

import dataclasses

import numpy as np

from mrblat.inference.core.diagnosis.distances import covered_mass
from mrblat.inference.core.diagnosis.estimate import Estimate, estimate_posterior
from mrblat.inference.core.diagnosis.summaries import (
    Summary,
    correlation_by_lag,
    correlation_time,
    faults,
    latent_errors,
    scores,
)
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.results.diagnosis import Diagnosis, stored
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import in_float64
from mrblat.models.support.programs.xla_hints import falls_back
from mrblat.models.support.threads import one_blas_thread

_FAR = 5.0  # sds, of the wider of the two
_AT_ANOTHER_MODE = "The fit lies at another mode than the one that was found, and that one may hold much of the mass."


def with_diagnosis(result: Result, diagnosis: Diagnosis | None) -> Result:
    found = {} if diagnosis is None else {"diagnosis": stored(diagnosis)}
    return dataclasses.replace(result, diagnostics=result.diagnostics | found)


class Diagnostician:
    """Of any number of fits of one problem, which share its estimate."""

    def __init__(self, problem: MarkovProblem) -> None:
        self._problem = problem
        self._estimate: Estimate | None = None

    def attempt(self, result: Result) -> Diagnosis | None:
        """None where `structured` refuses the model or breaks down, which must not cost the other methods' scores."""
        try:
            return self(result)
        except (InputError, np.linalg.LinAlgError, ArithmeticError):
            return None

    @in_float64
    @one_blas_thread()
    def __call__(self, result: Result) -> Diagnosis:
        """`result` is in the model's own frame."""
        if result.diagnostics.get("has_own_state"):
            raise InputError(f"`{result.method}` finds its own targets, so it has no posterior to be compared with.")
        self._estimate = self._estimate or falls_back(estimate_posterior)(self._problem)
        (posterior, doubts, has_other_mode_near), spec = self._estimate, self._problem.density.spec
        names = posterior.names.resized(size := min(result.mean.shape[1], posterior.mean.shape[1]))
        exact = Summary.of(dataclasses.replace(posterior, draws=spec.unwrapped(posterior.draws)), spec)
        if count := result.state_draws[..., 0, 0].size if result.names.site in result.draws else 0:
            fitted = Summary.of(dataclasses.replace(result, draws=spec.unwrapped(result.draws, posterior.draws)), spec)
        else:
            fitted = Summary(result.mean, result.covariance, *(np.nan * part for part in exact[2:]))
        scored, others = names.components[: names.scored], {"further": names.components[names.scored :]}
        found = faults(scores(fitted, exact, names), scored, others, count)
        if not all(np.isfinite(draws).all() for name, draws in result.draws.items() if name in spec.latents):
            found = ["not-finite"]

        with np.errstate(all="ignore"):
            offset, sd = result.mean[:, :size] - posterior.mean[:, :size], posterior.sd[:, :size]
            ratio, error = result.sd[:, :size] / sd, offset / sd
            is_far = (np.abs(error) > _FAR * np.fmax(ratio, 1))[:, : names.scored].any() or (
                np.abs(fitted.latent_mean - exact.latent_mean) > _FAR * np.fmax(fitted.latent_sd, exact.latent_sd)
            ).any()
        if is_far and not doubts and found != ["not-finite"] and has_other_mode_near(result):
            doubts = (_AT_ANOTHER_MODE,)
        return Diagnosis(
            sd_ratio=ratio,
            mean_error=error,
            coverage=float(covered_mass(result, posterior, names.scored).mean()),
            faults=tuple(found),
            doubts=tuple(map(str, doubts)),
            correlation_time=correlation_time(correlation_by_lag(posterior.state_draws))[:size],
            latents=latent_errors(fitted, exact, spec),
            method=result.method,
            time=self._problem.time,
            names=names,
        )
