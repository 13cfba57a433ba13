"""What is read from a set of draws, the scores of one such summary against another, and what counts as a fault."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from mrblat.inference.core.density.joint import ModelSpec
from mrblat.inference.core.diagnosis.distances import against_reference, pool
from mrblat.inference.core.samplers.mode_shares import Walls
from mrblat.inference.results.result import Result
from mrblat.models.chain import StateNames

LAGS = (1, 4, 16)
# What counts as a fault. Each is at least twice as far from perfect as 1000 exact draws are.
MOST_SD_ERROR, MOST_MEAN_ERROR, MOST_CORRELATION_ERROR, MOST_MODE_ERROR = 0.1, 0.15, 0.1, 0.1
MOST_KL, MOST_OTHER_SD_ERROR, MOST_OTHER_MEAN_ERROR = 0.1, 0.25, 0.5
MOST_LATENT_FACTOR = 3.0  # of any one latent's sd, which a mean over many would hide
_ENOUGH_DRAWS = 1000
_CORRELATED_VALUES = 400_000  # of each component, which are enough for a mean over steps


class Summary(NamedTuple):
    mean: Float[np.ndarray, "step component"]
    covariance: Float[np.ndarray, "step component component"]
    correlation: Float[np.ndarray, "pair scored"]
    """Of each scored component, between all steps that are one of `LAGS` apart."""
    mode_shares: Float[np.ndarray, " mode"]
    latent_mean: Float[np.ndarray, " latent"]
    """With `latent_sd`, of `latent_values`. NaN where the draws lack the site."""
    latent_sd: Float[np.ndarray, " latent"]

    @classmethod
    def of(cls, result: Result, spec: ModelSpec, walls: Walls | None = None) -> "Summary":
        state = result.state_draws
        scored = state[..., : spec.names.scored].reshape(-1, len(result.mean), spec.names.scored)
        latents = latent_values(result.draws | {"state": state}, spec).reshape(len(scored), -1)
        with np.errstate(all="ignore"):  # a fit that diverged scores NaN
            standard = (scored - scored.mean(0)) / scored.std(0)
            correlation = [np.einsum("kni,kni->ni", standard[:, lag:], standard[:, :-lag]) for lag in LAGS]
            counts = [len(scored)] if walls is None else np.bincount(walls.nearest(scored), minlength=len(walls.slope))
            moments = (latents.mean(0), latents.std(0, ddof=int(len(latents) > 1)))
        shares = (np.divide(part, len(scored)) for part in (np.concatenate(correlation), counts))
        return cls(result.mean, result.covariance, *shares, *moments)  # type: ignore[call-arg]


def latent_values(draws: Mapping[str, np.ndarray], spec: ModelSpec) -> Float[np.ndarray, "chain draw latent"]:
    """Every latent but the state. A positive one is taken as its logarithm, since its own moments may not exist."""
    lead = draws["state"].shape[:2]
    parts = [np.empty((*lead, 0))]
    for site in spec.globals:
        drawn = draws[site.name] if np.shape(draws.get(site.name, ())) == (*lead, *site.shape) else np.nan
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.log(drawn) if site.is_positive else drawn, (*lead, *site.shape))
        parts.append(values.reshape(*lead, -1).astype(float))
        parts[-1][..., list(site.constant)] = 0  # and not their rounding
    return np.concatenate(parts, axis=-1)


def correlation_by_lag(draws: Float[np.ndarray, "chain draw step component"]) -> Float[np.ndarray, "lag component"]:
    """Of each component with itself, as a mean over all pairs of steps that are as far apart."""
    steps, pooled = draws.shape[2], draws.reshape(-1, *draws.shape[2:])
    pooled = pooled[:: max(len(pooled) // max(_CORRELATED_VALUES // steps, 100), 1)]
    with np.errstate(all="ignore"):
        standard = np.ascontiguousarray(((pooled - pooled.mean(0)) / pooled.std(0)).transpose(2, 0, 1))
    length = fft.next_fast_len(2 * steps, real=True)
    sums = fft.irfft(np.mean(np.abs(fft.rfft(standard, length)) ** 2, axis=1), length)[:, :steps]
    return (sums / np.arange(steps, 0, -1)).T


def correlation_time(correlation: Float[np.ndarray, "lag component"]) -> Float[np.ndarray, " component"]:
    """The lag at which it has fallen to 1/e, or infinity. Between two lags it is taken to fall exponentially."""
    lag, components = np.argmax(correlation < np.exp(-1), axis=0), np.arange(correlation.shape[1])
    with np.errstate(all="ignore"):
        before, after = (-np.log(np.maximum(correlation[at_lag, components], 1e-9)) for at_lag in (lag - 1, lag))
        return np.where(lag > 0, lag - 1 + (1 - before) / (after - before), np.inf)


def _is_estimated(fit: Summary, exact: Summary) -> np.ndarray:
    """Of each latent. A value that is plugged in is no estimate."""
    return np.isfinite(fit.latent_sd) & (fit.latent_sd > 1e-9 * exact.latent_sd)


def latent_errors(fit: Summary, exact: Summary, spec: ModelSpec) -> dict[str, tuple[float, float]]:
    """The sd ratio and the mean's error of each entry that the fit estimates, under a label such as `log bias[0]`."""
    labels = [
        "log " * site.is_positive + site.name + (str(list(index)) if index else "")
        for site in spec.globals
        for index in np.ndindex(site.shape)
    ]
    with np.errstate(all="ignore"):
        pairs = np.stack([fit.latent_sd, fit.latent_mean - exact.latent_mean]) / exact.latent_sd
    return {labels[place]: tuple(pairs[:, place].tolist()) for place in np.flatnonzero(_is_estimated(fit, exact))}


def scores(fit: Summary, exact: Summary, names: StateNames) -> dict[str, float]:
    """Over all steps, for the components that both have. Those that `compare` has too mean the same."""
    names = names.resized(min(fit.mean.shape[1], exact.mean.shape[1]))
    with np.errstate(all="ignore"):
        found = {name: pool(name, values) for name, values in against_reference(fit, exact, names).items()}
        has = _is_estimated(fit, exact)
        found |= {
            "correlation_error": np.mean(np.abs(fit.correlation - exact.correlation)),
            "mode_error": np.sum(np.abs(fit.mode_shares - exact.mode_shares)) / 2,
            "latent_sd_ratio": pool("sd_ratio", (fit.latent_sd / exact.latent_sd)[has]),
            "worst_latent_log_ratio": np.max(np.abs(np.log(fit.latent_sd / exact.latent_sd))[has], initial=0),
            "latent_mean_error": pool("mean_error", ((fit.latent_mean - exact.latent_mean) / exact.latent_sd)[has]),
        }
    return {name: float(value) for name, value in found.items() if name != "wasserstein"}


def faults(
    found: Mapping[str, Any], scored: Sequence[str], others: Mapping[str, Sequence[str]], draws: int = _ENOUGH_DRAWS
) -> list[str]:
    """What the scores show to be wrong. What the method does not estimate is no fault.

    `others` has the components that are not `scored`, under the word for a fault in them. With few `draws`, the limits
    on what is read from those allow for their noise.
    """
    if not np.isfinite([found[name] for name in found if name.startswith(("sd_ratio", "mean_error", "kl"))]).all():
        return ["not-finite"]
    noise = 2 * max(max(draws, 1) ** -0.5 - _ENOUGH_DRAWS**-0.5, 0)

    def is_far_off(ratio: str, error: str, slack: float = 0) -> bool:
        misses = abs(found.get(ratio, 1) - 1) - MOST_OTHER_SD_ERROR, found.get(error, 0) - MOST_OTHER_MEAN_ERROR
        return any(miss > slack for miss in misses)

    ratios = [found[f"sd_ratio_{name}"] for name in scored]
    tests = {
        "narrow": min(ratios) < 1 - MOST_SD_ERROR,
        "wide": max(ratios) > 1 + MOST_SD_ERROR,
        "shifted": found["mean_error"] > MOST_MEAN_ERROR,
    }
    tests |= {
        # Errors of either sign cancel in a ratio, and not in the KL.
        "uneven": found["kl"] > MOST_KL * len(scored) / 2 and not any(tests.values()),
        "correlation": found["correlation_error"] > MOST_CORRELATION_ERROR + noise,
        "modes": found["mode_error"] > MOST_MODE_ERROR,
        **{word: any(is_far_off(f"sd_ratio_{n}", f"mean_error_{n}") for n in group) for word, group in others.items()},
        "latents": is_far_off("latent_sd_ratio", "latent_mean_error", noise)
        or found["worst_latent_log_ratio"] > np.log(MOST_LATENT_FACTOR) + 4 * noise,
    }
    return [name for name, is_found in tests.items() if is_found]
