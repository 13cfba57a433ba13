"""What the rivals share: the choice of variables, their optional libraries, and the way back to a result."""

import dataclasses
import importlib
from types import ModuleType
from typing import Any, Literal

import numpy as np

from mrblat.inference.cost import one_off
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.settings import Settings
from mrblat.inference.structured.flat_density import FlatTarget, flat_target
from mrblat.inference.structured.hamiltonian import values_at
from mrblat.models.support.errors import InputError


class RivalSettings(Settings):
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


def target_for(problem: Problem, settings: RivalSettings) -> tuple[FlatTarget, tuple[str, ...]]:
    return flat_target(problem, settings.variables == "whitened")


def result_at(target: FlatTarget, vectors: np.ndarray) -> Result:
    """From flat draws (chain, draw, variable)."""
    values = values_at(target, vectors.reshape(-1, target.size))
    with np.errstate(all="ignore"):  # a method that diverged is flagged by the checks of its track
        return Result.from_draws(
            {name: own.reshape(*vectors.shape[:2], *own.shape[1:]) for name, own in values.items()}
        )


def labelled(result: Result, diagnostics: dict[str, Any], doubts: tuple[str, ...]) -> Result:
    return dataclasses.replace(
        result, diagnostics=result.diagnostics | diagnostics, warnings=(*result.warnings, *doubts)
    )
