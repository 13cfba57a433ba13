"""Sampling a posterior's reference: SMC's draws, checked by their own diagnostics and against NUTS."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrblat.comparisons.benchmark_suite.posterior import Posterior, as_posteriors, log_density_at, reference_path
from mrblat.comparisons.benchmark_suite.reference import Reference, rounded, save_reference
from mrblat.comparisons.reports.destination import Destination
from mrblat.inference.core.diagnosis.summaries import Summary, latent_values, scores
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.samplers.agreement import disagreement, moment_errors
from mrblat.inference.core.samplers.mode_shares import Walls, walls_of
from mrblat.inference.fingerprint import data_digest
from mrblat.inference.methods import resolve_settings, run_method
from mrblat.inference.results.result import Result
from mrblat.inference.sources import problem_of
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError, code_of
from mrblat.models.support.files import PathLike

FLOOR_DRAWS, _FLOOR_SETS = 1000, 20
_SETTINGS: dict[str, dict[str, Any]] = {"smc": {"chains": 20, "draws": 500}, "nuts": {"extensions": 1}}
_SECOND_TRY = {"particles": 500, "moves": 4, "last_moves": 12}
_LEAST_LOG_Z = 10.0
_LEAST_EFFECTIVE_SHARE = 0.25  # of the draws, in the worst variable
_MOST_STORED_VALUES = 170_000
# Other warnings say that the model misfits the data, which leaves its posterior what it is.
_OF_SAMPLING = {"sampler-failed", "competing-modes", "diverged"}


def build_references(
    posteriors: Sequence[Posterior | PathLike] | Posterior | PathLike | None,
    out: PathLike,
    *,
    seed: int = 0,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    progress: bool = False,
) -> list[Posterior]:
    """Sample a new reference for each posterior, and save it.

    By default a reference is 10,000 draws of `smc` from 20 independent runs. It must pass that sampler's checks, with a
    bulk ESS of at least a quarter of the draws. Where NUTS passes its own checks, the two must agree.

    Args:
        posteriors: one or more names, TOML files or `Posterior` objects. None is all the shipped ones.
        out: the folder that gets `NAME.reference.npz` for each.
        seed: the seed of both samplers.
        settings: changes to the samplers' settings, under `smc` and `nuts`.
        progress: whether to show a progress bar.

    Returns:
        The posteriors, with their new references.

    Raises:
        InputError: if any reference fails its checks. The others are still saved.
    """
    check_arguments(build_references, locals())
    chosen, directory, built, failures = as_posteriors(posteriors), Path(out), [], []
    Destination("references", directory, [reference_path(directory, posterior.name).name for posterior in chosen])
    if unused := set(settings or {}) - set(_SETTINGS):
        raise InputError(f"There are settings for {min(unused)!r}. A reference is made by smc and nuts.")
    for posterior in chosen:
        try:
            reference = _sample(posterior, seed, settings or {}, progress)
        except InputError as error:
            failures.append(f"`{posterior.name}` has no reference. {error}")
            continue
        save_reference(reference, reference_path(directory, posterior.name))
        built.append(dataclasses.replace(posterior, reference=reference))
    if failures:
        raise InputError(" ".join(failures))
    return built


def _sample(posterior: Posterior, seed: int, changes: Mapping[str, Mapping[str, Any]], progress: bool) -> Reference:
    problem = problem_of(posterior.recording, seed=seed, progress=progress, **posterior.options)
    settings = {name: resolve_settings(name, {**base, **changes.get(name, {})}) for name, base in _SETTINGS.items()}
    smc = run_method(problem, "smc", settings["smc"])
    if "no-target" in smc.warning_codes and smc.diagnostics["log_z"] < _LEAST_LOG_Z:
        raise InputError(
            f"Its log Z is {smc.diagnostics['log_z']:.1f}, so noise alone explains the data about as well. The "
            "posterior then has mass all over the prior, which no search finds."
        )
    if _shortcomings(smc) and not changes.get("smc"):
        smc = run_method(problem, "smc", resolve_settings("smc", _SETTINGS["smc"] | _SECOND_TRY))
    if failed := _shortcomings(smc):
        raise InputError(" ".join(failed))
    nuts = run_method(problem, "nuts", settings["nuts"])
    # NUTS is compared where it fails too, for the record, and counts only where it passes.
    compared = disagreement(smc, nuts, problem.density.spec)
    if not _failures(nuts) and compared.text:
        raise InputError(f"smc and nuts disagree: {compared.text}.")
    diagnostics = {
        "smc": _record(smc),
        "nuts": _record(nuts) | {"largest_z": compared.largest_z, "z_limit": compared.limit},
        "versions": smc.versions,
    }
    return _reference(posterior, problem, smc, diagnostics)


def _failures(result: Result) -> list[str]:
    return [doubt for doubt in result.warnings if code_of(doubt) in _OF_SAMPLING]


def _shortcomings(smc: Result) -> list[str]:
    count, effective = smc.draws["state"][..., 0, 0].size, smc.diagnostics["min_bulk_ess"]
    text = f"Its {count} draws are worth only {effective:.0f} independent ones. Raise `smc.moves`."
    return _failures(smc) or [text] * bool(effective < _LEAST_EFFECTIVE_SHARE * count)


def _record(result: Result) -> dict[str, Any]:
    numbers = {name: value for name, value in result.diagnostics.items() if not isinstance(value, dict)}
    facts = {"passed": not _failures(result), "warnings": result.warnings, "codes": result.warning_codes}
    return numbers | facts | {"gradients": result.gradients, "seed": result.seed, "settings": result.settings}


def _reference(posterior: Posterior, problem: MarkovProblem, smc: Result, diagnostics: dict[str, Any]) -> Reference:
    spec, walls = problem.density.spec, walls_of(problem).moved(problem.state_origin[: posterior.dimensions])
    chains, count = smc.draws["state"].shape[:2]
    size = sum(values[0, 0].size for values in smc.draws.values())
    stored = min(FLOOR_DRAWS, max(_MOST_STORED_VALUES // size, chains), chains * count)
    kept = np.arange(stored) * (chains * count) // stored
    draws = {name: values.reshape(1, chains * count, *values.shape[2:])[:, kept] for name, values in smc.draws.items()}
    draws, summary = rounded(draws, smc.mean), Summary.of(smc, spec, walls)
    return Reference(
        summary,
        *moment_errors(smc.draws["state"])[2:],
        *moment_errors(latent_values(smc.draws, spec))[2:],
        log_z=smc.diagnostics["log_z"],
        log_z_mcse=smc.diagnostics["log_z_mcse"],
        walls=walls,
        draws=draws,
        floor=_floor(smc, summary, problem, walls),
        diagnostics=diagnostics,
        fingerprint={"data": data_digest(posterior.recording), "log_density": log_density_at(problem, draws)},
    )


def _floor(smc: Result, summary: Summary, problem: MarkovProblem, walls: Walls) -> dict[str, float]:
    """The mean score of sets of `FLOOR_DRAWS` independent picks from the reference's draws.

    Ratios would average to 1, so theirs is the RMS distance from it.
    """
    pooled = {name: values.reshape(-1, *values.shape[2:]) for name, values in smc.draws.items()}
    found = []
    for picks in problem.random.integers(len(pooled["state"]), size=(_FLOOR_SETS, 1, FLOOR_DRAWS)):
        picked = Result.from_draws({name: values[picks] for name, values in pooled.items()})
        found.append(scores(Summary.of(picked, problem.density.spec, walls), summary, problem.density.spec.names))
    columns = {name: np.array([row[name] for row in found]) for name in found[0]}
    return {
        name: float(np.sqrt(np.mean((values - 1) ** 2)) if "sd_ratio" in name else values.mean())
        for name, values in columns.items()
    }
