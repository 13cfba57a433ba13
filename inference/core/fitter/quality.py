"""How well the surrogate's family holds a model, from fresh draws."""

from typing import Any

import numpy as np

from mrblat.inference.core.fitter.evaluation import evaluate, globals_at
from mrblat.inference.core.fitter.fitting import Fit
from mrblat.inference.core.problem import Approximation, convergence
from mrblat.models.support.errors import Doubt

_DRAWS = 256
_MOST_KL, _MOST_KL_A_STEP = 2.0, 0.02  # nat
_MOST_VARIANCE_ERROR = 0.25


def approximation_of(fitted: Fit, seed: int, checked: bool) -> Approximation:
    """Before the model adds what its search found."""
    found, doubts = convergence(fitted.converged, fitted.steps, fitted.remaining_change)
    quality, poor = _guide_quality(fitted, seed) if checked else ({}, ())
    return Approximation(
        fitted.surrogate, fitted.surrogate.density, lambda: [fitted.start], found | quality, (*doubts, *poor), {}
    )


def _guide_quality(fitted: Fit, seed: int) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The diagnostics, and a warning if they are poor."""
    surrogate, random, spec = fitted.surrogate, np.random.default_rng([seed, 4]), fitted.surrogate.density.spec
    standard, white = (random.standard_normal((_DRAWS, *shape)) for shape in surrogate.shapes.values())
    vectors, log_slopes = globals_at(surrogate, standard)
    draws = evaluate(surrogate, fitted.start.local, vectors, white)
    with np.errstate(all="ignore"):
        weights = draws.log_density + log_slopes + (np.sum(standard**2, 1) + np.sum(white**2, (1, 2))) / 2
        errors = (draws.variance_error / np.mean(draws.departure**2, 0))[..., : spec.names.scored]
        beyond_noise = np.abs(errors.mean(0)) - 4 * errors.std(0) / np.sqrt(_DRAWS)
        found = {"kl_estimate": float(weights.var() / 2), "variance_error": float(np.maximum(beyond_noise.max(), 0))}
    most_kl = max(_MOST_KL, _MOST_KL_A_STEP * len(surrogate.anchor))
    if found["kl_estimate"] < most_kl and found["variance_error"] < _MOST_VARIANCE_ERROR and fitted.holds_globals:
        return found, ()
    sign = f"its KL divergence from the posterior is about {found['kl_estimate']:.2g} nat"
    sign = sign if fitted.holds_globals else "the other latents have mass where it has none"
    text = f"The guide's family fits the model `{spec.name}` poorly, so its sds may be wrong: {sign}."
    return found, (Doubt("poor-guide", f"{text} Compare it with `nuts`."),)
