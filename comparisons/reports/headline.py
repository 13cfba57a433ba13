"""The one sentence with which a comparison's verdict opens."""

from collections.abc import Mapping, Sequence
from typing import Any

from mrblat.inference.core.running import ASSUMED_PAPER_MODEL
from mrblat.models.chain import StateNames
from mrblat.models.terms.kinematics import TRACK

_MOST_NAMES = 3
_OFF = ("narrow", "wide", "biased", "uneven", "inaccurate")
# What is said of the methods that have no measured accuracy: of one, and of several.
_ASIDES = {
    "diverged": ("{} diverged", "{} diverged"),
    "lost": ("{} lost the target", "{} lost the target"),
    "untrusted": ("the diagnosis of {} cannot be trusted", "the diagnoses of {} cannot be trusted"),
    "unmeasured": ("the accuracy of {} was not measured against the posterior",) * 2,
}

Scores = Mapping[str, Mapping[str, Any]]


def headline(metrics: Mapping[str, Any]) -> str:
    """It gives the figure of the first method that is off, and sorts the others by how they did."""
    scores, reference = metrics["methods"], metrics["reference"]
    outcomes = {name: _outcome(entry, reference is not None) for name, entry in scores.items()}
    if reference is not None and outcomes.pop(reference) == "lost":
        return f"Even {reference}, the reference, lost the target, so matching it does not make a track right."

    def having(*wanted: str) -> list[str]:
        return [name for name, outcome in outcomes.items() if outcome in wanted]

    off, right = having(*_OFF), having("right")
    clauses = [_said(names, *forms) for outcome, forms in _ASIDES.items() if (names := having(outcome))]
    if off or right:
        lead = (off[0], outcomes[off[0]]) if off else None
        accuracy = _diagnosed(scores, lead, right) if reference is None else _measured(metrics, lead, right)
        clauses[:0] = [accuracy, *([_said(off[1:], "{} is also off", "{} are also off")] if off[1:] else [])]
    elif not clauses:
        clauses = [f"{reference} passed its checks, but no other method was compared with it"]
    if reference is None:
        clauses[0] = f"{_no_reference(scores)}, {clauses[0]}"
    explained = having("diverged", "lost") + _samplers(scores) * (reference is None)
    if warned := [name for name, entry in scores.items() if _has_own_warning(entry) and name not in explained]:
        clauses.append(_said(warned, "{} gave a warning", "{} gave warnings"))
    if scores[reference or next(iter(scores))]["diagnostics"].get("misfit"):
        clauses.insert(0, "the model itself is in doubt")
    text = "; ".join(clauses) + "."
    return text if text.split()[0].rstrip(",") in scores else text[0].upper() + text[1:]


def listed(names: Sequence[str]) -> str:
    """A long list ends in a count."""
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _said(names: Sequence[str], of_one: str, of_several: str) -> str:
    return (of_one if len(names) == 1 else of_several).format(listed(names))


def _outcome(entry: Mapping[str, Any], has_reference: bool) -> str:
    """`right`, or one of `_OFF` or of `_ASIDES`."""
    found = entry["findings"]
    if "diverged" in entry["warning_codes"]:
        return "diverged"
    if "lost" in found:
        return "lost"
    if has_reference:
        return "right" if "close" in found else next((code for code in _OFF if code in found), "unmeasured")
    if entry.get("diagnosis") != "inaccurate":
        return {"accurate": "right", "untrusted": "untrusted"}.get(entry.get("diagnosis", ""), "unmeasured")
    # A diagnosis judges each component, so the pooled ratio may not show what it found.
    faults, ratio = entry["diagnostics"]["diagnosis"]["faults"], entry["diagnosed_sd_ratio"]
    width = [fault for fault in faults if fault in ("narrow", "wide")]
    is_shown = ratio is not None and (shown := round(ratio, 2)) != 1 and width == ["narrow" if shown < 1 else "wide"]
    return width[0] if is_shown else "inaccurate"


def _measured(metrics: Mapping[str, Any], lead: tuple[str, str] | None, right: Sequence[str]) -> str:
    """The findings are about the scored components only, so the words name those."""
    names = StateNames(**metrics.get("names", TRACK._asdict()))
    scope = "the targets' positions" if names.targets else "the position" if names.step == TRACK.step else "the state"
    if lead is None:
        return f"for {scope}, {_said(right, '{} matches', '{} match')} the exact posterior"
    (name, outcome), entry = lead, metrics["methods"][lead[0]]
    if outcome == "biased":
        text = f"{name} is biased: its mean is {entry['mean_error']:.2f} sds from the exact posterior's"
    elif outcome == "uneven":
        low, high = (entry["sd_ratio_quantiles"][share] for share in ("5%", "95%"))
        text = (
            f"{name}'s intervals are right on average only: most of its sds are {low:.2f} to {high:.2f} times the "
            "exact posterior's"
        )
    else:
        fault = f"too {outcome}" + " and off centre" * ("biased" in entry["findings"])
        text = f"{name}'s intervals are {fault}: its sds average {_times(entry['sd_ratio'])} the exact posterior's"
    return f"for {scope}, {text}" + (_said(right, ", while {} matches it", ", while {} match it") if right else "")


def _diagnosed(scores: Scores, lead: tuple[str, str] | None, right: Sequence[str]) -> str:
    parts = [_said(right, "{} is accurate", "{} are accurate")] if right else []
    if lead is not None:
        name, outcome = lead
        if outcome == "inaccurate":
            parts.insert(0, f"{name} is inaccurate")
        else:
            ratio = _times(scores[name]["diagnosed_sd_ratio"])
            parts.insert(0, f"{name}'s intervals are too {outcome}: its sds average about {ratio} the posterior's")
    return f"the diagnosis estimates that {', while '.join(parts)}"


def _times(ratio: float) -> str:
    return f"{ratio:#.2g} of" if ratio < 0.1 else f"{ratio:.2f} {'of' if ratio < 1 else 'times'}"


def _samplers(scores: Scores) -> list[str]:
    return [name for name, entry in scores.items() if entry["diagnostics"].get("exact_sampler")]


def _no_reference(scores: Scores) -> str:
    samplers = _samplers(scores)
    if disputed := [name for name in samplers if "references-disagree" in scores[name]["warning_codes"]]:
        return f"with no reference ({listed(disputed)} disagree)"
    return "with no reference" + (f" ({listed(samplers)} failed a check)" if samplers else "")


def _has_own_warning(entry: Mapping[str, Any]) -> bool:
    """Apart from those about the model, and the note that a method assumed the paper's."""
    of_model = entry["diagnostics"].get("misfit", ())
    return any(
        code != ASSUMED_PAPER_MODEL and text not in of_model
        for code, text in zip(entry["warning_codes"], entry["warnings"], strict=True)
    )
