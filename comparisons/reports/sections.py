"""The sections of a comparison's report: each table and figure, with the words that explain it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mrblat.comparisons.reports import check_figures, figures
from mrblat.comparisons.reports.tables import metric_table, number
from mrblat.comparisons.reports.target_sections import target_sections
from mrblat.comparisons.scoring.metrics import REGIONS
from mrblat.comparisons.scoring.subject import Subject
from mrblat.inference.core.running import ASSUMED_PAPER_MODEL
from mrblat.inference.results.result import Result
from mrblat.models.support.display import Table
from mrblat.models.terms.kinematics import TRACK

_COLUMNS = {
    "gospa": ("GOSPA (m)", ".3g"),
    "rmse": ("RMSE (m)", ".3g"),
    "max_error": ("worst (m)", ".3g"),
    "velocity_rmse": ("velocity RMSE (m/s)", ".3g"),
    "nees": ("NEES", ".3g"),
    "log_score": ("log score", ".3g"),
    "coverage": ("coverage", ".0%"),
    "coverage_x": ("x", ".0%"),
    "coverage_y": ("y", ".0%"),
    "coverage_z": ("z", ".0%"),
    "coverage_band": ("band", ".0%"),
    "sd_ratio": ("sd ratio", ".3f"),
    "mean_error": ("mean error (sd)", ".3f"),
    "diagnosed_sd_ratio": ("diagnosed sd ratio", ".2f"),
    "diagnosed_mean_error": ("diagnosed mean error (sd)", ".2f"),
    "expected_coverage": ("expected coverage", ".0%"),
    "kl": ("KL (nat)", ".3g"),
    "wasserstein": ("W2", ".3g"),
    "lag_correlation": ("lag-1 correlation", ".3f"),
    "elbo": ("ELBO (nat)", ".2f"),
    "elbo_gap": ("below the best", ".1f"),
    "true_kl": ("true KL (nat)", ".2f"),
    "gradients": ("gradients", "d"),
    "compile_seconds": ("of them compiling", ".1f"),
    "pareto_k": ("Pareto k", ".2f"),
    "steps": ("steps", "d"),
    "predictive_share": ("inside the 90% band", ".1%"),
    "pulses": ("pulses", "d"),
    "seconds": ("seconds", ".1f"),
}
_MOST_LATENT_ROWS = 60
# By a track's dimensions: the heading and the first words for what the view from above leaves out.
_OUT_OF_PLANE = {1: ("Range", "x is the range from the radar, and vx its rate. "), 3: ("Height", "")}
_SAMPLER_VIEWS = {
    "trace": "Each chain's draws. The chains should be impossible to tell apart.",
    "rank": "The ranks of each chain's draws among all draws, which should be uniform.",
    "energy": "The energy and its changes. Much narrower changes would mean that the tails are explored slowly.",
    "ess": "Bulk and tail ESS, which should grow in proportion to the draws.",
}
FIGURE_NAMES = (
    *("track", "state", "errors", "sd-ratio", "lag-correlation", "coverage", "process-noise", "predictive", "left-out"),
    "diagnosis",
    *(f"nuts-{view}" for view in _SAMPLER_VIEWS),
)

Results = Mapping[str, Result]


class Section(NamedTuple):
    """A heading and its explanation, with a table, a figure or both."""

    heading: str
    caption: str
    table: Table | None = None
    figure: tuple[str, Figure] | None = None
    folded: bool = False


def _table(
    first: str, scores: Mapping[str, Any], keys: str, errors: bool = False, components: Sequence[str] = ()
) -> Table:
    """The key `sd_ratios` stands for that of each of `components`."""
    ratios = {f"sd_ratio_{name}": (f"sd ratio {name}", ".3f") for name in components[: figures.MOST_COMPONENTS]}
    columns = [ratios if key == "sd_ratios" else {key: _COLUMNS[key]} for key in keys.split()]
    return metric_table(first, scores, {key: column for group in columns for key, column in group.items()}, errors)


def _scored(metrics: Mapping[str, Any]) -> Sequence[str]:
    names = metrics.get("names", TRACK._asdict())  # the metrics of an earlier release have none
    return names["components"][: names["scored"]]


def _listed(components: Sequence[str]) -> str:
    return " and ".join(", ".join(components).rsplit(", ", 1)) if len(components) < 4 else "all components"


def _checks(name: str, metrics: Mapping[str, Any]) -> list[str]:
    """What the method's own checks say, and what the reference or the diagnosis does."""
    entry = metrics["methods"][name]
    if name == metrics["reference"]:
        return ["reference", "-"]
    accuracy = ", ".join(entry.get("findings", ())) or entry.get("diagnosis", "unchecked")
    if list(entry.get("warning_codes", ())) == [ASSUMED_PAPER_MODEL]:
        return ["paper's model", accuracy]
    return ["DOUBTFUL" if entry["doubtful"] else "no warning", accuracy]


def _with_checks(table: Table, metrics: Mapping[str, Any]) -> Table:
    return Table([*table.header, "checks", "accuracy"], [[*row, *_checks(row[0], metrics)] for row in table.rows])


def summary_table(metrics: Mapping[str, Any]) -> Table:
    ratios = "sd_ratio" if metrics.get("names", {}).get("targets") else "sd_ratios"
    keys = f"gospa rmse coverage {ratios} mean_error diagnosed_sd_ratio expected_coverage seconds"
    return _with_checks(_table("method", metrics["methods"], keys, components=_scored(metrics)), metrics)


def of_the_model(results: Results) -> dict[str, Result]:
    """Without a baseline that finds its own targets."""
    return {name: result for name, result in results.items() if not result.diagnostics.get("has_own_state")}


def sections(metrics: Mapping[str, Any], results: Results, subject: Subject, with_chains: bool) -> Iterator[Section]:
    """The views of the chains are left out for a stored reference, whose own report has them."""
    yield Section(
        "Summary",
        "A pulse is one time step of the radar. " * (subject.names.step == TRACK.step)
        + "GOSPA is a distance between the true and the estimated targets, which also counts missed and false ones. "
        * (subject.targets is not None)
        + f"Coverage is the share of pulses whose 95% {REGIONS.get(subject.names.scored)} holds the true position. "
        * (subject.truth is not None)
        + "The sd ratio is the method's sd over the posterior's, as a geometric mean over "
        f"{subject.names.step}s. Seconds include any compilation.",
        summary_table(metrics),
    )
    costs = metrics["methods"]
    if subject.names.targets:
        yield from itertools.starmap(Section, target_sections(metrics, results, subject))
        results = of_the_model(results)
        metrics = {**metrics, "methods": {name: costs[name] for name in results}}
        if not results:
            return
    yield from _accuracy(metrics, results, subject)
    yield from _posterior(metrics, results, subject)
    yield from _other_latents(metrics)
    yield from _left_out(metrics)
    yield Section(
        "Cost",
        "Gradients counts the evaluations of the log density's gradient, including those that found the start. "
        "MRBLaT's message passing and the baselines take none.",
        _table("method", costs, "gradients seconds compile_seconds"),
    )
    for result in results.values():
        if "max_rhat" in result.diagnostics:
            yield from _sampler(result, subject, with_chains and result.method == "nuts")


def _accuracy(metrics: Mapping[str, Any], results: Results, subject: Subject) -> Iterator[Section]:
    scores, reference = metrics["methods"], results.get(metrics["reference"])
    names, truth, others = subject.names, subject.truth, list(range(len(subject.names.components)))
    heading, opening = _OUT_OF_PLANE.get(names.scored * (subject.conditions is not None), ("State", ""))
    if subject.conditions is not None and names.scored > 1:
        others = [index for index in others if names.components[index] not in TRACK.components]
        yield Section(
            "Track",
            "The signal-to-noise ratio (SNR) is measured from the echoes along the track. Elsewhere it is "
            "extrapolated, since an echo's power falls with the fourth power of its range."
            + " The view is from above, and the contours are at the track's median height."
            * (names.scored > 2),
            figure=("track", figures.track_figure(results, truth, subject.conditions)),
        )
    if (shown := others[: figures.MOST_COMPONENTS]) and any(fit.mean.shape[1] > shown[0] for fit in results.values()):
        more = f" These are the first {len(shown)}, and each method's CSV file has all." * (shown != others)
        yield Section(
            heading,
            f"{opening}Each method's mean (line) and 95% interval (dots).{more}",
            figure=("state", figures.state_figure(results, subject, shown)),
        )
    if truth is not None or reference is not None:
        centre = (
            (truth, "the truth") if truth is not None else (results[metrics["reference"]].mean, "the reference's mean")
        )
        yield Section(
            "Errors",
            f"Against {centre[1]}. Each panel has its own scale.",
            figure=("errors", figures.error_figure(results, subject, *centre)),
        )
    if reference is not None and len(results) > 1:
        yield Section(
            "Against the exact posterior",
            f"The mean error is the root mean square over {_listed(_scored(metrics))}, in the reference's sds. The "
            "Kullback–Leibler divergence KL(method ‖ reference) and the Wasserstein distance W2 compare the two "
            f"Gaussians at each {names.step}, and are averaged. ± is the draws' Monte Carlo error.",
            _table(
                "method",
                scores,
                "sd_ratios mean_error kl wasserstein lag_correlation",
                True,
                names.components,
            ),
            ("sd-ratio", figures.sd_ratio_figure(scores, subject)),
        )
    if diagnosed := {name: fit.diagnosis for name, fit in results.items() if fit.diagnosis and reference is None}:
        ratios = {name: {"per_pulse": found.to_dataframe().to_dict("list")} for name, found in diagnosed.items()}
        yield Section(
            "Diagnosis",
            f"With no reference, the posterior is estimated from the model's gradients. The figures are for "
            f"{_listed(_scored(metrics))}. The expected coverage is the posterior's mass in a fit's 95% regions.",
            _with_checks(
                _table("method", scores, "diagnosed_sd_ratio diagnosed_mean_error expected_coverage"), metrics
            ),
            ("diagnosis", figures.sd_ratio_figure(ratios, subject)),
        )
    if truth is not None:
        yield Section(
            "Against the truth",
            "NEES (normalised estimation error squared) is the squared error in units of the fit's own covariance. "
            f"A calibrated NEES is {names.scored}, and a higher log score is better. Coverage at 95% is given for the "
            f"{REGIONS[names.scored]}, each axis, and the band (the union over all pulses). Errors are correlated "
            "along a track, so one run measures coverage only roughly, and on a fixed track even the exact posterior "
            "need not reach 95%.",
            _table(
                "method",
                scores,
                "rmse max_error velocity_rmse nees log_score coverage coverage_x coverage_y coverage_z coverage_band",
                True,
            ),
            ("coverage", check_figures.coverage_figure({name: scores[name]["coverage_curve"] for name in scores})),
        )
    by_group = {f"{name}: {group}": values for name in scores for group, values in scores[name]["groups"].items()}
    if not by_group:
        return
    yield Section(
        "By SNR and manoeuvre",
        "The signal-to-noise ratio (SNR) is that of one channel of the weakest radar. A stop is under 90% of the "
        "median speed, and a turn is over 3° a second.",
        _table(
            "method: pulses", by_group, "pulses rmse nees coverage sd_ratios mean_error kl", components=_scored(metrics)
        ),
        folded=True,
    )


def _posterior(metrics: Mapping[str, Any], results: Results, subject: Subject) -> Iterator[Section]:
    scores = metrics["methods"]
    yield Section(
        "Correlation over time",
        f"Of {_listed(_scored(metrics))} from one {subject.names.step} to the next, averaged. A mean field has none.",
        figure=("lag-correlation", check_figures.lag_figure(scores, *figures.time_axis(subject.time, subject.names))),
    )
    noise_rows = [
        [name, *(f"{number(part['50%'])} ({number(part['5%'])} to {number(part['95%'])})" for part in noise.values())]
        for name, entry in scores.items()
        if (noise := entry["process_noise_sd"])
    ]
    if noise_rows:
        yield Section(
            "Process noise",
            "The median and 90% interval of each component's acceleration sd, in m/s². The paper writes it 1/√Λ.",
            Table(["method", *subject.names.components[: 2 * subject.names.scored]], noise_rows),
            ("process-noise", check_figures.process_noise_figure(scores)),
        )
    guides = {name: entry["diagnostics"] for name, entry in scores.items() if entry["diagnostics"].get("elbo")}
    if guides:
        best = max(found["elbo"] for found in guides.values())
        rows = {name: scores[name] | found | {"elbo_gap": best - found["elbo"]} for name, found in guides.items()}
        yield Section(
            "ELBO and Pareto k",
            "The ELBO is a lower bound on the log evidence, log Z. All ELBOs are of the same model, so a difference "
            "is the difference of the guides' KL divergences from the whole posterior. With smc as a reference, the "
            "true KL is that divergence itself, log Z − ELBO. Pareto k measures how heavy the tail of a guide's "
            "importance weights is. Above 0.7, those weights cannot repair the guide. A doubtful fit does not show "
            "the best that its family can do.",
            _with_checks(_table("method", rows, "elbo elbo_gap true_kl pareto_k steps", True), metrics),
        )
    checked = {name: entry for name, entry in scores.items() if entry.get("predictive_share") is not None}
    if checked:
        shown = metrics["reference"] if metrics["reference"] in checked else next(iter(checked))
        text = (
            "The echo's magnitude at the posterior mean, against data replicated from the posterior. Far fewer than "
            "90% inside the band mean that the amplitude model, the r⁻⁴ law or the noise level does not fit."
            if results[shown].observed_echo is not None
            else "The readings, against replicates from the posterior. Far fewer than 90% inside the band mean that "
            "their distribution does not fit. More are usual, since each step's state was fitted to its own readings."
        )
        yield Section(
            "Posterior predictive check",
            f"{text} The figure is for {shown}.",
            _table("method", checked, "predictive_share"),
            ("predictive", check_figures.predictive_figure(results[shown])),
        )
    if (found := metrics["leave_one_out"]) is not None:
        cells = [number(found[key], ".1f") for key in ("elpd", "se", "parameters")]
        yield Section(
            "Leave-one-out",
            f"Cross-validation that leaves out one {subject.names.step} at a time, by Pareto-smoothed importance "
            "sampling. The elpd is the expected log predictive density"
            f"{', relative to noise alone' * (subject.conditions is not None)}, and se is its standard error. A Pareto "
            "k over 0.7 marks an unreliable term. Use the elpd to choose between models or priors on the same data. It "
            "assumes exact draws, so it is given for the reference only.",
            Table(
                ["method", "elpd", "se", "effective parameters", f"{subject.names.step}s with k > 0.7"],
                [[metrics["reference"], *cells, str(found["unreliable_pulses"])]],
            ),
        )


def _other_latents(metrics: Mapping[str, Any]) -> Iterator[Section]:
    latents = {name: entry["latents"] for name, entry in metrics["methods"].items() if entry["latents"]}
    labels = list(dict.fromkeys(label for of_fit in latents.values() for label in of_fit))

    def cell(found: Mapping[str, Any] | None) -> str:
        if found is None:
            return "-"
        ratio = "" if found.get("sd_ratio") is None else f" ({found['sd_ratio']:.2f})"
        return f"{number(found['mean'], '.4g')} ± {number(found['sd'])}{ratio}"

    if labels:
        rows = [[label, *(cell(fit.get(label)) for fit in latents.values())] for label in labels[:_MOST_LATENT_ROWS]]
        more = f" These are the first {len(rows)} of {len(labels)}, and metrics.json has all." * (
            len(rows) < len(labels)
        )
        yield Section(
            "The model's other latents",
            f"The posterior mean ± sd, and in brackets that sd over the reference's.{more}",
            Table(["latent", *latents], rows),
        )


def _left_out(metrics: Mapping[str, Any]) -> Iterator[Section]:
    scores = metrics["methods"]
    checked = [
        name
        for name in (metrics["reference"], "structured", *scores)
        if "leave_one_radar_out" in scores.get(name, {}).get("diagnostics", ())
    ]
    if not checked:
        return
    found = scores[checked[0]]["diagnostics"]["leave_one_radar_out"]
    if np.isnan(np.array([found["range_m"], found["bearing_deg"]], float)).all():
        return
    yield Section(
        "Leave one radar out",
        "Each radar's range and bearing, minus what the other radars predict for it, over stretches of the track of "
        f"{checked[0]}. It needs no truth. The 95% bars should cross zero. One faulty radar also moves the others' "
        "predictions, and an error that all radars share can stay hidden.",
        Table(["radar", "p-value"], [[str(radar), number(p, ".2g")] for radar, p in enumerate(found["p_value"])]),
        ("left-out", check_figures.left_out_figure(found, metrics["time"][0])),
    )


def _sampler(result: Result, subject: Subject, with_chains: bool) -> Iterator[Section]:
    found = result.diagnostics
    rows = [
        ["chains", str(found["chains"]), "at least 4"],
        ["R-hat", number(found["max_rhat"], ".4f"), "< 1.01"],
        ["bulk ESS", number(found["min_bulk_ess"], ".0f"), "> 400"],
        ["tail ESS", number(found["min_tail_ess"], ".0f"), "> 400"],
        ["divergences", number(found["divergences"], "d"), "0"],
        ["BFMI", number(found["min_bfmi"], ".2f"), "> 0.3"],
        *(
            [
                f"R-hat and bulk ESS of {site}",
                f"{number(stats['max_rhat'], '.4f')}, {number(stats['min_bulk_ess'], '.0f')}",
                "",
            ]
            for site, stats in found.get("by_site", {}).items()
        ),
    ]
    if "mode_weights" in found:
        rows.append(["log Z", f"{found['log_z']:.2f} ± {found['log_z_mcse']:.2f}", "an error < 0.1"])
        rows.append(["the modes' weights", ", ".join(f"{weight:.3f}" for weight in found["mode_weights"]), ""])
    caption = (
        "R-hat compares the chains, and is 1 when they agree. ESS is the effective sample size. BFMI (Bayesian "
        "fraction of missing information) is low when the sampler explores the energy slowly. Each is the worst value "
        "found. The chains cannot show a mode that they all miss."
    )
    yield Section(f"The checks of {result.method}", caption, Table(["check", "found", "needs"], rows))
    if not with_chains:
        return
    weakest = int(np.argmax(result.sd[:, 0]) if (snr := subject.snr) is None else np.argmin(snr))
    for view, caption in _SAMPLER_VIEWS.items():
        if (figure := check_figures.sampler_figure(view, result, weakest)) is not None:
            yield Section(f"NUTS: {view}", caption, figure=(f"nuts-{view}", figure), folded=True)
