"""The opening sentence says what was measured, and no more."""

import pytest

from mrblat.comparisons.benchmark_suite import report as suite_report
from mrblat.comparisons.reports.report import Page, write_page
from mrblat.comparisons.reports.verdict import findings, verdict
from mrblat.models.chain import StateNames
from mrblat.models.terms.kinematics import TRACK

pytestmark = pytest.mark.quick


def fit(*codes, diagnostics=None, **scores):
    entry = {"warning_codes": codes, "warnings": codes, "diagnostics": diagnostics or {}, "latents": {}, **scores}
    return entry | {"findings": findings(entry)}


def scored(ratio, *codes, error=0.0, spread=0.02, **more):
    quantiles = {"5%": ratio - spread, "95%": ratio + spread}
    return fit(*codes, sd_ratio=ratio, mean_error=error, sd_ratio_quantiles=quantiles, **more)


def sampler(*codes, misfit=(), **more):
    return fit(*codes, diagnostics={"exact_sampler": True, "misfit": misfit}, **more)


def diagnosed(ratio, *faults, trusted=True, **more):
    found = "untrusted" if not trusted else "inaccurate" if faults else "accurate"
    stored = {"diagnosis": {"faults": faults, "doubts": []}}
    return fit(diagnostics=stored, diagnosis=found, diagnosed_sd_ratio=ratio, diagnosed_finding="", **more)


def opening(reference, names=TRACK, **methods):
    metrics = {"model": "m", "names": names._asdict(), "reference": reference, "reference_notes": []}
    first, *details = verdict(metrics | {"methods": methods})
    assert len(details) == 1 + len(methods) - (reference is not None)
    assert first.endswith(".") and ". " not in first
    return first


NARROW = "For the position, a's intervals are too narrow: its sds average 0.45 of the exact posterior's"
MATCHES = "For the position, a matches the exact posterior"


@pytest.mark.parametrize(
    ("methods", "expected"),
    [
        ({}, "nuts passed its checks, but no other method was compared with it."),
        ({"a": scored(1)}, f"{MATCHES}."),
        ({"b": scored(1), "a": scored(0.45)}, f"{NARROW}, while b matches it."),
        ({"a": scored(0.45)} | dict.fromkeys("bcde", scored(2)), f"{NARROW}; b, c and 2 others are also off."),
        ({"a": scored(1, "not-converged")}, f"{MATCHES}; a gave a warning."),
        ({"a": scored(1, "assumed-paper-model")}, f"{MATCHES}."),
        ({"a": scored(1), "b": scored(1, "lost", lost=True)}, f"{MATCHES}; b lost the target."),
        ({"a": fit("diverged", lost=True)}, "a diverged."),
        ({"jpda": fit()}, "The accuracy of jpda was not measured against the posterior."),
        (
            {"a": scored(1.5, error=1)},
            "For the position, a's intervals are too wide and off centre: its sds average 1.50 times the exact "
            "posterior's.",
        ),
        (
            {"a": scored(1, error=0.6, spread=0.3)},
            "For the position, a is biased: its mean is 0.60 sds from the exact posterior's.",
        ),
        (
            {"a": scored(1, spread=0.3)},
            "For the position, a's intervals are right on average only: most of its sds are 0.70 to 1.30 times the "
            "exact posterior's.",
        ),
    ],
)
def test_with_a_reference(methods, expected):
    assert opening("nuts", nuts=sampler(), **methods) == expected


@pytest.mark.parametrize(
    ("methods", "expected"),
    [
        ({"a": diagnosed(1)}, ", the diagnosis estimates that a is accurate."),
        (
            {"a": diagnosed(0.45, "narrow"), "b": diagnosed(1)},
            ", the diagnosis estimates that a's intervals are too narrow: its sds average about 0.45 of the "
            "posterior's, while b is accurate.",
        ),
        ({"a": diagnosed(0.9, "narrow", "wide")}, ", the diagnosis estimates that a is inaccurate."),
        ({"a": diagnosed(1.01, "narrow")}, ", the diagnosis estimates that a is inaccurate."),
        ({"a": diagnosed(None, "not-finite")}, ", the diagnosis estimates that a is inaccurate."),
        ({"a": diagnosed(0.45, "narrow", trusted=False)}, ", the diagnosis of a cannot be trusted."),
        ({"a": diagnosed(1, lost=True)}, ", a lost the target."),
        ({"a": fit()}, ", the accuracy of a was not measured against the posterior."),
        (
            {"a": diagnosed(1), "nuts": sampler("sampler-failed")},
            " (nuts failed a check), the diagnosis estimates that a is accurate; the accuracy of nuts was not "
            "measured against the posterior.",
        ),
        (
            dict.fromkeys(("nuts", "smc"), sampler("references-disagree")),
            " (nuts and smc disagree), the accuracy of nuts and smc was not measured against the posterior.",
        ),
    ],
)
def test_with_no_reference(methods, expected):
    assert opening(None, **methods) == f"With no reference{expected}"


def test_a_doubt_about_the_reference_or_the_model_is_not_hidden_by_a_match():
    assert opening("nuts", nuts=sampler(lost=True), a=scored(1)).startswith("Even nuts, the reference, lost the target")
    assert opening("nuts", nuts=sampler("several-modes"), a=scored(1)) == f"{MATCHES}; nuts gave a warning."
    assert opening("nuts", nuts=sampler("jitter", misfit=["jitter"]), a=scored(1)) == (
        "The model itself is in doubt; for the position, a matches the exact posterior."
    )


@pytest.mark.parametrize(
    ("names", "scope"), [(StateNames.plain("level", 1), "state"), (TRACK._replace(targets=2), "targets' positions")]
)
def test_it_names_what_was_scored(names, scope):
    assert opening("nuts", names, nuts=sampler(), a=scored(1)) == f"For the {scope}, a matches the exact posterior."


def test_the_page_opens_with_it_and_a_users_name_stays_text(tmp_path):
    first = opening("nuts", nuts=sampler(), **{"<b>{0}": scored(1)})
    write_page(tmp_path, Page("title", [first, "Details."], [], [], {}))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index('<p id="finding">For the position, &lt;b&gt;{0} matches') < page.index("<p>Details.")


@pytest.mark.parametrize(
    ("outcomes", "expected"),
    [
        ({"a": "x"}, "a matches the reference on 0 of 1 posterior."),
        ({"a": "nn", "b": "rr"}, "b matches the reference on 2 of 2 posteriors, and a on 0."),
        (
            {"a": "rr", "b": "rr", "c": "rx", "d": "nx"},
            "a and b match the reference on 2 of 2 posteriors, and c and d on 1 or fewer.",
        ),
    ],
)
def test_the_suite_counts_neither_a_faulty_nor_a_failed_fit(outcomes, expected):
    kinds = {"r": ("passed", ""), "n": ("passed", "narrow"), "x": ("failed", None)}
    rows = [
        {"method": name, "posterior": index, "status": kinds[letter][0], "faults": kinds[letter][1]}
        for name, letters in outcomes.items()
        for index, letter in enumerate(letters)
    ]
    assert suite_report.headline(rows) == expected
