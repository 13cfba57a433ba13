"""A comparison's findings, as codes and in plain words."""

import math
from collections.abc import Mapping
from typing import Any

from mrblat.comparisons.reports.headline import headline
from mrblat.comparisons.scoring.metrics import REGIONS
from mrblat.inference.core.running import ASSUMED_PAPER_MODEL
from mrblat.inference.radar.density import PAPER_MODEL
from mrblat.models.chain import StateNames
from mrblat.models.terms.kinematics import TRACK

# Pooled sd ratios and mean errors inside these limits change a 95% interval's coverage by about 2 points.
_CLOSE_RATIO, _CLOSE_MEAN = 0.07, 0.25
_WORDS = {
    "narrow": "too narrow",
    "wide": "too wide",
    "uneven": "as wide as it should be on average, but not step by step",
    "biased": "biased",
    "close": "close to the exact posterior",
}
_OF_DIAGNOSIS = "Each fit's accuracy is therefore only estimated, by a diagnosis that uses the model's gradients."


def findings(entry: Mapping[str, Any]) -> list[str]:
    """`lost` alone, since the width of a lost track means nothing; or else what any reference shows."""
    if entry.get("lost"):
        return ["lost"]
    if (ratio := entry.get("sd_ratio")) is None or (error := entry.get("mean_error")) is None:
        return []
    low, high = entry["sd_ratio_quantiles"]["5%"], entry["sd_ratio_quantiles"]["95%"]
    found = []
    if abs(ratio - 1) > _CLOSE_RATIO:
        found.append("narrow" if ratio < 1 else "wide")
    elif low < 1 - 2 * _CLOSE_RATIO or high > 1 + 2 * _CLOSE_RATIO:
        found.append("uneven")
    return found + ["biased"] * (error >= _CLOSE_MEAN) or ["close"]


def verdict(metrics: Mapping[str, Any]) -> list[str]:
    """The finding in one sentence, then a paragraph on the reference, and one on each other method."""
    scores, reference = metrics["methods"], metrics["reference"]
    samplers = [name for name, entry in scores.items() if entry["diagnostics"].get("exact_sampler")]
    names = StateNames(**metrics.get("names", TRACK._asdict()))
    of_model = "" if metrics["model"] == PAPER_MODEL else f" of the model `{metrics['model']}`"
    if reference is not None:
        opening = f"{reference} passed its checks, and stands for the exact posterior{of_model}."
        opening = " ".join([opening + _truth(scores[reference], names), *metrics["reference_notes"]])
    elif disputed := [name for name in samplers if "references-disagree" in scores[name]["warning_codes"]]:
        opening = f"There is no reference, because {' and '.join(disputed)} disagree. No method is scored against them."
    elif samplers:
        opening = f"There is no reference, because {samplers[0]} failed a check. No method is scored against it."
    else:
        opening = "There is no reference. Add nuts to the methods to measure how far they are from the exact posterior."
    if diagnosed := [entry["diagnostics"]["diagnosis"] for entry in scores.values() if "diagnosis" in entry]:
        doubts = dict.fromkeys(doubt for diagnosis in diagnosed for doubt in diagnosis["doubts"])
        opening = " ".join([opening, _OF_DIAGNOSIS, *doubts])
    if misfit := scores[reference or next(iter(scores))]["diagnostics"].get("misfit"):
        opening = f"{' '.join(misfit)} That holds for every method, the exact posterior too. {opening}"
    details = [_method(name, entry, names) for name, entry in scores.items() if name != reference]
    return [headline(metrics), opening, *details]


def _method(name: str, entry: Mapping[str, Any], names: StateNames) -> str:
    text, (what, over) = (
        f"{name}:",
        ("position", "pulses and axes") if names.step == TRACK.step else ("state's", "steps and components"),
    )
    if set(entry["warning_codes"]) - {ASSUMED_PAPER_MODEL}:
        text += " DOUBTFUL, see its warning."
    if ASSUMED_PAPER_MODEL in entry["warning_codes"]:
        text += " It assumed the paper's model."
    if entry["findings"] == ["lost"]:
        text += " It has lost the target, so its width says nothing of the posterior."
    elif entry["findings"]:
        low, high = entry["sd_ratio_quantiles"]["5%"], entry["sd_ratio_quantiles"]["95%"]
        text += (
            f" It is {', and '.join(_WORDS[code] for code in entry['findings'])}. Its {what} sd is "
            f"{entry['sd_ratio']:.2f} of the exact one ({low:.2f} to {high:.2f} over 90% of {over}), and its "
            f"mean is {entry['mean_error']:.2f} exact sds away (root mean square)."
        )
        ratios = {label: latent["sd_ratio"] for label, latent in entry["latents"].items() if latent.get("sd_ratio")}
        if ratios:
            worst = max(ratios, key=lambda label: abs(math.log(ratios[label])))
            text += (
                f" Of the other latents, the sd of {worst} is farthest off, at {ratios[worst]:.2f} of the exact one."
            )
    elif "diagnosis" in entry:
        text += f" {entry['diagnosed_finding']}"
    elif not entry["diagnostics"].get("has_own_state"):
        text += " Nothing has checked its accuracy."
    return text + _truth(entry, names)


def _truth(entry: Mapping[str, Any], names: StateNames) -> str:
    if entry.get("rmse") is None:
        return ""
    region = REGIONS[names.scored // max(names.targets, 1)]
    return (
        f" Its root-mean-square error (RMSE) is {entry['rmse']:.3g} m, and its 95% {region} holds the truth at "
        f"{entry['coverage']:.0%} of pulses."
    )
