"""The suite's tables, its charts of accuracy against cost, and report.html."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from mrblat.comparisons.benchmark_suite.building import FLOOR_DRAWS
from mrblat.comparisons.benchmark_suite.posterior import Posterior
from mrblat.comparisons.reports.figures import colours, literal, panel_grid
from mrblat.comparisons.reports.headline import listed
from mrblat.comparisons.reports.report import Page, write_page
from mrblat.comparisons.reports.sections import Section
from mrblat.comparisons.reports.tables import number
from mrblat.comparisons.studies.execution.fingerprints import ENVIRONMENT
from mrblat.inference.methods import method_names
from mrblat.models.support.display import Table

COLUMNS = (
    *("posterior", "method", "sd_ratio", "mean_error", "kl", "gradients", "seconds", "compile_seconds", "status"),
    *("faults", "warnings", "true_kl", "true_kl_mcse", "correlation_error", "mode_error", "latent_sd_ratio"),
    *("latent_mean_error", "sd_ratio_x", "sd_ratio_y", "sd_ratio_vx", "sd_ratio_vy", "draws", "error"),
    *("diagnosis", "median_sd_ratio", "diagnosed_median_sd_ratio", "sd_ratio_z", "sd_ratio_vz"),
)
_SHOWN = {
    "sd_ratio": ("sd ratio", ".2f"),
    "sd_ratio_x": ("in x", ".2f"),
    "sd_ratio_y": ("in y", ".2f"),
    "mean_error": ("mean error", ".2f"),
    "kl": ("KL", ".2g"),
    "true_kl": ("true KL", ".2f"),
    "correlation_error": ("correlation", ".2f"),
    "mode_error": ("modes", ".2f"),
    "gradients": ("gradients", "d"),
    "seconds": ("seconds", ".1f"),
}
_COSTS = {"seconds": "seconds, without compilation", "gradients": "gradient evaluations + 1"}
_MARKERS = "osD^vP<>p*hdX8H"
_LEGEND_COLUMN = 1.8  # inches
_KL_LIMITS = (1e-5, 1e4)
_CLOSE = 0.15

Rows = Sequence[Mapping[str, Any]]


def score_table(rows: Rows) -> Table:
    def cells(row: Mapping[str, Any]) -> list[str]:
        scores = [number(row[key], style) for key, (_, style) in _SHOWN.items()]
        status = "no warning" if row["status"] == "passed" else row["status"].upper()
        return [row["posterior"], row["method"], *scores, status, row["diagnosis"] or "-", row["faults"] or "-"]

    titles = [title for title, _ in _SHOWN.values()]
    return Table(["posterior", "method", *titles, "own checks", "diagnosis", "faults"], [cells(row) for row in rows])


def notes(rows: Rows) -> list[str]:
    """Why each fit failed, or what it warned of."""
    return [
        f"{row['method']} on {row['posterior']} "
        + (
            f"FAILED: {row['error'] or 'its answer is not finite'}"
            if row["status"] == "failed"
            else f"warned: {row['warnings']}"
        )
        for row in rows
        if row["status"] == "failed" or row["warnings"]
    ]


def headline(rows: Rows) -> str:
    """On how many posteriors each method is right, the best first."""
    right = dict.fromkeys((row["method"] for row in rows), 0)
    for row in rows:
        right[row["method"]] += row["status"] != "failed" and not row["faults"]
    total = len({row["posterior"] for row in rows})
    best, *lower = sorted(set(right.values()), reverse=True)

    def named(counts: Sequence[int]) -> list[str]:
        return [name for name, count in right.items() if count in counts]

    verb = "matches" if len(named([best])) == 1 else "match"
    text = f"{listed(named([best]))} {verb} the reference on {best} of {total} posterior{'s' * (total > 1)}"
    if lower:
        text += f", and {listed(named(lower))} on {lower[0]}{' or fewer' * (len(lower) > 1)}"
    return f"{text}."


def findings(rows: Rows) -> list[str]:
    """The finding in one sentence, how well the diagnosis did, and which scores rest on another method's fit."""
    scored = [row for row in rows if row["status"] != "failed"]
    flags = [[row["diagnosis"] != "accurate" for row in scored if bool(row["faults"]) == bad] for bad in (True, False)]
    ratios = [
        row["diagnosed_median_sd_ratio"] / row["median_sd_ratio"] for row in scored if row["diagnosis"] != "untrusted"
    ]
    found = [
        headline(rows),
        f"The diagnosis, which sees no reference, flags {sum(flags[0])} of {len(flags[0])} faulty fits and "
        f"{sum(flags[1])} of {len(flags[1])} right ones. Where it is trusted, its median sd ratio is within "
        f"{_CLOSE:.0%} of the reference's in {sum(abs(ratio - 1) <= _CLOSE for ratio in ratios)} of "
        f"{len(ratios)} fits.",
    ]
    if helped := [name for name in dict.fromkeys(row["method"] for row in rows) if f"{name}-raw" in method_names()]:
        found.append(
            f"These borrow `structured`'s fit by default, as their variables: {', '.join(helped)}. "
            f"On their own they are {', '.join(f'{name}-raw' for name in helped)}."
        )
    return found


def method_table(rows: Rows) -> Table:
    """Medians count a failed fit as the worst, so that failing never improves one."""
    lines = []
    for method in dict.fromkeys(row["method"] for row in rows):
        of_method = [row for row in rows if row["method"] == method]
        scored = [row for row in of_method if row["status"] != "failed"]
        faulty = [row for row in scored if row["faults"]]
        ratios = [row["sd_ratio"] for row in scored]
        lines.append(
            [
                method,
                *map(str, (len(scored) - len(faulty), len(faulty), sum(row["status"] == "passed" for row in faulty))),
                str(sum(row["diagnosis"] == "accurate" for row in faulty)),
                str(len(of_method) - len(scored)),
                f"{min(ratios):.2f} to {max(ratios):.2f}" if ratios else "-",
                *(
                    _median(of_method, key, style)
                    for key, style in (("kl", ".2g"), ("true_kl", ".2f"), ("gradients", ".0f"), ("seconds", ".1f"))
                ),
            ]
        )
    header = [
        "method",
        "right",
        "faulty",
        "of them unwarned",
        "of them undiagnosed",
        "failed",
        "sd ratio",
        "KL",
        "true KL",
        "gradients",
        "seconds",
    ]
    return Table(header, lines)


def _median(rows: Rows, key: str, style: str) -> str:
    """With the count of the fits that have this score, if some lack it."""
    if all(row[key] is None for row in rows):
        return "-"
    values = [value for row in rows if (value := np.inf if row["status"] == "failed" else row[key]) is not None]
    return number(np.median(values), style) + f" ({len(values)} fits)" * (len(values) < len(rows))


def _posterior_table(posteriors: Sequence[Posterior]) -> Table:
    lines = []
    for posterior in posteriors:
        assert posterior.reference is not None
        found, (pulses, radars) = posterior.reference, posterior.recording.iq.shape[:2]
        lines.append(
            [
                posterior.name,
                *map(str, (pulses, radars, found.mean.size + len(found.summary.latent_mean), len(found.walls.slope))),
                f"{found.log_z:.2f} ± {found.log_z_mcse:.2f}",
                "agrees" if found.diagnostics["nuts"]["passed"] else "fails its checks",
                *(number(found.floor[key], ".2g") for key in ("sd_ratio", "mean_error", "kl")),
                posterior.about,
            ]
        )
    floors = ["floor: sd ratio ±", "floor: mean error", "floor: KL"]
    return Table(["posterior", "pulses", "radars", "dimensions", "modes", "log Z", "NUTS", *floors, "about"], lines)


def cost_figure(rows: Rows, floors: Mapping[str, float], cost: str) -> Figure:
    """A panel for each posterior in `floors`."""
    methods = list(dict.fromkeys(row["method"] for row in rows))
    palette = colours(methods)
    styles = {
        name: {"marker": _MARKERS[i % len(_MARKERS)], "color": palette[name], "linestyle": ""}
        for i, name in enumerate(methods)
    }
    figure, panels = panel_grid(len(floors), 3 if len(floors) in (5, 6, 9) else 4, 3.0 if len(floors) > 2 else 5.0, 2.8)
    for ax, (name, floor) in zip(panels, floors.items(), strict=True):
        _draw_panel(ax, [row for row in rows if row["posterior"] == name], floor, cost, styles)
        ax.set(title=literal(name), xlabel=_COSTS[cost])
    handles = [Line2D([], [], label=name, **style) for name, style in styles.items()]
    handles += [
        Line2D([], [], marker="o", color="k", markerfacecolor="none", linestyle="", label="hollow: it warned"),
        Line2D([], [], color="k", linestyle="--", linewidth=0.8, label=f"{FLOOR_DRAWS} exact draws"),
    ]
    figure.supylabel("KL to the reference (nat a pulse)", fontsize="medium")
    columns = min(len(handles), int(figure.get_figwidth() / _LEGEND_COLUMN))
    figure.legend(handles=handles, loc="outside upper center", ncols=columns, frameon=False)
    figure.set_figheight(figure.get_figheight() + 0.6)
    return figure


def _draw_panel(ax: Axes, rows: Rows, floor: float, cost: str, styles: Mapping[str, dict[str, Any]]) -> None:
    ax.set(xscale="log", yscale="log")
    ax.axhline(floor, color="k", linestyle="--", linewidth=0.8)
    absent, spent, heights = [], [], [floor]
    for row in rows:
        if row["status"] == "failed" or row[cost] is None:
            absent.append(f"{row['method']}: {'FAILED' if row['status'] == 'failed' else 'not counted'}")
            continue
        spent.append(row[cost] + 1 if cost == "gradients" else max(row[cost], 1e-3))
        heights.append(np.clip(row["kl"], *_KL_LIMITS))
        hollow: dict[str, Any] = {"markerfacecolor": "none"} if row["status"] == "doubtful" else {}
        ax.plot(spent[-1], heights[-1], **styles[row["method"]], **hollow)
    ax.set(
        xlim=(min(spent, default=1) / 4, max(spent, default=1) * 4),
        ylim=(min(heights) / 4, max(heights) * 4 ** (1 + bool(absent))),
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(numticks=5))
        axis.set_minor_formatter(NullFormatter())
    ax.text(
        0.98, 0.98, "\n".join(absent), transform=ax.transAxes, ha="right", va="top", color="#b00020", fontsize="small"
    )


def _sections(rows: Rows, posteriors: Sequence[Posterior]) -> Iterator[Section]:
    yield Section(
        "Methods",
        "A fit is faulty if its sd in x, y or z is over 10% off, its mean is over 0.15 sd off, its KL is over 0.1, its "
        "correlations over time or its modes' weights are over 0.1 off, or its velocities or other latents are far "
        "off. KL is the Kullback–Leibler divergence. A warning that the reference gets too does not count. The last "
        "four columns are medians.",
        method_table(rows),
    )
    floors = {posterior.name: posterior.reference.floor["kl"] for posterior in posteriors if posterior.reference}
    yield Section(
        "Accuracy against time",
        "KL is between each pulse's position Gaussians, averaged, and is drawn at 10⁴ where it is larger. More draws, "
        "or exact moments, can pass the floor, down to the reference's own error at about a tenth of it.",
        figure=("seconds", cost_figure(rows, floors, "seconds")),
    )
    yield Section(
        "Accuracy against gradients",
        "Of the log density, with those that found the start. Message passing and the baselines take none.",
        figure=("gradients", cost_figure(rows, floors, "gradients")),
    )
    yield Section(
        "Scores",
        "The mean error is in the reference's sds. The true KL is log Z − ELBO, of a guide's whole distribution, in "
        "nat. A fit's own checks and its diagnosis know nothing of the reference, and the faults come from it.",
        score_table(rows),
    )
    yield Section(
        "Posteriors",
        "The references were sampled by sequential Monte Carlo, which also gives the log evidence, log Z. The floor "
        f"is what {FLOOR_DRAWS} exact draws score.",
        _posterior_table(posteriors),
    )


def write_report(
    directory: Path, rows: Rows, posteriors: Sequence[Posterior], settings: Mapping[str, Mapping[str, Any]]
) -> None:
    right = sum(row["status"] != "failed" and not row["faults"] for row in rows)
    failed = sum(row["status"] == "failed" for row in rows)
    opening, *details = findings(rows)
    page = Page(
        f"Benchmark on {len(posteriors)} posterior{'s' * (len(posteriors) > 1)}",
        [
            opening,
            f"Of {len(rows)} fits, {right} are right, {len(rows) - right - failed} are faulty, and {failed} failed.",
            *details,
        ],
        [("", note) for note in notes([row for row in rows if row["status"] == "failed"])],
        list(_sections(rows, posteriors)),
        {
            name: [", ".join(f"{key}={value}" for key, value in used.items()), ENVIRONMENT["libraries"]]
            for name, used in settings.items()
        },
    )
    warned = [[row["posterior"], row["method"], row["warnings"]] for row in rows if row["warnings"]]
    if warned:
        page.sections.append(
            Section(
                "Warnings",
                "The codes that each fit gave.",
                Table(["posterior", "method", "codes"], warned),
                folded=True,
            )
        )
    write_page(directory, page)
