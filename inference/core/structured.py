"""`structured`: the Gauss-Markov guide, which keeps the correlation over time and the uncertainty of the globals."""

import dataclasses

import pydantic

from mrblat.inference.core.hamiltonian.refinement import refined
from mrblat.inference.core.problem import MarkovProblem, ModeSearch
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.core.targets import WhiteTarget
from mrblat.inference.results.result import Result


class StructuredSettings(DrawSettings):
    rivals: ModeSearch = "if-doubtful"
    """When to search for competing modes. The model says what is doubtful."""
    refine: int | None = pydantic.Field(default=None, ge=0, le=1000)
    """Hamiltonian moves that carry the guide's draws towards the posterior. None is 0."""


def fit_structured(problem: MarkovProblem, settings: StructuredSettings) -> Result:
    found = problem.approximate(settings.rivals, checked=True)
    if moves := settings.refine:
        result = refined(problem, WhiteTarget.of(problem.density, found.surrogate), moves, settings.draws)
    else:
        result = found.surrogate.result(problem, settings.draws)
    return dataclasses.replace(
        result,
        diagnostics=found.diagnostics | found.search | result.diagnostics,
        warnings=(*found.warnings, *result.warnings, *found.competing),
    )
