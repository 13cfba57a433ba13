"""What a reference was sampled for, so that a stored one is used for that posterior alone.

The data are known by a hash of the recording. The model and the prior are known by the log density at some of the
draws, which survives a new name, a tidied function and another version of JAX, and no change of the maths.
"""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from mrblat.inference.core.importance import at_draws, missing_latent
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.radar.density import PAPER_MODEL
from mrblat.inference.results.result import Result, whole_state
from mrblat.inference.sources import Source
from mrblat.models.signals.recording import FIELDS, Recording
from mrblat.models.signals.sample_file import pulse_blocks
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.float64 import in_float64

_DRAWS = 50
_MOST_DIFFERENCE = 1e-3  # nat


def data_digest(recording: Source) -> str:
    """Of every field but the truth, in any file format and number type. A model's data show in its density."""
    if not isinstance(recording, Recording):
        return ""
    digest = hashlib.sha256()
    for name in sorted(set(FIELDS) - {"truth"}):
        if (values := getattr(recording, name)) is not None:
            digest.update(f"{name} {values.shape}".encode())
            for block in pulse_blocks(values.shape) if name == "iq" else [slice(None)]:
                digest.update((np.nan_to_num(np.asarray(values[block], "<c16")) + 0).tobytes())
    return digest.hexdigest()


def _chosen(values: np.ndarray) -> np.ndarray:
    return values[:1, np.linspace(0, values.shape[1] - 1, _DRAWS).astype(int)]


def _at_chosen_draws(problem: MarkovProblem, result: Result) -> tuple[np.ndarray, np.ndarray | None]:
    draws = {name: _chosen(values) for name, values in result.draws.items() if name in problem.density.spec.latents}
    return at_draws(
        problem.density,
        draws | {"state": _chosen(whole_state(result.draws, result.state_draws)) - problem.state_origin},
    )


@in_float64
def with_fingerprint(result: Result, recording: Source, problem: MarkovProblem) -> Result:
    """Only a reference gets one."""
    if not result.is_reference:
        return result
    log_density = _at_chosen_draws(problem, result)[0].ravel().tolist()
    return dataclasses.replace(result, fingerprint={"data": data_digest(recording), "log_density": log_density})


@in_float64
def check_reference(result: Result, recording: Source, problem: MarkovProblem) -> tuple[str, ...]:
    """Refuse a `result` that is no reference for this posterior. Returns a note of what could not be checked."""
    if not result.is_reference:
        why = " ".join(result.warnings) if result.diagnostics.get("exact_sampler") else "It is no exact sampler's."
        raise InputError(f"The result of `{result.method}` cannot be the reference. {why}")
    stored, spec = result.fingerprint, problem.density.spec

    def refuse(difference: str) -> None:
        raise InputError(f"The reference was sampled with {difference}. Sample it again, or leave it out.")

    if not np.array_equal(result.time, problem.time) or (stored and stored["data"] != data_digest(recording)):
        refuse("other data")
    if not stored and (result.method != "nuts" or result.log_likelihood is None or result.model != PAPER_MODEL):
        raise InputError(
            f"The result of `{result.method}` has no fingerprint (a record of the data and model that were fitted), so "
            "it cannot be checked against these data. Fit it again."
        )
    for name, value in problem.options.get("prior", {}).items():
        used = result.settings["prior"].get(name)
        if (used is None) != (value is None) or (value is not None and not _same(used, value)):
            refuse(f"another prior: its `{name}` is {used}, and this one's is {value}")
    if result.settings.get("amplitude") != problem.options.get("amplitude"):
        refuse(f"another model: its amplitude is {result.settings['amplitude']}")
    another = f"another model: `{result.model}` is not today's `{spec.name}`"
    is_missing = missing_latent(
        problem.density, result.draws | {"state": whole_state(result.draws, result.state_draws)}
    )
    if is_missing or not (stored or spec.name == PAPER_MODEL):
        refuse(another)
    log_density, pointwise = _at_chosen_draws(problem, result)
    if stored:
        if not np.allclose(log_density.ravel(), stored["log_density"], rtol=1e-10, atol=_MOST_DIFFERENCE):
            refuse(another)
        return ()
    assert pointwise is not None and result.log_likelihood is not None
    if not np.allclose(pointwise, _chosen(result.log_likelihood), rtol=1e-8, atol=_MOST_DIFFERENCE):
        refuse("other data")
    text = (
        "The reference was saved without a fingerprint (a record of the data and model that were fitted). Its times, "
        "prior, amplitude model and log-likelihood at each pulse match. What cannot be checked is the data away from "
        "its track, where another target may have been. To be sure, sample it again."
    )
    return (Doubt("no-fingerprint", text),)


def _same(one: Any, other: Any) -> bool:
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-12, atol=1e-12)
