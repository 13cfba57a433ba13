"""What the benchmark reads from a set of draws, and the scores of one such summary against another."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mrblat.comparisons.scoring import metrics
from mrblat.comparisons.scoring.moments import Moments
from mrblat.inference.core.density.joint import ModelSpec
from mrblat.inference.core.samplers.mode_shares import Walls
from mrblat.inference.results.result import Result
from mrblat.models.terms.kinematics import TRACK

LAGS = (1, 4, 16)
SCORES = ("sd_ratio", "mean_error", "kl", "correlation_error", "mode_error", "latent_sd_ratio", "latent_mean_error")
# What counts as a fault. Each is at least twice as far from perfect as 1000 exact draws are.
MOST_SD_ERROR, MOST_MEAN_ERROR, MOST_CORRELATION_ERROR, MOST_MODE_ERROR = 0.1, 0.15, 0.1, 0.1
MOST_KL, MOST_OTHER_SD_ERROR, MOST_LATENT_MEAN_ERROR = 0.1, 0.25, 0.5


class Summary(NamedTuple):
    mean: Float[np.ndarray, "pulse 4"]
    covariance: Float[np.ndarray, "pulse 4 4"]
    correlation: Float[np.ndarray, "pair 2"]
    """Of x and of y, between all pulses that are one of `LAGS` apart."""
    mode_shares: Float[np.ndarray, " mode"]
    latent_mean: Float[np.ndarray, " latent"]
    """With `latent_sd`, of `latent_values`. NaN where the draws lack the site."""
    latent_sd: Float[np.ndarray, " latent"]

    @classmethod
    def of(cls, result: Result, spec: ModelSpec, walls: Walls) -> "Summary":
        position = result.draws["state"][..., :2].reshape(-1, len(result.mean), 2)
        latents = latent_values(result.draws, spec).reshape(len(position), -1)
        with np.errstate(all="ignore"):  # a fit that diverged scores NaN
            standard = (position - position.mean(0)) / position.std(0)
            correlation = [np.mean(standard[:, lag:] * standard[:, :-lag], axis=0) for lag in LAGS]
            shares = np.bincount(walls.nearest(position), minlength=len(walls.slope)) / len(position)
            moments = (latents.mean(0), latents.std(0, ddof=int(len(latents) > 1)))
        return cls(result.mean, result.covariance, np.concatenate(correlation), shares, *moments)


def latent_values(draws: Mapping[str, np.ndarray], spec: ModelSpec) -> Float[np.ndarray, "chain draw latent"]:
    """Every latent but the track. A positive one is taken as its logarithm, since its own moments may not exist."""
    lead = draws["state"].shape[:2]
    parts = [np.empty((*lead, 0))]
    for site in spec.globals:
        own = draws[site.name] if np.shape(draws.get(site.name, ())) == (*lead, *site.shape) else np.nan
        with np.errstate(all="ignore"):
            parts.append(
                np.broadcast_to(np.log(own) if site.is_positive else own, (*lead, *site.shape)).reshape(*lead, -1)
            )
    return np.concatenate(parts, axis=-1)


def scores(own: Summary, exact: Summary) -> dict[str, float]:
    """`SCORES`, and the sd ratio and mean error of each component. Those that `compare` has too mean the same."""
    names = TRACK.resized(min(own.mean.shape[1], exact.mean.shape[1]))
    with np.errstate(all="ignore"):
        moments, reference = (Moments(part.mean[None], part.covariance[None], np.empty(0)) for part in (own, exact))
        found = {
            name: metrics.pool(name, values)[0]
            for name, values in metrics.against_reference(moments, reference, names).items()
        }
        has = np.isfinite(own.latent_sd) & (own.latent_sd > 1e-9 * exact.latent_sd)  # a plugged-in value is no estimate
        found |= {
            "correlation_error": np.mean(np.abs(own.correlation - exact.correlation)),
            "mode_error": np.sum(np.abs(own.mode_shares - exact.mode_shares)) / 2,
            "latent_sd_ratio": metrics.pool("sd_ratio", (own.latent_sd / exact.latent_sd)[has]),
            "latent_mean_error": metrics.pool(
                "mean_error", ((own.latent_mean - exact.latent_mean) / exact.latent_sd)[has]
            ),
        }
    kept = [*SCORES, *(f"sd_ratio_{name}" for name in TRACK.components)]
    if further := names.components[len(TRACK.components) :]:
        found["further_sd_error"] = np.max([abs(found[f"sd_ratio_{name}"] - 1) for name in further])
        found["further_mean_error"] = np.max([found[f"mean_error_{name}"] for name in further])
        kept += ["further_sd_error", "further_mean_error"]
    return {name: float(found[name]) for name in kept}


def faults(found: Mapping[str, Any]) -> list[str]:
    """What the scores show to be wrong. A latent that the method does not estimate is no fault."""
    ratios = (found["sd_ratio_x"], found["sd_ratio_y"])
    tests = {
        "narrow": min(ratios) < 1 - MOST_SD_ERROR,
        "wide": max(ratios) > 1 + MOST_SD_ERROR,
        "shifted": found["mean_error"] > MOST_MEAN_ERROR,
    }
    tests |= {
        # Errors of either sign cancel in a ratio, and not in the KL.
        "uneven": found["kl"] > MOST_KL and not any(tests.values()),
        "correlation": found["correlation_error"] > MOST_CORRELATION_ERROR,
        "modes": found["mode_error"] > MOST_MODE_ERROR,
        "velocity": max(abs(found[f"sd_ratio_{axis}"] - 1) for axis in ("vx", "vy")) > MOST_OTHER_SD_ERROR,
        "further": found.get("further_sd_error", 0) > MOST_OTHER_SD_ERROR
        or found.get("further_mean_error", 0) > MOST_LATENT_MEAN_ERROR,
        "latents": abs(found["latent_sd_ratio"] - 1) > MOST_OTHER_SD_ERROR
        or found["latent_mean_error"] > MOST_LATENT_MEAN_ERROR,
    }
    return [name for name, is_found in tests.items() if is_found]
