"""Whether two samplers' draws are of one distribution, within their Monte Carlo errors."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mrblat.inference.core.checks.diagnostics import ess
from mrblat.inference.core.density.joint import ModelSpec
from mrblat.inference.results.result import Result, whole_state
from mrblat.models.support.errors import Doubt

FALSE_DISAGREEMENT_RATE = 1e-4  # by the normal approximation


class Disagreement(NamedTuple):
    largest_z: float
    """Over the mean and the log sd of every latent, in standard errors."""
    limit: float
    text: str
    """Empty if they agree."""


def moment_errors(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The mean and sd of (chain, draw, ...), and their standard errors. That of the sd allows for heavy tails."""
    mean = draws.mean((0, 1))
    if not mean.size:
        return mean, mean, mean, mean
    squares = (draws - mean) ** 2
    sd = np.sqrt(squares.mean((0, 1)))
    with np.errstate(invalid="ignore"):  # a constant has no error to speak of
        sd_error = squares.std((0, 1)) / np.sqrt(ess(squares, "mean")) / (2 * sd)
    return mean, sd, sd / np.sqrt(ess(draws, "mean")), sd_error


def disagreement(one: Result, other: Result, spec: ModelSpec) -> Disagreement:
    """Positive sites are compared as logarithms, since their own moments may not exist."""
    positive, worst, count = {site.name for site in spec.globals if site.is_positive}, [], 0
    both = [result.draws | {"state": whole_state(result.draws, result.state_draws)} for result in (one, other)]
    both = [spec.unwrapped(draws, like=one.draws) for draws in both]
    constant = {site.name: list(site.constant) for site in spec.globals}
    for name in (name for name in spec.latents if both[0][name].size):
        (mean, sd, mean_error, sd_error), (other_mean, other_sd, other_mean_error, other_sd_error) = (
            moment_errors(np.log(draws[name]) if name in positive else draws[name]) for draws in both
        )
        with np.errstate(all="ignore"):
            tests = {
                "mean": np.abs(mean - other_mean) / np.hypot(mean_error, other_mean_error),
                "sd": np.abs(np.log(sd / other_sd)) / np.hypot(sd_error / sd, other_sd_error / other_sd),
            }
        for moment, z in tests.items():
            z = np.array(z)
            z.flat[constant.get(name, [])] = 0
            place = np.unravel_index(np.argmax(np.nan_to_num(z, nan=np.inf)), np.shape(z))
            label = f"{name}[{', '.join(map(str, place))}]" if place else name
            worst.append((float(np.nan_to_num(z[place], nan=1e9)), f"the {moment} of {label}"))
            count += np.size(z)
    (largest, what), limit = max(worst), float(-ndtri(FALSE_DISAGREEMENT_RATE / (2 * count)))
    text = f"{what} differs by {largest:.1f} standard errors (needs < {limit:.1f})"
    return Disagreement(largest, limit, "" if largest < limit else text)


def disputed(results: Mapping[str, Result], spec: ModelSpec) -> dict[str, Result]:
    """Those references that disagree with another, each with a warning that makes it none."""
    found: dict[str, Result] = {}
    for pair in itertools.combinations([name for name, result in results.items() if result.is_reference], 2):
        if text := disagreement(results[pair[0]], results[pair[1]], spec).text:
            doubt = Doubt("references-disagree", f"{' and '.join(pair)} disagree, so neither is a reference: {text}.")
            for name in pair:
                latest = found.get(name, results[name])
                found[name] = dataclasses.replace(latest, warnings=(*latest.warnings, doubt), fingerprint={})
    return found
