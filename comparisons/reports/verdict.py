"""A comparison's findings in plain words."""

from collections.abc import Mapping
from typing import Any

# Pooled sd ratios and mean errors inside these limits change a 95% interval's coverage by about 2 points.
_CLOSE_RATIO, _CLOSE_MEAN = 0.07, 0.25


def verdict(metrics: Mapping[str, Any]) -> list[str]:
    """One sentence group for the reference, then one for each other method."""
    scores, reference = metrics["methods"], metrics["reference"]
    if reference is not None:
        opening = f"{reference} passed its checks, and stands for the exact posterior.{_truth(scores[reference])}"
    elif "nuts" in scores:
        opening = "There is no reference, because nuts failed a check. No method is scored against it."
    else:
        opening = "There is no reference. Add nuts to the methods to see how far they are from the exact posterior."
    if misfit := next(iter(scores.values()))["diagnostics"].get("misfit"):
        opening = f"{misfit[0]} That holds for every method, the exact posterior too. {opening}"
    return [opening, *(_method(name, entry) for name, entry in scores.items() if name != reference)]


def _method(name: str, entry: Mapping[str, Any]) -> str:
    text = f"{name}:"
    if entry["doubtful"]:
        text += " DOUBTFUL, see its warning."
    if (ratio := entry.get("sd_ratio")) is not None and (error := entry.get("mean_error")) is not None:
        low, high = entry["sd_ratio_quantiles"]["5%"], entry["sd_ratio_quantiles"]["95%"]
        if ratio < 1 - _CLOSE_RATIO:
            finding = "overconfident"
        elif ratio > 1 + _CLOSE_RATIO:
            finding = "too wide"
        elif low < 1 - 2 * _CLOSE_RATIO or high > 1 + 2 * _CLOSE_RATIO:
            finding = "as wide as it should be on average, but not pulse by pulse"
        else:
            finding = "close to the exact posterior" if error < _CLOSE_MEAN else "the right width, but off centre"
        text += (
            f" It is {finding}. Its position sd is {ratio:.2f} of the exact one ({low:.2f} to {high:.2f} over 90% "
            f"of pulses and axes), and its mean is {error:.2f} exact sds away (RMS)."
        )
    text += _truth(entry)
    return text if text != f"{name}:" else f"{name}: It passed its checks. There is nothing to score it against."


def _truth(entry: Mapping[str, Any]) -> str:
    if entry.get("rmse") is None:
        return ""
    return (
        f" Its RMSE is {entry['rmse']:.3g} m, and its 95% ellipse holds the truth at {entry['coverage']:.0%} of pulses."
    )
