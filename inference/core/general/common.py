"""What the general methods share: the choice of variables, their optional libraries, and the way back to a result."""

import dataclasses
import importlib
from types import ModuleType
from typing import Any, Literal

import numpy as np

from mrblat.inference.core.cost import one_off
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.settings import Settings
from mrblat.inference.core.targets import FlatTarget, values_at
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import InputError


class FlatSettings(Settings):
    variables: Literal["whitened", "raw"] = "whitened"
    """Those that `nuts` and `smc` work in, or the model's own unconstrained ones."""


def library(name: str, method: str) -> ModuleType:
    try:
        with one_off():
            return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"`{method}` needs the package {error.name}. Install it with the extra: mrblat[rivals]."
        ) from None


def target_for(problem: MarkovProblem, settings: FlatSettings) -> tuple[FlatTarget, tuple[str, ...]]:
    """With any warning of another mode."""
    found = problem.approximate("if-doubtful")
    return found.flat_target(settings.variables == "whitened"), found.competing


def result_at(target: FlatTarget, vectors: np.ndarray) -> Result:
    """From flat draws (chain, draw, variable)."""
    values = values_at(target, vectors.reshape(-1, target.size))
    with np.errstate(all="ignore"):  # a method that diverged is flagged by the checks of its result
        return Result.from_draws(
            {name: value.reshape(*vectors.shape[:2], *value.shape[1:]) for name, value in values.items()}
        )


def labelled(result: Result, diagnostics: dict[str, Any], doubts: tuple[str, ...]) -> Result:
    return dataclasses.replace(
        result, diagnostics=result.diagnostics | diagnostics, warnings=(*result.warnings, *doubts)
    )
