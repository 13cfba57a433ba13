"""All the metrics of one result, in the layout of metrics.json."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mrblat.comparisons.scoring import metrics
from mrblat.comparisons.scoring.moments import Moments, jackknife_error
from mrblat.comparisons.scoring.truth import has_position
from mrblat.inference.core.checks.diagnostics import ess
from mrblat.inference.core.density.joint import Global
from mrblat.inference.core.diagnosis.distances import against_reference, pool
from mrblat.inference.results.diagnosis import Diagnosis
from mrblat.inference.results.result import Result
from mrblat.models.terms.kinematics import TRACK

SD_TOLERANCE = 0.07


def score(
    result: Result, truth: np.ndarray | None, reference: Moments | None, groups: dict[str, np.ndarray]
) -> dict[str, Any]:
    """Pooled metrics at the top level, then the same by `groups` of pulses, and for each pulse."""
    with np.errstate(all="ignore"):  # a diverged fit scores NaN, and is flagged already
        moments, every = Moments.of(result), np.ones(len(result.mean), bool)
        names = (
            result.names
            if reference is None
            else result.names.resized(min(moments.mean.shape[-1], reference.mean.shape[-1]))
        )
        of_moments = metrics.lag_correlation(moments, names.scored)
        extras: dict[str, Any] = {"process_noise_sd": _process_noise(result)}
        if checked := checked_readings(result):
            extras["predictive_share"] = np.concatenate([_inside_band(*pair) for pair in checked.values()]).mean()
        if reference is not None:
            of_moments |= against_reference(moments, reference, names)
            ratios = np.stack([of_moments[f"sd_ratio_{name}"][0] for name in names.components[: names.scored]])
            extras["sd_ratio_quantiles"] = dict(
                zip(("5%", "50%", "95%"), np.quantile(ratios, [0.05, 0.5, 0.95]), strict=True)
            )
            extras["sd_within_7_percent"] = np.mean((np.abs(ratios - 1) <= SD_TOLERANCE).all(0))

        true: metrics.PerPulse = {}
        known = every if truth is None else has_position(truth)
        if truth is not None:
            true = metrics.against_truth(moments.mean, moments.covariance, truth)
            true |= metrics.coverage(result.mean, result.covariance, truth)
            extras["max_error"] = true["rmse"][0, known].max()
            needed = metrics.needed_levels(result.mean, result.covariance, truth)
            extras["coverage_curve"] = {"level": metrics.COVERAGE_LEVELS} | {
                meaning: np.mean(level[known, None] <= metrics.COVERAGE_LEVELS, axis=0)
                for meaning, level in needed.items()
            }

        def pooled(pulses: np.ndarray) -> dict[str, Any]:
            return metrics.pooled(true, pulses & known) | metrics.pooled(of_moments, pulses)

        per_pulse = {name: np.atleast_2d(values)[0] for name, values in (true | of_moments).items()}
        per_pulse |= {f"{name}_mcse": jackknife_error(values) for name, values in of_moments.items()}
        return {
            "doubtful": result.doubtful,
            "is_reference": result.is_reference,
            "warnings": result.warnings,
            "warning_codes": result.warning_codes,
            "model": result.model,
            "seconds": result.seconds,
            "compile_seconds": result.compile_seconds,
            "gradients": result.gradients,
            **pooled(every),
            **extras,
            "diagnostics": result.diagnostics,
            "groups": {name: {"pulses": mask.sum(), **pooled(mask)} for name, mask in groups.items()},
            "per_pulse": per_pulse,
        }


def diagnosed_scores(diagnosis: Diagnosis) -> dict[str, Any]:
    """Pooled as those against a reference are."""
    scored = diagnosis.names.scored
    with np.errstate(all="ignore"):
        pooled = {name: pool(name, getattr(diagnosis, name)[:, :scored].ravel()) for name in ("sd_ratio", "mean_error")}
    found = {
        "diagnosis": diagnosis.verdict,
        "diagnosed_finding": diagnosis.finding,
        "expected_coverage": diagnosis.coverage,
    }
    return found | {f"diagnosed_{name}": float(value) for name, value in pooled.items()}


def checked_readings(result: Result) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each series of readings with its replicates (draw, reading), under a label: by radar, or by a site's column."""
    if result.observed_echo is not None and result.predicted_echo is not None:
        radars = range(result.observed_echo.shape[1])
        return {f"radar {k}": (result.observed_echo[:, k], result.predicted_echo[..., k]) for k in radars}
    series = {}
    for name, readings in result.observed.items():
        readings = np.atleast_1d(readings)
        replicates = result.replicates[name].reshape(-1, *readings.shape)
        for index in np.ndindex(readings.shape[1:]):
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            series[label] = readings[:, *index], replicates[:, :, *index]
    return series


def _inside_band(readings: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """The chance that each reading's rank is in the central 90%, with ties broken at random.

    That rank is uniform if the model holds, for counts too. A mid rank would put nearly every 0 or 1 inside.
    """
    low = np.sum(replicates < readings, axis=0) / (len(replicates) + 1)
    high = (np.sum(replicates <= readings, axis=0) + 1) / (len(replicates) + 1)
    return ((high.clip(0.05, 0.95) - low.clip(0.05, 0.95)) / (high - low))[~np.isnan(readings)]


def true_kl(log_z: float, log_z_mcse: float, result: Result) -> dict[str, float]:
    """KL(guide ‖ posterior) over all latents, for a result with an ELBO."""
    error = np.hypot(log_z_mcse, result.diagnostics.get("elbo_mcse", np.nan))
    return {"true_kl": log_z - result.diagnostics["elbo"], "true_kl_mcse": float(error)}


def process_precisions(result: Result) -> dict[str, np.ndarray]:
    """The draws of each entry of a track's Λ_a, under its component's name. Empty for a result that has none."""
    moving, precision = result.names.components[: 2 * result.names.scored], result.draws.get("precision", np.empty(0))
    if result.names.step != TRACK.step or np.shape(precision)[2:] != (len(moving),):
        return {}
    return dict(zip(moving, np.moveaxis(precision, -1, 0), strict=True))


def _process_noise(result: Result) -> dict[str, dict[str, float]] | None:
    """Quantiles of Λ_a^(−1/2) in m/s², with the Monte Carlo error of the median."""
    summary = {}
    for name, precision in process_precisions(result).items():
        values = precision**-0.5
        is_low = 1.0 * (values <= np.median(values))  # the bulk ESS of antithetic draws would be too large
        effective = values.size if result.exact_moments else float(ess(is_low, "mean"))
        # The rank of a sample median is binomial, which gives an interval without a density estimate.
        reach = min(0.5, 0.5 / np.sqrt(effective))
        low, below, median, above, high = np.quantile(values, [0.05, 0.5 - reach, 0.5, 0.5 + reach, 0.95])
        summary[name] = {"5%": low, "50%": median, "95%": high, "50%_mcse": (above - below) / 2}
    return summary or None


def latent_scores(result: Result, sites: Iterable[Global], reference: Result | None) -> dict[str, dict[str, float]]:
    """Of each entry that varies, of those `sites` that `result` has, under labels such as `bias[0]`."""
    scores = {}
    for site in (site for site in sites if site.name in result.draws):
        values = result.draws[site.name]
        exact = None if reference is None else reference.draws[site.name]
        exact = exact if exact is not None and exact.shape[2:] == values.shape[2:] else None
        if site.circle is not None:
            values = site.circle.unwrapped(values, values if exact is None else exact)
            exact = None if exact is None else site.circle.unwrapped(exact, exact)
        low, high = np.quantile(values, [0.025, 0.975], axis=(0, 1))
        found = {"mean": values.mean((0, 1)), "sd": values.std((0, 1), ddof=1), "2.5%": low, "97.5%": high}
        if exact is not None:
            with np.errstate(all="ignore"):
                found["sd_ratio"] = found["sd"] / exact.std((0, 1), ddof=1)
                found["mean_error"] = (found["mean"] - exact.mean((0, 1))) / exact.std((0, 1), ddof=1)
        for place, index in enumerate(np.ndindex(values.shape[2:])):
            label = f"{site.name}[{', '.join(map(str, index))}]" if index else site.name
            if place not in site.constant:
                scores[label] = {name: float(column[index]) for name, column in found.items()}
    return scores
